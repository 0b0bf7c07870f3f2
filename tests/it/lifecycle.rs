//! Starting, stopping, crashing, and what is in the database afterwards.

use std::cell::RefCell;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site, eventually};

on_both_stores!(
    every_acknowledged_write_survives_sigkill,
    sigterm_finishes_the_requests_in_flight,
    nodes_may_start_together_on_an_empty_database,
    a_database_from_a_newer_release_is_refused,
    the_change_log_replays_to_every_version_and_keeps_edits_small,
    the_database_itself_refuses_a_second_group_with_one_id,
    documents_are_served_with_no_room_in_the_cache,
);

async fn every_acknowledged_write_survives_sigkill(backend: Backend) {
    let mut gms = Gms::start(backend).await;
    let owner = gms.owner();
    for name in ["g0", "g1"] {
        owner.create(name, &[]).await;
    }
    let acknowledged = RefCell::new(Vec::new());
    for round in 1..=3 {
        let owner = owner.at(&gms);
        let write = async |writer: usize| {
            for serial in 0..10_000 {
                let (group, member) =
                    (format!("g{}", writer % 2), format!("m{round}-{writer}-{serial}"));
                let Ok(reply) = owner.try_put(&member_path(&group, &member), entry(&member)).await
                else {
                    return;
                };
                reply.is(201);
                acknowledged.borrow_mut().push((group, member));
            }
        };
        let kill = async {
            eventually("writes flow", async || acknowledged.borrow().len() >= round * 30).await;
            gms.kill();
        };
        tokio::join!(join_all((0..8).map(write)), kill);
        gms = gms.restart().await;
    }
    for (group, member) in acknowledged.take() {
        owner.at(&gms).get(&member_path(&group, &member)).await.is(200);
    }
}

async fn sigterm_finishes_the_requests_in_flight(backend: Backend) {
    let mut gms = Gms::start(backend).await;
    let body = group("north", &["a"]);
    let headers = format!(
        "Content-Type: {GROUP_TYPE}\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
        body.len()
    );
    let mut stream = gms.begin(&format!("PUT /xcap-root/{}", path("north")), &headers).await;
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();
    let _idle = TcpStream::connect(gms.address()).await.unwrap();

    gms.terminate();
    eventually("the port closes", async || TcpStream::connect(gms.address()).await.is_err()).await;
    stream.write_all(body.as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    assert!(response.starts_with("HTTP/1.1 201"), "{response}");
    assert!(gms.exit_status().await.success());
    assert!(!gms.log().contains("gave up"));

    let gms = gms.restart().await;
    assert_eq!(gms.owner().get(&by_id("north")).await.body, body);
}

async fn nodes_may_start_together_on_an_empty_database(backend: Backend) {
    let site = Site::new(backend, "").await;
    let nodes = join_all((0..6).map(|_| site.start())).await;
    let owner = nodes[0].owner();
    owner.create("north", &[]).await;
    for node in &nodes {
        node.anonymous().get("/readyz").await.is(200);
        owner.at(node).get(&by_id("north")).await.is(200);
    }
}

async fn a_database_from_a_newer_release_is_refused(backend: Backend) {
    let site = Gms::start(backend).await.site.clone();
    let future =
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                  SELECT 9999, 'future', success, checksum, 0 FROM _sqlx_migrations LIMIT 1";
    sqlx::query(future).execute(&mut site.sql().await).await.unwrap();
    let complaint = site.fail(&["--listen", "127.0.0.1:0"]);
    assert!(complaint.contains("newer release") && complaint.contains("9999"), "{complaint}");
}

async fn the_change_log_replays_to_every_version_and_keeps_edits_small(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, mut sql) = (gms.owner(), gms.sql().await);
    let mut versions = Vec::new();
    let mut note = async || versions.push(owner.get(&path("north")).await);
    owner.create("north", &["a", "b"]).await;
    note().await;
    owner.add("north", "c").await.is(201);
    note().await;
    owner.put(&path("north"), group("north", &["c", "sip:d@POLICE.example"])).await.is(200);
    note().await;
    let members = || sqlx::query_scalar::<_, String>("SELECT member FROM members ORDER BY member");
    assert_eq!(members().fetch_all(&mut sql).await.unwrap(), [uri("c"), uri("d")]);
    owner.delete(&path("north")).await.is(200);
    assert!(members().fetch_all(&mut sql).await.unwrap().is_empty());

    type Record = (String, Option<String>, i64, Vec<u8>, Vec<u8>);
    let log: Vec<Record> = sqlx::query_as(
        "SELECT actor, new_etag, splice_offset, removed, inserted FROM changes ORDER BY seq",
    )
    .fetch_all(&mut sql)
    .await
    .unwrap();
    assert_eq!((log.len(), log[1].3.len(), log[1].4.len()), (4, 0, entry("c").len()));
    let mut text = Vec::new();
    for (index, (actor, etag, offset, removed, inserted)) in log.into_iter().enumerate() {
        let range = offset as usize..offset as usize + removed.len();
        assert_eq!(text.splice(range, inserted).collect::<Vec<u8>>(), removed);
        let version = versions.get(index);
        assert_eq!(text, version.map_or("", |version| &version.body).as_bytes());
        assert_eq!(etag.map(|etag| format!("\"{etag}\"")), version.map(|version| version.etag()));
        assert_eq!(actor, OWNER);
    }
}

async fn the_database_itself_refuses_a_second_group_with_one_id(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.owner().create("north", &[]).await;
    let copy = "INSERT INTO documents (path, group_id, etag, size, modified_at, body)
                SELECT 'elsewhere', group_id, etag, size, modified_at, body FROM documents";
    let error = sqlx::query(copy).execute(&mut gms.sql().await).await.unwrap_err();
    assert!(error.as_database_error().unwrap().is_unique_violation());
}

async fn documents_are_served_with_no_room_in_the_cache(backend: Backend) {
    let gms = Gms::with(backend, "store.cache = 0").await;
    let owner = gms.owner();
    owner.create("north", &[]).await;
    owner.add("north", "a").await.is(201);
    join_all((0..8).map(async |_| owner.get(&by_id("north")).await.is(200).says(&entry("a"))))
        .await;
}
