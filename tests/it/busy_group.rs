//! Many edits of one group at once on one node, which share commits.

use std::collections::{BTreeSet, HashMap};

use futures_util::future::join_all;

use crate::concurrency::count;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Reply};

on_both_stores!(
    each_edit_has_its_own_etag_answer_and_history_entry,
    the_index_follows_members_who_come_and_go,
    a_failed_commit_fails_every_edit_in_it,
);

async fn each_edit_has_its_own_etag_answer_and_history_entry(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, admin) = (gms.owner(), gms.admin());
    let first = owner.create("north", &[]).await.etag();
    let outdated = owner.with("If-Match", &first);
    owner.add("north", "early").await.is(201);
    let edit = async |n: usize| {
        let (member, name) = (member_path("north", &format!("m{n}")), format!("m{n}"));
        match n % 4 {
            0 => owner.put(&member, entry(&name)).await.is(201),
            1 => admin.put(&member, entry(&name)).await.is(201),
            2 => owner.put(&member, entry("another")).await.conflict("cannot-insert"),
            _ => outdated.put(&member, entry(&name)).await.is(412),
        }
    };
    let replies = join_all((0..80).map(edit)).await;

    let history = admin.get("/api/v1/history?limit=100").await.json();
    let entries = history["changes"].as_array().unwrap();
    assert_eq!(entries.len(), 42);
    assert!(entries.windows(2).all(|pair| pair[0]["previous_etag"] == pair[1]["new_etag"]));
    let by_etag =
        HashMap::<_, _>::from_iter(entries.iter().map(|e| (e["new_etag"].to_string(), e)));
    for (n, reply) in replies.iter().enumerate().filter(|(n, _)| n % 4 < 2) {
        let (entry, member) = (by_etag[&reply.etag()], uri(&format!("m{n}")));
        assert_eq!(entry["actor"], [OWNER, ADMIN][n % 4]);
        let version = admin.get(&format!("/api/v1/history/{}/document", entry["id"])).await;
        assert_eq!(version.attributes("entry", "uri").last(), Some(&member));
    }
    let times = BTreeSet::from_iter(entries.iter().map(|entry| entry["at"].to_string()));
    assert!(times.len() < entries.len(), "no commit was shared");
}

async fn the_index_follows_members_who_come_and_go(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &["m0", "m1"]).await;
    for _ in 0..8 {
        let edit = async |n: usize| {
            let name = format!("m{}", n % 4);
            match rand::random() {
                true => owner.put(&member_path("north", &name), entry(&name)).await,
                false => owner.delete(&member_path("north", &name)).await,
            }
        };
        let replies = join_all((0..32).map(edit)).await;
        assert!(replies.iter().all(|reply| [200, 201, 404].contains(&reply.status)));
        let mut listed = owner.get(&path("north")).await.attributes("entry", "uri");
        listed.sort();
        let indexed = sqlx::query_scalar::<_, String>("SELECT member FROM members ORDER BY member");
        assert_eq!(indexed.fetch_all(&mut gms.sql().await).await.unwrap(), listed);
    }
}

async fn a_failed_commit_fails_every_edit_in_it(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let etag = owner.create("north", &[]).await.etag();
    sqlx::query("ALTER TABLE members RENAME TO away").execute(&mut gms.sql().await).await.unwrap();
    // None may get 412 because of an edit that was never committed.
    let conditional = owner.with("If-Match", &etag);
    let edit = async |n| {
        let name = format!("m{n}");
        conditional.put(&member_path("north", &name), entry(&name)).await
    };
    let replies: Vec<Reply> = join_all((0..32).map(edit)).await;
    assert_eq!(count(&replies, 503), 32);
    assert_eq!(owner.get(&path("north")).await.etag(), etag);
}
