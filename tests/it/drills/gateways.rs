//! What stands between two servers, or between a server and its clients.

use std::net::TcpStream;
use std::process::Command;

use crate::changes::Stream;
use crate::support::Behaviour::Status;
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
