//! What stands between two servers, or between a server and its clients.

use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;

use crate::changes::Stream;
use crate::support::Behaviour::{Says, Status};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Running, ScriptedPeer, Step, eventually, free_port};

#[tokio::test(flavor = "multi_thread")]
async fn a_gateways_404_does_not_end_a_clean_up() {
    let (peer, engine) = (ScriptedPeer::start().await, "sip:engine@fire.example");
    let gms = Gms::with(Backend::Sqlite, &peer.config("retry = '20ms'\nmax_retry = '50ms'")).await;
    let admin = gms.admin();
    admin.regroup("incident", &[engine]).await.is(200);
    let is_pending_because = async |why: &str| {
        eventually(why, async || admin.cleanups().await[0].to_string().contains(why)).await;
    };

    peer.on(Step::Delete, engine, Status(404));
    peer.on(Step::Read, engine, Status(404));
    admin.delete(&path("incident")).await.is(200);
    is_pending_because("cannot be read").await;
    peer.on(Step::Read, engine, Status(200));
    is_pending_because("not a group").await;
    // The peer comes back between the DELETE and the GET.
    peer.behave_at(Step::Read, engine);
    is_pending_because("still has the mark").await;

    peer.script().marks.clear();
    admin.cleaned_up().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_404_from_a_peer_of_our_own_kind_needs_no_confirmation() {
    let ours = Gms::start(Backend::Sqlite).await;
    ours.owner().create("north", &[]).await;
    let mark =
        "mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID=%22sip:joint@fire.example%22]";
    // Servers of other releases look for these very words.
    let answer = ours.admin().delete(&node("north", mark)).await.is(404);
    assert_eq!(answer.body, "the group has no such mark\n");

    let (peer, engine) = (ScriptedPeer::start().await, "sip:engine@fire.example");
    let gms = Gms::with(Backend::Sqlite, &peer.config("")).await;
    let admin = gms.admin();
    admin.regroup("incident", &[engine]).await.is(200);
    peer.on(Step::Delete, engine, Says(404, answer.body.leak()));
    admin.delete(&path("incident")).await.is(200);
    admin.cleaned_up().await;
    assert_eq!(peer.count(Step::Read), 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx; use tests/run"]
async fn events_pass_through_stock_nginx_at_once() {
    let (gms, address) = (Gms::start(Backend::Sqlite).await, format!("127.0.0.1:{}", free_port()));
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path t;"));
    let settings = format!(
        "daemon off; pid pid; events {{}}
         http {{ access_log off; {} server {{ listen {address}; location / {{ proxy_pass {}; }} }} }}",
        folders.concat(),
        gms.origin
    );
    gms.write("nginx.conf", settings);
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(gms.path(""));
    let _nginx = Running(nginx.spawn().unwrap());
    eventually("nginx listens", async || TcpStream::connect(&address).is_ok()).await;

    let bearer = format!("Bearer {}", gms.succeed(&["token", OWNER]));
    let owner = Client::new(&format!("http://{address}")).with("Authorization", bearer);
    let opening = tokio::time::timeout(std::time::Duration::from_secs(60), Stream::open(&owner));
    let mut stream = opening.await.expect("the first event");
    owner.create("north", &[]).await;
    assert_eq!(stream.next().await.unwrap()["group"], uri("north"));
}

/// Passes every request on to `gms`. While `lose_answer` is set, the next write gets a 503 in place
/// of its answer. Returns the proxy's origin.
async fn unreliable_proxy(gms: &Gms, lose_answer: Arc<AtomicBool>) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let upstream = gms.origin.clone();
    let pass_on = move |request: Request| async move {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, 1 << 20).await.unwrap();
        let is_write = head.method != Method::GET && !head.uri.path().starts_with("/api");
        let request = http.request(head.method, format!("{upstream}{}", head.uri));
        let answer = request.headers(head.headers).body(body).send().await.unwrap();
        if is_write && lose_answer.swap(false, SeqCst) {
            return (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "0")]).into_response();
        }
        (answer.status(), answer.headers().clone(), answer.bytes().await.unwrap()).into_response()
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(pass_on)).into_future());
    origin
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_finds_out_whether_a_write_that_got_503_took_effect() {
    let (gms, lose_answer) = (Gms::start(Backend::Sqlite).await, Arc::new(AtomicBool::new(false)));
    let proxy = unreliable_proxy(&gms, lose_answer.clone()).await;
    let token = gms.succeed(&["token", OWNER, "--role", "admin"]);
    let run = |args: &[&str]| {
        lose_answer.store(true, SeqCst);
        let output = gms.run(&[args, &["--server", &proxy, "--token", &token]].concat(), "");
        assert!(!lose_answer.load(SeqCst), "{args:?} wrote nothing");
        output.status.success()
    };
    let [incident, north, south] = ["incident", "north", "south"].map(uri);
    gms.write("north.xml", group("north", &[]));
    gms.owner().create("south", &[]).await;

    assert!(run(&["import", "north.xml"]));
    assert!(run(&["regroup", &incident, &north, "--service", "mcptt"]));
    assert!(!run(&["regroup", &incident, &south, "--service", "mcptt"]));
    assert_eq!(gms.owner().marks("north").await, [incident.as_str()]);
    assert!(run(&["ungroup", &incident]));
    gms.owner().get(&by_id("incident")).await.is(404);
}
