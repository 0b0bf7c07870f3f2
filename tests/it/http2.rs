//! HTTP/2, which must promise all that HTTP/1.1 does.

use std::time::Duration;

use axum::http::{Request, Response, request};
use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use rustls::ClientConfig;
use rustls::version::{TLS12, TLS13};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use crate::digest;
use crate::readme::shell;
use crate::support::fixtures::*;
use crate::support::{
    Authority, Backend, Behaviour, Gms, Reply, ScriptedPeer, Site, Step, eventually, text,
};
use crate::tls::{SIP_OVER_TLS, TLS, connect, sip_tls_address};

const ENGINES: &str = "sip:engines@fire.example";

on_both_stores!(
    documents_are_written_and_read,
    a_regroup_is_finished_though_its_client_resets_it_or_goes,
    a_stop_finishes_requests_and_ends_event_streams,
);

/// One connection, whose requests have the owner's token.
struct Connection {
    sender: SendRequest<Bytes>,
    token: String,
    /// Ends when the connection does.
    driver: JoinHandle<Result<(), h2::Error>>,
}

async fn start(backend: Backend, config: &str) -> (Gms, Authority) {
    let (site, authority) =
        (Site::new(backend, &format!("{config}\n{TLS}")).await, Authority::new());
    site.write("server.pem", authority.issue("sip:gms@police.example"));
    if config.contains("auth.digest") {
        assert!(site.run(&["passwd", OWNER], "secret\n").status.success());
    }
    (site.start().await, authority)
}

fn offering(mut client: ClientConfig, protocols: &[&str]) -> ClientConfig {
    client.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    client
}

fn request(method: &str, path: &str) -> request::Builder {
    let root = if path.starts_with('/') { "" } else { "/xcap-root/" };
    Request::builder().method(method).uri(format!("https://gms.example:8443{root}{path}"))
}

fn put_lists() -> request::Builder {
    request("PUT", LISTS).header("content-type", LISTS_TYPE)
}

async fn read(response: Response<RecvStream>) -> Result<Reply, h2::Error> {
    let (head, mut stream) = response.into_parts();
    let mut body = Vec::new();
    while let Some(data) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(data.len())?;
        body.extend(data);
    }
    Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: text(&body) })
}

async fn reply(response: ResponseFuture) -> Reply {
    read(response.await.unwrap()).await.unwrap()
}

impl Connection {
    async fn open(gms: &Gms, authority: &Authority) -> Self {
        let token = gms.succeed(&["token", OWNER]);
        let client = offering(authority.tls_client(&TLS13, None), &["h2"]);
        let stream = connect(gms.address(), &client).await.unwrap();
        let (sender, connection) = h2::client::handshake(stream).await.unwrap();
        Self { sender, token, driver: tokio::spawn(connection) }
    }

    /// Sends only the headers.
    async fn begin(&self, request: request::Builder) -> (ResponseFuture, SendStream<Bytes>) {
        let mut request = request.body(()).unwrap();
        let bearer = format!("Bearer {}", self.token).parse().unwrap();
        request.headers_mut().entry("authorization").or_insert(bearer);
        self.sender.clone().ready().await.unwrap().send_request(request, false).unwrap()
    }

    async fn begin_with(
        &self,
        request: request::Builder,
        body: &str,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let (response, mut stream) = self.begin(request).await;
        // The server may have answered and closed the stream already.
        _ = stream.send_data(body.to_owned().into(), true);
        (response, stream)
    }

    async fn send(&self, request: request::Builder, body: &str) -> Reply {
        reply(self.begin_with(request, body).await.0).await
    }

    async fn get(&self, path: &str) -> Reply {
        self.send(request("GET", path), "").await
    }

    /// The stream of changes, once it has said that it is ready.
    async fn changes(&self) -> RecvStream {
        let (response, _) = self.begin_with(request("GET", "/api/v1/changes"), "").await;
        let mut events = response.await.unwrap().into_body();
        assert!(text(&events.data().await.unwrap().unwrap()).contains("ready"));
        events
    }

    async fn closed(&self) {
        eventually("the connection is closed", async || self.driver.is_finished()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_http_listener_offers_it() {
    let (gms, authority) = start(Backend::Sqlite, SIP_OVER_TLS).await;
    for version in [&TLS12, &TLS13] {
        for (address, offered, expected) in [
            (gms.address(), &["http/1.1", "h2"][..], Some("h2")),
            (gms.address(), &["http/1.1"], Some("http/1.1")),
            (gms.address(), &["http/1.0"], Some("http/1.0")),
            (gms.address(), &[], None),
            (&sip_tls_address(&gms), &["h2", "sip"], None),
        ] {
            let client = offering(authority.tls_client(version, None), offered);
            let stream = connect(address, &client).await.unwrap();
            assert_eq!(stream.get_ref().1.alpn_protocol(), expected.map(str::as_bytes));
        }
    }
}

async fn documents_are_written_and_read(backend: Backend) {
    let (gms, authority) = start(backend, "").await;
    let connection = Connection::open(&gms, &authority).await;
    // Larger than the windows of both sides.
    let large = resource_lists(&format!("<list/><!--{}-->", "x".repeat(1_500_000)));
    let etag = connection.send(put_lists(), &large).await.is(201).etag();
    for reply in futures_util::future::join_all([LISTS; 3].map(|path| connection.get(path))).await {
        assert!(reply.body == large && reply.etag() == etag);
        assert!(reply.header("date").ends_with("GMT") && !reply.header("x-request-id").is_empty());
    }
    let head = connection.send(request("HEAD", LISTS), "").await.is(200);
    assert_eq!((head.header("content-length"), &*head.body), (&*large.len().to_string(), ""));
    for method in ["GET", "HEAD"] {
        let unchanged = request(method, LISTS).header("if-none-match", &etag);
        assert!(
            !connection.send(unchanged, "").await.is(304).headers.contains_key("content-length")
        );
    }
    connection.get(&directory(OWNER)).await.says("uri=\"https://gms.example:8443/xcap-root/");

    let (mut response, mut body) =
        connection.begin(put_lists().header("expect", "100-continue")).await;
    let interim = std::future::poll_fn(|context| response.poll_informational(context)).await;
    assert_eq!(interim.unwrap().unwrap().status(), 100);
    body.send_data(resource_lists("").into(), true).unwrap();
    reply(response).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_past_a_limit_is_refused_and_the_connection_goes_on() {
    let (gms, authority) =
        start(Backend::Sqlite, "[limits]\nbody = 1000\nbody_timeout = '2s'").await;
    let connection = Connection::open(&gms, &authority).await;
    let (declared, _body) = connection.begin(put_lists().header("content-length", 1001)).await;
    let refused = declared.await.unwrap();
    assert_eq!(refused.status(), 413);
    assert!(!refused.headers().contains_key("connection"));
    connection.send(put_lists(), &" ".repeat(1001)).await.is(413).says("limits.body");
    let (stalled, _body) = connection.begin(put_lists()).await;
    reply(stalled).await.is(408).says("limits.body_timeout");
    connection.get(&"x".repeat(9000)).await.is(414);
    let padded = request("GET", CAPS).header("x-padding", "x".repeat(40_000));
    let padded = padded.header("x-more", "x".repeat(40_000));
    assert_eq!(connection.begin_with(padded, "").await.0.await.unwrap().status(), 431);
    connection.get(CAPS).await.is(200);
    assert_eq!(connection.sender.current_max_send_streams(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_is_broken_off_is_not_written() {
    let (gms, authority) = start(Backend::Sqlite, "").await;
    let connection = Connection::open(&gms, &authority).await;
    for (before, reason) in [Reason::NO_ERROR, Reason::CANCEL].into_iter().enumerate() {
        let (_response, mut body) = connection.begin(put_lists()).await;
        body.send_data(resource_lists("").into(), false).unwrap();
        connection.get(CAPS).await.is(200);
        body.send_reset(reason);
        eventually("it is refused", async || gms.log().matches("status=400").count() > before)
            .await;
    }
    connection.get(LISTS).await.is(404);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_connection_is_closed_unless_it_has_an_event_stream() {
    let (gms, authority) = start(Backend::Sqlite, "limits.header_timeout = '2s'").await;
    let listening = Connection::open(&gms, &authority).await;
    let mut events = listening.changes().await;
    let idle = Connection::open(&gms, &authority).await;
    idle.get(CAPS).await.is(200);

    // These never confirm a GOAWAY: one is silent, and one stops in the middle of its headers.
    let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let half_a_frame = [&preface[..], b"\0\0\x20\x01\x05\0\0\0\x01\x82"].concat();
    let client = offering(authority.tls_client(&TLS13, None), &["h2"]);
    for sent in [&[][..], &half_a_frame] {
        let mut stream = connect(gms.address(), &client).await.unwrap();
        stream.write_all(sent).await.unwrap();
        let mut received = Vec::new();
        let ended =
            tokio::time::timeout(Duration::from_secs(60), stream.read_to_end(&mut received));
        assert!(ended.await.is_ok());
    }
    idle.closed().await;

    listening.send(put_lists(), &resource_lists("")).await.is(201);
    while !text(&events.data().await.unwrap().unwrap()).contains("resource-lists") {}
    drop(events);
    listening.closed().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_client_keeps_its_connection_until_it_is_due_back() {
    let config = "limits = { requests = 1, header_timeout = '2s', body_timeout = '10m' }";
    let (gms, authority) = start(Backend::Sqlite, config).await;
    let writer = Connection::open(&gms, &authority).await;
    let mut stalled = Vec::new();
    // A write is itself refused if the read gets the only slot first.
    eventually("the node is full", async || {
        stalled.push(writer.begin(put_lists()).await);
        tokio::time::sleep(Duration::from_millis(200)).await;
        writer.get(CAPS).await.status == 503
    })
    .await;

    let refused = Connection::open(&gms, &authority).await;
    while refused.get(CAPS).await.is(503).header("retry-after").parse::<u64>().unwrap() < 5 {}
    tokio::time::sleep(Duration::from_secs(4)).await;
    refused.get(CAPS).await.is(503);
    refused.closed().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_stops_reading_loses_its_answer() {
    let (gms, authority) = start(Backend::Sqlite, "limits.body_timeout = '3s'").await;
    let connection = Connection::open(&gms, &authority).await;
    let large = resource_lists(&format!("<!--{}-->", "x".repeat(200_000)));
    connection.send(put_lists(), &large).await.is(201);
    let (response, _) = connection.begin_with(request("GET", LISTS), "").await;
    // It never makes room for more.
    let mut body = response.await.unwrap().into_body();
    let error = loop {
        if let Err(error) = body.data().await.unwrap() {
            break error;
        }
    };
    assert_eq!(error.reason(), Some(Reason::CANCEL));
}

async fn a_regroup_is_finished_though_its_client_resets_it_or_goes(backend: Backend) {
    let peer = ScriptedPeer::start().await;
    peer.on(Step::Check, ENGINES, Behaviour::Late(Duration::from_millis(500)));
    let (mut gms, authority) = start(backend, &peer.config("timeout = '30s'")).await;
    let admin = gms.admin().over(authority.client());
    admin.create("north", &["a"]).await;
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    for (before, name) in ["reset", "gone", "gone-at-a-stop"].into_iter().enumerate() {
        let connection =
            Connection { token: token.clone(), ..Connection::open(&gms, &authority).await };
        let post = request("POST", &path(name)).header("content-type", GMOP_TYPE);
        let (_response, mut stream) =
            connection.begin_with(post, &regroup(name, &["north", ENGINES], "")).await;
        eventually("the partner is asked", async || peer.count(Step::Check) > before).await;
        match name {
            "reset" => stream.send_reset(Reason::CANCEL),
            _ => connection.driver.abort(),
        }
        if name == "gone-at-a-stop" {
            gms.terminate();
            assert!(gms.exit_status().await.success());
            gms = gms.site.start().await;
        }
        eventually("it is formed", async || {
            admin.at(&gms).marks("north").await.contains(&uri(name))
        })
        .await;
    }
    assert_eq!(peer.script().marks.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn resetting_streams_does_not_let_one_connection_pile_up_work() {
    let peer = ScriptedPeer::start().await;
    peer.on(Step::Read, ENGINES, Behaviour::Hang);
    let (gms, authority) = start(Backend::Sqlite, &peer.config("timeout = '10m'")).await;
    let connection = Connection::open(&gms, &authority).await;
    for _ in 0..200 {
        connection.get("/healthz").await.is(200);
        let (_response, mut stream) =
            connection.begin_with(request("GET", &by_id(ENGINES)), "").await;
        // Its answer shows that the server has taken the request before it.
        _ = connection.begin_with(request("GET", "/healthz"), "").await.0.await;
        stream.send_reset(Reason::CANCEL);
    }
    let refused = connection.begin_with(request("GET", "/healthz"), "").await.0.await;
    assert_eq!(refused.unwrap_err().reason(), Some(Reason::REFUSED_STREAM));
    Connection::open(&gms, &authority).await.get(CAPS).await.is(200);
}

async fn a_stop_finishes_requests_and_ends_event_streams(backend: Backend) {
    let (mut gms, authority) = start(backend, "").await;
    let (connection, idle) =
        (Connection::open(&gms, &authority).await, Connection::open(&gms, &authority).await);
    let (response, mut body) = connection.begin(put_lists()).await;
    let mut events = connection.changes().await;
    gms.terminate();
    while events.data().await.transpose().unwrap().is_some() {}
    idle.closed().await;
    body.send_data(resource_lists("").into(), true).unwrap();
    reply(response).await.is(201);
    assert!(gms.exit_status().await.success());
    assert!(!gms.log().contains("gave up"));
}

#[tokio::test(flavor = "multi_thread")]
async fn digest_is_for_the_path() {
    let (gms, authority) = start(Backend::Sqlite, "auth.digest.file = 'passwords'").await;
    let connection = Connection::open(&gms, &authority).await;
    let with = |path, credentials: &str| request("GET", path).header("authorization", credentials);
    let nonce = digest::nonce(&connection.send(with(CAPS, "None"), "").await.is(401));
    let answer = |count| digest::answer("SHA-256", OWNER, "secret", &nonce, count);
    connection.send(with(CAPS, &answer(1)), "").await.is(200);
    connection.send(with(LISTS, &answer(2)), "").await.is(401).says("another URI");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl; use tests/run"]
async fn curl_sees_an_answer_that_comes_before_its_body_is_read() {
    let (gms, authority) = start(Backend::Sqlite, "auth.digest.file = 'passwords'").await;
    gms.site.write("ca.pem", authority.pem());
    gms.site.write("lists.xml", resource_lists(&format!("<!--{}-->", "x".repeat(1_000_000))));
    let put = format!(
        "curl -sS --cacert ca.pem -o answer -w '%{{http_version}} %{{http_code}},' -T lists.xml \
         -H 'Content-Type: {LISTS_TYPE}' {}/xcap-root/{LISTS}",
        gms.origin
    );
    assert_eq!(shell(&gms, &put), "2 401,");
    let with_digest = format!("{put} --digest -u dispatch@police.example:secret\n");
    assert_eq!(shell(&gms, &with_digest.repeat(8)), format!("2 201,{}", "2 200,".repeat(7)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_checks_the_origin_and_reads_split_cookies() {
    let (gms, authority) = start(Backend::Sqlite, "").await;
    let connection = Connection::open(&gms, &authority).await;
    let sign_in = async |origin: &str| {
        let post = request("POST", "/console/sign-in").header("origin", origin);
        let post = post.header("content-type", "application/x-www-form-urlencoded");
        connection.send(post, &format!("token={}", connection.token)).await
    };
    sign_in("https://other.example").await.is(403);
    let signed_in = sign_in("https://gms.example:8443").await.is(303);
    let (cookie, attributes) = signed_in.header("set-cookie").split_once(';').unwrap();
    assert!(attributes.contains("Secure"));
    let page = request("GET", "/console").header("cookie", "a=b");
    connection.send(page.header("cookie", cookie), "").await.is(200).says("dispatch");
}
