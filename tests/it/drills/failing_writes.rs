//! Writes that cannot succeed, however often they are tried.

use md5::{Digest, Md5};
use sqlx::raw_sql;

use super::{limit_files, wait_for_metric};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site};

on_both_stores!(a_write_that_always_collides_ends_with_the_cause_in_the_log);

async fn a_write_that_always_collides_ends_with_the_cause_in_the_log(backend: Backend) {
    let gms = Gms::with(backend, "store.timeout = '2s'").await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    let only_one = "CREATE UNIQUE INDEX one_for_each_owner ON documents (owner)";
    raw_sql(only_one).execute(&mut gms.sql().await).await.unwrap();
    let south = path("south");
    let (put, regroup) =
        tokio::join!(admin.put(&south, group("south", &[])), admin.regroup("incident", &["north"]));
    assert_eq!([put.status, regroup.status], [503; 2]);
    let log = gms.log();
    assert!(
        log.contains("collided with others") && log.to_lowercase().contains("unique constraint")
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn sequences_that_are_behind_are_named_and_the_manual_mends_them() {
    let gms = Gms::start(Backend::Postgres).await;
    let (admin, mut sql) = (gms.admin(), gms.sql().await);
    for name in ["north", "south", "east"] {
        admin.create(name, &[]).await;
    }
    raw_sql("ALTER TABLE documents ALTER id RESTART").execute(&mut sql).await.unwrap();
    admin.put(&path("west"), group("west", &[])).await.is(503);
    // With the start of the log pruned, the next numbers collide with nothing.
    let rewind = "UPDATE changes SET seq = DEFAULT; ALTER TABLE changes ALTER seq RESTART";
    raw_sql(rewind).execute(&mut sql).await.unwrap();
    assert!(gms.log().contains("the sequence of the table documents is behind"));
    let gms = gms.restart().await;
    let admin = admin.at(&gms);
    admin.add("north", "a").await.is(503);
    assert!(gms.log().contains("the sequence of the table changes is behind"));

    let manual = include_str!("../../../docs/operations.md");
    for statement in manual.lines().filter(|line| line.contains("SELECT setval")) {
        raw_sql(statement).execute(&mut sql).await.unwrap();
    }
    admin.create("west", &[]).await;
    admin.add("north", "a").await.is(201);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_digest_user_reads_on_a_full_disk_and_cannot_replay() {
    let site = Site::new(Backend::Sqlite, "[auth.digest]\nfile = 'passwords'").await;
    assert!(site.run(&["passwd", OWNER], "secret\n").status.success());
    let gms = site.start().await;
    let challenge = gms.anonymous().get(CAPS).await.is(401);
    let (_, rest) = challenge.header("www-authenticate").split_once("nonce=\"").unwrap();
    let (nonce, _) = rest.split_once('"').unwrap();
    let status_of_use = async |count: u32| {
        let hash = |text: String| hex::encode(Md5::digest(text));
        let (secret, request) =
            (hash(format!("{OWNER}:gms:secret")), hash(format!("GET:/xcap-root/{CAPS}")));
        let response = hash(format!("{secret}:{nonce}:{count:08x}:c:auth:{request}"));
        let credentials = format!(
            "Digest username=\"{OWNER}\", realm=\"gms\", uri=\"/xcap-root/{CAPS}\", nonce=\"{nonce}\", \
             nc={count:08x}, cnonce=\"c\", qop=auth, response=\"{response}\""
        );
        gms.anonymous().with("Authorization", credentials).get(CAPS).await.status
    };
    assert_eq!(status_of_use(1).await, 200);

    limit_files(&gms, Some(4096));
    gms.admin().put(&path("north"), group("north", &[])).await.is(503);
    for (count, status) in [(1, 401), (2, 200), (2, 401), (3, 200)] {
        assert_eq!(status_of_use(count).await, status, "use {count}");
    }
    limit_files(&gms, None);
    assert_eq!([status_of_use(3).await, status_of_use(4).await], [401, 200]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_metric_shows_that_the_disk_is_full() {
    let gms = Gms::start(Backend::Sqlite).await;
    limit_files(&gms, Some(4096));
    wait_for_metric(&gms, "gms_database_writable 0").await;
    wait_for_metric(&gms, "gms_database_up 1").await;
    limit_files(&gms, None);
    wait_for_metric(&gms, "gms_database_writable 1").await;
}
