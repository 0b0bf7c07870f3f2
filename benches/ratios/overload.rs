//! A node under large writes: what others feel of them, and what they cost.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::support::Backend;
use crate::support::fixtures::*;
use crate::{heading, memory, node, percentiles, under};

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

    let (versions, large) = (writing.await.unwrap(), path("large"));
    let uploads = versions.iter().cycle().take(100).map(|version| owner.try_put(&large, version));
    let statuses =
        Vec::from_iter(join_all(uploads).await.into_iter().map(|reply| reply.unwrap().status));
    let [done, shed] =
        [200, 503].map(|wanted| statuses.iter().filter(|&&status| status == wanted).count());
    assert_eq!(done + shed, statuses.len());
    let what = format!("Peak memory with 100 at once ({done} done, {shed} refused)");
    under(&what, memory(&gms, "VmHWM") / 1024.0, 512.0, "MiB");
}
