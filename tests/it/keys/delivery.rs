//! What a member is sent, and what other software makes of it.

use super::*;
use crate::readme::{shell, steps};
use crate::support::{tshark, wolfssl};

on_both_stores!(
    each_member_gets_the_same_key_in_a_message_of_its_own,
    a_group_has_just_the_keys_that_it_needs,
    nodes_that_race_agree_on_one_key,
    existing_groups_get_keys_and_until_then_subscribers_are_told,
);

async fn each_member_gets_the_same_key_in_a_message_of_its_own(backend: Backend) {
    let gms = start(backend).await;
    // A KMS hashes a URI as it is spelled.
    let b = "sip:B@Police.Example";
    gms.owner().create("north", &["a", b]).await;
    let first = Holder::new(&gms, "a", "north").await.gmk();
    let second = Holder::new(&gms, "sip:B@police.example", "north").await.gmk();

    let opened = first.open(&gms, "a");
    assert!(opened.facts.starts_with(&format!("GMK {} of {}, from", first.id, uri("north"))));
    assert_eq!(second.open(&gms, b), opened);
    assert!(first.try_open(&gms, b, GMS).unwrap_err().contains("not addressed to"));

    let listed = gms.owner().get(&format!("/api/v1/groups/{}/keys", uri("north"))).await.json();
    assert_eq!(
        (&listed["keys"][0]["id"], &listed["keys"][0]["type"]),
        (&first.id.into(), &"GMK".into())
    );
    let time =
        |name: &str| humantime::parse_rfc3339(listed["keys"][0][name].as_str().unwrap()).unwrap();
    assert_eq!(time("activation"), first.activation);
    assert_eq!(time("expiry").duration_since(first.activation).unwrap().as_secs(), 30 * 86_400);
}

async fn a_group_has_just_the_keys_that_it_needs(backend: Backend) {
    let gms = start(backend).await;
    let owner = gms.owner();
    owner.create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    let [clear_media, clear_floor] =
        ["protect-media", "protect-floor-control-signalling"].map(|name| gi(name, "false"));
    let off_network = gi("off-network-ProSe-layer-2-group-id", "00000A");
    for (settings, places) in [
        (MULTICAST.to_owned(), &["GMK", "MKFC"][..]),
        (format!("{MULTICAST}{clear_media}"), &["MKFC"]),
        (format!("{MULTICAST}{clear_floor}"), &["GMK"]),
        (clear_media.clone(), &[]),
        (format!("{clear_media}{off_network}"), &["GMK"]),
    ] {
        owner.put(&path("north"), group_with("north", &["a"], &settings)).await.is(200);
        assert_eq!(a.next().await.places(), places, "{settings}");
    }
    owner.delete(&path("north")).await.is(200);
    a.is_shut_out().await;
}

async fn nodes_that_race_agree_on_one_key(backend: Backend) {
    let site = site(backend, "").await;
    let nodes = [site.start().await, site.start().await];
    let clients = nodes.each_ref().map(Gms::owner);
    for number in 0..10 {
        let name = format!("group-{number}");
        clients[0].create(&name, &["a"]).await;
        let path = format!("/api/v1/groups/{}/keys", uri(&name));
        let (first, second) = tokio::join!(clients[0].get(&path), clients[1].get(&path));
        assert_eq!(first.says("GMK").json(), second.json());
    }
}

async fn existing_groups_get_keys_and_until_then_subscribers_are_told(backend: Backend) {
    let gms = Gms::with(backend, SETTINGS).await;
    gms.owner().create("north", &["a"]).await;
    let mut radio = Radio::new(&gms, &uri("a")).await;
    let answer = radio.ask(&[&keys_of("north"), &by_id("north")]).await.is(200);
    assert!(answer.header("Warning").contains("distributes no group keys"), "{answer:?}");
    assert_eq!(radio.notified().await.documents().len(), 1);
    post(&gms.admin(), "rekey").await.is(404).says("distributes no group keys");
    assert!(!gms.path("gms-data/storage.key").exists());

    gms.succeed(&["lab-kms", GMS]);
    gms.write("gms.toml", format!("{SETTINGS}[keys]\n{FILES}"));
    let gms = gms.restart().await;
    Holder::new(&gms, "a", "north").await.gmk().open(&gms, "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn adding_members_and_refreshing_encrypt_nothing_again() {
    let gms = start(Backend::Sqlite).await;
    let owner = gms.owner();
    owner.create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    owner.add("north", "b").await.is(201);
    let b = Holder::new(&gms, "b", "north").await;

    assert!(a.radio.is_undisturbed());
    let again = keys_in(&a.radio.subscribe(&[]).await).unwrap();
    assert_eq!([&again[0].id, &b.gmk().id], [&a.gmk().id; 2]);
    assert_eq!(metric(&gms, "gms_key_encapsulations_total").await, 2.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_of_the_entry_works_and_others_are_explained() {
    let gms = start(Backend::Sqlite).await;
    gms.owner().put(&path("north"), group_with("north", &["a"], MULTICAST)).await.is(201);
    let usual = keys_of("north");
    let without_query = usual.split('?').next().unwrap();
    for (entry, places) in [
        (usual.replace("sip:north@", "sip%3Anorth%40"), &["GMK", "MKFC"][..]),
        (usual.replace("mgktp", "k").replace("byGroupID", "byGroup"), &["GMK", "MKFC"]),
        (format!("{}/xcap-root/{without_query}", gms.origin), &["GMK", "MKFC"]),
        (part_of("north", "/mgktp:GMK-GKTPs"), &["GMK"]),
        (part_of("north", "/mgktp:MKFC-GKTPs"), &["MKFC"]),
    ] {
        let notify = Radio::new(&gms, &uri("a")).await.subscribe(&[&entry]).await;
        assert!(notify.body.contains(&format!("<element sel=\"{entry}\" exists=\"true\">")));
        assert_eq!(Vec::from_iter(keys_in(&notify).unwrap().iter().map(|key| &key.place)), places);
    }
    for entry in [usual.split("/~~").next().unwrap(), &part_of("north", "/mgktp:other")] {
        let answer = Radio::new(&gms, &uri("a")).await.ask(&[entry]).await.is(200);
        assert!(answer.header("Warning").contains("keys are at global/byGroupID/"), "{answer:?}");
    }
}

/// A subscriber cannot fetch keys, so they must not be cut from a report as other content is.
#[tokio::test(flavor = "multi_thread")]
async fn keys_are_never_left_out_to_make_a_report_smaller() {
    let site = site(Backend::Sqlite, "").await;
    site.write("gms.toml", format!("{SETTINGS}sip.max_notify_size = '4KB'\n[keys]\n{FILES}"));
    let gms = site.start().await;
    let names = ["north", "south", "east"];
    let entries = names.map(keys_of);
    let entries = Vec::from_iter(entries.iter().map(String::as_str));
    let mut radio = Radio::new(&gms, &uri("a")).await;
    radio.ask(&entries).await.is(200);
    let unanswered = radio.next().await;
    for name in names {
        gms.owner().create(name, &["a"]).await;
    }
    crate::support::eventually("the messages are made", async || {
        metric(&gms, "gms_key_encapsulations_total").await == 3.0
    })
    .await;
    unanswered.answer(200);
    let mut sent = 0;
    while sent < names.len() {
        let body = radio.notified().await.body;
        assert_eq!(body.matches("<element ").count(), body.matches("<mgktp:GKTP ").count());
        sent += body.matches("<mgktp:GKTP ").count();
    }

    let last = radio.subscribe(&[]).await;
    assert!(last.state().starts_with("terminated;reason=probation"), "{last:?}");
    assert!(last.header("Warning").contains("sip.max_notify_size"), "{last:?}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs wolfSSL and tshark; use tests/run"]
async fn wolfssl_opens_and_tshark_dissects_each_dialect() {
    for dialect in ["streamwide", "alea", "openmcx"] {
        let gms = site(Backend::Sqlite, &format!("dialect = '{dialect}'")).await.start().await;
        gms.owner().put(&path("north"), group_with("north", &["a"], MULTICAST)).await.is(201);
        gms.succeed(&["lab-kms", &uri("a"), "--out", "a"]);
        let [init, keyprov] = ["init", "keyprov"]
            .map(|name| std::fs::read_to_string(gms.path(&format!("a/kms-{name}.xml"))).unwrap());
        for key in Holder::new(&gms, "a", "north").await.keys.unwrap() {
            let message = hex::decode(&key.hex).unwrap();
            let secret = wolfssl::open(&message, &init, &keyprov, GMS).unwrap();
            assert_eq!(hex::encode(secret), key.open(&gms, "a").key);
            assert!(wolfssl::open(&message, &init, &keyprov, OWNER).is_err());
            let kms = "kms.police.example";
            assert_eq!(
                tshark::dissect(&message).values("mikey.id.data"),
                [GMS, &uri("a"), kms, kms]
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl; use tests/run"]
async fn the_walk_through_does_what_it_says() {
    let page = include_str!("../../../docs/keys.md");
    let (blocks, _) = steps(page.split("\n## ").find(|part| part.starts_with("Try it")).unwrap());
    let settings = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let site = Site::new(Backend::Sqlite, "").await;
    // This only provides the folder in which the first step is run.
    shell(&site.start().await, blocks[0]);
    site.write("gms.toml", settings.replace("127.0.0.1:5060", "127.0.0.1:0"));
    let gms = site.start().await;

    let port = gms.sip_address().port().to_string();
    let output = shell(&gms, &blocks[1..].concat().replace("5060", &port));
    let keys = Vec::from_iter(output.lines().filter_map(|line| line.strip_prefix("  key  ")));
    assert!(matches!(keys[..], [first, second] if first != second), "{output}");
}
