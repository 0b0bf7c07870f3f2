//! Resuming TLS sessions.

use std::time::{Duration, SystemTime};

use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, HandshakeKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Gms, eventually};
use crate::tls::{SIP_OVER_TLS, TLS, connect, sip_tls_address, start};

const CLIENT_CA: &str = "client_ca = 'ca.pem'\n";

on_both_stores!(
    a_session_resumes_on_another_node_and_after_a_restart,
    a_ticket_needs_both_the_token_key_and_a_seed_and_old_seeds_go,
);

#[derive(Debug, PartialEq)]
enum Visit {
    /// Each with the status of a request that has no credentials but the client's certificate.
    New(u16),
    Resumed(u16),
    Refused,
}

async fn visit(gms: &Gms, client: &ClientConfig) -> Visit {
    let request = format!("GET /xcap-root/{CAPS} HTTP/1.1\r\nHost: gms\r\n\r\n");
    exchange(gms.address(), client, &request).await.unwrap_or(Visit::Refused)
}

async fn visit_by_sip(gms: &Gms, client: &ClientConfig) -> Visit {
    let request = "OPTIONS sip:gms SIP/2.0\r\nVia: SIP/2.0/TLS 127.0.0.1;branch=z9hG4bK1\r\n\
        From: <sip:a@b>;tag=1\r\nTo: <sip:gms>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\n\
        Content-Length: 0\r\n\r\n";
    exchange(&sip_tls_address(gms), client, request).await.unwrap_or(Visit::Refused)
}

/// Reading the answer takes in the ticket too.
async fn exchange(address: &str, client: &ClientConfig, request: &str) -> std::io::Result<Visit> {
    let (mut stream, mut start) = (connect(address, client).await?, [0; 12]);
    stream.write_all(request.as_bytes()).await?;
    stream.read_exact(&mut start).await?;
    let status = str::from_utf8(&start).unwrap().split(' ').nth(1).unwrap().parse().unwrap();
    Ok(match stream.get_ref().1.handshake_kind() {
        Some(HandshakeKind::Resumed) => Visit::Resumed(status),
        _ => Visit::New(status),
    })
}

async fn a_session_resumes_on_another_node_and_after_a_restart(backend: Backend) {
    let authority = Authority::new();
    let mut first = start(backend, &authority, CLIENT_CA).await;
    let (second, own) = (first.site.start().await, authority.issue(OWNER));
    for version in [&TLS12, &TLS13] {
        let clients = [(Some(&*own), 200), (None, 401)]
            .map(|(own, status)| (authority.tls_client(version, own), status));
        for (client, status) in &clients {
            assert_eq!(visit(&first, client).await, Visit::New(*status));
            assert_eq!(visit(&second, client).await, Visit::Resumed(*status));
        }
        first = first.restart().await;
        for (client, status) in &clients {
            assert_eq!(visit(&first, client).await, Visit::Resumed(*status));
        }
    }
}

async fn a_ticket_needs_both_the_token_key_and_a_seed_and_old_seeds_go(backend: Backend) {
    let authority = Authority::new();
    let gms = start(backend, &authority, "").await;
    let (client, mut sql) = (authority.tls_client(&TLS13, None), gms.sql().await);
    assert_eq!(visit(&gms, &client).await, Visit::New(401));
    gms.succeed(&["rotate-key"]);
    eventually("the new key counts", async || visit(&gms, &client).await == Visit::New(401)).await;
    assert_eq!(visit(&gms, &client).await, Visit::Resumed(401));

    // As if years had passed: the periods' numbers lose their thousands.
    let age = "UPDATE secrets SET name = 'tls-tickets-0000000' || substr(name, 20)";
    assert_eq!(sqlx::query(age).execute(&mut sql).await.unwrap().rows_affected(), 2);
    let gms = gms.restart().await;
    assert_eq!(visit(&gms, &client).await, Visit::New(401));
    let old = sqlx::query("SELECT 1 FROM secrets WHERE name LIKE 'tls-tickets-0000000%'");
    assert!(old.fetch_all(&mut sql).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_stays_with_its_listener() {
    let authority = Authority::new();
    let gms = start(Backend::Sqlite, &authority, SIP_OVER_TLS).await;
    for version in [&TLS12, &TLS13] {
        let client = authority.tls_client(version, None);
        assert_eq!(visit(&gms, &client).await, Visit::New(401));
        assert_eq!(visit_by_sip(&gms, &client).await, Visit::New(200));
        assert_eq!(visit_by_sip(&gms, &client).await, Visit::Resumed(200));
        assert_eq!(visit(&gms, &client).await, Visit::New(401));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_does_not_outlive_the_trust_in_its_client() {
    let authority = Authority::new();
    let gms = start(Backend::Sqlite, &authority, CLIENT_CA).await;
    let own = authority.issue(OWNER);
    let clients = |own| [&TLS12, &TLS13].map(|version| authority.tls_client(version, own));
    let (certified, anonymous) = (clients(Some(&own)), clients(None));
    for client in certified.iter().chain(&anonymous) {
        assert!(matches!(visit(&gms, client).await, Visit::New(_)));
    }

    gms.write("gms.toml", format!("{TLS}{CLIENT_CA}require_client_certificate = true"));
    let gms = gms.restart().await;
    for (certified, anonymous) in certified.iter().zip(&anonymous) {
        assert_eq!(visit(&gms, certified).await, Visit::Resumed(200));
        assert_eq!(visit(&gms, anonymous).await, Visit::Refused);
    }

    gms.write("ca.pem", Authority::new().pem());
    eventually("the new authority counts", async || {
        visit(&gms, &authority.tls_client(&TLS13, Some(&own))).await == Visit::Refused
    })
    .await;
    for client in &certified {
        assert_eq!(visit(&gms, client).await, Visit::Refused);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn resuming_again_and_again_does_not_outlast_a_certificate() {
    let authority = Authority::new();
    let gms = start(Backend::Sqlite, &authority, CLIENT_CA).await;
    let end = SystemTime::now() + Duration::from_secs(8);
    let own = authority.issue_until(OWNER, end);
    let clients = [&TLS12, &TLS13].map(|version| authority.tls_client(version, Some(&own)));
    for client in &clients {
        assert_eq!(visit(&gms, client).await, Visit::New(200));
        assert_eq!(visit(&gms, client).await, Visit::Resumed(200));
    }
    eventually("both are refused", async || {
        let visits = [visit(&gms, &clients[0]).await, visit(&gms, &clients[1]).await];
        visits == [Visit::Refused, Visit::Refused]
    })
    .await;
    assert!(SystemTime::now() > end);
}
