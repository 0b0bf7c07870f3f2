//! The web console, in a real browser and as a forger would meet it.

use crate::support::browser::{Browser, ENTER, TAB};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Reply, ScriptedPeer, eventually};

on_both_stores!(needs "Chromium": a_dispatcher_works_an_incident);
on_both_stores!(forms_are_taken_only_from_the_console, a_member_sees_what_xcap_would_show);

const HOSTILE: &str = "\"><img src=x onerror=document.title='owned'>";

async fn a_dispatcher_works_an_incident(backend: Backend) {
    let peer = ScriptedPeer::start().await;
    let (gms, browser) = (Gms::with(backend, &peer.config("")).await, Browser::start().await);
    let token = gms.succeed(&["token", OWNER, "--role", "admin"]);
    gms.owner().put(&path("north"), include_str!("../../examples/groups/north.xml")).await.is(201);
    let examples = ["groups", "roster.csv"]
        .map(|name| format!("{}/examples/{name}", env!("CARGO_MANIFEST_DIR")));
    gms.succeed(&[
        "import",
        &examples[0],
        &examples[1],
        "--server",
        &gms.origin,
        "--token",
        &token,
    ]);
    let visit = async |path: &str| browser.go(&format!("{}/console{path}", gms.origin)).await;

    visit("").await;
    browser.fill("#token", &format!("wrong{ENTER}")).await;
    browser.shows("not a JWT").await;
    browser.look_wide_and_narrow("sign-in").await;
    browser.fill("#token", &format!("{token}{ENTER}")).await;
    browser.shows("Harbour unit").await;

    regroup_and_tear_down(&gms, &browser).await;
    edit_beside_someone_else(&gms, &browser).await;

    visit(&format!("/history?group={}", uri("north"))).await;
    browser.look_wide_and_narrow("history").await;
    browser.click("tbody tr:nth-child(2) a").await;
    browser.shows("Restore the result").await;
    browser.look_wide_and_narrow("change").await;
    visit(&format!("/history?group={}", uri("north"))).await;
    browser.click("tbody tr:last-child a").await;
    browser.click("#restore").await;
    browser.confirm().await;
    browser.shows("1–3 of 3").await;

    // By keyboard alone.
    visit("/new").await;
    browser.look_wide_and_narrow("new").await;
    browser.click("#id").await;
    browser.press(&format!("{}{TAB}{HOSTILE}{ENTER}", uri("west"))).await;
    browser.shows("No members found").await;
    browser.shows(HOSTILE).await;
    assert_eq!(
        browser.evaluate("document.querySelector('main img')?.outerHTML ?? 'none'").await,
        "none"
    );

    let crowd = Vec::from_iter((0..50_000).map(|n| format!("unit-{n}")));
    gms.owner().create("crowd", &Vec::from_iter(crowd.iter().map(String::as_str))).await;
    visit(&format!("/group?id={}&offset=49900", uri("crowd"))).await;
    browser.click("#next").await;
    browser.shows("49951–50000 of 50000").await;

    visit("/refusals").await;
    browser.look_wide_and_narrow("refusals").await;
    gms.succeed(&["revoke", &token]);
    browser.shows("Use one from your identity server").await;
}

async fn regroup_and_tear_down(gms: &Gms, browser: &Browser) {
    for name in ["north", "harbour"] {
        browser.click(&format!("[value='{}']", uri(name))).await;
    }
    // What is picked survives a live update.
    gms.owner().create("reserve", &["a"]).await;
    browser.shows(&uri("reserve")).await;
    browser.look_wide_and_narrow("groups").await;
    browser.click("#regroup").await;
    browser.shows("Form a temporary group").await;
    browser.look_wide_and_narrow("regroup").await;
    browser.fill("#name", "Ferry terminal fire").await;
    let picked = browser.evaluate("document.querySelector('#constituents').value").await;
    assert_eq!(picked, [uri("harbour"), uri("north")].join("\n"));
    browser
        .fill("#constituents", &format!("{} sip:engines@fire.example", picked.as_str().unwrap()))
        .await;
    browser.fill("#id", &format!("{}{ENTER}", uri("ferry"))).await;
    browser.shows("Kept by a partner").await;
    assert_eq!(gms.owner().marks("north").await, [uri("ferry")]);

    let [token, marathon, south, traffic] = [
        gms.succeed(&["token", ADMIN, "--role", "admin"]),
        uri("marathon"),
        uri("south"),
        uri("traffic"),
    ];
    gms.succeed(&[
        "regroup",
        &marathon,
        &south,
        &traffic,
        "--name",
        "City marathon",
        "--server",
        &gms.origin,
        "--token",
        &token,
    ]);
    browser.shows("Traffic").await;
    browser.resize(1200, 660).await;
    browser.look("temporary").await;
    browser.resize(360, 760).await;
    browser.look("temporary-narrow").await;
    browser.resize(1200, 760).await;
    browser.click(".tree:first-of-type .danger").await;
    browser.confirm().await;
    let trees = "document.querySelectorAll('.tree').length";
    eventually("one is left", async || browser.evaluate(trees).await == 1).await;
    assert_eq!(gms.owner().marks("north").await.len(), 0);
}

async fn edit_beside_someone_else(gms: &Gms, browser: &Browser) {
    let (owner, page) = (gms.owner(), format!("{}/console/group?id={}", gms.origin, uri("north")));
    browser.go(&page).await;
    browser.fill("#name", "Northern patrol").await;
    owner.add("north", "car-13").await.is(201);
    browser.shows("1–4 of 4").await;
    browser.click("#save-settings").await;
    browser.shows("Someone else changed this").await;
    assert_eq!(browser.evaluate("document.querySelector('#name').value").await, "Northern patrol");
    browser.look("group").await;

    browser.go(&page).await;
    browser.fill("#name", &format!("Northern patrol{ENTER}")).await;
    browser.shows("Northern patrol").await;
    browser.click("#state").await;
    browser.shows("Disabled").await;
    owner.get(&node("north", "mcpttgi:on-network-disabled")).await.is(200);
    browser.click("#state").await;
    browser.shows("Disable\n").await;
    owner.get(&node("north", "mcpttgi:on-network-disabled")).await.is(404);

    browser.fill("#member-name", "Dog unit").await;
    browser.fill("#member", &format!("{}{ENTER}", uri("k9"))).await;
    browser.shows("1–5 of 5").await;
    browser.click("#members tbody tr:last-child a").await;
    browser.shows("join-handling by rule members").await;
    browser.resize(360, 760).await;
    browser.look("group-narrow").await;
    browser.resize(1200, 760).await;
    browser.fill("#member-type", &format!("handler{ENTER}")).await;
    browser.shows("handler").await;
    browser.click("#members tbody tr:last-child a").await;
    browser.click("#remove").await;
    browser.shows("1–4 of 4").await;
}

pub async fn submit(client: &Client, path: &str, form: &str) -> Reply {
    client
        .send("POST", &format!("/console/{path}"), Some("application/x-www-form-urlencoded"), form)
        .await
}

pub async fn signed_in(gms: &Gms, user: &str) -> (Client, String) {
    let client = gms
        .anonymous()
        .over(reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()));
    let welcome = submit(&client, "sign-in", &format!("token={}", gms.succeed(&["token", user])))
        .await
        .is(303);
    let (cookie, attributes) = welcome.header("set-cookie").split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly; SameSite=Strict"));
    let client = client.with("Cookie", cookie);
    let home = client.get("/console").await.is(200);
    assert!(
        home.header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'self';")
    );
    let proof = home.body.split_once("name=\"proof\" value=\"").unwrap().1[..64].to_owned();
    (client, proof)
}

async fn forms_are_taken_only_from_the_console(backend: Backend) {
    let gms = Gms::start(backend).await;
    let ((owner, proof), (_, other)) = (signed_in(&gms, OWNER).await, signed_in(&gms, ADMIN).await);
    let form = |proof: &str| format!("id={}&proof={proof}", uri("north"));
    for (client, proof) in [
        (owner.clone(), ""),
        (owner.clone(), &other),
        (owner.with("Origin", "http://other.example"), &proof),
        (owner.with("Sec-Fetch-Site", "same-site"), &proof),
    ] {
        submit(&client, "new", &form(proof)).await.is(403);
    }
    submit(&owner.with("Sec-Fetch-Site", "cross-site"), "sign-in", "token=x")
        .await
        .says("did not come from");
    owner.get(&by_id("north")).await.is(401);
    gms.owner().get(&by_id("north")).await.is(404);
    submit(&owner.with("Origin", &gms.origin), "new", &form(&proof)).await.is(303);
    submit(&owner, "new", &form(&proof)).await.says("already");
    submit(&owner, "ungroup", &form(&proof)).await.is(400);
    // As if the page had been opened while the group was deleted.
    submit(&owner, "restore", &format!("id=1&etag=&proof={proof}")).await.says("Someone else");
}

async fn a_member_sees_what_xcap_would_show(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.owner().create("north", &["a", "hidden"]).await;
    let ((member, proof), north) =
        (signed_in(&gms, &uri("a")).await, format!("id={}", uri("north")));
    let page = member
        .get(&format!("/console/group?{north}"))
        .await
        .says("You may not see the other members");
    assert!(!page.body.contains("hidden@"));
    member.get(&format!("/console/group?{north}&member={}", uri("hidden"))).await.is(403);
    member.get("/console/change?id=1").await.is(404);
    submit(&member, "group/state", &format!("{north}&disabled=true&proof={proof}")).await.is(403);
}
