//! Defaults that the cluster or the role sets.

use futures_util::future::join_all;

use super::{refusal_to_start, site_on};
use crate::support::fixtures::*;
use crate::support::{Backend, Cluster, Gms, eventually};

/// Records the `synchronous_commit` under which each change is committed.
const RECORD_SETTING: &str = "
    CREATE TABLE seen (setting TEXT);
    CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO seen VALUES (current_setting('synchronous_commit'));
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER record AFTER INSERT ON changes INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION record()";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn commits_follow_each_reload_of_synchronous_commit_but_never_to_off() {
    let cluster = Cluster::new().await;
    cluster.set("synchronous_commit", "local").await;
    let gms = site_on(&cluster.url(), "").await.start().await;
    let admin = gms.admin();
    cluster.sql(RECORD_SETTING);
    for (setting, used) in
        [("local", "local"), ("on", "on"), ("off", "on"), ("remote_apply", "remote_apply")]
    {
        cluster.set("synchronous_commit", setting).await;
        cluster.sql("TRUNCATE seen");
        // A creation is a transaction of several statements, and an edit is a single one.
        admin.create(setting, &[]).await;
        admin.add(setting, "a").await.is(201);
        assert_eq!(cluster.sql("TABLE seen"), format!("{used}\n{used}\n"));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn sessions_are_replaced_when_they_are_old() {
    let cluster = Cluster::new().await;
    let settings = "store.connections = 1\nstore.connection_lifetime = '200ms'";
    let gms = site_on(&cluster.url(), settings).await.start().await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    let now = cluster.sql("SELECT now()");
    let older = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND backend_start < '{now}'"
    );
    eventually("no old session is left", async || {
        admin.get(&path("north")).await.is(200);
        cluster.sql(&older).trim() == "0"
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_node_names_the_setting_that_it_cannot_work_with() {
    let cluster = Cluster::new().await;
    let site = site_on(&cluster.url(), "").await;
    for (name, bad, good) in [
        ("fsync", "off", "on"),
        ("session_replication_role", "replica", "origin"),
        ("default_transaction_read_only", "on", "off"),
    ] {
        cluster.set(name, bad).await;
        let refusal = refusal_to_start(&site);
        assert!(refusal.contains(name), "{refusal}");
        cluster.set(name, good).await;
    }
    cluster.sql("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0");
    let latin = site_on(&cluster.url().replace("/postgres?", "/latin?"), "").await;
    assert!(refusal_to_start(&latin).contains("server_encoding"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn writes_stop_while_a_reload_makes_the_database_unfit() {
    let cluster = Cluster::new().await;
    let gms = site_on(&cluster.url(), "").await.start().await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    let write = async || admin.add("north", &format!("m{}", rand::random::<u64>())).await.status;
    for (name, bad, good) in
        [("fsync", "off", "on"), ("session_replication_role", "replica", "origin")]
    {
        cluster.set(name, bad).await;
        eventually("writes are refused", async || write().await == 503).await;
        assert!(gms.log().contains(&format!("{name} is {bad}")));
        admin.get(&path("north")).await.is(200);
        cluster.set(name, good).await;
        eventually("writes succeed", async || write().await == 201).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_missing_right_on_any_table_is_named_at_start() {
    let cluster = Cluster::new().await;
    site_on(&cluster.url(), "").await.succeed(&["migrate"]);
    cluster.sql("CREATE ROLE node LOGIN");
    let site = site_on(&cluster.url().replace("gms@", "node@"), "").await;
    let tables =
        "SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename !~ '^_'";
    for table in cluster.sql(tables).split_whitespace() {
        let only_one = format!("REVOKE DELETE ON {table} FROM node");
        cluster.sql(&format!("GRANT ALL ON ALL TABLES IN SCHEMA public TO node; {only_one}"));
        assert!(refusal_to_start(&site).contains(&format!("lacks the right DELETE on {table}")));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn row_security_does_not_make_a_group_look_deleted() {
    let cluster = Cluster::new().await;
    site_on(&cluster.url(), "").await.succeed(&["migrate"]);
    cluster.sql(
        "CREATE ROLE node LOGIN;
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO node",
    );
    let gms = site_on(&cluster.url().replace("gms@", "node@"), "").await.start().await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    cluster.sql("ALTER TABLE documents ENABLE ROW LEVEL SECURITY");
    admin.get(&path("north")).await.is(503);
    assert!(gms.log().contains("row-level security"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn quotas_hold_whatever_the_roles_defaults() {
    let cluster = Cluster::new().await;
    cluster.sql(
        "ALTER ROLE gms SET default_transaction_isolation = 'repeatable read';
         ALTER ROLE gms SET standard_conforming_strings = off;
         ALTER ROLE gms SET lock_timeout = 1;
         ALTER ROLE gms SET idle_in_transaction_session_timeout = 1",
    );
    let gms = site_on(&cluster.url(), "limits.documents_per_user = 2").await.start().await;
    let owner = gms.owner();
    let names = Vec::from_iter((0..12).map(|n| format!("g{n}")));
    let create = async |name: &String| owner.put(&path(name), group(name, &[])).await.status;
    let mut statuses = join_all(names.iter().map(create)).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [&[201; 2][..], &[409; 10]].concat());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn no_name_fails_the_query_that_readers_share() {
    let gms = Gms::start(Backend::Postgres).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    let names = ["north", "%00", "%C5%81%C3%B3d%C5%BA", "%FF", "%ED%A0%80", "%F0%9F%9A%92"];
    let paths = Vec::from_iter(names.iter().flat_map(|name| [path(name), by_id(name)]));
    let replies = join_all(paths.iter().map(|path| admin.get(path))).await;
    assert_eq!([replies[0].status, replies[1].status], [200; 2]);
    assert!(replies[2..].iter().all(|reply| matches!(reply.status, 400 | 404)), "{replies:?}");
}
