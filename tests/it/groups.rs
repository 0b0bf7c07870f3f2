//! A group's addresses, and local policy on IDs, creators and size.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

on_both_stores!(
    a_group_is_one_document_at_two_addresses,
    the_global_index_finds_one_group,
    a_refused_id_comes_with_alternatives_that_succeed,
    a_group_keeps_its_id,
    under_the_creation_xui_a_group_is_its_creators,
    only_the_configured_creators_may_create,
    members_documents_and_bytes_can_be_limited,
);

async fn a_group_is_one_document_at_two_addresses(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.put(&by_id("north"), group("north", &[])).await.conflict("no-parent").says("users/");
    let created = owner.create("north", &[]).await;
    assert_eq!(owner.get(&by_id("sip:north@POLICE.example")).await.etag(), created.etag());
    owner.get(&by_id("North")).await.is(404);

    owner.put(&by_id("north"), group("north", &["a"])).await.is(200);
    let second = format!("{}/~~/group/list-service/list/entry[2]", by_id("north"));
    let edited = owner.put(&second, entry("b")).await.is(201);
    let got = owner.get(&path("north")).await;
    assert_eq!(
        (got.etag(), got.attributes("entry", "uri")),
        (edited.etag(), vec![uri("a"), uri("b")])
    );

    owner.delete(&by_id("north")).await.is(200);
    owner.get(&path("north")).await.is(404);
    owner.put(&path("elsewhere"), group("north", &[])).await.is(201);
}

async fn the_global_index_finds_one_group(backend: Backend) {
    let gms = Gms::start(backend).await;
    let created = gms.owner().create("north", &["a"]).await;
    let server = gms.mcptt_server();
    let index =
        |name| format!("{GROUPS}/global/index/~~/group/list-service[@uri=\"{}\"]", uri(name));
    let found = server.get(&index("north")).await.is(200);
    assert!(found.body.starts_with("<list-service") && found.etag() == created.etag());
    assert_eq!(server.get(&(index("north") + "/list/entry")).await.body, entry("a"));
    server.get(&index("south")).await.is(404);
    server.get(&format!("{GROUPS}/global/index")).await.is(404).says("one group at a time");
}

async fn a_refused_id_comes_with_alternatives_that_succeed(backend: Backend) {
    let peer = "[[peer]]\ndomains = ['fire.example']\nidentity = 'sip:gms@fire.example'\n\
                xcap_root = 'http://127.0.0.1:9/xcap-root'";
    let ours = "domains = ['Police.example']\ngroups.id_pattern = 'sip:tg-*@police.example'";
    for (config, id, cause) in [
        ("", "sip:tg-1@POLICE.example", "taken"),
        ("", "mailto:a@police.example", "another scheme"),
        (&format!("identity = 'sip:gms@police.example'\n{peer}"), "sip:tg-2@fire.example", "peer"),
        (ours, "sip:tg-2@other.example", "(domains)"),
        (ours, "tel:g102", "(domains)"),
        (ours, "north", "groups.id_pattern"),
    ] {
        let gms = Gms::with(backend, config).await;
        let owner = gms.owner();
        owner.create("tg-1", &[]).await;
        let refusal = owner.put(&path("new"), group(id, &[])).await;
        let refusal = refusal.conflict("uniqueness-failure").says(cause);
        assert_eq!(refusal.attributes("exists", "field"), ["group/list-service/@uri"]);
        assert_eq!(refusal.texts("alt-value").len(), 3);
        for (n, alternative) in refusal.texts("alt-value").iter().enumerate() {
            owner.put(&path(&format!("new{n}")), group(alternative, &[])).await.is(201);
        }
    }
}

async fn a_group_keeps_its_id(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.put(&path("north"), group("tel:g102", &[])).await.is(201);
    for reply in [
        owner.put(&path("north"), group("south", &[])).await,
        owner.put(&by_id("tel:g102"), group("mailto:a@b", &[])).await,
        owner.put(&node("north", "@uri"), "'tel:g103'").await,
    ] {
        reply.conflict("constraint-failure").says("cannot change");
    }
    owner.put(&node("north", "@uri"), "'TEL:G102'").await.is(200);
}

async fn under_the_creation_xui_a_group_is_its_creators(backend: Backend) {
    let gms = Gms::with(backend, "groups.creation_xui = 'sip:groups@police.example'").await;
    let (first, second) = (gms.user(&uri("first")), gms.user(&uri("second")));
    let shared = format!("{GROUPS}/users/sip:groups@police.example/north");
    first.put(&shared, group("north", &[])).await.is(201);
    gms.admin().put(&shared, group("north", &["a"])).await.is(200);

    second.get(&shared).await.is(403);
    second.put(&shared, group("north", &[])).await.is(403);
    second.delete(&by_id("north")).await.is(403);
    second.get(&directory("groups")).await.is(403);
    second
        .put("resource-lists/users/sip:groups@police.example/x", resource_lists(""))
        .await
        .is(403);
    assert!(
        gms.user(&uri("groups"))
            .get(&directory("groups"))
            .await
            .attributes("entry", "uri")
            .is_empty()
    );

    assert_eq!(first.get(&directory("first")).await.attributes("entry", "uri").len(), 1);
    first.delete(&shared).await.is(200);
}

async fn only_the_configured_creators_may_create(backend: Backend) {
    let gms = Gms::with(backend, "groups.creators = ['sip:planner-*@police.example']").await;
    let planner = uri("planner-1");
    let own = format!("{GROUPS}/users/{planner}/south");
    gms.user(&planner).put(&own, group("south", &[])).await.is(201);
    gms.owner().put(&path("north"), group("north", &[])).await.is(403).says("may not create");
    gms.admin().create("north", &[]).await;
    gms.owner().add("north", "a").await.is(201);
}

async fn members_documents_and_bytes_can_be_limited(backend: Backend) {
    let bytes = 2 * group("g1", &["a", "b"]).len();
    let config = format!(
        "groups.max_members = 3\n[limits]\ndocuments_per_user = 2\nbytes_per_user = {bytes}"
    );
    let gms = Gms::with(backend, &config).await;
    let (owner, admin) = (gms.owner(), gms.admin());
    owner.create("g1", &["a", "b"]).await;
    owner.create("g2", &["a", "b"]).await;
    owner
        .put(LISTS, resource_lists(""))
        .await
        .conflict("constraint-failure")
        .says("documents_per_user");
    owner.add("g1", "c").await.conflict("constraint-failure").says("bytes_per_user");

    admin.add("g1", "c").await.is(201);
    admin.add("g1", "d").await.conflict("constraint-failure").says("groups.max_members");
    admin.create("g3", &[]).await;
    // A user who is over the limit can still shrink.
    owner.delete(&member_path("g1", "c")).await.is(200);
}
