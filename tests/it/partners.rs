//! Two real servers, the police's and the fire service's; and one as the owner of a constituent.

use futures_util::future::join_all;

use crate::readme::{shell, statuses, steps};
use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Client, Gms, Relay, Site, eventually};

const ENGINE: &str = "sip:engine@fire.example";
const INCIDENT: &str = "sip:incident@fire.example";

on_both_stores!(
    agencies_regroup_over_each_kind_of_trust,
    a_partner_that_was_down_is_cleaned_up_later,
    servers_that_regroup_each_others_groups_do_not_deadlock,
    the_owner_decides_what_a_forwarded_read_sees,
    the_owner_answers_checks_and_notifications,
    a_mark_that_would_make_its_group_invalid_is_refused,
    only_its_peer_or_an_admin_removes_a_mark,
    a_group_can_be_kept_to_one_temporary_group,
    a_partners_groups_must_share_a_service_too,
    a_mark_may_hold_elements_of_later_releases,
);
on_both_stores!(needs "curl": the_two_agency_example_does_what_it_says);

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Address,
    Token,
    Certificate,
}

struct Agency {
    gms: Gms,
    admin: Client,
    relay: Relay,
}

/// The police, who have `north`, and the fire service, which has `engine`.
async fn agencies(backend: Backend, trust: Trust) -> [Agency; 2] {
    let names = ["police", "fire"];
    let authority = Authority::new();
    let sites = [Site::new(backend, "").await, Site::new(backend, "").await];
    let relays = [Relay::new().await, Relay::new().await];
    for (own, other) in [(0, 1), (1, 0)] {
        let (us, them, site) = (names[own], names[other], &sites[own]);
        let (scheme, rest) = match trust {
            Trust::Address => ("http", "addresses = ['127.0.0.1']"),
            Trust::Token => ("http", "token_file = 'token'"),
            Trust::Certificate => (
                "https",
                "ca = 'ca.pem'\ncertificate = 'own.pem'\nkey = 'own.pem'\n\
                 [tls]\ncertificate = 'own.pem'\nkey = 'own.pem'\nclient_ca = 'ca.pem'",
            ),
        };
        let identity = format!("sip:gms@{us}.example");
        site.write("token", sites[other].succeed(&["token", &identity]));
        site.write("ca.pem", authority.pem());
        site.write("own.pem", authority.issue(&identity));
        let config = format!(
            "identity = '{identity}'\ndomains = ['{us}.example']\n\
             regroup = {{ timeout = '20s', max_retry = '100ms' }}\n[[peer]]\n\
             domains = ['{them}.example']\nidentity = 'sip:gms@{them}.example'\nmay_regroup = ['*']\n\
             xcap_root = '{scheme}://127.0.0.1:{}/xcap-root'\n{rest}",
            relays[other].port
        );
        site.write("gms.toml", config);
    }
    let groups = [
        group("north", &["car"]),
        group(ENGINE, &["sip:crew@fire.example", "sip:pump@fire.example"]),
    ];
    let start = async |((site, relay), group): ((Site, Relay), String)| {
        let gms = site.start().await;
        relay.lead_to(gms.address());
        let admin = gms.admin().over(authority.client());
        admin.put(&path("group"), group).await.is(201);
        Agency { gms, admin, relay }
    };
    let started = join_all(sites.into_iter().zip(relays).zip(groups).map(start)).await;
    started.try_into().ok().unwrap()
}

async fn agencies_regroup_over_each_kind_of_trust(backend: Backend) {
    for trust in [Trust::Address, Trust::Token, Trust::Certificate] {
        let [police, fire] = agencies(backend, trust).await;
        let original = fire.admin.get(&path("group")).await.body;
        police.admin.regroup("joint", &["north", ENGINE]).await.is(200);
        fire.admin.post(&path("t"), regroup(INCIDENT, &["north", ENGINE], "")).await.is(200);
        assert_eq!(police.admin.marks("north").await, [&uri("joint"), INCIDENT]);
        assert_eq!(fire.admin.marks(ENGINE).await, [&uri("joint"), INCIDENT]);
        police
            .admin
            .regroup("other", &["sip:absent@fire.example"])
            .await
            .is(403)
            .says("there is no such group)");
        fire.admin.delete(&by_id(ENGINE)).await.conflict("constraint-failure");

        police.admin.delete(&path("joint")).await.is(200);
        fire.admin.delete(&path("t")).await.is(200);
        tokio::join!(police.admin.cleaned_up(), fire.admin.cleaned_up());
        assert!(police.admin.marks("north").await.is_empty());
        assert_eq!(fire.admin.get(&path("group")).await.body, original);

        let impostor =
            fire.gms.anonymous().with("X-3GPP-Asserted-Identity", "sip:gms@police.example");
        if trust == Trust::Token {
            impostor.get(CAPS).await.is(401);
        }
        if trust == Trust::Certificate {
            police.gms.write("ca.pem", Authority::new().pem());
            let distrusts = async || {
                police.admin.get(&by_id(ENGINE)).await.body.contains("invalid peer certificate")
            };
            eventually("an unknown authority is refused", distrusts).await;
        }
    }
}

async fn a_partner_that_was_down_is_cleaned_up_later(backend: Backend) {
    let [police, mut fire] = agencies(backend, Trust::Token).await;
    police.admin.regroup("joint", &["north", ENGINE]).await.is(200);
    fire.gms.kill();
    police.admin.regroup("other", &[ENGINE]).await.is(403).says(ENGINE);
    police.admin.delete(&path("joint")).await.is(200);

    let (_police, restarted) = (police.gms.restart().await, fire.gms.restart().await);
    let admin = fire.admin.at(&restarted);
    assert_eq!(admin.marks(ENGINE).await, [uri("joint")]);
    fire.relay.lead_to(restarted.address());
    eventually("the mark is gone", async || admin.marks(ENGINE).await.is_empty()).await;
}

async fn servers_that_regroup_each_others_groups_do_not_deadlock(backend: Backend) {
    let agencies = agencies(backend, Trust::Address).await;
    join_all((0..16).map(async |n| {
        let id = format!("sip:t{n}@{}.example", ["police", "fire"][n % 2]);
        agencies[n % 2]
            .admin
            .post(&path(&format!("t{n}")), regroup(&id, &["north", ENGINE], ""))
            .await
            .is(200)
    }))
    .await;
    assert_eq!(agencies[0].admin.marks("north").await.len(), 16);
    assert_eq!(agencies[1].admin.marks(ENGINE).await.len(), 16);
}

async fn the_owner_decides_what_a_forwarded_read_sees(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Token).await;
    let car = police.gms.user(&uri("car"));
    car.get(&by_id(ENGINE)).await.is(403);
    police.admin.get(&by_id(ENGINE)).await.is(403);
    car.get(&by_id("sip:absent@fire.example")).await.is(404);

    let etag = fire.admin.put(&member_path("group", "car"), entry("car")).await.is(201).etag();
    let view = car.get(&by_id(ENGINE)).await.is(200);
    assert_eq!((view.etag(), view.header("content-type")), (etag.clone(), GROUP_TYPE));
    assert_eq!(view.attributes("entry", "uri"), [uri("car")]);
    car.with("If-None-Match", &etag).get(&by_id(ENGINE)).await.is(304);
    car.with("If-Match", "\"old\"").get(&by_id(ENGINE)).await.is(412);
    let service =
        format!("{}/~~/group/list-service/oxe:supported-services/*/@enabler", by_id(ENGINE));
    car.get(&service).await.is(200).says("mcptt");
    let rest = car.post(&by_id(ENGINE), gmop("get-excluding-memberlist", "")).await.is(200);
    assert!(rest.body.contains(ENGINE) && !rest.body.contains("<list>"));

    // A member of the partner's constituent reads the temporary group through their own server.
    police.admin.regroup("joint", &["north", ENGINE]).await.is(200);
    fire.gms.user("sip:crew@fire.example").get(&by_id("joint")).await.is(200);
    let outsider = fire.gms.user("sip:clerk@fire.example").with("X-GMS-Member-Of", ENGINE);
    outsider.get(&by_id("joint")).await.is(403);
    police
        .gms
        .user(&uri("clerk"))
        .with("X-GMS-Member-Of", uri("north"))
        .get(&by_id("joint"))
        .await
        .is(403);

    // A peer speaks only for its own users.
    let peer = police.gms.user("sip:gms@fire.example");
    peer.with("X-3GPP-Asserted-Identity", OWNER).get(&by_id("north")).await.is(401);
    let vouching = peer.with("X-3GPP-Asserted-Identity", "sip:clerk@fire.example");
    vouching.with("X-GMS-Member-Of", uri("north")).get(&by_id("joint")).await.is(403);
}

/// A police server, and clients for its two peers.
async fn owner_with_peers(backend: Backend, more: &str) -> (Gms, Client, Client) {
    let peer = |name| {
        format!(
            "[[peer]]\ndomains = ['{name}.example']\nidentity = 'sip:gms@{name}.example'\n\
             xcap_root = 'http://127.0.0.1:9'\nmay_regroup = ['sip:joint*@police.example']\n"
        )
    };
    let gms = Gms::with(backend, &format!("{more}\n{}{}", peer("fire"), peer("coast"))).await;
    for name in ["joint", "secret"] {
        gms.owner().create(name, &["a"]).await;
    }
    let (fire, coast) = (gms.user("sip:gms@fire.example"), gms.user("sip:gms@coast.example"));
    (gms, fire, coast)
}

fn mark_path(group: &str, temporary: &str) -> String {
    let step =
        format!("mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID=\"{}\"]", uri(temporary));
    format!("{}/~~/group/list-service/{step}", by_id(group))
}

async fn notify(sender: &Client, group: &str, temporary: &str) -> crate::support::Reply {
    sender
        .post(
            &mark_path(group, temporary),
            gmop("group-regroup-notification", &mark(temporary, &[group])),
        )
        .await
}

async fn the_owner_answers_checks_and_notifications(backend: Backend) {
    let (gms, fire, coast) = owner_with_peers(backend, "").await;
    let admin = gms.admin();
    admin
        .put(&path("off"), group_with("joint-off", &[], "<gi:on-network-disabled/>"))
        .await
        .is(201);
    admin
        .put(&path("new"), group_with("joint-new", &[], "<x:a must-understand='1'/>"))
        .await
        .is(201);
    admin.regroup("joint-temporary", &["secret"]).await.is(200);
    let before = admin.get(&by_id("joint")).await.etag();

    let good = mark(INCIDENT, &["joint"]);
    let priority = format!("{}</gi:on-network-regrouped>", gi("on-network-group-priority", "9"));
    for operation in ["group-regroup-check", "group-regroup-notification"] {
        for (sender, group, why) in [
            (&admin, "joint", "not a peer"),
            (&gms.owner(), "joint", "not a peer"),
            (
                &fire.with("X-3GPP-Asserted-Identity", "sip:crew@fire.example"),
                "joint",
                "not a peer",
            ),
            (&coast, "joint", "sender's domains"),
            (&fire, "secret", "may_regroup"),
            (&fire, "absent", "may_regroup"),
            (&fire, "joint-absent", "no such group"),
            (&fire, "joint-off", "disabled"),
            (&fire, "joint-new", "not an MCPTT group"),
            (&fire, "joint-temporary", "temporary"),
        ] {
            sender
                .post(&mark_path(group, INCIDENT), gmop(operation, &mark(INCIDENT, &[group])))
                .await
                .is(403)
                .says(why);
        }
        for bad in [
            mark("sip:other@fire.example", &["joint"]),
            mark(INCIDENT, &["secret"]),
            good.replace("IDs></", "IDs><a xmlns='urn:x' must-understand='1'/></"),
            good.replace("</gi:on-network-regrouped>", &priority),
        ] {
            fire.post(&mark_path("joint", INCIDENT), gmop(operation, &bad)).await.is(409);
        }
        fire.post(&by_id("joint"), gmop(operation, &good)).await.is(409);
    }
    let check =
        async || fire.post(&mark_path("joint", INCIDENT), gmop("group-regroup-check", &good)).await;
    check().await.is(200);
    assert_eq!(admin.get(&by_id("joint")).await.etag(), before);

    let placed = notify(&fire, "joint", INCIDENT).await.is(200);
    assert_eq!(notify(&fire, "joint", INCIDENT).await.is(200).etag(), placed.etag());
    check().await.is(403).says("already");
    let different = gmop("group-regroup-notification", &mark(INCIDENT, &["joint", ENGINE]));
    fire.post(&mark_path("joint", INCIDENT), different).await.is(403);
    assert_eq!(admin.marks("joint").await, [INCIDENT]);
    gms.owner().add("joint", "b").await.is(201);
    fire.get(&by_id("joint")).await.is(403);
}

async fn a_mark_that_would_make_its_group_invalid_is_refused(backend: Backend) {
    let (gms, fire, _) = owner_with_peers(backend, "").await;
    let named = group("joint", &[]).replace("<list-service ", "<list-service xml:id='taken' ");
    gms.owner().put(&path("joint"), &named).await.is(200);
    let offer = async |operation, id| {
        let mark = mark(INCIDENT, &["joint"]).replacen(' ', &format!(" xml:id='{id}' "), 1);
        fire.post(&mark_path("joint", INCIDENT), gmop(operation, &mark)).await
    };
    for operation in ["group-regroup-check", "group-regroup-notification"] {
        offer(operation, "taken").await.conflict("schema-validation-error");
        assert_eq!(gms.owner().get(&path("joint")).await.body, named);
        offer(operation, "free").await.is(200);
    }
    let marked = gms.owner().get(&path("joint")).await.body;
    let clash = gms.owner().put(&path("joint"), marked.replace("'taken'", "'free'")).await;
    clash.conflict("schema-validation-error");
}

async fn only_its_peer_or_an_admin_removes_a_mark(backend: Backend) {
    let (gms, fire, coast) = owner_with_peers(backend, "").await;
    let (admin, place) = (gms.admin(), mark_path("joint", INCIDENT));
    notify(&fire, "joint", INCIDENT).await.is(200);
    admin.regroup("ours", &["joint"]).await.is(200);
    for other in [&coast, &gms.owner(), &gms.user(&uri("a")), &gms.mcptt_server()] {
        other.delete(&place).await.is(403);
    }
    gms.owner().delete(&node("joint", "mcpttgi:on-network-regrouped[1][@temporary-MCPTT-group-requestor='sip:dispatch@police.example']")).await.is(403);
    fire.put(&place, mark(INCIDENT, &[])).await.is(403);
    fire.delete(&mark_path("joint", "ours")).await.is(403);
    admin.delete(&mark_path("joint", "ours")).await.is(403);
    fire.delete(&mark_path("joint-absent", INCIDENT)).await.is(403);
    fire.delete(&mark_path("secret", INCIDENT)).await.is(403);

    fire.delete(&place).await.is(200).etag();
    fire.delete(&place).await.is(404);
    notify(&fire, "joint", INCIDENT).await.is(200);
    gms.write("gms.toml", "");
    let gms = gms.restart().await;
    admin.at(&gms).delete(&place).await.is(200);
    assert_eq!(admin.at(&gms).marks("joint").await, [uri("ours")]);
}

async fn a_group_can_be_kept_to_one_temporary_group(backend: Backend) {
    let (gms, fire, coast) = owner_with_peers(backend, "regroup.exclusive = true").await;
    notify(&fire, "joint", INCIDENT).await.is(200);
    notify(&fire, "joint", INCIDENT).await.is(200);
    notify(&coast, "joint", "sip:t@coast.example").await.is(403).says("regroup.exclusive");
    gms.admin().regroup("ours", &["joint"]).await.is(403).says("regroup.exclusive");
}

async fn the_two_agency_example_does_what_it_says(backend: Backend) {
    let (blocks, promised) = steps(include_str!("../../docs/regroup.md"));
    // Only the ports differ from the page.
    let relays = [(":8081", Relay::new().await), (":8082", Relay::new().await)];
    let moved = |text: &str| {
        relays.iter().fold(text.to_owned(), |text, (port, relay)| {
            text.replace(port, &format!(":{}", relay.port))
        })
    };
    let site = Site::new(Backend::Sqlite, "").await;
    let mut servers = Vec::new();
    for (name, (_, relay)) in ["police", "fire"].iter().zip(&relays) {
        let example = format!("{}/examples/two-agencies/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        site.write("own.toml", moved(&std::fs::read_to_string(example).unwrap()));
        let folder = format!("gms-data/{name}");
        let mut command = site.command(&[
            "--config",
            "own.toml",
            "--data-dir",
            &folder,
            "--listen",
            "127.0.0.1:0",
        ]);
        command.env("GMS_DATABASE", backend.create(&site.path(&folder)).await);
        servers.push(site.start_with(command).await);
        relay.lead_to(servers[servers.len() - 1].address());
    }
    assert_eq!(statuses(&shell(&servers[0], &moved(&blocks.concat()))), promised);
}

async fn a_partners_groups_must_share_a_service_too(backend: Backend) {
    let [police, fire] = agencies(backend, Trust::Address).await;
    let camera = "sip:camera@fire.example";
    fire.admin.put(&path("camera"), group_of(camera, &services("mcvideo"))).await.is(201);
    for (offered, names) in [
        ("mcptt", &[camera][..]),
        ("mcvideo", &[ENGINE]),
        ("mcptt+mcvideo", &["north", camera]),
        ("mcptt+mcvideo", &[ENGINE, camera]),
    ] {
        let request = regroup_for(offered, "joint", names);
        police.admin.post(&path("joint"), request).await.is(403).says("group, and the temporary");
    }
    assert!(fire.admin.marks(ENGINE).await.is_empty());
    police.admin.post(&path("joint"), regroup_for("mcvideo", "joint", &[camera])).await.is(200);
    assert_eq!(fire.admin.marks(camera).await, [uri("joint")]);
}

async fn a_mark_may_hold_elements_of_later_releases(backend: Backend) {
    let (gms, fire, _) = owner_with_peers(backend, "").await;
    // Other software does not say which service its temporary group is for.
    gms.owner().put(&path("joint"), group_of("joint", &services("mcvideo"))).await.is(200);
    let later = gi("anyExt", &gi("priority-of-the-future", "900"));
    let mark = mark(INCIDENT, &["joint"]).replace("IDs></", &format!("IDs>{later}</"));
    for operation in ["group-regroup-check", "group-regroup-notification"] {
        fire.post(&mark_path("joint", INCIDENT), gmop(operation, &mark)).await.is(200);
    }
    gms.owner().get(&path("joint")).await.says(&later);
}
