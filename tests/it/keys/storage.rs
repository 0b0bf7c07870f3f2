//! Keys at rest: the file that they are encrypted under, copies of the database, and restores.

use sqlx::Row;

use super::*;

on_both_stores!(
    the_database_reveals_no_key,
    a_lost_file_is_reported_and_replaced_only_on_request,
    all_keys_are_replaced_once_the_database_has_lost_a_commit,
);

async fn the_database_reveals_no_key(backend: Backend) {
    let gms = start(backend).await;
    gms.owner().create("north", &["a"]).await;
    let Opened { key, rand, .. } = Holder::new(&gms, "a", "north").await.gmk().open(&gms, "a");
    let file = std::fs::read_to_string(gms.path("gms-data/storage.key")).unwrap();

    let everything = "SELECT sealed FROM group_keys UNION ALL SELECT value FROM secrets \
                      UNION ALL SELECT body FROM documents UNION ALL SELECT inserted FROM changes";
    let rows = sqlx::query(everything).fetch_all(&mut gms.sql().await).await.unwrap();
    assert_eq!(rows.len(), 4);
    for bytes in rows.iter().map(|row| row.get::<Vec<u8>, _>(0)) {
        let stored = hex::encode(&bytes) + &text(&bytes);
        assert!([&key, &rand, file.trim()].iter().all(|secret| !stored.contains(secret)));
    }
}

async fn a_lost_file_is_reported_and_replaced_only_on_request(backend: Backend) {
    let gms = start(backend).await;
    gms.owner().create("north", &["a"]).await;
    let old = Holder::new(&gms, "a", "north").await.gmk();
    let file = gms.path("gms-data/storage.key");
    let saved = std::fs::read(&file).unwrap();
    std::fs::remove_file(&file).unwrap();

    let gms = gms.restart().await;
    assert!(gms.log().contains("storage.key is missing") && !file.exists());
    gms.anonymous().get("/metrics").await.says("gms_storage_key_usable 0");
    gms.owner().get(&path("north")).await.is(200);
    post(&gms.admin(), "rekey").await.is(409).says("--new-storage-key");
    let mut radio = Radio::new(&gms, &uri("a")).await;
    let answer = radio.ask(&[&keys_of("north")]).await.is(200);
    assert!(answer.header("Warning").contains("cannot decrypt its stored keys"), "{answer:?}");
    let mut a = Holder { keys: keys_in(&radio.notified().await), radio };
    assert!(a.keys.is_none());

    gms.write("gms-data/storage.key", saved);
    assert_eq!(a.next().await.gmk().id, old.id);

    gms.write("gms-data/storage.key", "ab".repeat(32));
    let other = gms.site.start().await;
    assert!(other.log().contains("is not the file that they were encrypted under"));
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    let login = ["--server", &other.origin, "--token", &token];
    gms.succeed(&[&["rekey", "--all", "--new-storage-key"][..], &login].concat());
    let new = a.new_key("GMK", Some(&old)).await;
    assert_eq!(Holder::new(&other, "a", "north").await.gmk().id, new.id);
}

async fn all_keys_are_replaced_once_the_database_has_lost_a_commit(backend: Backend) {
    let mut gms = start(backend).await;
    gms.owner().create("north", &["a"]).await;
    gms.owner().add("north", "late").await.is(201);
    let old = Holder::new(&gms, "late", "north").await.gmk();
    gms.kill();
    let newest = "DELETE FROM changes WHERE seq = (SELECT max(seq) FROM changes)";
    sqlx::raw_sql(newest).execute(&mut gms.sql().await).await.unwrap();

    let gms = gms.restart().await;
    let new = Holder::new(&gms, "a", "north").await.gmk();
    assert!(new.id != old.id && gms.log().contains("every group gets new keys"));
    let gms = gms.restart().await;
    assert_eq!(Holder::new(&gms, "a", "north").await.gmk().id, new.id);

    // In PostgreSQL, the last change to commit need not have the highest number.
    gms.owner().add("north", "b").await.is(201);
    gms.owner().add("north", "c").await.is(201);
    Holder::new(&gms, "b", "north").await.gmk();
    let second_newest = "DELETE FROM changes WHERE seq = (SELECT max(seq) - 1 FROM changes)";
    sqlx::raw_sql(second_newest).execute(&mut gms.sql().await).await.unwrap();
    assert_ne!(Holder::new(&gms, "a", "north").await.gmk().id, new.id);
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_whom_a_restored_backup_lacks_does_not_hold_the_current_key() {
    let mut gms = start(Backend::Sqlite).await;
    gms.owner().create("north", &["a"]).await;
    let old = Holder::new(&gms, "a", "north").await.gmk();
    gms.succeed(&["backup", "backup"]);
    gms.owner().add("north", "late").await.is(201);
    assert_eq!(Holder::new(&gms, "late", "north").await.gmk().id, old.id);

    gms.terminate();
    gms.exit_status().await;
    std::fs::rename(gms.path("backup"), gms.path("gms.sqlite")).unwrap();
    let gms = gms.restart().await;
    assert_ne!(Holder::new(&gms, "a", "north").await.gmk().id, old.id);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_copy_into_postgres_keeps_the_keys() {
    let mut gms = start(Backend::Sqlite).await;
    gms.owner().create("north", &["a", "b"]).await;
    gms.owner().delete(&member_path("north", "b")).await.is(200);
    let key = Holder::new(&gms, "a", "north").await.gmk();
    gms.kill();

    let mut site = gms.site.clone();
    site.database = Backend::Postgres.create(&gms.path("")).await;
    gms.succeed(&["copy", "--to", &site.database]);
    assert_eq!(Holder::new(&site.start().await, "a", "north").await.gmk().id, key.id);
}
