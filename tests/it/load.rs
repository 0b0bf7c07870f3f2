//! What keeps a node, and its database, within bounds.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::changes::Stream;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, eventually};

on_both_stores!(
    past_capacity_requests_get_503,
    one_identity_is_slowed_down_and_no_other,
    old_changes_are_pruned_and_a_reader_who_missed_them_is_told,
    an_edit_is_validated_whole_after_the_rules_have_tightened,
);

async fn past_capacity_requests_get_503(backend: Backend) {
    let gms = Gms::with(backend, "[limits]\nrequests = 2\nbody = '1 MiB'\nuploads = '1 MiB'").await;
    let (owner, large) = (gms.owner(), resource_lists(&" ".repeat(600_000)));
    let stall = async |length: usize| {
        let headers = format!(
            "Content-Type: {LISTS_TYPE}\r\nContent-Length: {length}\r\nExpect: 100-continue\r\n\r\n"
        );
        let mut stream = gms.begin(&format!("PUT /xcap-root/{LISTS}"), &headers).await;
        let mut interim = [0; 25];
        stream.read_exact(&mut interim).await.unwrap();
        assert!(interim.starts_with(b"HTTP/1.1 100"));
        stream
    };
    let mut first = stall(large.len()).await;
    let refused = owner.put(LISTS, &large).await.is(503).says("limits.uploads");
    assert_eq!(refused.header("retry-after"), "1");
    owner.create("small", &[]).await;

    let _second = stall(10).await;
    owner.get(&path("small")).await.is(503).says("limits.requests");
    owner.get("/healthz").await.is(200);

    first.write_all(large.as_bytes()).await.unwrap();
    first.read_to_end(&mut Vec::new()).await.unwrap();
    owner.put(LISTS, &large).await.is(200);
}

async fn one_identity_is_slowed_down_and_no_other(backend: Backend) {
    let gms =
        Gms::with(backend, "sip.listen = '127.0.0.1:0'\nlimits.rate = 1\nlimits.burst = 3").await;
    let (greedy, mut radio) = (gms.owner(), Radio::new(&gms, OWNER).await);
    eventually("HTTP is refused", async || {
        let reply = greedy.get(CAPS).await;
        reply.status == 429 && !reply.says("limits.rate").header("retry-after").is_empty()
    })
    .await;
    eventually("SIP is refused", async || radio.ask(&[]).await.status() == Some(503)).await;
    for (client, requests) in
        [(gms.user(&uri("a")), 3), (gms.admin(), 20), (gms.mcptt_server(), 20)]
    {
        for _ in 0..requests {
            client.get(CAPS).await.is(200);
        }
    }
    eventually("it is served again", async || greedy.get(CAPS).await.status == 200).await;
}

async fn old_changes_are_pruned_and_a_reader_who_missed_them_is_told(backend: Backend) {
    let gms = Gms::with(backend, "store.retention = '1s'").await;
    let (owner, mut sql) = (gms.owner(), gms.sql().await);
    let late = owner.with("Last-Event-ID", Stream::open(&owner).await.last_id);
    owner.create("north", &["a"]).await;
    eventually("the log is empty", async || {
        sqlx::query("SELECT seq FROM changes").fetch_all(&mut sql).await.unwrap().is_empty()
    })
    .await;
    late.get("/api/v1/changes").await.is(400).says("too old");
    owner.get(&member_path("north", "a")).await.is(200);
}

async fn an_edit_is_validated_whole_after_the_rules_have_tightened(backend: Backend) {
    let gms = Gms::with(backend, "groups.max_priority = 9").await;
    let owner = gms.owner();
    owner.create("north", &["a", "b", "c", "d"]).await;
    let urgent = format!("<entry uri='{}'>{}</entry>", uri("b"), gi("user-priority", "9"));
    owner.put(&member_path("north", "b"), urgent).await.is(200);
    gms.write("gms.toml", "");
    let gms = gms.restart().await;
    gms.owner().add("north", "e").await.is(409).says("groups.max_priority");
}
