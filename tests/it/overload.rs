//! Who is served and who is refused when a node has too much to do. `benches/run fleet` times it.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::identity_server::{Key, key_set, with_issuer};
use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::radio::subscribe_body;
use crate::support::{Authority, Backend, Client, Gms, Radio, eventually};

on_both_stores!(
    new_radios_are_refused_first_and_a_regroup_last,
    new_subscriptions_are_refused_past_a_limit_and_the_rest_keep_to_their_own,
);

/// Takes up one of `limits.requests` for as long as the result is kept.
async fn stalled_request(gms: &Gms) -> TcpStream {
    let headers =
        format!("Content-Type: {LISTS_TYPE}\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n");
    let mut stream = gms.begin(&format!("PUT /xcap-root/{LISTS}"), &headers).await;
    let mut interim = [0; 25];
    stream.read_exact(&mut interim).await.unwrap();
    assert!(interim.starts_with(b"HTTP/1.1 100"));
    stream
}

async fn new_radios_are_refused_first_and_a_regroup_last(backend: Backend) {
    let config = "http.priority_addresses = ['127.0.0.2']\n\
        limits = { requests = 8, header_timeout = '10m', body_timeout = '10m' }";
    let gms = Gms::with(backend, config).await;
    let (admin, starting, newcomer) = (gms.admin(), gms.user(&uri("a")), gms.user(&uri("b")));
    for name in ["north", "south"] {
        admin.create(name, &["a", "b"]).await;
    }
    starting.get(CAPS).await.is(200);

    let mut stalled = join_all((0..6).map(|_| stalled_request(&gms))).await;
    let refused = newcomer.get(&by_id("north")).await.is(503).says("limits.requests");
    assert_eq!(refused.header("retry-after"), "1");
    starting.get(&by_id("north")).await.is(200);
    let read_by_post = async |client: &Client| {
        client.post(&by_id("north"), gmop("get-excluding-memberlist", "")).await
    };
    read_by_post(&newcomer).await.is(503).says("limits.requests");
    read_by_post(&starting).await.is(200);

    stalled.push(stalled_request(&gms).await);
    starting.get(&by_id("north")).await.is(503);
    read_by_post(&gms.user(&uri("a"))).await.is(503);
    read_by_post(&admin).await.is(200);
    gms.bearer("forged").get(&by_id("north")).await.is(503);
    let listed =
        reqwest::Client::builder().tls_certs_only([]).local_address(IpAddr::from([127, 0, 0, 2]));
    for client in [gms.admin(), gms.mcptt_server(), newcomer.clone().over(listed)] {
        client.get(&by_id("north")).await.is(200);
    }
    admin.regroup("both", &["north", "south"]).await.is(200);

    eventually("the returns are spread out", async || {
        let replies = join_all((0..20).map(|_| newcomer.get(CAPS))).await;
        replies.into_iter().any(|reply| reply.is(503).header("retry-after") != "1")
    })
    .await;
    drop(stalled);
    eventually("it is served", async || newcomer.get(&by_id("north")).await.status == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_burst_that_meets_a_slow_database_is_not_refused() {
    const READS: usize = 700;
    // A read that has had to wait must still count only once against its sender's rate.
    let config = format!("store.timeout = '10m'\nlimits.rate = 1\nlimits.burst = {READS}");
    let gms = Gms::with(Backend::Postgres, &config).await;
    gms.admin().create("north", &["a"]).await;
    let (radio, mut sql) = (gms.user(&uri("a")), gms.sql().await);
    sqlx::raw_sql("BEGIN; LOCK TABLE documents").execute(&mut sql).await.unwrap();
    let north = by_id("north");
    let (replies, ()) = tokio::join!(join_all((0..READS).map(|_| radio.get(&north))), async {
        tokio::time::sleep(Duration::from_secs(3)).await;
        sqlx::raw_sql("COMMIT").execute(&mut sql).await.unwrap();
    });
    for reply in replies {
        reply.is(200);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn radios_whose_tokens_are_still_being_checked_leave_the_kept_slots_free() {
    let config = "store.timeout = '10m'\nlimits = { requests = 8, body_timeout = '10m' }";
    let gms = Gms::with(Backend::Postgres, config).await;
    let (radio, mut sql) = (gms.user(&uri("a")), gms.sql().await);
    let _stalled = join_all((0..6).map(|_| stalled_request(&gms))).await;
    sqlx::raw_sql("BEGIN; LOCK TABLE revocations").execute(&mut sql).await.unwrap();
    // By then the node must read the revocations again before it accepts a token.
    tokio::time::sleep(Duration::from_secs(2)).await;

    let (replies, ()) = tokio::join!(join_all((0..20).map(|_| radio.get(CAPS))), async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        gms.anonymous().delete(LISTS).await.is(401);
        sqlx::raw_sql("COMMIT").execute(&mut sql).await.unwrap();
    });
    for reply in replies {
        reply.is(503);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_identity_servers_token_goes_first_only_if_it_is_genuine() {
    let settings = format!(
        "roles = {{ claim = 'roles', server = ['mcptt'] }}\n[auth]\nadmins = ['{}']\n\
         [limits]\nrequests = 8\nbody_timeout = '10m'",
        uri("chief")
    );
    let (key, forger) = (Key::ec("k"), Key::ec("k"));
    let gms = with_issuer(Backend::Sqlite, key_set(&[&key]), &settings).await;
    let _stalled = join_all((0..6).map(|_| stalled_request(&gms))).await;
    gms.bearer(&key.sign("idms", json!({}))).get(CAPS).await.is(503);
    for claims in [json!({"roles": "mcptt"}), json!({"mcptt_id": uri("chief")})] {
        gms.bearer(&key.sign("idms", claims.clone())).get(CAPS).await.is(200);
        gms.bearer(&forger.sign("idms", claims)).get(CAPS).await.is(503);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_client_keeps_its_connection_until_it_is_due_back() {
    let config = "limits = { requests = 1, header_timeout = '2s', body_timeout = '10m' }";
    let gms = Gms::with(Backend::Sqlite, config).await;
    let _stalled = stalled_request(&gms).await;
    let mut stream = BufReader::new(TcpStream::connect(gms.address()).await.unwrap());
    let mut ask_for_wait = async || {
        stream.write_all(b"GET /xcap-root/any HTTP/1.1\r\nHost: gms\r\n\r\n").await.unwrap();
        let mut lines = (&mut stream).lines();
        loop {
            let line = lines.next_line().await.unwrap().expect("the connection has been closed");
            if let Some(seconds) = line.strip_prefix("retry-after: ") {
                return seconds.parse::<u64>().unwrap();
            }
        }
    };
    while ask_for_wait().await < 5 {}
    tokio::time::sleep(Duration::from_secs(4)).await;
    ask_for_wait().await;

    let mut rest = Vec::new();
    let closed = tokio::time::timeout(Duration::from_secs(60), stream.read_to_end(&mut rest));
    assert!(closed.await.is_ok(), "it is still closed if it stays idle after that");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_identity_cannot_take_up_the_node_with_bodies_that_never_come() {
    let gms = Gms::with(Backend::Sqlite, "limits = { requests = 280, body_timeout = '10m' }").await;
    let stalled = join_all((0..70).map(|_| stalled_request(&gms))).await;
    let owner = gms.owner();
    owner.put(LISTS, resource_lists("")).await.is(503).says("limits.requests");
    gms.admin().create("north", &["a"]).await;
    gms.user(&uri("a")).get(&by_id("north")).await.is(200);
    drop(stalled);
    eventually("it may write", async || owner.put(LISTS, resource_lists("")).await.status == 201)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stall_in_their_handshakes_hold_up_nobody() {
    let authority = Authority::new();
    let gms =
        crate::tls::start(Backend::Sqlite, &authority, "[limits]\nheader_timeout = '10m'").await;
    let mut stalled = Vec::new();
    for _ in 0..200 {
        let mut stream = TcpStream::connect(gms.address()).await.unwrap();
        stream.write_all(b"\x16\x03").await.unwrap();
        stalled.push(stream);
    }
    gms.owner().over(authority.client().timeout(Duration::from_secs(60))).get(CAPS).await.is(200);
}

async fn new_subscriptions_are_refused_past_a_limit_and_the_rest_keep_to_their_own(
    backend: Backend,
) {
    const LIMIT: usize = 1024;
    let gms = Gms::with(backend, &format!("{SIP}store.timeout = '10m'")).await;
    let (mut other, mut sql) = (Radio::new(&gms, ADMIN).await, gms.sql().await);
    let stream = TcpStream::connect(gms.sip_address()).await.unwrap();
    let (own, (reader, mut writer)) = (stream.local_addr().unwrap(), stream.into_split());
    let (kind, body) = subscribe_body(&[CAPS], Some(&gms.succeed(&["token", OWNER])));
    // The last two that fit are one request, which has come by two ways.
    let subscribe = |number: usize| {
        let (call, length) = (if number == LIMIT - 1 { number - 1 } else { number }, body.len());
        format!(
            "SUBSCRIBE sip:gms@police.example SIP/2.0\r\nVia: SIP/2.0/TCP {own};branch=z9hG4bK{number}\r\n\
             From: <{OWNER}>;tag=1\r\nTo: <sip:gms@police.example>\r\nCall-ID: {call}\r\n\
             CSeq: 1 SUBSCRIBE\r\nContact: <sip:radio@{own};transport=tcp>\r\nEvent: xcap-diff\r\n\
             Content-Type: {kind}\r\nContent-Length: {length}\r\n\r\n{body}"
        )
    };
    let mut lines = BufReader::new(reader).lines();
    let mut next_starting = async |start: &str| loop {
        if let Some(rest) = lines.next_line().await.unwrap().unwrap().strip_prefix(start) {
            break rest.to_owned();
        }
    };

    let hold_up_writes = match backend {
        Backend::Sqlite => "BEGIN IMMEDIATE",
        Backend::Postgres => "BEGIN; LOCK TABLE dialogs",
    };
    sqlx::raw_sql(hold_up_writes).execute(&mut sql).await.unwrap();
    writer.write_all((0..=LIMIT).map(subscribe).collect::<String>().as_bytes()).await.unwrap();
    assert!(next_starting("SIP/2.0 ").await.starts_with("503"));
    assert_eq!(next_starting("Retry-After: ").await, "1");
    other.request("OPTIONS", "", "").await.is(200);
    sqlx::raw_sql("COMMIT").execute(&mut sql).await.unwrap();

    let mut statuses = Vec::new();
    while statuses.len() < LIMIT {
        statuses.push(next_starting("SIP/2.0 ").await);
    }
    statuses.retain(|status| status != "200 OK");
    assert_eq!(statuses, ["482 Loop Detected"]);
    let counted =
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM dialogs WHERE subscriber <> ''");
    assert_eq!(counted.fetch_one(&mut sql).await.unwrap(), 64, "subscriptions.per_identity");
    gms.anonymous().get("/metrics").await.says("gms_sip_requests_shed_total 1\n");
}
