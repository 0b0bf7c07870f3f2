//! ETags and preconditions.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

on_both_stores!(
    reads_are_conditional,
    if_match_on_an_absent_document_creates_nothing,
    a_failing_precondition_stops_every_write_even_of_an_unchanged_body,
    a_passing_precondition_lets_every_write_through,
);

async fn reads_are_conditional(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &["a"]).await;
    for path in [path("north"), by_id("north"), member_path("north", "a"), CAPS.into()] {
        let etag = owner.get(&path).await.etag();
        for (header, value, status) in [
            ("If-None-Match", etag.clone(), 304),
            ("If-None-Match", format!("\"a,b\", W/{etag}"), 304),
            ("If-None-Match", etag.replace('"', ""), 304),
            ("If-None-Match", "*".into(), 304),
            ("If-None-Match", "\"other\"".into(), 200),
            ("If-Match", etag.clone(), 200),
            ("If-Match", format!("W/{etag}"), 412),
            ("If-Match", "\"other\"".into(), 412),
            ("If-Match", "\"unclosed".into(), 400),
            ("If-Match", String::new(), 400),
        ] {
            for method in ["GET", "HEAD"] {
                let reply =
                    owner.with(header, &value).send(method, &path, None, "").await.is(status);
                assert!(status >= 400 || reply.etag() == etag);
            }
        }
    }
    owner.with("If-None-Match", "*").get(&member_path("north", "absent")).await.is(404);
}

async fn if_match_on_an_absent_document_creates_nothing(backend: Backend) {
    let gms = Gms::start(backend).await;
    for tag in ["*", "\"abc\""] {
        let owner = gms.owner().with("If-Match", tag);
        owner.put(&path("north"), group("north", &[])).await.is(412);
        owner.add("north", "a").await.is(412);
        owner.delete(&path("north")).await.is(404);
    }
    gms.owner().get(&path("north")).await.is(404);
}

async fn a_failing_precondition_stops_every_write_even_of_an_unchanged_body(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, body) = (gms.owner(), group("north", &["a"]));
    let stale = owner.create("north", &["a"]).await.etag();
    let current = owner.put(&path("north"), &body).await.is(200).etag();
    for (header, value) in [
        ("If-Match", stale),
        ("If-Match", format!("W/{current}")),
        ("If-None-Match", current.clone()),
        ("If-None-Match", "*".into()),
    ] {
        let owner = owner.with(header, value);
        owner.put(&path("north"), &body).await.is(412).says(header);
        owner.add("north", "a").await.is(412);
        owner.add("north", "new").await.is(412);
        owner.put(&node("north", "list/entry/@uri"), "'tel:1'").await.is(412);
        owner.delete(&member_path("north", "a")).await.is(412);
        owner.delete(&by_id("north")).await.is(412);
    }
    assert_eq!(owner.get(&path("north")).await.etag(), current);
}

async fn a_passing_precondition_lets_every_write_through(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let after =
        |reply: crate::support::Reply| owner.with("If-Match", format!("\"x\", {}", reply.etag()));
    let reply = owner.with("If-None-Match", "*").create("north", &[]).await;
    let reply = after(reply).add("north", "a").await.is(201);
    let reply = after(reply).put(&node("north", "list/entry/@uri"), "'tel:1'").await.is(200);
    let reply = after(reply).delete(&member_path("north", "tel:1")).await.is(200);
    let reply = after(reply).put(&by_id("north"), group("north", &["b"])).await.is(200);
    after(reply).delete(&path("north")).await.is(200);
}
