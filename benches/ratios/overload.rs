//! A node under large writes: what others feel of them, and what they cost.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::edits::full_group;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms};
use crate::{heading, memory, node, percentiles, start, under};

pub async fn run() {
    heading("Writes of 10 MB, on PostgreSQL", &["Case", "Figure", "Target"]);
    let gms = node(Backend::Postgres, "").await;
    let owner = gms.owner();
    owner.create("small", &["a"]).await;
    let versions = ["Patrol", "Traffic"].map(|kind| {
        let entry = |n| {
            let name = format!("<rl:display-name>{kind} unit {n}</rl:display-name>");
            let settings = gi("user-priority", "3") + &gi("participant-type", "first responder");
            format!("<entry uri=\"{}\">{name}{settings}</entry>\n", uri(&format!("unit-{n}")))
        };
        let list: String = (0..50_000).map(entry).collect();
        group_of("large", &format!("<list>{list}</list>{SERVICES}"))
    });

    let writer = owner.clone();
    let writing = tokio::spawn(async move {
        for version in versions.iter().cycle().take(16) {
            assert!(writer.put(&path("large"), version).await.status < 300);
        }
        versions
    });
    let mut samples = Vec::new();
    while !writing.is_finished() {
        let began = Instant::now();
        owner.get(&by_id("small")).await.is(200);
        samples.push(began.elapsed());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    under(
        "A small read during a stream of them, 99th percentile",
        percentiles(samples)[1],
        20.0,
        "ms",
    );

    let versions = writing.await.unwrap();
    let names = Vec::from_iter((0..100).map(|n| format!("large-{n}")));
    let uploads = names.iter().map(async |name| {
        (
            name,
            owner
                .put(&path(name), versions[0].replacen("sip:large", &format!("sip:{name}"), 1))
                .await
                .status,
        )
    });
    let (done, refused): (Vec<_>, Vec<_>) =
        join_all(uploads).await.into_iter().partition(|(_, status)| *status == 201);
    assert!(refused.iter().all(|(_, status)| *status == 503));
    let what =
        format!("Peak memory after 100 at once, to new groups ({} done, the rest 503)", done.len());
    under(&what, memory(&gms, "VmHWM") / 1024.0, 512.0, "MiB");

    let names = Vec::from_iter((0..40).map(|n| format!("cold-{n}")));
    for name in &names {
        owner.put(&path(name), full_group(name, 50_000)).await.is(201);
    }
    let paths = names.iter().map(|name| member_path(name, "recruit"));
    edit_all_at_once(&gms, "groups", paths.collect(), &entry("recruit")).await;

    let lists = Vec::from_iter((0..40).map(|n| format!("{LISTS}-{n}")));
    for list in &lists {
        owner
            .put(list, resource_lists(&format!("<list/><!--{}-->", "x".repeat(10_000_000))))
            .await
            .is(201);
    }
    let paths = lists.iter().map(|list| format!("{list}/~~/*/list/@name"));
    edit_all_at_once(&gms, "lists that are one long comment", paths.collect(), "'n'").await;
}

async fn edit_all_at_once(gms: &Gms, documents: &str, paths: Vec<String>, body: &str) {
    let cold = start(&gms.site).await;
    let owner = gms.owner().at(&cold);
    join_all(paths.iter().map(async |path| owner.put(path, body).await.is(201))).await;
    let what =
        format!("Peak memory of a new node, after {} {documents} are edited at once", paths.len());
    under(&what, memory(&cold, "VmHWM") / 1024.0, 400.0, "MiB");
}
