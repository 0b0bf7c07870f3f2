//! Databases that earlier releases wrote. `tests/released/record` makes the dumps.

use std::collections::HashMap;

use sqlx::{AssertSqlSafe, raw_sql};

use crate::support::fixtures::*;
use crate::support::{Backend, Cluster, Gms, Site};

const SQLITE_4: &str = include_str!("../released/sqlite-4.sql");
const POSTGRES_4: &str = include_str!("../released/postgres-4.sql");

on_both_stores!(every_released_database_opens_whole, what_was_once_accepted_still_opens);

async fn every_released_database_opens_whole(backend: Backend) {
    let dumps = match backend {
        Backend::Sqlite => vec![SQLITE_4],
        Backend::Postgres => vec![POSTGRES_4, include_str!("../released/postgres-5.sql")],
    };
    for dump in dumps {
        opens_whole(backend, dump).await;
    }
}

async fn what_was_once_accepted_still_opens(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.owner().create("north", &[]).await;
    let lax = group("north", &[]).replace("<list-service ", "\u{A0}<list-service ");
    let lax =
        format!("<?xml version='1.0' encoding='UTF-8>'?>{}", &lax[lax.find("<group").unwrap()..]);
    gms.owner().put(&path("north"), &lax).await.conflict("not-utf-8");
    let store =
        sqlx::query("UPDATE documents SET body = $1, etag = 'earlier'").bind(lax.as_bytes());
    store.execute(&mut gms.sql().await).await.unwrap();

    assert_eq!(gms.owner().get(&path("north")).await.is(200).body, lax);
    gms.admin().regroup("incident", &["north"]).await.is(200);
    gms.admin().delete(&path("incident")).await.is(200);
    gms.owner().put(&path("north"), group("north", &[])).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn an_upgrade_does_not_wait_for_a_long_reader() {
    let site = restored(Backend::Postgres, POSTGRES_4).await;
    let mut backup = site.sql().await;
    raw_sql("BEGIN; LOCK changes IN ACCESS SHARE MODE").execute(&mut backup).await.unwrap();
    site.start().await.admin().regroup("second", &["north"]).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_or_a_revocation_does_not_migrate_an_older_store() {
    let site = restored(Backend::Sqlite, SQLITE_4).await;
    let before = std::fs::read(site.path("gms.sqlite")).unwrap();
    site.succeed(&["backup", "backup"]);
    assert!(std::fs::read(site.path("gms.sqlite")).unwrap() == before);
    site.succeed(&["revoke", OWNER]);
    for database in [site.database.as_str(), "sqlite:backup"] {
        assert_eq!(
            site.succeed(&["migrate", "--database", database]),
            "the database has been migrated"
        );
    }
    assert_eq!(site.succeed(&["migrate"]), "the database was up to date already");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_copy_does_not_migrate_an_older_store() {
    let (old, new) =
        (restored(Backend::Sqlite, SQLITE_4).await, Site::new(Backend::Postgres, "").await);
    let before = std::fs::read(old.path("gms.sqlite")).unwrap();
    old.succeed(&["copy", "--to", &new.database]);
    assert!(std::fs::read(old.path("gms.sqlite")).unwrap() == before);
    new.start().await.admin().get(&by_id("incident")).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn one_role_migrates_and_another_serves() {
    let (cluster, mut site) = (Cluster::new().await, Site::new(Backend::Sqlite, "").await);
    cluster.sql("CREATE ROLE gms_node LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let manual = include_str!("../../docs/operations.md");
    cluster.sql(manual.lines().find(|line| line.contains("ALTER DEFAULT PRIVILEGES")).unwrap());
    site.database = cluster.url().replace("//gms@", "//gms_node@");
    assert!(site.fail(&["--listen", "127.0.0.1:0"]).contains("run `gms migrate`"));

    site.succeed(&["migrate", "--database", &cluster.url()]);
    let gms = site.start().await;
    let admin = gms.admin();
    admin.create("north", &["a"]).await;
    admin.regroup("incident", &["north"]).await.is(200);
    admin.delete(&path("incident")).await.is(200);
}

async fn restored(backend: Backend, dump: &str) -> Site {
    let site = Site::new(backend, "store.retention = '100years'").await;
    site.write("gms.sqlite", "");
    raw_sql(AssertSqlSafe(dump)).execute(&mut site.sql().await).await.unwrap();
    site
}

async fn opens_whole(backend: Backend, dump: &str) {
    let site = restored(backend, dump).await;
    let mut sql = site.sql().await;
    let documents: Vec<(String, String, Vec<u8>)> =
        sqlx::query_as("SELECT path, etag, body FROM documents").fetch_all(&mut sql).await.unwrap();
    let log = "SELECT seq, path, splice_offset, removed, inserted FROM changes ORDER BY seq";
    type Change = (i64, String, i64, Vec<u8>, Vec<u8>);
    let changes: Vec<Change> = sqlx::query_as(log).fetch_all(&mut sql).await.unwrap();
    assert!(!documents.is_empty() && changes.len() > documents.len());

    let gms = site.start().await;
    let admin = gms.admin();
    for (path, etag, body) in documents {
        let served = admin.get(&path).await.is(200);
        assert_eq!((served.etag(), served.body.into_bytes()), (format!("\"{etag}\""), body));
    }
    let mut texts = HashMap::<String, Vec<u8>>::new();
    for (id, path, offset, removed, inserted) in changes {
        let text = texts.entry(path).or_default();
        text.splice(offset as usize..offset as usize + removed.len(), inserted);
        let version = admin.get(&format!("/api/v1/history/{id}/document")).await.is(200);
        assert_eq!(version.body.as_bytes(), if text.is_empty() { &removed } else { &*text });
    }
    gms.user(&uri("recruit")).get(&by_id("incident")).await.is(200);
    assert_eq!(admin.cleanups().await.len(), 1);
    admin.regroup("joint", &["south"]).await.is(409).says("reserved");

    admin.regroup("second", &["north", "south"]).await.is(200);
    admin.delete(&by_id("incident")).await.is(200);
    assert_eq!(admin.marks("north").await, [uri("second")]);
}
