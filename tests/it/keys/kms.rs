//! Our own keys: from files, or from a KMS.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, Uri};

use super::*;
use crate::support::eventually;

const EXPIRY: &str = "gms_kms_keys_expiry_timestamp_seconds";

fn read(site: &Site, name: &str) -> String {
    std::fs::read_to_string(site.path(name)).unwrap()
}

/// `xml` with other text in each element of this name.
fn with_field(xml: &str, name: &str, value: &str) -> String {
    let document = roxmltree::Document::parse(xml).unwrap();
    let fields = document.descendants().filter(|node| node.tag_name().name() == name);
    let mut changed = xml.to_owned();
    for field in Vec::from_iter(fields).into_iter().rev() {
        changed.replace_range(field.first_child().unwrap().range(), value);
    }
    assert_ne!(changed, xml);
    changed
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_material_is_refused_with_the_field_at_fault() {
    let site = site(Backend::Sqlite, "").await;
    let (init, keyprov) = (read(&site, "kms-init.xml"), read(&site, "kms-keyprov.xml"));
    let refusal = || site.fail(&["--listen", "127.0.0.1:0"]);
    for (file, xml, field, value) in [
        ("kms-init.xml", &init, "PubEncKey", "04AB"),
        ("kms-init.xml", &init, "UserKeyPeriod", "0"),
        ("kms-keyprov.xml", &keyprov, "UserSigningKeySSK", "1234"),
        ("kms-keyprov.xml", &keyprov, "UserDecryptKey", "not hex"),
        ("kms-keyprov.xml", &keyprov, "UserUri", OWNER),
        ("kms-keyprov.xml", &keyprov, "ValidTo", "2001-01-01T00:00:00Z"),
    ] {
        site.write(file, with_field(xml, field, value));
        let complaint = refusal();
        assert!(complaint.contains(file) && complaint.contains(field), "{field}: {complaint}");
        site.write(file, xml);
    }
    site.write("other.xml", init.replace("KmsDomainList", "Other"));
    site.write(
        "gms.toml",
        format!("{SETTINGS}[keys]\n{FILES}other_kms = [{{ file = 'other.xml' }}]"),
    );
    assert!(refusal().contains("other.xml: KmsDomainList is missing"), "{}", refusal());
    site.write("gms.toml", format!("{SETTINGS}[keys]\n{FILES}"));
    std::fs::remove_file(site.path("kms-keyprov.xml")).unwrap();
    assert!(refusal().contains("kms-keyprov.xml: No such file"));

    for (settings, words) in [
        (format!("[keys]\n{FILES}"), "keys.uri or identity"),
        (format!("{SETTINGS}[keys]\ninit_file = 'x'"), "both init_file and keyprov_file"),
        (format!("{SETTINGS}[keys]\n{FILES}kms_url = 'https://127.0.0.1:1'"), "either kms_url"),
        (format!("{SETTINGS}[keys]\nkms_url = 'ftp://127.0.0.1:1'"), "must be an https URL"),
        (format!("{SETTINGS}[keys]\n{FILES}lifetime = '1s'"), "keys.lifetime"),
        (format!("{SETTINGS}[keys]\n{FILES}dialect = 'other'"), "`streamwide`"),
    ] {
        site.write("gms.toml", settings);
        assert!(refusal().contains(words), "{}", refusal());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_may_be_replaced_and_a_bad_one_changes_nothing() {
    let gms = start(Backend::Sqlite).await;
    gms.owner().create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    let before = a.gmk().open(&gms, "a");

    gms.write("kms-keyprov.xml", "<KmsResponse");
    eventually("it is refused", async || gms.log().contains("keeping the KMS material")).await;
    assert_eq!(Holder::new(&gms, "a", "north").await.gmk().open(&gms, "a"), before);

    // Under another KMS, every message must be made again.
    std::fs::remove_file(gms.path("lab-kms.secret")).unwrap();
    std::fs::remove_dir_all(gms.path(&format!("radio-{}", hex::encode(uri("a"))))).unwrap();
    gms.succeed(&["lab-kms", GMS]);
    assert_eq!(a.next().await.gmk().open(&gms, "a"), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn once_our_keys_expire_subscribers_are_told_and_documents_go_on() {
    let site = Site::new(Backend::Sqlite, &format!("{SETTINGS}[keys]\n{FILES}")).await;
    site.succeed(&["lab-kms", GMS, "--period", "5s", "--periods", "4"]);
    let gms = site.start().await;
    gms.owner().create("north", &["a"]).await;
    eventually("they expire", async || gms.log().contains("have expired")).await;
    assert!(gms.log().contains("no group key can be sent then"));

    let mut radio = Radio::new(&gms, &uri("a")).await;
    let answer = radio.ask(&[&keys_of("north"), &by_id("north")]).await.is(200);
    assert!(answer.header("Warning").contains("no valid keys from its KMS"), "{answer:?}");
    let first = radio.notified().await;
    assert!(first.documents().len() == 1 && keys_in(&first).is_none());
    assert!(site.fail(&["--listen", "127.0.0.1:0"]).contains("KeyPeriodNo: the keys have expired"));

    site.succeed(&["lab-kms", GMS, "--periods", "12"]);
    assert_eq!(keys_in(&radio.notified().await).unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn revoked_keys_are_dropped_and_ones_that_are_not_valid_yet_are_taken_once_they_are() {
    let gms = start(Backend::Sqlite).await;
    gms.owner().create("north", &["a"]).await;
    let keyprov = read(&gms, "kms-keyprov.xml");
    let revoked = keyprov.replace("</KeyPeriodNo>", "</KeyPeriodNo><Revoked>true</Revoked>");
    gms.write("kms-keyprov.xml", revoked);
    eventually("they are dropped", async || gms.log().contains("we no longer use it")).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    assert!(a.keys.is_none());

    let soon = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(4));
    gms.write("kms-keyprov.xml", with_field(&keyprov, "ValidFrom", &soon.to_string()));
    a.new_key("GMK", None).await.open(&gms, "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_settings_say_whom_another_kms_serves_and_it_cannot_claim_our_members() {
    let more = "other_kms = [{ file = 'fire/kms-init.xml', domains = ['rescue.example'] },\
                             { file = 'false/kms-init.xml' }]";
    let site = site(Backend::Sqlite, more).await;
    site.write("kms-init.xml", read(&site, "kms-init.xml").replace("KmsDomainList", "Other"));
    site.succeed(&["lab-kms", "sip:gms@fire.example", "--out", "fire", "--kms", "fire.secret"]);
    site.succeed(&["lab-kms", GMS, "--out", "false", "--kms", "false.secret"]);
    let gms = site.start().await;
    gms.owner().create("north", &["a", "sip:b@rescue.example"]).await;

    Holder::new(&gms, "a", "north").await.gmk().open(&gms, "a");
    let message = Holder::new(&gms, "sip:b@rescue.example", "north").await.gmk().hex;
    assert!(message.contains(&hex::encode("kms.fire.example")));
}

/// Serves what the site's lab KMS issues at the time of each request.
#[derive(Clone)]
struct Kms {
    site: Site,
    is_down: Arc<Mutex<bool>>,
    paths: Arc<Mutex<Vec<String>>>,
}

impl Kms {
    async fn start(site: &Site) -> (Self, String) {
        let kms = Self { site: site.clone(), is_down: Arc::default(), paths: Arc::default() };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, state) = (format!("http://{}", listener.local_addr().unwrap()), kms.clone());
        let answer = async move |uri: Uri, headers: HeaderMap| {
            tokio::task::spawn_blocking(move || state.answer(uri.path(), &headers)).await.unwrap()
        };
        let router = axum::Router::new().fallback(axum::routing::post(answer));
        tokio::spawn(async { axum::serve(listener, router).await });
        (kms, url)
    }

    fn answer(&self, path: &str, headers: &HeaderMap) -> Result<String, StatusCode> {
        if *self.is_down.lock().unwrap() {
            return Err(StatusCode::BAD_GATEWAY);
        }
        assert_eq!(headers["authorization"], "Bearer kms-token");
        let path = path.strip_prefix("/keymanagement/identity/v1/").unwrap();
        self.paths.lock().unwrap().push(path.into());
        let steps = Vec::from_iter(path.split('/'));
        match steps[..] {
            ["init"] => Ok(read(&self.site, "issued/kms-init.xml")),
            ["certcache"] => Ok(read(&self.site, "fire/kms-init.xml")),
            ["keyprov", _, _] if self.site.path("no-keys-in-advance").exists() => {
                Ok(read(&self.site, "issued/kms-keyprov.xml").replace("KmsKeySet", "Other"))
            }
            ["keyprov", "sip%3Agms%40police.example", ..] => {
                let periods = (steps.len() - 1).to_string();
                self.site.succeed(&["lab-kms", GMS, "--out", "issued", "--periods", &periods]);
                Ok(read(&self.site, "issued/kms-keyprov.xml"))
            }
            _ => Err(StatusCode::NOT_FOUND),
        }
    }
}

/// A site whose keys come from a [`Kms`], which also has the fire service's certificate.
async fn with_kms(period: &str) -> (Site, Kms) {
    let site = Site::new(Backend::Sqlite, "").await;
    site.succeed(&["lab-kms", GMS, "--out", "issued", "--period", period]);
    site.succeed(&["lab-kms", "sip:crew@fire.example", "--out", "fire", "--kms", "fire.secret"]);
    let (kms, url) = Kms::start(&site).await;
    site.write("token", "kms-token\n");
    site.write("gms.toml", format!("{SETTINGS}[keys]\nkms_url = '{url}'\ntoken_file = 'token'"));
    (site, kms)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_of_the_kms_stops_nothing_even_across_a_restart() {
    let (site, kms) = with_kms("30days").await;
    *kms.is_down.lock().unwrap() = true;
    let gms = site.start().await;
    assert!(gms.log().contains("init: the KMS answered 502"), "{}", gms.log());
    gms.owner().create("north", &["a", "sip:crew@fire.example"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    *kms.is_down.lock().unwrap() = false;
    let opened = a.new_key("GMK", None).await.open(&gms, "a");
    eventually("the responses are saved", async || {
        gms.path("gms-data/kms-responses.json").exists()
    })
    .await;
    let expiry = metric(&gms, EXPIRY).await;
    assert!(expiry > (jsonwebtoken::get_current_timestamp() + 29 * 86_400) as f64);

    *kms.is_down.lock().unwrap() = true;
    let gms = gms.restart().await;
    eventually("it is counted", async || metric(&gms, "gms_kms_failures_total").await > 0.0).await;
    assert_eq!(metric(&gms, EXPIRY).await, expiry);
    let message = Holder::new(&gms, "sip:crew@fire.example", "north").await.gmk().hex;
    let files = ["--init-file", "fire/kms-init.xml", "--keyprov-file", "fire/kms-keyprov.xml"];
    let args = [&["keys", "open", "--other-kms-file", "issued/kms-init.xml"][..], &files].concat();
    assert!(text(&gms.run(&args, &message).stdout).contains(&opened.key));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kms_need_not_give_keys_in_advance() {
    let (site, _kms) = with_kms("30days").await;
    site.write("no-keys-in-advance", "");
    let gms = site.start().await;
    gms.owner().create("north", &["a"]).await;
    Holder::new(&gms, "a", "north").await.gmk().open(&gms, "a");
    assert!(gms.log().contains("no keys for the next period"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_next_periods_keys_are_fetched_in_advance_and_messages_are_made_again() {
    let (site, kms) = with_kms("20s").await;
    let gms = site.start().await;
    site.succeed(&[
        "lab-kms",
        &uri("a"),
        "--periods",
        "8",
        "--out",
        &format!("radio-{}", hex::encode(uri("a"))),
    ]);
    gms.owner().create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    let (first, expiry) = (a.gmk(), metric(&gms, EXPIRY).await);

    let next_period = a.next().await.gmk();
    assert_eq!(next_period.open(&gms, "a"), first.open(&gms, "a"));
    assert_eq!(metric(&gms, "gms_key_encapsulations_total").await, 2.0);
    eventually("it has fetched more", async || metric(&gms, EXPIRY).await > expiry).await;
    let asked_for = kms.paths.lock().unwrap()[2].rsplit('/').next().unwrap().to_owned();
    let ntp_seconds = u64::from_str_radix(&asked_for[..8], 16).unwrap();
    assert!(asked_for.len() == 16 && ntp_seconds % 20 == 0, "{asked_for}");
}
