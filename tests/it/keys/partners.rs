//! Keys across agencies: the police and the fire service, each with a KMS of its own.

use super::*;
use crate::support::{eventually, free_port};

const FIRE_GMS: &str = "sip:gms@fire.example";
const ENGINE: &str = "sip:engine@fire.example";
const CREW: &str = "sip:crew@fire.example";
const LEAVES: &str = "sip:leaves@fire.example";

on_both_stores!(
    the_owner_of_a_constituent_passes_the_key_on_and_reports_who_leaves,
    a_member_of_a_partners_group_gets_its_key_through_its_own_server,
);

struct Agency {
    gms: Gms,
    port: u16,
}

impl Agency {
    async fn start(site: &Site, port: u16) -> Self {
        let listen = format!("127.0.0.1:{port}");
        Self { gms: site.start_with(site.command(&["--listen", &listen])).await, port }
    }
}

/// The police have `north`, and the fire service has `engine`.
async fn agencies(backend: Backend) -> [Agency; 2] {
    let names = ["police", "fire"];
    let sites = [Site::new(backend, "").await, Site::new(backend, "").await];
    let [http, sip] = [(); 2].map(|()| [free_port(), free_port()]);
    for (own, other) in [(0, 1), (1, 0)] {
        let (us, them) = (names[own], names[other]);
        sites[own].succeed(&["lab-kms", &format!("sip:gms@{us}.example")]);
        std::fs::copy(sites[own].path("kms-init.xml"), sites[other].path("other-kms.xml")).unwrap();
        let settings = format!(
            "identity = 'sip:gms@{us}.example'\ndomains = ['{us}.example']\nregroup.timeout = '20s'\n\
             sip.listen = '127.0.0.1:{}'\n[keys]\n{FILES}other_kms = [{{ file = 'other-kms.xml' }}]\n\
             [[peer]]\nidentity = 'sip:gms@{them}.example'\ndomains = ['{them}.example']\n\
             may_regroup = ['*']\naddresses = ['127.0.0.1']\n\
             xcap_root = 'http://127.0.0.1:{}/xcap-root'\nsip = 'sip:127.0.0.1:{}'",
            sip[own], http[other], sip[other]
        );
        sites[own].write("gms.toml", settings);
    }
    let police = Agency::start(&sites[0], http[0]).await;
    let fire = Agency::start(&sites[1], http[1]).await;
    police.gms.admin().create("north", &["car", "walker"]).await;
    fire.gms.admin().put(&path("engine"), group(ENGINE, &[CREW, LEAVES])).await.is(201);
    [police, fire]
}

async fn the_owner_of_a_constituent_passes_the_key_on_and_reports_who_leaves(backend: Backend) {
    let [police, mut fire] = agencies(backend).await;
    let (admin, regrouped) = (police.gms.admin(), format!("GMK {}", uri("incident")));
    let mut engine = Holder::new(&fire.gms, CREW, ENGINE).await;
    admin.regroup("incident", &["north", ENGINE]).await.is(200);

    let mut car = Holder::new(&police.gms, "car", "incident").await;
    let first = engine.new_key(&regrouped, None).await;
    let opened = first.try_open(&fire.gms, CREW, FIRE_GMS).unwrap();
    assert_eq!(car.gmk().open(&police.gms, "car"), opened);
    let mut leaves = Holder::new(&fire.gms, LEAVES, "incident").await;
    assert_eq!(leaves.gmk().try_open(&fire.gms, LEAVES, FIRE_GMS).unwrap(), opened);
    assert!(Holder::new(&fire.gms, "sip:other@fire.example", "incident").await.keys.is_none());

    // Someone leaves the partner's constituent, and then someone leaves ours.
    fire.gms.admin().delete(&member_path("engine", LEAVES)).await.is(200);
    let second = car.new_key("GMK", Some(&first)).await;
    assert_eq!(engine.new_key(&regrouped, Some(&first)).await.id, second.id);
    leaves.is_shut_out().await;
    admin.delete(&member_path("north", "walker")).await.is(200);
    let third = car.new_key("GMK", Some(&second)).await;
    assert_eq!(engine.new_key(&regrouped, Some(&second)).await.id, third.id);

    // The partner reports it even after a crash, and with none of its own radios subscribed.
    fire.gms.kill();
    let left = "DELETE FROM members WHERE member = 'sip:crew@fire.example'";
    sqlx::raw_sql(left).execute(&mut fire.gms.sql().await).await.unwrap();
    let fire = Agency::start(&fire.gms.site, fire.port).await;
    car.new_key("GMK", Some(&third)).await;

    let mut crew = Holder::new(&fire.gms, CREW, "incident").await;
    assert_eq!(crew.new_key("GMK", None).await.id, car.gmk().id);
    admin.delete(&path("incident")).await.is(200);
    while crew.keys.is_some() {
        crew.next().await;
    }
}

async fn a_member_of_a_partners_group_gets_its_key_through_its_own_server(backend: Backend) {
    let [police, fire] = agencies(backend).await;
    let mut car = Holder::new(&police.gms, "car", ENGINE).await;
    assert!(car.keys.is_none());
    fire.gms.admin().add("engine", "car").await.is(201);

    // The owner encrypts it under the police's KMS, so that the police's server cannot read it.
    let opened = car.new_key("GMK", None).await.try_open(&police.gms, "car", FIRE_GMS).unwrap();
    let crew = Holder::new(&fire.gms, CREW, ENGINE).await.gmk();
    assert_eq!(crew.try_open(&fire.gms, CREW, FIRE_GMS).unwrap(), opened);
    fire.gms.admin().delete(&member_path("engine", "car")).await.is(200);
    while car.next().await.keys.is_some() {
        assert_eq!(car.gmk().id, crew.id);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_the_partners_kms_does_not_vouch_for_is_refused() {
    let [police, fire] = agencies(Backend::Sqlite).await;
    let right = std::fs::read(fire.gms.path("other-kms.xml")).unwrap();
    fire.gms.succeed(&["lab-kms", GMS, "--kms", "false.secret", "--out", "false"]);
    fire.gms.write("other-kms.xml", std::fs::read(fire.gms.path("false/kms-init.xml")).unwrap());
    let (site, port) = (fire.gms.site.clone(), fire.port);
    drop(fire);
    let fire = Agency::start(&site, port).await;

    police.gms.admin().regroup("incident", &["north", ENGINE]).await.is(200);
    let complaint = "cannot use the keys of sip:incident@police.example";
    eventually("the refusal is logged", async || fire.gms.log().contains(complaint)).await;
    let mut crew = Holder::new(&fire.gms, CREW, "incident").await;
    assert!(crew.places().is_empty());

    fire.gms.write("other-kms.xml", right);
    crew.new_key("GMK", None).await.try_open(&fire.gms, CREW, FIRE_GMS).unwrap();

    // When the next key is refused, the one that it replaces is not passed on any longer.
    fire.gms.write("other-kms.xml", std::fs::read(fire.gms.path("false/kms-init.xml")).unwrap());
    crew.next().await;
    police.gms.admin().delete(&member_path("north", "walker")).await.is(200);
    assert!(crew.next().await.places().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_key_is_replaced_when_a_partners_group_loses_its_mark() {
    let [police, fire] = agencies(Backend::Sqlite).await;
    police.gms.admin().regroup("incident", &["north", ENGINE]).await.is(200);
    let first = Holder::new(&fire.gms, CREW, "incident").await.new_key("GMK", None).await;
    let mut car = Holder::new(&police.gms, "car", "incident").await;
    assert_eq!(car.gmk().id, first.id);

    let mark =
        format!("mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID='{}']", uri("incident"));
    fire.gms.admin().delete(&node("engine", &mark)).await.is(200);
    car.new_key("GMK", Some(&first)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partner_cannot_have_a_group_rekeyed_that_it_has_no_part_in() {
    let [police, _fire] = agencies(Backend::Sqlite).await;
    let key = Holder::new(&police.gms, "car", "north").await.gmk();
    for epoch in ["1", "2"] {
        let partner = Radio::new(&police.gms, FIRE_GMS).await;
        let partner = partner.with("X-GMS-Relayed", "1").with("X-GMS-Key-Epoch", epoch);
        assert!(Holder::of(partner, &keys_of("north")).await.keys.is_none());
    }
    assert_eq!(Holder::new(&police.gms, "car", "north").await.gmk().id, key.id);
}
