//! A primary and its standby.

use futures_util::future::join_all;

use super::{assert_unavailable, site_behind_relay, site_on, wait_for_metric};
use crate::support::fixtures::*;
use crate::support::{Cluster, eventually};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_standby_is_never_read() {
    let primary = Cluster::new().await;
    let (relay, site) = site_behind_relay(&primary, "").await;
    let gms = site.start().await;
    let admin = gms.admin();
    admin.create("north", &["a"]).await;
    let standby = primary.standby().await;

    relay.lead_to(&standby.socket());
    eventually("it says why", async || {
        assert_unavailable(&admin).await;
        gms.log().contains("it is a standby")
    })
    .await;
    assert_unavailable(&admin).await;
    standby.promote();
    eventually("it is ready", async || admin.get("/readyz").await.status == 200).await;
    // A failure to read the revoked tokens is remembered for a moment.
    eventually("it reads", async || admin.get(&path("north")).await.status == 200).await;
    admin.add("north", "b").await.is(201);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_primary_is_found_among_several_hosts() {
    let primary = Cluster::new().await;
    let standby = primary.synchronous_standby().await;
    let url =
        format!("postgres:///postgres?user=gms&host=/absent,{},{}", standby.host(), primary.host());
    let gms = site_on(&url, "store.timeout = '3s'").await.start().await;
    let admin = gms.admin();
    let created = admin.create("north", &[]).await;

    primary.freeze();
    standby.promote();
    eventually("it is ready", async || admin.get("/readyz").await.status == 200).await;
    eventually("it reads", async || admin.get(&path("north")).await.status == 200).await;
    assert_eq!(admin.get(&path("north")).await.etag(), created.etag());
    eventually("it writes", async || admin.add("north", "a").await.status != 503).await;
    admin.get(&member_path("north", "a")).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn reads_go_on_while_the_synchronous_standby_is_away() {
    let primary = Cluster::new().await;
    let mut standby = primary.synchronous_standby().await;
    let settings = "store.connections = 4\nstore.timeout = '2s'";
    // As with credentials that are rotated, the role that signs in is not the one that works.
    primary.sql(
        "CREATE ROLE app; GRANT ALL ON SCHEMA public TO app; CREATE ROLE node LOGIN IN ROLE app",
    );
    primary.sql("ALTER ROLE node SET role app");
    let gms = site_on(&primary.url().replace("gms@", "node@"), settings).await.start().await;
    let admin = gms.admin();
    let created = admin.create("north", &[]).await;

    standby.kill();
    let mut round = 0;
    eventually("writes are refused without a wait", async || {
        round += 1;
        let names = Vec::from_iter((0..8).map(|n| format!("g{round}-{n}")));
        let create = async |name: &String| admin.put(&path(name), group(name, &[])).await.is(503);
        let (_, edit) = tokio::join!(join_all(names.iter().map(create)), admin.add("north", "a"));
        assert_eq!(admin.get(&path("north")).await.is(200).etag(), created.etag());
        edit.is(503).body.contains("standby is away")
    })
    .await;
    let sessions =
        "SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'";
    let is_within_limit = async || primary.sql(sessions).trim().parse::<u32>().unwrap() <= 4;
    eventually("there are no more sessions than the setting", is_within_limit).await;
    admin.get("/readyz").await.is(200);
    wait_for_metric(&gms, "gms_database_writable 0").await;

    standby.start().await;
    wait_for_metric(&gms, "gms_database_writable 1").await;
    eventually("it writes", async || admin.add("north", "b").await.status != 503).await;
    admin.get(&member_path("north", "b")).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_node_that_only_waits_for_another_nodes_lock_finds_out_that_the_standby_is_away() {
    let primary = Cluster::new().await;
    let mut standby = primary.synchronous_standby().await;
    let site = site_on(&primary.url(), "store.timeout = '2s'").await;
    let (first, second) = (site.start().await, site.start().await);
    let admin = first.admin();
    admin.create("north", &[]).await;
    standby.stop();
    admin.add("north", "a").await.is(503);
    eventually("writes are refused without a wait", async || {
        admin.at(&second).add("north", "b").await.is(503).body.contains("standby is away")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn without_the_standby_a_node_starts_and_reads_but_confirms_nothing_as_done_already() {
    let primary = Cluster::new().await;
    let mut standby = primary.synchronous_standby().await;
    let site = site_on(&primary.url(), "store.timeout = '2s'\nsip.listen = '127.0.0.1:0'").await;
    let gms = site.start().await;
    let (admin, block) = (gms.admin(), format!("blocks/{}", uri("lost")));
    admin.create("north", &[]).await;
    admin.api("PUT", &block, serde_json::Value::Null).await.is(201);

    standby.stop();
    admin.api("PUT", &block, serde_json::Value::Null).await.is(503);
    let second = site.start().await;
    admin.at(&second).get(&path("north")).await.is(200);
}
