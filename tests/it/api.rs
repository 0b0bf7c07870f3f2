//! The JSON API, metrics and logs.

use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Radio, Site, eventually};

on_both_stores!(
    groups_are_found_by_name_id_owner_and_member,
    a_search_tells_nothing_that_xcap_would_not,
    a_group_shows_its_settings_and_who_has_which_right,
    history_has_every_version_and_restores_one_under_todays_marks,
    a_restored_group_goes_back_to_its_owner,
    refusals_are_recorded,
    metrics_count_and_logs_are_json,
);

async fn column(client: &Client, path: &str, list: &str, field: &str) -> Vec<Value> {
    let page = client.get(&format!("/api/v1/{path}")).await.is(200).json();
    page[list].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

async fn assert_finds(client: &Client, query: &str, names: &[&str]) {
    let expected = Vec::from_iter(names.iter().map(|name| json!(uri(name))));
    assert_eq!(
        column(client, &format!("groups?{query}"), "groups", "id").await,
        expected,
        "{query}"
    );
}

async fn groups_are_found_by_name_id_owner_and_member(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.create("north", &["a", "b"]).await;
    admin.create("south", &["b"]).await;
    let named = group_of(
        "south",
        &format!("<display-name>Überfall 100%</display-name>{}{SERVICES}", list(&["b"])),
    );
    admin.put(&path("south"), named).await.is(200);
    admin.put(&format!("{GROUPS}/users/{ADMIN}/x"), group("west", &[])).await.is(201);
    admin.regroup("incident", &["north"]).await.is(200);
    for (query, names) in [
        ("", &["incident", "north", "south", "west"][..]),
        ("q=üBER", &["south"]),
        ("q=TH@", &["north", "south"]),
        ("q=%25", &["south"]),
        ("q=_%00", &[]),
        ("name=north", &[]),
        ("id=north", &["north"]),
        ("owner=sip:chief@POLICE.example", &["west"]),
        ("member=sip:a@police.example", &["incident", "north"]),
        ("member=sip:b@police.example&temporary=false&limit=1", &["north"]),
        ("after=sip:north@police.example", &["south", "west"]),
    ] {
        assert_finds(&admin, query, names).await;
    }
    assert_eq!(admin.get("/api/v1/groups?limit=3").await.json()["next"], uri("south"));
    assert_eq!(admin.get("/api/v1/groups?limit=4").await.json()["next"], Value::Null);
    for (query, cause) in [
        ("limit=0", "1 to 1000"),
        ("member=a", "not a sip:"),
        ("membr=", "membr"),
        ("after=%00", "after"),
    ] {
        admin.get(&format!("/api/v1/groups?{query}")).await.is(400).says(cause).json();
    }
    let constituents = column(&admin, "temporary-groups", "temporary_groups", "constituents").await;
    assert_eq!(
        constituents,
        [json!([{"id": uri("north"), "remote": false, "name": null, "owner": OWNER}])]
    );
}

async fn a_search_tells_nothing_that_xcap_would_not(backend: Backend) {
    let gms = Gms::with(backend, "regroup.requestors = ['sip:a@*']").await;
    let (owner, member) = (gms.owner(), gms.user(&uri("a")));
    owner.create("north", &["a", "hidden"]).await;
    owner.create("secret", &["hidden"]).await;
    let own = format!("{GROUPS}/users/{}/incident", uri("a"));
    member.post(&own, regroup("incident", &["secret"], "")).await.is(200);

    assert_finds(&member, "", &["incident", "north"]).await;
    assert_finds(&member, &format!("member={}", uri("hidden")), &[]).await;
    assert_finds(&member, &format!("member={}&owner={OWNER}", uri("hidden")), &[]).await;
    assert_finds(&owner, &format!("member={}", uri("hidden")), &["north", "secret"]).await;
    let north = format!("groups/{}", uri("north"));
    for path in
        ["groups", &north, &format!("{north}/members"), "history", "documents", "temporary-groups"]
    {
        let body = member.get(&format!("/api/v1/{path}")).await.is(200).body;
        assert!(
            !body.contains("hidden") && !body.contains("count\":2") && !body.contains("total\":2"),
            "{body}"
        );
    }
    assert_eq!(column(&member, "history", "changes", "group").await, [uri("incident")]);
    assert_eq!(column(&member, &format!("{north}/members?q=hid"), "members", "uri").await.len(), 0);
    member.get(&format!("/api/v1/{north}/rights/{}", uri("hidden"))).await.is(403);
    member.get(&format!("/api/v1/groups/{}", uri("secret"))).await.is(403);
    for path in ["1/document", "1/diff", "3/diff?from=1"] {
        member.get(&format!("/api/v1/history/{path}")).await.is(404);
    }
    member.send("POST", "/api/v1/history/1/restore", None, "").await.is(404);
    gms.mcptt_server().send("POST", "/api/v1/history/1/restore", None, "").await.is(403);
    gms.anonymous().get("/api/v1/groups").await.is(401);
}

async fn a_group_shows_its_settings_and_who_has_which_right(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, north) = (gms.owner(), format!("groups/{}", uri("north")));
    let only_b = format!("<cp:identity><cp:one id='{}'/></cp:identity>", uri("b"));
    let rules = rules(&[
        ("<is-list-member/>", "<join-handling>true</join-handling>"),
        (&only_b, LIST_RIGHT),
    ]);
    let settings = rules + &gi("on-network-invite-members", "true");
    owner.put(&path("north"), group_with("north", &["a", "b", "c"], &settings)).await.is(201);

    let group =
        owner.get(&format!("/api/v1/{north}")).await.says("on-network-maximum-duration").json();
    assert_eq!(
        [&group["settings"]["call_model"], &group["settings"]["protect_media"]],
        [&json!("pre-arranged"), &json!(true)]
    );
    assert_eq!(
        column(&owner, &format!("{north}/members?offset=1&limit=1"), "members", "uri").await,
        [uri("b")]
    );
    for (who, expected) in [("a", &["r0"][..]), ("b", &["r0", "r1"]), ("stranger", &[])] {
        let rules =
            column(&owner, &format!("{north}/rights/{}", uri(who)), "rights", "rules").await;
        assert_eq!(
            Vec::from_iter(rules.iter().flat_map(|ids| ids.as_array().unwrap().clone())),
            expected
        );
    }
}

async fn history_has_every_version_and_restores_one_under_todays_marks(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    let restore = async |client: &Client, id: &Value| {
        client.send("POST", &format!("/api/v1/history/{id}/restore"), None, "").await
    };
    admin.create("north", &["a"]).await;
    let mut versions = vec![admin.get(&path("north")).await.body];
    for n in 0..20 {
        admin.add("north", &format!("é{n}")).await.is(201);
        versions.insert(0, admin.get(&path("north")).await.body);
    }
    admin.regroup("first", &["north"]).await.is(200);
    admin.delete(&path("first")).await.is(200);
    admin.delete(&path("north")).await.is(200);

    let ids = column(&admin, &format!("history?group={}", uri("north")), "changes", "id").await;
    let (deletion, marking, creation) = (&ids[0], &ids[2], &ids[23]);
    for (id, version) in ids[3..].iter().zip(&versions) {
        assert_eq!(admin.get(&format!("/api/v1/history/{id}/document")).await.body, *version);
    }
    admin
        .get(&format!("/api/v1/history/{}/diff", ids[22]))
        .await
        .says("\n+  <entry uri=\"sip:a@police.example\"/><entry uri=\"sip:é0@");
    admin
        .get(&format!("/api/v1/history/{creation}/diff?from={}", ids[3]))
        .await
        .says("\n-  <entry");

    assert_eq!(restore(&admin, deletion).await.is(200).json()["created"], true);
    assert_eq!(admin.get(&by_id("north")).await.body, versions[0]);
    let since_deletion =
        admin.get(&format!("/api/v1/history/{creation}/diff?from={deletion}")).await;
    assert_eq!(
        since_deletion.body,
        admin.get(&format!("/api/v1/history/{creation}/diff")).await.body
    );
    restore(&admin, marking).await.is(200);
    assert_eq!(admin.marks("north").await.len(), 0);
    admin.regroup("second", &["north"]).await.is(200);
    for id in [marking, creation] {
        restore(&admin, id).await.is(200);
        assert_eq!(admin.marks("north").await, [uri("second")]);
    }
    assert_eq!(admin.get(&path("north")).await.attributes("entry", "uri"), [uri("a")]);
    restore(&admin.with("If-Match", "\"old\""), deletion).await.is(412);
    let torn_down =
        column(&admin, &format!("history?document={}", path("first")), "changes", "id").await;
    restore(&admin, &torn_down[0]).await.is(409).says("only GMOP");

    for name in ["second", "north"] {
        admin.delete(&path(name)).await.is(200);
    }
    admin.put(&path("moved"), group("north", &[])).await.is(201);
    restore(&admin, deletion).await.is(200);
    assert_eq!(admin.get(&path("moved")).await.body, versions[0]);
}

async fn a_restored_group_goes_back_to_its_owner(backend: Backend) {
    let gms = Gms::with(backend, "groups.creation_xui = 'sip:groups@police.example'").await;
    let shared = format!("{GROUPS}/users/sip:groups@police.example/north");
    gms.owner().put(&shared, group("north", &[])).await.is(201);
    gms.owner().delete(&shared).await.is(200);

    let deletion = &column(&gms.admin(), "history", "changes", "id").await[0];
    let restore = format!("/api/v1/history/{deletion}/restore");
    gms.user(&uri("stranger")).send("POST", &restore, None, "").await.is(404);
    gms.mcptt_server().send("POST", &restore, None, "").await.is(403);
    gms.admin().send("POST", &restore, None, "").await.is(200);
    gms.owner().put(&shared, group("north", &["a"])).await.is(200);
}

async fn refusals_are_recorded(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, stranger) = (gms.owner(), gms.user(&uri("x")));
    owner.create("north", &["a"]).await;
    stranger.add("north", "x").await.is(403);
    owner.put(&path("north"), group("north", &["a", "a"])).await.is(409);
    owner.regroup("incident", &["north"]).await.is(403);
    owner.post(&format!("/api/v1/check?document={}", path("north")), "<").await.is(409);

    let admin = gms.admin();
    assert_eq!(column(&admin, "refusals", "refusals", "action").await, ["regroup", "put", "put"]);
    admin.get("/api/v1/refusals").await.says("Duplicate entry").says("may not regroup");
    assert_eq!(column(&stranger, "refusals", "refusals", "actor").await, [uri("x")]);
}

async fn metrics_count_and_logs_are_json(backend: Backend) {
    let site = Site::new(backend, "sip.listen = '127.0.0.1:0'").await;
    let mut command = site.command(&["--listen", "127.0.0.1:0"]);
    command.env("GMS_LOG_FORMAT", "json");
    let gms = site.start_with(command).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    admin.regroup("incident", &["north"]).await.is(200);
    Radio::new(&gms, OWNER).await.subscribe(&[&by_id("north")]).await;
    admin.send("BREW", "/north", None, "").await.is(404);
    let traced = admin.with("X-Request-Id", "trace-1").get(CAPS).await;
    assert_eq!(traced.header("x-request-id"), "trace-1");
    assert_ne!(admin.with("X-Request-Id", "a b").get(CAPS).await.header("x-request-id"), "a b");

    let metrics = gms.anonymous().get("/metrics").await.is(200).body;
    for line in [
        "gms_http_requests_total{area=\"xcap\",method=\"PUT\",status=\"201\"} 1",
        "gms_http_request_duration_seconds_count{area=\"xcap\",method=\"other\"} 1",
        "gms_regroups_total{outcome=\"formed\"} 1",
        "gms_cleanups{state=\"pending\"} 0",
        "gms_subscriptions 1",
        "gms_cache_reads_total{outcome=\"miss\"} 0",
        "gms_database_up 1",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no {line} in {metrics}");
    }
    assert!(!metrics.contains("north"));
    eventually("it is logged", async || gms.log().contains("trace-1")).await;
    let lines: Vec<Value> =
        gms.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = lines.iter().find(|line| line["span"]["id"] == "trace-1").unwrap();
    assert_eq!([&line["status"], &line["span"]["caller"]], [&json!(200), &json!(ADMIN)]);
}
