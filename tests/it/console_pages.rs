//! The console's pages for rosters, rights, users and partners.

use serde_json::Value::Null;
use serde_json::json;

use crate::console::{signed_in, submit};
use crate::support::browser::{Browser, ENTER};
use crate::support::fixtures::*;
use crate::support::{
    Backend, Behaviour, Client, Gms, Radio, Reply, ScriptedPeer, Step, eventually,
};

const ENGINES: &str = "sip:engines@fire.example";
const SEE_LIST: &str = "on-network-allow-getting-member-list";

on_both_stores!(needs "Chromium": an_operator_loads_a_fleet_map_and_looks_after_it);
on_both_stores!(
    an_upload_writes_only_the_plan_that_was_shown,
    the_pages_show_only_what_the_operator_may_see,
    groups_are_listed_in_natural_order_across_pages,
);

async fn an_operator_loads_a_fleet_map_and_looks_after_it(backend: Backend) {
    let peer = ScriptedPeer::start().await;
    let config = format!("sip.listen = '127.0.0.1:0'\n{}", peer.config(""));
    let (gms, browser) = (Gms::with(backend, &config).await, Browser::start().await);
    browser.go(&gms.origin).await;
    let token = gms.succeed(&["token", OWNER, "--role", "admin"]);
    browser.fill("#token", &format!("{token}{ENTER}")).await;
    browser.click("#groups a").await;
    upload_a_fleet_map(&gms, &browser).await;
    set_rights_and_settings(&gms, &browser).await;
    look_at_a_user(&gms, &browser).await;
    watch_a_radio_and_block_it(&gms, &browser).await;
    look_after_a_partner(&gms, &browser, &peer).await;

    browser.go(&format!("{}/console/group?id={}", gms.origin, uri("tac-2"))).await;
    browser.click("#delete").await;
    browser.confirm().await;
    browser.shows("Regroup selected").await;
    gms.owner().get(&by_id("tac-2")).await.is(404);
}

async fn upload_a_fleet_map(gms: &Gms, browser: &Browser) {
    gms.write("fleet-map.csv", include_str!("../../examples/fleet-map.csv"));
    browser.choose_file("#file", &gms.path("fleet-map.csv")).await;
    browser.look_wide_and_narrow("rosters").await;
    browser.click("#show-plan").await;
    browser.shows("use --matrix").await;
    browser.look_wide_and_narrow("rosters-refused").await;
    browser.click("#matrix").await;
    browser.fill("#domain", &format!("police.example{ENTER}")).await;
    browser.shows("+ sip:3120045@police.example | Car 11").await;
    browser.look_wide_and_narrow("rosters-plan").await;
    gms.owner().get(&by_id("tac-1")).await.is(404);
    browser.click("#import").await;
    browser.shows("Imported: 3 created").await;
}

async fn set_rights_and_settings(gms: &Gms, browser: &Browser) {
    let (owner, route) = (gms.owner(), format!("groups/{}", uri("tac-1")));
    let page = format!("{}/console/group?id={}", gms.origin, uri("tac-1"));
    let becomes = async |route: &str, pointer: &str, expected: serde_json::Value| {
        eventually(pointer, async || {
            owner.api("GET", route, Null).await.json().pointer(pointer) == Some(&expected)
        })
        .await;
    };
    browser.go(&page).await;
    browser.click("#all-allow-MCPTT-emergency-call").await;
    browser.follow(browser.click("#save-rights")).await;
    becomes(&route, "/rights/allow-MCPTT-emergency-call", json!(true)).await;

    browser.go(&page).await;
    for control in [
        "#section-1 summary",
        "#section-2 summary",
        "#section-3 summary",
        "#mcdata",
        "#protect_media",
    ] {
        browser.click(control).await;
    }
    browser.fill("#hang_timer", &format!("soon{ENTER}")).await;
    browser.shows("Silence that ends a call: \"soon\" is not a duration").await;
    browser.look_wide_and_narrow("group-settings").await;
    browser.follow(browser.fill("#hang_timer", &format!("90s{ENTER}"))).await;
    becomes(&route, "/settings/hang_timer", json!("PT1M30S")).await;
    becomes(&route, "/settings/services", json!(["mcptt", "mcdata"])).await;
    becomes(&route, "/settings/protect_media", json!(false)).await;

    let member_page = format!("{page}&member={}", uri("3120001"));
    browser.go(&member_page).await;
    browser.click(&format!("#own-{SEE_LIST}")).await;
    browser.follow(browser.click("#save-member")).await;
    let member = format!("{route}/members/{}", uri("3120001"));
    becomes(&member, &format!("/rights/{SEE_LIST}"), json!(true)).await;
    browser.go(&member_page).await;
    browser.look_wide_and_narrow("group-member").await;
    browser.click("#user").await;
    browser.shows("has no SIP subscription").await;
}

async fn look_at_a_user(gms: &Gms, browser: &Browser) {
    let profile = include_str!("../../examples/configuration/mcptt-user-profile-1.xml");
    gms.admin().put(&profile_path(1), profile).await.is(201);
    gms.owner().api("PUT", &format!("groups/{}/members/{OWNER}", uri("tac-1")), Null).await.is(201);
    let mut radio = Radio::new(gms, OWNER).await;
    radio.subscribe(&[&by_id("tac-1")]).await;
    browser.fill("#user", &format!("{OWNER}{ENTER}")).await;
    for words in
        ["Profile Dispatch", "allow-regroup", "Subscribed from", "127.0.0.1", &uri("tac-1")]
    {
        browser.shows(words).await;
    }
    browser.look_wide_and_narrow("user").await;
}

async fn watch_a_radio_and_block_it(gms: &Gms, browser: &Browser) {
    let admin = gms.admin();
    admin.create("patrol", &["car", "off"]).await;
    let mut radio = Radio::new(gms, &uri("car")).await;
    radio.subscribe(&[&by_id("patrol")]).await;
    admin.regroup("search", &["patrol"]).await.is(200);
    let unanswered = radio.next().await;
    browser.go(&format!("{}/console/temporary", gms.origin)).await;
    browser.shows("0 of 2 have heard").await;
    browser.look_wide_and_narrow("temporary-count").await;
    browser.click(".count").await;
    browser.shows("Behind").await;
    browser.look_wide_and_narrow("roll-call").await;
    unanswered.answer(200);
    browser.shows("1 up to date, 0 behind, 1 not subscribed").await;

    browser.go(&format!("{}/console/user?id={}", gms.origin, uri("car"))).await;
    browser.look_wide_and_narrow("user-block").await;
    browser.click("#remove").await;
    browser.click("#block").await;
    browser.confirm().await;
    browser.shows("puts this user back into sip:patrol@").await;
    browser.look_wide_and_narrow("user-blocked").await;
    gms.user(&uri("car")).get(CAPS).await.is(403);
    browser.click("#unblock").await;
    browser.confirm().await;
    browser.shows("Also remove from all groups").await;
    gms.user(&uri("car")).get(&by_id("patrol")).await.is(200);
    browser.go(&format!("{}/console/history", gms.origin)).await;
    browser.shows("Unblocked").await;
}

async fn look_after_a_partner(gms: &Gms, browser: &Browser, peer: &ScriptedPeer) {
    let (admin, page) = (gms.admin(), format!("{}/console/partners", gms.origin));
    let leave_a_mark = async || {
        peer.on(Step::Delete, ENGINES, Behaviour::Status(403));
        admin.regroup("incident", &["dispatch", ENGINES]).await.is(200);
        admin.delete(&path("incident")).await.is(200);
        eventually("it is refused", async || admin.cleanups().await[0]["state"] == "refused").await;
        browser.go(&page).await;
    };
    peer.on(Step::Read, "sip:gms@fire.example", Behaviour::Status(404));
    leave_a_mark().await;
    browser.shows("Answers").await;
    peer.behave();
    browser.follow(browser.click("[action$=retry] button")).await;
    admin.cleaned_up().await;
    assert_eq!(peer.script().marks.len(), 0);

    peer.on(Step::Read, "sip:gms@fire.example", Behaviour::Status(401));
    leave_a_mark().await;
    browser.shows("401 Unauthorized").await;
    browser.look_wide_and_narrow("partners").await;
    browser.click("[action$=abandon] button").await;
    browser.confirm().await;
    browser.shows("There are none").await;
}

async fn upload(client: &Client, file: &str, fields: &[(&str, &str)]) -> Reply {
    let part = |name: &str, value: &str| {
        format!("--cut\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
    };
    let fields = fields.iter().map(|(name, value)| part(&format!("\"{name}\""), value));
    let body = String::from_iter(fields) + &part("\"file\"; filename=\"in\"", file) + "--cut--\r\n";
    client.send("POST", "/console/rosters", Some("multipart/form-data; boundary=cut"), body).await
}

async fn an_upload_writes_only_the_plan_that_was_shown(backend: Backend) {
    let gms = Gms::start(backend).await;
    let ((console, proof), owner) = (signed_in(&gms, OWNER).await, gms.owner());
    owner.create("north", &["a"]).await;
    let roster = "group,member\nnorth@police.example,b@police.example\n";
    let fingerprint = |page: Reply| {
        page.body.split_once("name=\"confirmed\" value=\"").unwrap().1[..64].to_owned()
    };
    upload(&console, roster, &[("proof", "forged")]).await.is(403);
    let signed = [("proof", &*proof)];
    upload(&console.with("Sec-Fetch-Site", "cross-site"), roster, &signed).await.is(403);
    upload(&console, &group("x", &[]), &signed).await.says("is XML");
    upload(&console, &"x".repeat(5 << 20), &signed).await.is(400).says("gms import");
    let groups = String::from_iter((0..1000).map(|number| format!(",g{number}@a")));
    let map =
        format!("member,member name{groups}\na@a,{}{}\n", "x".repeat(100_000), ",x".repeat(1000));
    upload(&console, &map, &[signed[0], ("matrix", "on")]).await.says("too large to be read here");
    let first = fingerprint(upload(&console, roster, &signed).await.says("1 removed"));

    let etag = owner.add("north", "c").await.is(201).etag();
    let again = upload(&console, roster, &[signed[0], ("confirmed", &first)]).await;
    let second = fingerprint(again.says("the plan has changed").says("2 removed"));
    assert_eq!(owner.get(&path("north")).await.etag(), etag);
    upload(&console, roster, &[signed[0], ("confirmed", &second)]).await.says("Imported");
    assert_eq!(owner.get(&path("north")).await.attributes("entry", "uri"), [uri("b")]);

    let download = console.get("/console/download?format=csv&matrix=on").await.is(200);
    assert_eq!(download.header("content-disposition"), "attachment; filename=\"fleet-map.csv\"");
    assert_eq!(
        download.body,
        format!("\u{FEFF}member,member name,{}\n{},,x\n", uri("north"), uri("b"))
    );
    assert!(console.get("/console/download?format=xlsx").await.is(200).body.starts_with("PK"));
}

async fn the_pages_show_only_what_the_operator_may_see(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.owner().create("north", &["a", "dispatch"]).await;
    gms.admin().put(&profile_path(1), profile(1, true, &["allow-regroup"])).await.is(201);
    let ((member, proof), (owner, _)) =
        (signed_in(&gms, &uri("a")).await, signed_in(&gms, OWNER).await);
    owner
        .get("/console/user")
        .await
        .says("north@")
        .says("allow-regroup")
        .says("no SIP subscription");
    let page = member.get(&format!("/console/user?id={OWNER}")).await.is(200).body;
    for hidden in ["north@", "allow-regroup", "subscription"] {
        assert!(!page.contains(hidden), "{hidden}");
    }
    member.get("/console/partners").await.is(403);
    member.get(&format!("/console/download?format=csv&group={}", uri("north"))).await.is(403);
    assert!(!member.get("/console/download?format=csv").await.is(200).body.contains("north"));
    let roster = format!("group,member\n{},{}\n", uri("north"), uri("a"));
    upload(&member, &roster, &[("proof", &proof)]).await.says("may not write");
    let etag = gms.owner().get(&path("north")).await.etag().replace('"', "");
    submit(&member, "group/delete", &format!("id={}&etag={etag}&proof={proof}", uri("north")))
        .await
        .is(403);

    assert_eq!(member.get("/").await.is(303).header("location"), "/console");
    for path in ["/api/v1", "/api/v1/"] {
        assert_eq!(member.get(path).await.is(303).header("location"), "/api/v1/openapi.json");
    }
}

async fn groups_are_listed_in_natural_order_across_pages(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    for number in 1..=52 {
        let name = json!({ "name": format!("Talkgroup {number}") });
        owner
            .api("PUT", &format!("groups/{}", uri(&format!("g{}", 99 - number))), name)
            .await
            .is(201);
    }
    let (console, _) = signed_in(&gms, OWNER).await;
    let numbers = |page: Reply| -> Vec<u32> {
        let names = page.body.split(">Talkgroup ").skip(1);
        names.map(|rest| rest.split('<').next().unwrap().parse().unwrap()).collect()
    };
    assert_eq!(numbers(console.get("/console").await.says("offset=50")), Vec::from_iter(1..=50));
    assert_eq!(numbers(console.get("/console?offset=50").await), [51, 52]);
    assert_eq!(numbers(console.get("/console?q=group+5").await), [5, 50, 51, 52]);
}
