//! Processes and disks fail under [`Traffic`], which checks that nothing is lost or half done.
//! The modules set the database up, and put things in front of it, in the ways that operators do.

mod connecting;
mod failing_writes;
mod faults;
mod gateways;
mod installation;
mod listeners;
mod partner;
mod replication;
mod restores;
mod settings;
mod soak;

use std::time::Duration;

use rand::RngExt;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::fixtures::*;
use crate::support::traffic::{Traffic, seeded};
use crate::support::{Backend, Client, Cluster, Gms, Relay, Site, eventually, free_port};

/// `GMS_DRILL_ROUNDS` makes a drill longer.
fn rounds(short: usize) -> std::ops::Range<usize> {
    0..std::env::var("GMS_DRILL_ROUNDS").map_or(short, |rounds| rounds.parse().unwrap())
}

/// A site whose database is at `url`.
async fn site_on(url: &str, config: &str) -> Site {
    let mut site = Site::new(Backend::Sqlite, config).await;
    site.database = url.into();
    site
}

/// A site that reaches `cluster` through a relay, which stands for an address that can move.
async fn site_behind_relay(cluster: &Cluster, config: &str) -> (Relay, Site) {
    let relay = Relay::new().await;
    relay.lead_to(&cluster.socket());
    let site = site_on(&format!("postgres://gms@127.0.0.1:{}/postgres", relay.port), config).await;
    (relay, site)
}

/// A limit on the size of its files stands in for the end of the disk. It stops the log too.
fn limit_files(gms: &Gms, size: Option<u64>) {
    let limit = Rlimit { current: size, maximum: None };
    prlimit(Pid::from_raw(gms.pid() as i32), Resource::Fsize, limit).unwrap();
}

async fn wait_for_metric(gms: &Gms, line: &str) {
    let metrics = async || gms.anonymous().get("/metrics").await.is(200).body;
    eventually(line, async || metrics().await.lines().any(|found| found == line)).await;
}

/// What a node says when it refuses to start.
fn refusal_to_start(site: &Site) -> String {
    // No node can listen on a port that is taken, so one that gets that far ends too.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.fail(&["--listen", &taken.local_addr().unwrap().to_string()])
}

/// Two nodes that reach `cluster` through a relay, and traffic on them.
async fn nodes_on(cluster: &Cluster) -> (Relay, [Gms; 2], Traffic) {
    let (relay, site) = site_behind_relay(cluster, "store.timeout = '2s'").await;
    let nodes = [site.start().await, site.start().await];
    let traffic = Traffic::start(nodes.iter().map(Gms::admin).collect()).await;
    (relay, nodes, traffic)
}

async fn assert_unavailable(admin: &Client) {
    let (north, added) = (by_id("north"), admin.add("north", "late"));
    let asking = async { tokio::join!(admin.get(&north), added, admin.get("/readyz")) };
    let replies = tokio::time::timeout(Duration::from_secs(30), asking).await.expect("an answer");
    for reply in <[_; 3]>::from(replies) {
        assert_eq!(reply.is(503).header("retry-after"), "1");
    }
    admin.get("/healthz").await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn three_nodes_are_killed_at_random() {
    let site = Site::new(Backend::Postgres, "").await;
    let addresses = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
    let start =
        async |node: usize| site.start_with(site.command(&["--listen", &addresses[node]])).await;
    let mut nodes = [start(0).await, start(1).await, start(2).await];
    let mut traffic = Traffic::start(nodes.iter().map(Gms::admin).collect()).await;
    let mut random = seeded(0);
    for _ in rounds(5) {
        let victim = random.random_range(0..nodes.len());
        nodes[victim].kill();
        if random.random() {
            traffic.flows().await;
        }
        nodes[victim] = start(victim).await;
        traffic.flows().await;
    }
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn postgres_is_killed_and_frozen() {
    let mut cluster = Cluster::new().await;
    let (_relay, nodes, mut traffic) = nodes_on(&cluster).await;
    let admin = nodes[0].admin();
    for _ in rounds(1) {
        cluster.kill();
        assert_unavailable(&admin).await;
        cluster.start().await;
        traffic.flows().await;

        cluster.freeze();
        assert_unavailable(&admin).await;
        cluster.thaw();
        traffic.flows().await;
    }
    traffic.finish().await;
}

/// The old primary hangs, so that its connections stay open and silent.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_synchronous_standby_takes_over_at_the_same_address() {
    let primary = Cluster::new().await;
    let standby = primary.synchronous_standby().await;
    let (relay, nodes, mut traffic) = nodes_on(&primary).await;
    traffic.flows().await;
    primary.freeze();
    assert_unavailable(&nodes[1].admin()).await;
    standby.promote();
    relay.divert_to(&standby.socket());
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_disk_under_sqlite_fills_up() {
    let gms = Gms::start(Backend::Sqlite).await;
    let (admin, mut traffic) = (gms.admin(), Traffic::start(vec![gms.admin()]).await);
    for round in rounds(2) {
        limit_files(&gms, Some(if round % 2 == 0 { 4096 } else { 1 << 20 }));
        let mut attempt = 0;
        eventually("a write fails", async || {
            attempt += 1;
            let lists = resource_lists(&format!("<list name='{}'/>", "x".repeat(500_000)));
            let reply = admin.put(&format!("{LISTS}{round}-{attempt}"), lists).await;
            reply.status != 201 && reply.is(503).says("disk may be full").status == 503
        })
        .await;
        admin.get(&format!("{LISTS}{round}-{attempt}")).await.is(404);
        admin.get(&by_id("north")).await.is(200);
        limit_files(&gms, None);
        traffic.flows().await;
    }
    traffic.finish().await;
    let gms = gms.restart().await;
    let check = sqlx::query_scalar("PRAGMA integrity_check").fetch_all(&mut gms.sql().await).await;
    assert_eq!(check.ok(), Some(vec!["ok".to_owned()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlites_journal_shrinks_after_a_long_reader() {
    let gms = Gms::start(Backend::Sqlite).await;
    let (admin, mut reader) = (gms.admin(), gms.sql().await);
    let is_large = || std::fs::metadata(gms.path("gms.sqlite-wal")).unwrap().len() > 20 << 20;
    sqlx::raw_sql("BEGIN; SELECT count(*) FROM documents").execute(&mut reader).await.unwrap();
    let lists = resource_lists(&format!("<!--{}-->", "x".repeat(900_000)));
    for number in 0..13 {
        admin.put(&format!("{LISTS}{number}"), &lists).await.is(201);
    }
    assert!(is_large());
    sqlx::raw_sql("COMMIT").execute(&mut reader).await.unwrap();
    eventually("it has shrunk", async || {
        admin.put(LISTS, resource_lists("")).await;
        !is_large()
    })
    .await;
}
