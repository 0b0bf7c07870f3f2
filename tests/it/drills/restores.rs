//! The database goes back in time, or moves to another cluster.

use sqlx::{AssertSqlSafe, raw_sql};

use super::{site_behind_relay, site_on};
use crate::changes::Stream;
use crate::subscriptions::{SIP, step};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Cluster, Gms, Radio, eventually};

async fn resume(client: &Client, id: &str) -> u16 {
    client.with("Last-Event-ID", id).open("/api/v1/changes").await.status().as_u16()
}

/// Makes enough changes that the log's numbers pass those of the changes that were lost.
async fn assert_refused_for_good(admin: &Client, id: &str) {
    eventually("it answers", async || resume(admin, id).await != 503).await;
    for n in 0..12 {
        assert_eq!(resume(admin, id).await, 400);
        admin.add("north", &format!("after-{n}")).await.is(201);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_failover_that_loses_a_commit_is_noticed() {
    let mut primary = Cluster::new().await;
    let (relay, site) = site_behind_relay(&primary, SIP).await;
    let gms = site.start().await;
    let admin = gms.admin();
    let [north, south, west] = ["north", "south", "west"].map(path);
    let kept = admin.create("north", &[]).await;
    let unchanged = admin.create("south", &[]).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.subscribe(&[&north, &south, &west]).await;
    let mut standby = primary.standby().await;
    standby.stop();
    let mut stream = Stream::open(&admin).await;
    admin.add("north", "lost").await.is(201);
    radio.notified().await;
    let lost = admin.create("west", &[]).await;
    radio.notified().await;
    for _ in 0..2 {
        stream.next().await.unwrap();
    }

    primary.stop();
    standby.start().await;
    standby.promote();
    relay.lead_to(&standby.socket());
    let whole_state = [
        step(&north, None, Some(&kept)),
        step(&south, None, Some(&unchanged)),
        step(&west, Some(&lost), None),
    ];
    assert_eq!(radio.notified().await.documents(), whole_state);
    let changed = admin.add("south", "a").await;
    assert_eq!(
        radio.notified().await.documents(),
        [step(&south, Some(&unchanged), Some(&changed))]
    );
    assert_eq!(stream.next().await, None);
    assert_refused_for_good(&admin, &stream.last_id).await;
}

/// Without its record, no other node could tell the subscriber if this node were lost.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_subscription_ends_if_a_failover_has_lost_its_record() {
    let mut primary = Cluster::new().await;
    let (relay, site) = site_behind_relay(&primary, SIP).await;
    let gms = site.start().await;
    let mut standby = primary.standby().await;
    standby.stop();
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.subscribe(&[&path("north")]).await;

    primary.stop();
    standby.start().await;
    standby.promote();
    relay.lead_to(&standby.socket());
    assert!(radio.notified().await.state().starts_with("terminated;reason=deactivated"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn an_event_id_outlasts_a_restart_but_not_a_restore_in_the_same_cluster() {
    let mut cluster = Cluster::new().await;
    let gms = site_on(&cluster.url(), "").await.start().await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    cluster.run("pg_dump", &["-h", cluster.host(), "--clean", "-f", "dump", "postgres"]);
    admin.add("north", "lost").await.is(201);
    let id = Stream::open(&admin).await.last_id;

    cluster.stop();
    cluster.start().await;
    eventually("it answers", async || resume(&admin, &id).await != 503).await;
    assert_eq!(resume(&admin, &id).await, 200);

    drop(gms);
    cluster.run("psql", &["-h", cluster.host(), "-X1f", "dump", "postgres"]);
    let gms = site_on(&cluster.url(), "").await.start().await;
    assert_refused_for_good(&gms.admin(), &id).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_dump_in_a_new_cluster_needs_no_manual_step() {
    let (old, new) = (Cluster::new().await, Cluster::new().await);
    let use_up_ids =
        "DO $$ BEGIN FOR n IN 1..500 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$";
    old.sql(use_up_ids);
    let gms = site_on(&old.url(), "").await.start().await;
    gms.admin().create("north", &[]).await;
    old.sql("UPDATE pruned SET through = (SELECT txid::text::bigint - 1 FROM changes)");
    let dump = new.write("dump", &old.run("pg_dump", &["-h", old.host(), "postgres"]));
    new.run("psql", &["-h", new.host(), "-X1f", &dump, "postgres"]);

    let gms = site_on(&new.url(), "").await.start().await;
    let admin = gms.admin();
    let id = Stream::open(&admin).await.last_id;
    new.sql(use_up_ids);
    new.sql(use_up_ids);
    admin.create("south", &[]).await;
    let mut stream = Stream::open(&admin.with("Last-Event-ID", id)).await;
    assert_eq!(stream.next().await.unwrap()["group"], uri("south"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_of_sqlite_refuses_just_the_event_ids_that_it_has_lost() {
    let mut gms = Gms::start(Backend::Sqlite).await;
    gms.admin().create("north", &[]).await;
    let kept = Stream::open(&gms.admin()).await.last_id;
    gms.succeed(&["backup", "backup"]);
    gms.admin().add("north", "lost").await.is(201);
    let lost = Stream::open(&gms.admin()).await.last_id;

    gms.kill();
    for file in ["gms.sqlite-wal", "gms.sqlite-shm"] {
        std::fs::remove_file(gms.path(file)).unwrap();
    }
    std::fs::rename(gms.path("backup"), gms.path("gms.sqlite")).unwrap();
    let gms = gms.restart().await;
    assert_refused_for_good(&gms.admin(), &lost).await;
    assert_eq!(resume(&gms.admin(), &kept).await, 200);
}

on_both_stores!(an_event_id_outlasts_the_pruning_of_what_came_before_it);

async fn an_event_id_outlasts_the_pruning_of_what_came_before_it(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    // Another test's transaction may be older than the change, and so hold the snapshot back.
    let (mut sql, mut id) = (gms.sql().await, String::new());
    let number = if backend == Backend::Sqlite { "seq" } else { "txid::text::bigint" };
    let last = AssertSqlSafe(format!("SELECT {number} FROM changes"));
    let last: i64 = sqlx::query_scalar(last).fetch_one(&mut sql).await.unwrap();
    eventually("a snapshot is past the change", async || {
        id = Stream::open(&admin).await.last_id;
        backend == Backend::Sqlite || id.split(':').next().unwrap().parse::<i64>().unwrap() > last
    })
    .await;
    let prune = format!("UPDATE pruned SET through = {last}; DELETE FROM changes");
    raw_sql(AssertSqlSafe(prune)).execute(&mut sql).await.unwrap();
    admin.create("south", &[]).await;
    let mut stream = Stream::open(&admin.with("Last-Event-ID", id)).await;
    assert_eq!(stream.next().await.unwrap()["group"], uri("south"));
}
