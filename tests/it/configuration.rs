//! UE and service configurations, user profiles, and the rights that profiles grant.

use futures_util::future::join_all;

use crate::concurrency::count;
use crate::identity_server::{Key, trusting};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Reply, Site};

const UE: &str = "org.3gpp.mcptt.ue-config/users/sip:dispatch@police.example/radio";
const UE_EXAMPLE: &str = include_str!("../../examples/configuration/ue-configuration.xml");
const PROFILE_EXAMPLE: &str = include_str!("../../examples/configuration/mcptt-user-profile-1.xml");

const RANGE: &str = "element value out of range";
const SEMANTIC: &str = "semantic error";

on_both_stores!(
    both_sides_of_every_boundary_get_their_phrase,
    the_structure_the_domain_and_the_address_get_theirs,
    admins_write_and_the_user_and_servers_read,
    a_profile_is_tied_to_its_user_and_name,
    only_one_profile_is_preselected_even_in_a_race,
    the_active_profile_decides_who_regroups,
    a_broadcast_level_takes_its_right,
    the_service_configuration_is_one_document_for_all_who_sign_in,
    documents_of_release_19_are_stored,
);

#[track_caller]
fn assert_phrase(reply: Reply, phrase: &str) {
    assert_eq!(reply.is(409).attributes("constraint-failure", "phrase"), [phrase]);
}

fn ue_node(selector: &str) -> String {
    format!("{UE}/~~/mcptt-UE-configuration/{selector}")
}

async fn both_sides_of_every_boundary_get_their_phrase(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.put(UE, UE_EXAMPLE).await.is(201);
    let calls = "common/MCPTT-Group-Call";
    let priority = &format!("{calls}/Prioritized-MCPTT-Group/MCPTT-Group-Priority[1]");
    let relayed = "on-network/Relayed-MCPTT-Group[1]";
    let huge = "99999999999999999999999";
    for (parent, name, good, bad, phrase) in [
        (
            "common/private-call",
            "Max-Simul-Call-N10",
            &["1", " +4 "][..],
            &["0", "5", "-1", huge][..],
            RANGE,
        ),
        (calls, "Max-Simul-Call-N4", &["1", huge], &["0", "-99999999999999999999999"], RANGE),
        (calls, "Max-Simul-Trans-N5", &["1", "100"], &["0"], RANGE),
        (priority, "group-priority-hierarchy", &["0", "8"], &["-1", "9"], RANGE),
        (priority, "MCPTT-Group-ID", &["tel:+1", "sips:a@b"], &["north", ""], SEMANTIC),
        (relayed, "MCPTT-Group-ID", &["sip:a@b"], &["http://a/b"], SEMANTIC),
        (
            relayed,
            "Relay-Service-Code",
            &["000000", "fFfFfF"],
            &["FFFFF", "1000000", "00000G"],
            SEMANTIC,
        ),
        ("on-network", "Relay-Service", &["true", "false"], &["1", "yes"], RANGE),
        ("on-network", "IPv6Preferred", &["true", "false"], &["0", "TRUE"], SEMANTIC),
    ] {
        let put = async |value| {
            admin
                .put(&ue_node(&format!("{parent}/{name}")), format!("<{name}>{value}</{name}>"))
                .await
        };
        for value in good {
            put(value).await.is(200);
        }
        for value in bad {
            assert_phrase(put(value).await.says(name), phrase);
        }
    }
    let n10 = ue_node("common/private-call/Max-Simul-Call-N10");
    admin
        .put(&n10, "<Max-Simul-Call-N10>two</Max-Simul-Call-N10>")
        .await
        .conflict("schema-validation-error");
    admin.delete(&n10).await.conflict("schema-validation-error");
}

async fn the_structure_the_domain_and_the_address_get_theirs(backend: Backend) {
    let gms = Gms::with(backend, "domains = ['police.example']").await;
    let admin = gms.admin();
    for (first, second) in [("common", "on-network"), ("on-network", "common")] {
        assert!(admin.put(UE, UE_EXAMPLE).await.status < 300);
        let part = admin.get(&ue_node(first)).await.body;
        assert_phrase(admin.put(&ue_node(&format!("{first}[2]")), part).await, SEMANTIC);
        admin.delete(&ue_node(first)).await.is(200);
        assert_phrase(admin.delete(&ue_node(second)).await, SEMANTIC);
    }

    let domain = async |name: &str| admin.put(&ue_node("@domain"), format!("'{name}'")).await;
    domain("Police.Example.").await.is(200);
    let label = "a".repeat(63);
    for name in [
        "",
        "a..b",
        "-a.example",
        "a_b.example",
        "sip:police.example",
        "10.0.0.1",
        &format!("a{label}.example"),
    ] {
        assert_phrase(domain(name).await, "syntactically incorrect domain name");
    }
    assert_phrase(domain(&format!("{label}.example")).await, "unknown domain name");
    admin.delete(&ue_node("@domain")).await.conflict("schema-validation-error");

    assert!(admin.put(&ue_node("@XUI-URI"), "'sip:dispatch@POLICE.example'").await.status < 300);
    assert_phrase(admin.put(&ue_node("@XUI-URI"), format!("'{ADMIN}'")).await, "invalid XUI");
    for elsewhere in [path("radio"), profile_path(1), LISTS.into()] {
        assert_phrase(admin.put(&elsewhere, UE_EXAMPLE).await, "invalid application id used");
        assert_phrase(
            admin.send("PUT", &elsewhere, Some(UE_TYPE), UE_EXAMPLE).await,
            "invalid application id used",
        );
    }

    gms.write("ue.xml", UE_EXAMPLE);
    gms.write("profile.xml", PROFILE_EXAMPLE);
    assert_eq!(gms.succeed(&["check", "ue.xml", "profile.xml"]), "2 files: 0 errors, 0 warnings");
    gms.write("gms.toml", "domains = ['fire.example']");
    assert!(gms.fail(&["check", "ue.xml"]).contains("error: unknown domain name"));
}

async fn admins_write_and_the_user_and_servers_read(backend: Backend) {
    let key = Key::ec("k");
    let gms = trusting(backend, &[&key]).await;
    let scoped = |kind| {
        gms.bearer(&key.sign(
            "idms",
            serde_json::json!({"scope": format!("3gpp:mc:ptt_{kind}_management_service")}),
        ))
    };
    for (path, body) in [(UE, UE_EXAMPLE), (&profile_path(1), PROFILE_EXAMPLE)] {
        gms.owner().put(path, body).await.is(403);
        gms.admin().put(path, body).await.is(201);
        for (caller, status) in [
            (gms.owner(), 200),
            (gms.mcptt_server(), 200),
            (scoped("config"), 200),
            (scoped("group"), 403),
            (gms.user(&uri("other")), 403),
        ] {
            caller.get(path).await.is(status);
            caller.put(path, body).await.is(403);
            caller.delete(&format!("{path}/~~/*/*[1]")).await.is(403);
            caller.delete(path).await.is(403);
        }
    }
    assert_eq!(gms.owner().get(&directory(OWNER)).await.attributes("entry", "uri").len(), 2);
    gms.admin().put("org.3gpp.mcptt.user-profile/global/radio", PROFILE_EXAMPLE).await.is(404);
}

async fn a_profile_is_tied_to_its_user_and_name(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (admin, body) = (gms.admin(), profile(1, false, &[]));
    for name in ["-2.xml", "-01.xml", "-1", ".xml"] {
        let path = profile_path(1).replace("-1.xml", name);
        admin
            .put(&path, &body)
            .await
            .conflict("constraint-failure")
            .says("mcptt-user-profile-1.xml");
    }
    assert_phrase(admin.put(&profile_path(1), body.replace(OWNER, ADMIN)).await, "invalid XUI");
    admin
        .put(&profile_path(1), profile(1, false, &["allow-regroups"]))
        .await
        .says("&lt;allow-regroup&gt;");
    admin.put(&profile_path(1), &body).await.is(201);
    let index = format!("{}/~~/*/@user-profile-index", profile_path(1));
    for other in ["'2'", "'-0'"] {
        admin.put(&index, other).await.conflict("constraint-failure");
    }
    admin.put(&index, "'256'").await.conflict("schema-validation-error");
}

async fn only_one_profile_is_preselected_even_in_a_race(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    let replies =
        join_all((0..8).map(async |n| admin.put(&profile_path(n), profile(n, true, &[])).await))
            .await;
    assert_eq!((count(&replies, 201), count(&replies, 409)), (1, 7));
    for n in 0..8 {
        assert!(admin.put(&profile_path(n), profile(n, false, &[])).await.status < 300);
    }
    let indication = |n| format!("{}/~~/*/Pre-selected-indication", profile_path(n));
    let replies = join_all(
        (0..8).map(async |n| admin.put(&indication(n), "<Pre-selected-indication/>").await),
    )
    .await;
    assert_eq!(count(&replies, 201), 1);
    for reply in replies.into_iter().filter(|reply| reply.status != 201) {
        reply.conflict("uniqueness-failure");
    }
    // Another user's is no rival.
    let theirs = profile(0, true, &[]).replace(OWNER, ADMIN);
    admin.put(&profile_path(0).replace(OWNER, ADMIN), theirs).await.is(201);
}

async fn the_active_profile_decides_who_regroups(backend: Backend) {
    let site = Site::new(backend, "").await;
    let (first, second) = (site.start().await, site.start().await);
    let (admin, user) = (first.admin(), second.owner());
    user.create("north", &[]).await;
    user.regroup("incident", &["north"]).await.is(403).says("allow-regroup");
    let allowed = |index, preselected| profile(index, preselected, &["allow-regroup"]);
    let disabled = |profile: String| profile.replace("<Status>true", "<Status>false");
    for (index, body, status) in [
        (10, allowed(10, false), 200),
        (9, profile(9, false, &["allow-private-call"]), 403),
        (9, disabled(profile(9, false, &[])), 200),
        (20, profile(20, true, &[]), 403),
        (20, disabled(profile(20, true, &[])), 200),
        (10, allowed(10, false).replace("regroup>true", "regroup>false"), 403),
        (20, allowed(20, true), 200),
        (
            20,
            allowed(20, true)
                .replace("<cp:conditions>", "<cp:conditions><cp:sphere value='duty'/>"),
            403,
        ),
        (20, disabled(allowed(20, true)), 403),
    ] {
        assert!(admin.put(&profile_path(index), &body).await.status < 300);
        assert_eq!(user.regroup("incident", &["north"]).await.status, status, "{body}");
        user.delete(&path("incident")).await;
    }
}

async fn a_broadcast_level_takes_its_right(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (admin, owner) = (gms.admin(), gms.owner());
    owner.create("north", &[]).await;
    for (kind, other) in [("group", "user"), ("user", "group")] {
        let name = format!("level-within-{kind}-hierarchy");
        let grant = async |kind: &str| {
            let body = profile(
                0,
                true,
                &["allow-regroup", &format!("allow-create-{kind}-broadcast-group")],
            );
            assert!(admin.put(&profile_path(0), body).await.status < 300);
        };
        let place = node("north", &format!("mcpttgi:{name}"));
        grant(other).await;
        owner.put(&place, gi(&name, "1")).await.is(403).says(&format!("create-{kind}-broadcast"));
        owner.put(&path("new"), group_with("new", &[], &gi(&name, "1"))).await.is(403);
        owner.post(&path("new"), regroup("new", &["north"], &gi(&name, "1"))).await.is(403);
        grant(kind).await;
        owner.put(&place, gi(&name, "1")).await.is(201);

        // Without the right, the owner can still keep or drop the level, but not move it.
        grant(other).await;
        owner.add("north", kind).await.is(201);
        owner.put(&place, gi(&name, "2")).await.is(403);
        admin.put(&place, gi(&name, "2")).await.is(200);
        owner.delete(&place).await.is(200);
    }
}

async fn the_service_configuration_is_one_document_for_all_who_sign_in(backend: Backend) {
    let gms = Gms::with(backend, "domains = ['police.example']").await;
    let (admin, user) = (gms.admin(), gms.owner());
    let body = include_str!(
        "../../examples/network/org.3gpp.mcptt.service-config/global/service-config.xml"
    );
    user.put(SERVICE_CONFIG, body).await.is(403);
    admin.put(SERVICE_CONFIG, body).await.is(201);
    assert_eq!(user.get(SERVICE_CONFIG).await.is(200).body, body);
    gms.anonymous().get(SERVICE_CONFIG).await.is(401);
    for elsewhere in ["global/other.xml", &format!("users/{OWNER}/service-config.xml")] {
        admin.put(&format!("org.3gpp.mcptt.service-config/{elsewhere}"), body).await.is(404);
    }
    assert_phrase(admin.put(UE, body).await, "invalid application id used");

    let parameters =
        format!("{SERVICE_CONFIG}/~~/service-configuration-info/service-configuration-params");
    assert_phrase(
        admin.put(&format!("{parameters}/@domain"), "'fire.example'").await,
        "unknown domain name",
    );
    let timer = format!("{parameters}/on-network/fc-timers-counters/T7-floor-idle");
    admin.put(&timer, "<T7-floor-idle>9</T7-floor-idle>").await.conflict("schema-validation-error");
    admin.put(&timer, "<T7-floor-idle>PT9S</T7-floor-idle>").await.is(200);
    user.get(&timer).await.is(200).says("PT9S");

    // Reading a document gives no right to its past.
    let history = admin.get("/api/v1/history").await.json();
    let version = format!("/api/v1/history/{}/document", history["changes"][0]["id"]);
    admin.get(&version).await.is(200);
    user.get(&version).await.is(404);
}

async fn documents_of_release_19_are_stored(backend: Backend) {
    let gms = Gms::start(backend).await;
    let profile =
        "org.3gpp.mcptt.user-profile/users/sip:alice@police.example/mcptt-user-profile-1.xml";
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    for (kind, place) in [("profile", profile), ("service-config", SERVICE_CONFIG)] {
        let file = format!("{}/tests/fixtures/release-19-{kind}.xml", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(gms.succeed(&["check", &file]), "1 file: 0 errors, 0 warnings");
        gms.succeed(&["import", &file, "--server", &gms.origin, "--token", &token]);
        assert_eq!(
            gms.admin().get(place).await.is(200).body,
            std::fs::read_to_string(file).unwrap()
        );
    }
    gms.admin().get(profile).await.says("<FunctionalAliasList");
    let initial = include_str!("../fixtures/release-19-ue-init-config.xml");
    assert!(gms.run(&["check", "-"], initial).status.success());
}
