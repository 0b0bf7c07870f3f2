//! Master documents, devices as XUIs, and what may be read without a token.

use futures_util::future::join_all;
use serde_json::json;

use crate::concurrency::{Cluster, count};
use crate::identity_server::{Key, trusting};
use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Radio};

const UE: &str = "org.3gpp.mcptt.ue-config";
const INITIAL: &str = "org.3gpp.mcptt.ue-init-config";

const ONE: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
const TWO: &str = "00000000-1b2c-3d4e-ffff-ffffca5e0b21";
const THREE: &str = "7c9e6679-7425-40de-944b-e07fc1f90ae7";

on_both_stores!(
    a_stored_document_beats_a_named_master_which_beats_the_general_one,
    two_masters_cannot_claim_the_same_radios,
    of_racing_masters_only_one_is_stored,
    every_spelling_of_a_device_is_the_same_xui,
    a_master_is_not_changed_through_a_radios_address,
    a_subscriber_hears_whenever_its_document_becomes_another,
    only_an_initial_configuration_without_secrets_needs_no_token,
    the_default_profile_is_public_only_if_a_setting_says_so,
    requests_without_a_token_are_held_to_the_rate_limit,
    users_are_not_told_the_uuids_of_devices,
    a_slip_is_answered_with_the_real_name,
    masters_and_their_copies_are_exported_and_imported,
);

/// A document that is called `name`, and is for `devices`.
fn document(auid: &str, name: &str, devices: &[&str]) -> String {
    let general = match auid {
        UE => include_str!("../../examples/network/org.3gpp.mcptt.ue-config/global/all-radios.xml"),
        _ => include_str!(
            "../../examples/network/org.3gpp.mcptt.ue-init-config/global/all-radios.xml"
        ),
    };
    let id = |id| format!("<mcptt-UE-id><Instance-ID-URN>{id}</Instance-ID-URN></mcptt-UE-id>");
    let ids: String = devices.iter().map(id).collect();
    general.replace("All radios</name>", &format!("{name}</name>{ids}"))
}

fn master(auid: &str, name: &str) -> String {
    format!("{auid}/global/{name}")
}

fn of_device(auid: &str, device: &str) -> String {
    format!("{auid}/users/{device}/{device}")
}

async fn store_master(admin: &Client, auid: &str, name: &str, devices: &[&str]) -> String {
    let reply = admin.put(&master(auid, name), document(auid, name, devices)).await;
    assert!(reply.status < 300, "{}", reply.body);
    reply.etag()
}

async fn name_at(reader: &Client, path: &str) -> String {
    reader.get(path).await.is(200).texts("name").concat()
}

async fn a_stored_document_beats_a_named_master_which_beats_the_general_one(backend: Backend) {
    let gms = Gms::start(backend).await;
    let other_node = gms.site.start().await;
    let (admin, user) = (gms.admin(), &other_node.owner());
    for auid in [UE, INITIAL] {
        let of_user = |device: &str| format!("{auid}/users/{OWNER}/{device}");
        user.get(&of_user(ONE)).await.is(404);
        user.put(&master(auid, "all"), document(auid, "all", &[])).await.is(403);
        store_master(&admin, auid, "all", &[]).await;
        let named = [&*format!("urn:uuid:{}", ONE.to_uppercase()), TWO, "urn:gsma:imei:1-2-0"];
        store_master(&admin, auid, "named", &named).await;
        admin.put(&of_device(auid, TWO), document(auid, "own", &[])).await.is(201);
        for (path, expected) in [
            (of_device(auid, ONE), "named"),
            (of_user(&format!("urn:uuid:{ONE}")), "named"),
            (of_user(&format!("{ONE}.xml")), "named"),
            (of_user("urn:gsma:imei:1-2-0"), "named"),
            (of_user(TWO), "own"),
            (format!("{auid}/users/{ONE}/index"), "named"),
            (of_device(auid, TWO), "own"),
            (of_device(auid, THREE), "all"),
            (of_user("radio"), "all"),
        ] {
            assert_eq!(name_at(user, &path).await, expected, "{path}");
        }
        user.get(&format!("{}/~~/*/name", of_user(ONE))).await.is(200).says("named");

        store_master(&admin, auid, "named", &[THREE]).await;
        assert_eq!(name_at(user, &of_user(ONE)).await, "all");
        assert_eq!(name_at(user, &of_user(THREE)).await, "named");
        admin.delete(&master(auid, "all")).await.is(200);
        user.get(&of_user(ONE)).await.is(404);
    }
    // A master opens no other user's tree.
    gms.user(&uri("other")).get(&format!("{UE}/users/{OWNER}/{THREE}")).await.is(403);
}

async fn two_masters_cannot_claim_the_same_radios(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    for auid in [UE, INITIAL] {
        store_master(&admin, auid, "all", &[]).await;
        store_master(&admin, auid, "named", &[ONE, TWO, TWO]).await;
        let put = async |body: String| admin.put(&master(auid, "new"), body).await;
        let general = document(auid, "new", &[]);
        put(general.clone()).await.conflict("uniqueness-failure").says("global/all");
        let rival = document(auid, "new", &[THREE, &format!("URN:UUID:{}", TWO.to_uppercase())]);
        put(rival).await.conflict("uniqueness-failure").says("global/named").says(TWO);
        let by_attribute =
            general.replace(" domain=", &format!(" Instance-ID-URN='{ONE}' domain="));
        put(by_attribute).await.conflict("uniqueness-failure");
        let for_a_user = general.replace(" domain=", &format!(" XUI-URI='{OWNER}' domain="));
        put(for_a_user).await.conflict("constraint-failure").says("invalid XUI");

        // An edit can make a rival too.
        put(document(auid, "new", &[THREE])).await.is(201);
        let list = format!("{}/~~/*/mcptt-UE-id", master(auid, "new"));
        admin.delete(&list).await.conflict("uniqueness-failure");
        // A range of IMEIs is not all radios.
        let range = "<mcptt-UE-id><IMEI-range><TAC>1</TAC></IMEI-range></mcptt-UE-id>";
        admin.put(&list, range).await.is(200);
        assert_eq!(name_at(&admin, &of_device(auid, THREE)).await, "all");
        gms.write("range.xml", admin.get(&master(auid, "new")).await.body);
        assert!(gms.succeed(&["check", "range.xml"]).contains("warning: if this is a master"));

        admin.delete(&master(auid, "all")).await.is(200);
        admin.delete(&list).await.is(200);
        assert_eq!(name_at(&admin, &of_device(auid, THREE)).await, "new");
    }
}

async fn of_racing_masters_only_one_is_stored(backend: Backend) {
    let cluster = Cluster::start(backend, &format!("auth.admins = ['{OWNER}']")).await;
    let put = async |n: usize, devices: &[&str]| {
        cluster.via(n).put(&master(UE, &n.to_string()), document(UE, "racing", devices)).await
    };
    let replies = join_all((0..8).map(|n| put(n, &[]))).await;
    assert_eq!((count(&replies, 201), count(&replies, 409)), (1, 7));
    for n in 8..16 {
        put(n, &[&format!("urn:x:{n}")]).await.is(201);
    }
    let replies = join_all((8..16).map(|n| put(n, &[ONE, TWO]))).await;
    assert_eq!((count(&replies, 200), count(&replies, 409)), (1, 7));
}

async fn every_spelling_of_a_device_is_the_same_xui(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (admin, user) = (gms.admin(), gms.owner());
    for auid in [UE, INITIAL] {
        let body = document(auid, "own", &[])
            .replace(" domain=", &format!(" XUI-URI='urn:uuid:{ONE}' domain="));
        let etag = admin.put(&of_device(auid, ONE), &body).await.is(201).etag();
        admin.put(&of_device(auid, TWO), &body).await.is(409).says("invalid XUI");
        for prefix in ["", "sip:", "urn:uuid:", "urn%3Auuid%3A", "sip:urn:uuid:"] {
            for path in [
                format!("{auid}/users/{prefix}{ONE}/{ONE}"),
                of_device(auid, &format!("{prefix}{}", ONE.to_uppercase())),
            ] {
                assert_eq!(user.get(&path).await.is(200).etag(), etag, "{path}");
                user.put(&path, &body).await.is(403);
            }
        }
        user.get(&of_device(auid, &ONE[1..])).await.is(404);
    }
    for auid in [GROUPS, "org.3gpp.mcptt.user-profile", "resource-lists"] {
        admin.put(&of_device(auid, ONE), "").await.is(404).says("UUID");
    }
}

async fn a_master_is_not_changed_through_a_radios_address(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (admin, own) = (gms.admin(), of_device(UE, ONE));
    let etag = store_master(&admin, UE, "all", &[]).await;
    let read = admin.get(&own).await.is(200);
    assert_eq!(read.etag(), etag);
    assert_eq!(
        read.header("content-location"),
        format!("{}/xcap-root/{}", gms.origin, master(UE, "all"))
    );
    admin.with("If-None-Match", &etag).get(&own).await.is(304);

    admin.delete(&own).await.is(404);
    admin.put(&format!("{own}/~~/*/name"), "<name>edited</name>").await.conflict("no-parent");
    admin.with("If-Match", "\"older\"").put(&own, document(UE, "own", &[])).await.is(412);
    admin.with("If-Match", &etag).put(&own, document(UE, "own", &[])).await.is(201);
    assert!(!admin.get(&own).await.says("own</name>").headers.contains_key("content-location"));
    admin.delete(&own).await.is(200);
    assert_eq!(admin.get(&own).await.etag(), etag);
}

async fn a_subscriber_hears_whenever_its_document_becomes_another(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (admin, own) = (gms.admin(), of_device(UE, ONE));
    let (mut by_document, mut by_directory) =
        (Radio::new(&gms, OWNER).await, Radio::new(&gms, OWNER).await);
    assert!(by_document.subscribe(&[&own]).await.documents().is_empty());
    assert!(by_directory.subscribe(&[&format!("{UE}/users/{ONE}/")]).await.documents().is_empty());
    let mut told = "-".to_owned();
    let mut hear = async |etag: &str| {
        let etag = etag.trim_matches('"');
        for radio in [&mut by_document, &mut by_directory] {
            assert_eq!(radio.notified().await.documents(), [format!("{own} {told} {etag}")]);
        }
        told = etag.into();
    };
    hear(&store_master(&admin, UE, "all", &[]).await).await;
    let general =
        admin.put(&format!("{}/~~/*/name", master(UE, "all")), "<name>A</name>").await.etag();
    hear(&general).await;
    store_master(&admin, UE, "named", &[TWO]).await;
    hear(&store_master(&admin, UE, "named", &[ONE]).await).await;
    hear(&admin.put(&own, document(UE, "own", &[])).await.etag()).await;
    admin.delete(&master(UE, "named")).await.is(200);
    admin.delete(&own).await.is(200);
    hear(&general).await;
    admin.delete(&master(UE, "all")).await.is(200);
    hear("-").await;
}

async fn only_an_initial_configuration_without_secrets_needs_no_token(backend: Backend) {
    let key = Key::ec("k");
    let gms = trusting(backend, &[&key]).await;
    let (admin, anyone, own) = (gms.admin(), gms.anonymous(), of_device(INITIAL, ONE));
    let without_scope = gms.bearer(&key.sign("idms", json!({"scope": "openid"})));
    let (of_user, node) = (format!("{INITIAL}/users/{ADMIN}/{ONE}"), format!("{own}/~~/*/name"));
    anyone.get(&own).await.is(404);
    let etag = store_master(&admin, INITIAL, "all", &[]).await;
    store_master(&admin, UE, "all", &[]).await;
    for reader in [&anyone, &without_scope, &gms.owner()] {
        for path in [&own, &of_user, &node, &master(INITIAL, "all")] {
            reader.get(path).await.is(200).says(">all<");
        }
    }
    anyone.with("If-None-Match", etag).get(&own).await.is(304);
    gms.bearer("forged").get(&own).await.is(401);
    for method in ["PUT", "DELETE", "POST"] {
        anyone.send(method, &own, None, "").await.is(401);
    }
    let dotted = format!("{INITIAL}/users/{ONE}/..%2F..%2F..%2F{CAPS}");
    assert!(!anyone.get(&dotted).await.body.contains("xcap-caps"));
    for closed in
        [&of_device(UE, ONE), &master(UE, "all"), &profile_path(1), CAPS, "x/global/y", INITIAL]
    {
        anyone.get(closed).await.is(401);
    }

    for (after, secret) in [
        ("</mutual-authentication>", "<key>secret</key>"),
        ("</confidentiality-protection-enabled>", "<anyExt><password>secret</password></anyExt>"),
    ] {
        let body = document(INITIAL, "named", &[ONE]).replace(after, &format!("{after}{secret}"));
        assert!(admin.put(&master(INITIAL, "named"), body).await.status < 300);
        for path in [&own, &of_user, &node, &master(INITIAL, "named")] {
            assert!(anyone.get(path).await.is(401).header("www-authenticate").contains("Bearer"));
            without_scope.get(path).await.is(403);
        }
        gms.owner().get(&own).await.is(200).says("secret");
        for path in [&of_user, &master(INITIAL, "named")] {
            gms.owner().get(path).await.is(403);
        }
        anyone.get(&of_device(INITIAL, TWO)).await.is(200);
    }
}

async fn the_default_profile_is_public_only_if_a_setting_says_so(backend: Backend) {
    let gms = Gms::start(backend).await;
    let others = profile_path(0).replace(OWNER, ADMIN);
    gms.admin().put(&profile_path(0), profile(0, true, &[])).await.is(201);
    gms.admin().put(&others, profile(0, true, &[]).replace(OWNER, ADMIN)).await.is(201);
    gms.owner().create("north", &[]).await;
    gms.anonymous().get(&profile_path(0)).await.is(401);

    gms.write("gms.toml", format!("radios.default_user = '{OWNER}'"));
    let gms = gms.restart().await;
    for reader in [gms.anonymous(), gms.user(&uri("a"))] {
        reader.get(&profile_path(0)).await.is(200);
        reader.get(&profile_path(0).replace("-0.xml", ".xml")).await.is(200);
        reader.get(&profile_path(1)).await.is(404);
    }
    let secret =
        profile(2, false, &[]).replace("</Status>", "</Status><anyExt><key>k</key></anyExt>");
    gms.admin().put(&profile_path(2), secret).await.is(201);
    for closed in [others, profile_path(2), directory(OWNER), path("north")] {
        gms.anonymous().get(&closed).await.is(401);
    }
}

async fn requests_without_a_token_are_held_to_the_rate_limit(backend: Backend) {
    let gms = Gms::with(backend, "limits = { rate = 1, burst = 3 }").await;
    store_master(&gms.admin(), INITIAL, "all", &[]).await;
    let (anyone, own) = (gms.anonymous(), of_device(INITIAL, ONE));
    let replies = join_all((0..60).map(|_| anyone.get(&own))).await;
    assert!(count(&replies, 200) >= 3);
    let refused = replies.into_iter().find(|reply| reply.status != 200).unwrap();
    assert!(refused.is(429).header("retry-after").parse::<u8>().is_ok());
    gms.owner().get(&own).await.is(200);
}

async fn masters_and_their_copies_are_exported_and_imported(backend: Backend) {
    let (source, copy) = (Gms::start(backend).await, Gms::start(backend).await);
    let command = |gms: &Gms, verb: &str, folder: &str| {
        let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
        source.run(&[verb, folder, "--server", &gms.origin, "--token", &token], "")
    };
    let (general, own) = (document(UE, "all", &[]), of_device(UE, ONE));
    for gms in [&source, &copy] {
        store_master(&gms.admin(), UE, "all", &[]).await;
    }
    store_master(&source.admin(), INITIAL, "named", &[ONE]).await;
    // It says the same as the master, but must not be taken for it.
    source.admin().put(&own, &general).await.is(201);
    assert!(command(&source, "export", "out").status.success());
    let imported = command(&copy, "import", "out");
    assert!(crate::support::text(&imported.stdout).contains("2 created, 0 updated, 1 unchanged"));
    copy.admin().delete(&master(UE, "all")).await.is(200);
    assert_eq!(copy.admin().get(&own).await.is(200).body, general);
    assert_eq!(name_at(&copy.anonymous(), &of_device(INITIAL, ONE)).await, "named");

    std::fs::create_dir(source.path("rivals")).unwrap();
    for name in ["rivals/a.xml", "rivals/b.xml"] {
        source.write(name, document(INITIAL, "rival", &[]));
    }
    let complaint = crate::support::text(&command(&copy, "import", "rivals").stderr);
    assert!(complaint.contains("a.xml is the master for all other radios"), "{complaint}");
    copy.anonymous().get(&of_device(INITIAL, TWO)).await.is(404);

    source.write("loose.xml", general);
    let note = crate::support::text(&command(&copy, "import", "loose.xml").stderr);
    assert!(note.contains("to make it a master"), "{note}");
}

async fn users_are_not_told_the_uuids_of_devices(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.subscribe(&[&format!("{UE}/")]).await;
    let mut events = gms.owner().open("/api/v1/changes").await;
    gms.admin().put(&of_device(UE, ONE), document(UE, "own", &[])).await.is(201);
    store_master(&gms.admin(), UE, "all", &[]).await;

    let told = radio.notified().await.body;
    assert!(told.contains("global/all") && !told.contains(ONE), "{told}");
    let mut told = String::new();
    while !told.contains("global/all") {
        told += &crate::support::text(&events.chunk().await.unwrap().unwrap());
    }
    assert!(!told.contains(ONE) && !told.contains(ADMIN), "{told}");
}

async fn a_slip_is_answered_with_the_real_name(backend: Backend) {
    let body = document(INITIAL, "all", &[]).replace("HPLMN", "HPLM");
    let reply = Gms::start(backend).await.admin().put(&master(INITIAL, "all"), body).await;
    reply.conflict("schema-validation-error").says("&lt;HPLM&gt;").says("&lt;HPLMN&gt;");
}
