//! The forming server against a scripted peer: what it sends, and that no fault leaves a mark.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::concurrency::{Cluster, count};
use crate::support::Behaviour::{Crash, Garbage, Hang, Held, Late, Says, Status};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, ScriptedPeer, Step, eventually};

const ENGINE: &str = "sip:engine@fire.example";
const LADDER: &str = "sip:ladder@fire.example";
const ALL: [&str; 3] = ["north", ENGINE, LADDER];
const BRISK: &str = "timeout = '1s'\nsettle = '500ms'\nretry = '20ms'\nmax_retry = '100ms'";
const PATIENT: &str = "timeout = '1s'\nsettle = '1h'\nretry = '20ms'\nmax_retry = '100ms'";

on_both_stores!(
    requests_are_those_of_the_standard_in_its_order,
    requests_go_out_together_up_to_a_bound,
    nothing_is_sent_if_the_fault_is_ours_to_see,
    a_failed_check_changes_nothing,
    a_failed_notification_is_undone,
    a_notification_that_lands_late_is_undone_too,
    the_id_stays_reserved_while_any_delete_may_land,
    a_maintenance_page_with_200_does_not_end_a_clean_up,
    a_hung_peer_holds_up_neither_a_tear_down_nor_another_peer,
    a_retry_during_an_attempt_is_waited_for_too,
    a_constituent_lost_while_peers_are_notified_undoes_the_formation,
    a_tear_down_outlasts_any_fault,
    operators_see_retry_and_abandon_clean_ups,
    a_crash_at_any_step_is_cleaned_up,
    of_racing_formations_of_one_id_exactly_one_wins,
    after_a_random_run_marks_are_exactly_where_their_groups_are,
    a_read_survives_whatever_the_owner_answers,
);

async fn start(backend: Backend, regroup: &str) -> (Gms, Client, ScriptedPeer) {
    let peer = ScriptedPeer::start().await;
    let gms = Gms::with(backend, &peer.config(regroup)).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    (gms, admin, peer)
}

async fn assert_no_trace(admin: &Client, peer: &ScriptedPeer) {
    admin.cleaned_up().await;
    admin.get(&by_id("incident")).await.is(404);
    assert!(admin.marks("north").await.is_empty());
    assert_eq!(peer.script().marks, BTreeSet::new());
}

async fn assert_reserved(admin: &Client) {
    admin.regroup("incident", &["north"]).await.conflict("uniqueness-failure");
    let refusal = admin.put(&path("other"), group("incident", &[])).await.says("reserved");
    assert!(!refusal.texts("alt-value").contains(&uri("incident")));
}

async fn requests_are_those_of_the_standard_in_its_order(backend: Backend) {
    let (gms, _, peer) = start(backend, "").await;
    gms.write("token", "secret\n");
    gms.write(
        "gms.toml",
        peer.config("") + "token_file = 'token'\ngmop_type = 'application/g.3gpp.GMOP+xml'",
    );
    let gms = gms.restart().await;
    let admin = gms.admin();
    peer.on(Step::Check, LADDER, Late(Duration::from_millis(100)));
    let request = regroup("incident", &ALL, &gi("on-network-group-priority", "6"));
    admin.post(&path("incident"), request).await.is(200);
    let mark = admin.get(&node("north", "mcpttgi:on-network-regrouped")).await.says(ADMIN).body;
    admin.delete(&path("incident")).await.is(200);
    assert_no_trace(&admin, &peer).await;

    let seen = peer.script().seen.clone();
    use Step::*;
    assert_eq!(
        Vec::from_iter(seen.iter().map(|s| s.step)),
        [Check, Check, Notification, Notification, Delete, Delete]
    );
    for request in seen {
        let expected = format!(
            "/theirs/{GROUPS}/global/byGroupID/{}/~~/group/list-service/mcpttgi:on-network-regrouped\
             %5B@temporary-MCPTT-group-ID=%22sip:incident@police.example%22%5D\
             ?xmlns(mcpttgi=urn:3gpp:ns:mcpttGroupInfo:1.0)",
            request.group
        );
        assert_eq!(request.target, expected);
        assert_eq!(request.headers["x-3gpp-asserted-identity"], "\"sip:gms@police.example\"");
        assert_eq!(request.headers["authorization"], "Bearer secret");
        if request.step != Delete {
            let operation = if request.step == Check {
                "group-regroup-check"
            } else {
                "group-regroup-notification"
            };
            assert_eq!(request.method, "POST");
            assert_eq!(request.headers["content-type"], "application/g.3gpp.GMOP+xml");
            assert_eq!(request.body.lines().last().unwrap(), gmop(operation, &mark));
        }
    }
}

async fn requests_go_out_together_up_to_a_bound(backend: Backend) {
    let (_gms, admin, peer) = start(backend, "concurrency = 3\ntimeout = '20s'").await;
    let groups: Vec<String> = (0..7).map(|n| format!("sip:g{n}@fire.example")).collect();
    for group in &groups {
        peer.on(Step::Check, group, Late(Duration::from_millis(300)));
    }
    admin.regroup("incident", &Vec::from_iter(groups.iter().map(String::as_str))).await.is(200);
    assert_eq!(peer.script().most_at_once, 3);
    assert_eq!(peer.script().marks.len(), 7);
}

async fn nothing_is_sent_if_the_fault_is_ours_to_see(backend: Backend) {
    let (gms, admin, peer) = start(backend, "").await;
    gms.owner().regroup("incident", &[ENGINE]).await.is(403).says("may not regroup");
    admin
        .post(&path("incident"), regroup("north", &[ENGINE], ""))
        .await
        .conflict("uniqueness-failure");
    admin.regroup("incident", &[ENGINE, "absent"]).await.is(403).says("sip:absent@");
    admin
        .regroup("incident", &[ENGINE, "sip:x@coast.example"])
        .await
        .is(403)
        .says("no peer has its domain");
    assert!(peer.script().seen.is_empty());
}

async fn a_failed_check_changes_nothing(backend: Backend) {
    let (_gms, admin, peer) = start(backend, BRISK).await;
    for (fault, why) in [
        (Status(403), "403 Forbidden (not today)"),
        (Status(307), "307"),
        (Status(503), "503"),
        (Hang, "no answer in time"),
        (Garbage, "bad answer"),
    ] {
        peer.on(Step::Check, LADDER, fault);
        admin.regroup("incident", &ALL).await.is(403).says(LADDER).says(why);
        assert!(admin.cleanups().await.is_empty());
    }
    assert!(
        peer.script()
            .seen
            .iter()
            .all(|seen| seen.step == Step::Check && seen.group.starts_with("sip:"))
    );
    assert_no_trace(&admin, &peer).await;
}

async fn a_failed_notification_is_undone(backend: Backend) {
    let (_gms, admin, peer) = start(backend, BRISK).await;
    for fault in [Status(403), Status(302), Status(500), Crash, Hang, Garbage] {
        peer.on(Step::Notification, LADDER, fault);
        admin.regroup("incident", &ALL).await.is(403).says(LADDER);
        assert_no_trace(&admin, &peer).await;
    }
    assert_eq!(peer.count(Step::Notification), 12);
    let follows_redirection =
        peer.script().seen.iter().any(|seen| seen.target.ends_with("/elsewhere"));
    assert!(!follows_redirection);
    peer.behave();
    admin.regroup("incident", &ALL).await.is(200);
}

async fn a_notification_that_lands_late_is_undone_too(backend: Backend) {
    let (_gms, admin, peer) = start(backend, PATIENT).await;
    peer.on(Step::Notification, LADDER, Held);
    admin.regroup("incident", &ALL).await.is(403);
    eventually("DELETEs have found nothing", async || peer.count(Step::Delete) > 3).await;
    assert_reserved(&admin).await;
    peer.land();
    eventually("the late mark is gone", async || peer.script().marks.is_empty()).await;
    // A 200 is no proof that the notification has landed: some servers give it for any DELETE.
    assert_reserved(&admin).await;
}

async fn the_id_stays_reserved_while_any_delete_may_land(backend: Backend) {
    for then in [Says(200, ""), Status(403)] {
        let (_gms, admin, peer) = start(backend, PATIENT).await;
        admin.regroup("incident", &[LADDER]).await.is(200);
        peer.on(Step::Delete, LADDER, Status(502));
        admin.delete(&path("incident")).await.is(200);
        eventually("a DELETE is lost", async || peer.count(Step::Delete) > 1).await;
        peer.on(Step::Delete, LADDER, then);
        let is_answered = |error: String| error.contains("403") || error.contains("may still land");
        eventually("one is answered", async || is_answered(admin.cleanups().await[0].to_string()))
            .await;
        assert_reserved(&admin).await;
    }
}

async fn a_maintenance_page_with_200_does_not_end_a_clean_up(backend: Backend) {
    let (_gms, admin, peer) = start(backend, "settle = '0s'").await;
    admin.regroup("incident", &[LADDER]).await.is(200);
    peer.on(Step::Delete, LADDER, Says(200, "<html>Back soon</html>"));
    admin.delete(&path("incident")).await.is(200);
    eventually("the DELETE is sent again", async || peer.count(Step::Delete) > 1).await;
    assert_reserved(&admin).await;
}

async fn a_hung_peer_holds_up_neither_a_tear_down_nor_another_peer(backend: Backend) {
    let (hung, healthy) = (ScriptedPeer::start().await, ScriptedPeer::start().await);
    let second = healthy.config("").split_once("[[peer]]").unwrap().1.replace("fire.", "coast.");
    let config =
        hung.config("timeout = '1h'\nconcurrency = 1\nsettle = '0s'") + "[[peer]]" + &second;
    let gms = Gms::with(backend, &config).await;
    let admin = gms.admin();
    admin.regroup("incident", &[ENGINE, LADDER, "sip:boat@coast.example"]).await.is(200);
    hung.on(Step::Delete, ENGINE, Held);
    hung.on(Step::Delete, LADDER, Held);
    eventually("the tear-down is answered", async || {
        admin.delete(&path("incident")).await.status == 200
    })
    .await;
    eventually("the healthy peer is done", async || admin.cleanups().await.len() == 2).await;
    assert!(healthy.script().marks.is_empty());
}

async fn a_retry_during_an_attempt_is_waited_for_too(backend: Backend) {
    let (_gms, admin, peer) = start(backend, "timeout = '1h'").await;
    admin.regroup("incident", &[LADDER]).await.is(200);
    peer.on(Step::Delete, LADDER, Late(Duration::from_secs(2)));
    admin.delete(&path("incident")).await.is(200);
    eventually("the first DELETE is out", async || peer.count(Step::Delete) == 1).await;
    peer.on(Step::Delete, LADDER, Held);
    let retry = format!("/api/v1/cleanups/{}/retry", admin.cleanups().await[0]["id"]);
    admin.send("POST", &retry, None, "").await.is(202);
    eventually("the first has landed", async || peer.script().marks.is_empty()).await;
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert_reserved(&admin).await;
}

async fn a_constituent_lost_while_peers_are_notified_undoes_the_formation(backend: Backend) {
    let (_gms, admin, peer) = start(backend, "timeout = '30s'").await;
    peer.on(Step::Notification, LADDER, Late(Duration::from_secs(2)));
    let meddling = async {
        eventually("notifications are out", async || peer.count(Step::Notification) == 2).await;
        // This would wait if the formation held the group meanwhile.
        admin
            .put(&node("north", "mcpttgi:on-network-disabled"), "<gi:on-network-disabled/>")
            .await
            .is(201);
        admin.put(&path("other"), group("incident", &[])).await.conflict("uniqueness-failure");
    };
    tokio::join!(admin.regroup("incident", &ALL), meddling).0.is(403).says("disabled");
    assert_no_trace(&admin, &peer).await;
}

async fn a_tear_down_outlasts_any_fault(backend: Backend) {
    let (_gms, admin, peer) = start(backend, BRISK).await;
    for fault in [Status(503), Status(401), Status(307), Crash, Hang, Garbage] {
        admin.regroup("incident", &ALL).await.is(200);
        peer.on(Step::Delete, LADDER, fault);
        let before = peer.count(Step::Delete);
        admin.delete(&path("incident")).await.is(200);
        assert!(admin.marks("north").await.is_empty());
        eventually("it is retried", async || peer.count(Step::Delete) > before + 2).await;
        assert_reserved(&admin).await;
        peer.behave();
        assert_no_trace(&admin, &peer).await;
    }
    // A mark that is gone already.
    admin.regroup("incident", &ALL).await.is(200);
    peer.script().marks.clear();
    admin.delete(&path("incident")).await.is(200);
    assert_no_trace(&admin, &peer).await;
}

async fn operators_see_retry_and_abandon_clean_ups(backend: Backend) {
    let (gms, admin, peer) = start(backend, "retry = '1h'\nmax_retry = '1h'").await;
    admin.regroup("incident", &ALL).await.is(200);
    peer.on(Step::Delete, ENGINE, Status(503));
    peer.on(Step::Delete, LADDER, Status(403));
    admin.delete(&path("incident")).await.is(200);
    let answered =
        |cleanup: &serde_json::Value| cleanup["last_error"].to_string().contains("answered");
    eventually("both are tried", async || admin.cleanups().await.iter().all(answered)).await;
    let [refused, pending] = admin.cleanups().await.try_into().unwrap();
    assert_eq!(
        [&refused["constituent"], &refused["state"], &refused["reason"]],
        [LADDER, "refused", "torn-down"]
    );
    assert_eq!([&pending["constituent"], &pending["state"]], [ENGINE, "pending"]);
    assert!(gms.log().contains(&format!("from {LADDER}: its server answered 403")));

    let url = |cleanup: &serde_json::Value| format!("/api/v1/cleanups/{}", cleanup["id"]);
    let retry =
        async |who: &Client, cleanup| who.send("POST", &(url(cleanup) + "/retry"), None, "").await;
    gms.anonymous().get("/api/v1/cleanups").await.is(401);
    gms.mcptt_server().get("/api/v1/cleanups").await.is(403);
    retry(&gms.owner(), &pending).await.is(403);
    gms.owner().delete(&url(&pending)).await.is(403);
    assert!(admin.delete("/api/v1/cleanups/first").await.is(400).json()["error"].is_string());

    peer.behave();
    retry(&admin, &pending).await.is(202);
    eventually("the retry is done", async || admin.cleanups().await.len() == 1).await;
    // A refusal has freed the ID, so retrying it now would strike the new group's mark.
    admin.regroup("incident", &ALL).await.is(200);
    retry(&admin, &refused).await.is(409);
    admin.delete(&url(&refused)).await.is(204);
    admin.delete(&url(&refused)).await.is(404);
    assert_eq!(peer.script().marks.len(), 2);
}

async fn a_crash_at_any_step_is_cleaned_up(backend: Backend) {
    let (mut gms, mut admin, peer) = start(backend, BRISK).await;
    for (step, fault, by_another_node) in [
        (Step::Check, Hang, false),
        (Step::Notification, Hang, false),
        (Step::Notification, Held, true),
        (Step::Delete, Held, false),
        (Step::Delete, Hang, true),
    ] {
        let other = if by_another_node { Some(gms.site.start().await) } else { None };
        peer.on(step, LADDER, fault);
        let before = peer.count(step);
        let acting = async {
            admin
                .try_send("POST", &path("incident"), Some(GMOP_TYPE), regroup("incident", &ALL, ""))
                .await?;
            admin.try_send("DELETE", &path("incident"), None, "").await
        };
        let killing = async {
            eventually("the step is reached", async || peer.count(step) >= before + 2).await;
            gms.kill();
        };
        _ = tokio::join!(acting, killing);
        peer.behave();
        peer.land();
        gms = match other {
            Some(other) => other,
            None => gms.restart().await,
        };
        admin = admin.at(&gms);
        assert_no_trace(&admin, &peer).await;
    }
    // After the last step, the group stands.
    gms.write("gms.toml", peer.config(PATIENT));
    admin.regroup("standing", &ALL).await.is(200);
    let mut gms = gms.restart().await;
    assert!(admin.at(&gms).cleanups().await.is_empty());
    assert_eq!(std::mem::take(&mut peer.script().marks).len(), 2);

    // A dead node's notification may land after the first DELETE has found nothing.
    peer.on(Step::Notification, LADDER, Held);
    let (notified, deleted) = (peer.count(Step::Notification), peer.count(Step::Delete));
    let (admin, place) = (admin.at(&gms), path("incident"));
    _ = tokio::join!(
        admin.try_send("POST", &place, Some(GMOP_TYPE), regroup("incident", &[LADDER], "")),
        async {
            eventually("it is notified", async || peer.count(Step::Notification) > notified).await;
            gms.kill();
        }
    );
    let _gms = gms.restart().await;
    eventually("DELETEs have found nothing", async || peer.count(Step::Delete) > deleted + 1).await;
    peer.land();
    eventually("the late mark is gone", async || peer.script().marks.is_empty()).await;
}

async fn of_racing_formations_of_one_id_exactly_one_wins(backend: Backend) {
    let peer = ScriptedPeer::start().await;
    let cluster =
        Cluster::start(backend, &peer.config("requestors = ['*']\ntimeout = '30s'")).await;
    cluster.via(0).create("north", &[]).await;
    for round in 0..6 {
        let id = format!("t{round}");
        let claim = async |n: usize| {
            let place = path(&format!("{id}-{n}"));
            match n {
                6 => cluster.via(n).post(&place, regroup(&id, &["north"], "")).await,
                7 => cluster.via(n).put(&place, group(&id, &[])).await,
                _ => {
                    cluster
                        .via(n)
                        .post(&place, regroup(&id, &[&format!("sip:g{n}@fire.example")], ""))
                        .await
                }
            }
        };
        // In even rounds, local rivals join in.
        let replies = join_all((0..if round % 2 == 0 { 8 } else { 6 }).map(claim)).await;
        assert_eq!(count(&replies, 409), replies.len() - 1);
        let winner = replies.iter().position(|reply| reply.status < 300).unwrap();
        let marked = Vec::from_iter(std::mem::take(&mut peer.script().marks));
        assert_eq!(
            marked,
            Vec::from_iter((winner < 6).then(|| (format!("sip:g{winner}@fire.example"), uri(&id))))
        );
    }
}

async fn after_a_random_run_marks_are_exactly_where_their_groups_are(backend: Backend) {
    let config = "timeout = '400ms'\nsettle = '2s'\nretry = '20ms'\nmax_retry = '100ms'";
    let (mut gms, admin, peer) = start(backend, config).await;
    let steady = gms.site.start().await;
    admin.create("south", &[]).await;
    let groups = ["north", "south", ENGINE, LADDER, "sip:boat@fire.example"];
    let late = Late(Duration::from_millis(600));
    let mut rng = StdRng::seed_from_u64(6314);
    let mut outcomes = BTreeSet::new();
    for _ in 0..30 {
        peer.behave();
        if rng.random_bool(0.6) {
            let step = *[Step::Check, Step::Notification, Step::Notification, Step::Delete]
                .choose(&mut rng)
                .unwrap();
            let fault =
                *[Status(503), Status(302), Crash, Hang, Garbage, late].choose(&mut rng).unwrap();
            peer.on(step, groups[2..].choose(&mut rng).unwrap(), fault);
        }
        let requests = [&gms, &gms, &steady].map(|node| {
            let (client, name) = (admin.at(node), format!("t{}", rng.random_range(0..10)));
            let chosen = Vec::from_iter(groups.sample(&mut rng, 3).copied());
            let method = if rng.random_bool(0.6) { "POST" } else { "DELETE" };
            let body = if method == "POST" { regroup(&name, &chosen, "") } else { String::new() };
            async move {
                Some((
                    method,
                    client.try_send(method, &path(&name), Some(GMOP_TYPE), body).await.ok()?.status,
                ))
            }
        });
        let kill_after =
            rng.random_bool(0.2).then(|| Duration::from_millis(rng.random_range(0..40)));
        let killing = async {
            if let Some(delay) = kill_after {
                tokio::time::sleep(delay).await;
                gms.kill();
            }
        };
        outcomes.extend(tokio::join!(join_all(requests), killing).0.into_iter().flatten());
        if kill_after.is_some() {
            gms = gms.restart().await;
        }
    }
    assert!(
        outcomes.is_superset(&[("POST", 200), ("POST", 403), ("DELETE", 200)].into()),
        "{outcomes:?}"
    );

    peer.behave();
    let admin = admin.at(&steady);
    admin.cleaned_up().await;
    let (mut expected, mut found) = (BTreeSet::new(), peer.script().marks.clone());
    for name in (0..10).map(|n| format!("t{n}")) {
        let temporary = admin.get(&by_id(&name)).await;
        if temporary.status == 200 {
            expected.extend(
                temporary
                    .texts("constituent-MCPTT-group-ID")
                    .into_iter()
                    .map(|id| (id, uri(&name))),
            );
        }
    }
    for name in ["north", "south"] {
        found.extend(admin.marks(name).await.into_iter().map(|temporary| (uri(name), temporary)));
    }
    assert_eq!(found, expected);
}

async fn a_read_survives_whatever_the_owner_answers(backend: Backend) {
    let (gms, admin, peer) = start(backend, BRISK).await;
    admin.get(&format!("{}/~~/group/list-service/mcpttgi:owner", by_id(ENGINE))).await.is(200);
    let request = peer.script().seen.remove(0);
    assert!(
        request.target.ends_with("/mcpttgi:owner?xmlns(mcpttgi=urn:3gpp:ns:mcpttGroupInfo:1.0)")
    );
    assert_eq!(request.headers["x-3gpp-asserted-identity"], format!("\"{ADMIN}\""));
    assert!(!request.headers.contains_key("authorization"));

    for (fault, status) in [
        (Status(401), 403),
        (Status(404), 404),
        (Status(200), 502),
        (Status(302), 502),
        (Garbage, 502),
        (Hang, 504),
    ] {
        peer.on(Step::Read, ENGINE, fault);
        admin.get(&by_id(ENGINE)).await.is(status);
    }
    // Neither a write nor what has been forwarded once goes to the owner.
    admin.delete(&by_id(ENGINE)).await.is(404);
    admin.with("Via", "1.1 proxy, 1.1 gms").get(&by_id(ENGINE)).await.is(404);
    gms.user("sip:gms@fire.example").get(&by_id(ENGINE)).await.is(404);
    assert_eq!(peer.script().seen.len(), 6);
}
