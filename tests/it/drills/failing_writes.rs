//! Writes that cannot succeed, however often they are tried.

use sqlx::raw_sql;

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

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
    let rewind = "ALTER TABLE documents ALTER id RESTART; ALTER TABLE changes ALTER seq RESTART";
    raw_sql(rewind).execute(&mut sql).await.unwrap();
    admin.put(&path("west"), group("west", &[])).await.is(503);
    admin.add("north", "a").await.is(503);
    for table in ["documents", "changes"] {
        assert!(gms.log().contains(&format!("the sequence of the table {table} is behind")));
    }

    let manual = include_str!("../../../docs/operations.md");
    for statement in manual.lines().filter(|line| line.contains("SELECT setval")) {
        raw_sql(statement).execute(&mut sql).await.unwrap();
    }
    admin.create("west", &[]).await;
    admin.add("north", "a").await.is(201);
}
