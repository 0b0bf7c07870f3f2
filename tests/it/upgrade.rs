//! Databases that earlier releases wrote. `tests/released/record` makes the dumps.

use sqlx::AssertSqlSafe;

use crate::support::fixtures::*;
use crate::support::{Backend, Site};

on_both_stores!(every_released_database_opens_whole);

async fn every_released_database_opens_whole(backend: Backend) {
    let dumps = match backend {
        Backend::Sqlite => [include_str!("../released/sqlite-4.sql")],
        Backend::Postgres => [include_str!("../released/postgres-4.sql")],
    };
    for dump in dumps {
        opens_whole(backend, dump).await;
    }
}

async fn opens_whole(backend: Backend, dump: &str) {
    let site = Site::new(backend, "store.retention = '100years'").await;
    site.write("gms.sqlite", "");
    sqlx::raw_sql(AssertSqlSafe(dump)).execute(&mut site.sql().await).await.unwrap();
    let mut sql = site.sql().await;
    let documents: Vec<(String, String, Vec<u8>)> =
        sqlx::query_as("SELECT path, etag, body FROM documents").fetch_all(&mut sql).await.unwrap();
    let changes: Vec<i64> =
        sqlx::query_scalar("SELECT seq FROM changes").fetch_all(&mut sql).await.unwrap();
    assert_eq!((documents.len(), changes.len()), (5, 12));

    let gms = site.start().await;
    let admin = gms.admin();
    for (path, etag, body) in documents {
        let served = admin.get(&path).await.is(200);
        assert_eq!((served.etag(), served.body.into_bytes()), (format!("\"{etag}\""), body));
    }
    for id in changes {
        admin.get(&format!("/api/v1/history/{id}/document")).await.is(200);
    }
    gms.user(&uri("recruit")).get(&by_id("incident")).await.is(200);
    assert_eq!(admin.cleanups().await.len(), 1);
    admin.regroup("joint", &["south"]).await.is(409).says("reserved");

    admin.regroup("second", &["north", "south"]).await.is(200);
    admin.delete(&by_id("incident")).await.is(200);
    assert_eq!(admin.marks("north").await, [uri("second")]);
}
