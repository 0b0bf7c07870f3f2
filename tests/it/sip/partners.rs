//! Following a partner's groups: two real servers, the police's and the fire service's.

use tokio::net::UdpSocket;

use crate::support::fixtures::*;
use crate::support::radio::answer_to;
use crate::support::{Authority, Backend, Client, Gms, Radio, Site, eventually, free_port, text};

const ENGINE: &str = "sip:engine@fire.example";
const INCIDENT: &str = "sip:incident@fire.example";

on_both_stores!(
    a_partners_group_is_reported_beside_our_own_over_each_kind_of_trust,
    an_untrusted_server_hears_nothing,
    revoking_a_partners_token_ends_its_subscriptions,
    a_constituent_that_loses_its_mark_gives_no_more_access,
    a_member_of_a_constituent_follows_the_other_agencys_temporary_group,
    what_changed_while_the_owner_was_away_is_reported,
    an_element_and_an_attribute_are_followed_too,
    a_silent_partner_delays_nothing_and_may_speak_only_of_its_own_groups,
    two_servers_that_each_take_a_group_for_the_others_form_no_loop,
    a_partner_without_a_sip_address_is_named_in_a_warning,
);

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Address,
    Token,
    Certificate,
    None,
}

struct Agency {
    gms: Gms,
    admin: Client,
    http_port: u16,
}

impl Agency {
    async fn start(site: &Site, http_port: u16, authority: &Authority) -> Self {
        let gms =
            site.start_with(site.command(&["--listen", &format!("127.0.0.1:{http_port}")])).await;
        Self { admin: gms.admin().over(authority.client()), gms, http_port }
    }

    async fn subscriptions(&self) -> String {
        let metrics = self.admin.get("/metrics").await.body;
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("gms_subscriptions "))
            .unwrap_or("0")
            .into()
    }
}

/// The police, who have `north`, and the fire service, which has `engine`. `car` is in both.
/// Each takes the domain `nobody.example` for the other's.
async fn agencies(backend: Backend, trust: Trust) -> [Agency; 2] {
    let (names, authority) = (["police", "fire"], Authority::new());
    let sites = [Site::new(backend, "").await, Site::new(backend, "").await];
    let [http, sip, tls] = [(); 3].map(|()| [free_port(), free_port()]);
    let mut started = Vec::new();
    for (own, other) in [(0, 1), (1, 0)] {
        let (us, them, site) = (names[own], names[other], &sites[own]);
        let plain = format!(
            "xcap_root = 'http://127.0.0.1:{}/xcap-root'\nsip = 'sip:127.0.0.1:{}'",
            http[other], sip[other]
        );
        let (listen, rest) = match trust {
            Trust::Address => (String::new(), format!("{plain}\naddresses = ['127.0.0.1']")),
            Trust::Token => (String::new(), format!("{plain}\ntoken_file = 'token'")),
            Trust::None => (String::new(), plain),
            Trust::Certificate => (
                format!("sip.tls_listen = '127.0.0.1:{}'", tls[own]),
                format!(
                    "xcap_root = 'https://127.0.0.1:{}/xcap-root'\nsip = 'sips:127.0.0.1:{}'\n\
                     ca = 'ca.pem'\ncertificate = 'own.pem'\nkey = 'own.pem'\n\
                     [tls]\ncertificate = 'own.pem'\nkey = 'own.pem'\nclient_ca = 'ca.pem'",
                    http[other], tls[other]
                ),
            ),
        };
        let identity = format!("sip:gms@{us}.example");
        site.write("token", sites[other].succeed(&["token", &identity]));
        site.write("ca.pem", authority.pem());
        site.write("own.pem", authority.issue(&identity));
        site.write(
            "gms.toml",
            format!(
                "identity = '{identity}'\ndomains = ['{us}.example']\nregroup.timeout = '20s'\n\
                 subscriptions = {{ interval = '0s', node_timeout = '1s' }}\n\
                 sip.listen = '127.0.0.1:{}'\n{listen}\n[[peer]]\nidentity = 'sip:gms@{them}.example'\n\
                 domains = ['{them}.example', 'nobody.example']\nmay_regroup = ['*']\n{rest}",
                sip[own]
            ),
        );
        let agency = Agency::start(site, http[own], &authority).await;
        agency.admin.put(&path("group"), group(["north", ENGINE][own], &["car"])).await.is(201);
        started.push(agency);
    }
    started.try_into().ok().unwrap()
}

/// A radio, and the ETag that it has been told of each document.
struct Listener {
    radio: Radio,
    told: std::collections::HashMap<String, String>,
}

impl Listener {
    async fn new(agency: &Agency, user: &str, groups: &[&str]) -> Self {
        let mut radio = Radio::new(&agency.gms, &uri(user)).await;
        let uris = Vec::from_iter(groups.iter().map(|group| by_id(group)));
        radio.ask(&Vec::from_iter(uris.iter().map(String::as_str))).await.is(200);
        Self { radio, told: Default::default() }
    }

    /// Takes NOTIFYs until it knows the group by this ETag, or with `-` knows it to be gone. Each
    /// must go on from what the one before said.
    async fn hears(&mut self, group: &str, etag: &str) {
        while self.told.get(&by_id(group)).map(String::as_str) != Some(etag.trim_matches('"')) {
            let notify = self.radio.notified().await;
            assert!(notify.state().starts_with("active"), "{notify:?}");
            for document in notify.documents() {
                let [sel, previous, new] = Vec::from_iter(document.split(' '))[..] else {
                    unreachable!()
                };
                assert_eq!(
                    self.told.insert(sel.into(), new.into()).as_deref().unwrap_or("-"),
                    previous
                );
            }
        }
    }
}

async fn a_partners_group_is_reported_beside_our_own_over_each_kind_of_trust(backend: Backend) {
    for trust in [Trust::Address, Trust::Token, Trust::Certificate] {
        let [police, fire] = agencies(backend, trust).await;
        let mut car = Listener::new(&police, "car", &["north", ENGINE]).await;
        let mut stranger = Listener::new(&police, "stranger", &[ENGINE]).await;
        car.hears(ENGINE, &fire.admin.get(&by_id(ENGINE)).await.etag()).await;
        car.hears(ENGINE, &fire.admin.add("group", "sip:crew@fire.example").await.etag()).await;
        car.hears("north", &police.admin.add("group", "b").await.etag()).await;

        // The owner's rules decide, at each change.
        assert!(stranger.radio.notified().await.documents().is_empty());
        let joined = fire.admin.add("group", "stranger").await.etag();
        assert_eq!(
            stranger.radio.notified().await.documents(),
            [format!("{} - {}", by_id(ENGINE), joined.trim_matches('"'))]
        );
        fire.admin.delete(&member_path("group", "car")).await.is(200);
        car.hears(ENGINE, "-").await;
        stranger.radio.notified().await;

        assert_eq!(fire.subscriptions().await, "2");
        car.radio.subscribe(&[&by_id("north")]).await;
        stranger.radio.with("Expires", "0").ask(&[]).await.is(200);
        eventually("the owner's subscriptions end too", async || fire.subscriptions().await == "0")
            .await;
    }
}

async fn an_untrusted_server_hears_nothing(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::None).await;
    let mut car = Listener::new(&police, "car", &["north", ENGINE]).await;
    eventually("the refusal is logged", async || {
        police.gms.log().contains("cannot subscribe at sip:gms@fire")
    })
    .await;
    car.hears("north", &police.admin.add("group", "b").await.etag()).await;
    assert_eq!((car.told.len(), &*fire.subscriptions().await), (1, "0"));
    police.admin.get("/metrics").await.says("gms_partner_subscribe_failures_total");
}

#[tokio::test]
async fn a_radio_is_told_when_the_owner_goes_on_refusing() {
    let [police, _fire] = agencies(Backend::Sqlite, Trust::None).await;
    let mut car = Listener::new(&police, "car", &["north", ENGINE]).await;
    car.radio.notified().await;
    let last = car.radio.notified().await;
    assert_eq!(last.state(), "terminated;reason=deactivated");
    assert!(last.header("Warning").contains("at sip:gms@fire.example"), "{last:?}");
    assert!(last.header("Warning").contains("it answered 401"), "{last:?}");
}

async fn revoking_a_partners_token_ends_its_subscriptions(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Token).await;
    let mut car = Listener::new(&police, "car", &[ENGINE]).await;
    car.hears(ENGINE, &fire.admin.add("group", "b").await.etag()).await;
    fire.gms.succeed(&["revoke", "sip:gms@police.example"]);
    car.hears(ENGINE, "-").await;
    assert_eq!(fire.subscriptions().await, "0");
}

async fn a_constituent_that_loses_its_mark_gives_no_more_access(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Address).await;
    police.admin.add("group", "walker").await.is(201);
    let request = regroup(INCIDENT, &["north", ENGINE], "");
    let formed = fire.admin.post(&path("t"), request).await.is(200).etag();
    let mut walker = Listener::new(&police, "walker", &[INCIDENT]).await;
    walker.hears(INCIDENT, &formed).await;
    let mark = format!("mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID='{INCIDENT}']");
    police.admin.delete(&format!("{}/~~/group/list-service/{mark}", path("group"))).await.is(200);
    walker.hears(INCIDENT, "-").await;
}

async fn a_member_of_a_constituent_follows_the_other_agencys_temporary_group(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Address).await;
    police.admin.add("group", "early").await.is(201);
    let mut early = Listener::new(&police, "early", &[INCIDENT]).await;
    let mut late = Listener::new(&police, "late", &[INCIDENT]).await;
    eventually("both are followed", async || fire.subscriptions().await == "2").await;

    let request = regroup(INCIDENT, &["north", ENGINE], "");
    let formed = fire.admin.post(&path("t"), request).await.is(200).etag();
    early.hears(INCIDENT, &formed).await;
    police.admin.add("group", "late").await.is(201);
    late.hears(INCIDENT, &formed).await;
    police.admin.delete(&member_path("group", "early")).await.is(200);
    early.hears(INCIDENT, "-").await;
    fire.admin.delete(&path("t")).await.is(200);
    late.hears(INCIDENT, "-").await;
}

async fn what_changed_while_the_owner_was_away_is_reported(backend: Backend) {
    let [police, mut fire] = agencies(backend, Trust::Address).await;
    let (pump, ladder) = ("sip:pump@fire.example", "sip:ladder@fire.example");
    let unchanged = fire.admin.put(&path("ladder"), group(ladder, &["car"])).await.etag();
    let mut car = Listener::new(&police, "car", &[ENGINE, pump, ladder]).await;
    for is_orderly in [true, false] {
        car.hears(pump, &fire.admin.put(&path("pump"), group(pump, &["car"])).await.etag()).await;
        if is_orderly {
            fire.gms.terminate();
            fire.gms.exit_status().await;
        } else {
            fire.gms.kill();
        }
        // A node without SIP makes the changes, so that nobody is told of them.
        let site = fire.gms.site.clone();
        site.write("quiet.toml", "");
        let quiet = site
            .start_with(site.command(&["--listen", "127.0.0.1:0", "--config", "quiet.toml"]))
            .await;
        let edited =
            quiet.admin().add("group", &format!("sip:{is_orderly}@fire.example")).await.etag();
        quiet.admin().delete(&path("pump")).await.is(200);

        fire = Agency::start(&site, fire.http_port, &Authority::new()).await;
        car.hears(ENGINE, &edited).await;
        car.hears(pump, "-").await;
        assert_eq!(car.told[&by_id(ladder)], unchanged.trim_matches('"'));
    }
}

async fn an_element_and_an_attribute_are_followed_too(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Address).await;
    let priority =
        format!("{}/~~/group/list-service/mcpttgi:on-network-group-priority", by_id(ENGINE));
    let id = format!("{}/~~/group/list-service/@uri", by_id(ENGINE));
    let mut radio = Radio::new(&police.gms, &uri("car")).await;
    radio.ask(&[&priority, &id]).await.is(200);
    let mut hears = async |words: &str| loop {
        let body = radio.notified().await.body;
        roxmltree::Document::parse(&body).unwrap();
        if body.contains(words) {
            return body;
        }
    };
    hears(&format!("<attribute sel=\"{id}\" exists=\"true\">{ENGINE}<")).await;
    fire.admin.put(&priority, gi("on-network-group-priority", "5")).await.is(201);
    assert!(!hears(">5</gi:on-network-group-priority>").await.contains("<attribute"));
    fire.admin.delete(&priority).await.is(200);
    hears(&format!("<element sel=\"{priority}\" exists=\"false\"")).await;
}

async fn a_silent_partner_delays_nothing_and_may_speak_only_of_its_own_groups(backend: Backend) {
    let partner = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = partner.local_addr().unwrap();
    let config = format!(
        "sip.listen = '127.0.0.1:0'\n[[peer]]\nidentity = 'sip:gms@fire.example'\n\
         domains = ['fire.example']\nxcap_root = 'http://{address}/'\nsip = 'sip:{address}'"
    );
    let gms = Gms::with(backend, &config).await;
    let police = Agency { admin: gms.admin(), gms, http_port: 0 };
    police.admin.create("north", &["car"]).await;
    let mut car = Listener::new(&police, "car", &["north", ENGINE]).await;
    let own = police.admin.add("north", "b").await.etag();
    car.hears("north", &own).await;

    let mut buffer = [0; 4096];
    let (length, server) = partner.recv_from(&mut buffer).await.unwrap();
    let subscribe = text(&buffer[..length]);
    assert!(
        subscribe.contains(&format!("P-Asserted-Identity: <{}>", uri("car")))
            && !subscribe.contains("north")
    );
    partner.send_to(answer_to(&subscribe, 200).as_bytes(), server).await.unwrap();
    let header = |name: &str| subscribe.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let mut notify = async |call_id: &str, tag: &str, cseq: u32, entries: &str| {
        let body = format!(
            "<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff' xcap-root='/'>{entries}</xcap-diff>"
        );
        let request = format!(
            "NOTIFY sip:gms@{server} SIP/2.0\r\nVia: SIP/2.0/UDP {address};branch=z9hG4bK{cseq}\r\n\
             From: <sip:gms@fire.example>;tag={tag}\r\nTo: {}\r\nCall-ID: {call_id}\r\n\
             CSeq: {cseq} NOTIFY\r\nContact: <sip:{address}>\r\nEvent: xcap-diff\r\n\
             Subscription-State: active\r\nContent-Type: application/xcap-diff+xml\r\n\r\n{body}",
            header("From: ")
        );
        partner.send_to(request.as_bytes(), server).await.unwrap();
        loop {
            let length = partner.recv(&mut buffer).await.unwrap();
            if let Some(status) = text(&buffer[..length]).strip_prefix("SIP/2.0 ") {
                return status[..3].to_owned();
            }
        }
    };
    let document = |sel: &str, etag| format!("<document sel='{sel}' new-etag='{etag}'/>");
    assert_eq!(notify("guessed", "fire", 1, &document(&by_id(ENGINE), "forged")).await, "481");
    // Other software may spell the URI in its own way.
    let entries = document(&by_id(ENGINE).replace('@', "%40"), "first")
        + &document(&by_id("north"), "forged");
    assert_eq!(notify(header("Call-ID: "), "fire", 2, &entries).await, "200");
    car.hears(ENGINE, "first").await;
    assert_eq!(car.told[&by_id("north")], own.trim_matches('"'));
    assert_eq!(notify(header("Call-ID: "), "forked", 500, "").await, "481");
    // An entry of the wrong kind must not end the subscription to our own groups.
    let entries = document(&by_id(ENGINE), "second")
        + &format!("<attribute sel='{}'>{}</attribute>", by_id(ENGINE), "x".repeat(50_000));
    assert_eq!(notify(header("Call-ID: "), "fire", 3, &entries).await, "200");
    car.hears(ENGINE, "second").await;
    assert_eq!(notify(header("Call-ID: "), "fire", 4, "<unclosed>").await, "400");
}

async fn two_servers_that_each_take_a_group_for_the_others_form_no_loop(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Address).await;
    let mut car = Listener::new(&police, "car", &["sip:lost@nobody.example", ENGINE]).await;
    car.hears(ENGINE, &fire.admin.add("group", "b").await.etag()).await;
    assert_eq!([police.subscriptions().await, fire.subscriptions().await], ["1", "1"]);
    assert!(!fire.gms.log().contains("cannot subscribe"));
    assert_eq!(police.gms.log().matches("method=SUBSCRIBE").count(), 1);
}

async fn a_partner_without_a_sip_address_is_named_in_a_warning(backend: Backend) {
    let config = "sip.listen = '127.0.0.1:0'\n[[peer]]\nidentity = 'sip:gms@fire.example'\n\
                  domains = ['fire.example']\nxcap_root = 'http://127.0.0.1/'";
    let gms = Gms::with(backend, config).await;
    let response = Radio::new(&gms, OWNER).await.ask(&[&by_id(ENGINE)]).await.is(200);
    assert!(response.header("Warning").contains("no SIP address for the partner"), "{response:?}");
    let in_index = format!(
        "org.openmobilealliance.groups/global/index/~~/group/list-service[@uri='{ENGINE}']"
    );
    let response = Radio::new(&gms, OWNER).await.ask(&[&in_index]).await.is(200);
    assert!(response.header("Warning").contains("only under global/byGroupID"), "{response:?}");
    gms.write("gms.toml", format!("{config}\nsip = 'gms.fire.example'"));
    assert!(gms.fail(&["--listen", "127.0.0.1:0"]).contains("sip must be a URI"));
}
