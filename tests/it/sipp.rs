//! Subscriptions as outside programs make them: sipp, alone and through Kamailio.

use std::process::{Command, Stdio};

use tokio::net::TcpStream;

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, Running, eventually, free_port, free_ports, text};

on_both_stores!(needs "sipp": sipp_subscribes_over_udp_and_tcp);
on_both_stores!(needs "sipp and Kamailio": sipp_subscribes_through_kamailio);
on_both_stores!(needs "Kamailio": a_report_too_large_for_kamailio_is_not_lost_in_silence);

/// Runs five calls of the scenario, in which each waits for a change that this then makes.
async fn run_sipp(gms: &Gms, server: &str, transport: &str) {
    let (owner, name) = (gms.owner(), format!("g{transport}"));
    owner.create(&name, &[]).await;
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/subscribe.sipp.xml");
    let mut sipp = Command::new("sipp");
    sipp.args([
        server,
        "-sf",
        scenario,
        "-t",
        transport,
        "-i",
        "127.0.0.1",
        "-p",
        &free_port().to_string(),
    ]);
    sipp.args([
        "-key",
        "token",
        &gms.succeed(&["token", OWNER]),
        "-key",
        "document",
        &by_id(&name),
    ]);
    sipp.args([
        "-m",
        "5",
        "-r",
        "50",
        "-nostdin",
        "-timeout",
        "60",
        "-timeout_error",
        "-trace_logs",
        "-log_file",
        &name,
    ]);
    sipp.args([
        "-ci",
        "127.0.0.1",
        "-mi",
        "127.0.0.1",
        // It also binds the port two above this one, for video.
        "-mp",
        &free_ports(4).to_string(),
        "-cp",
        &free_port().to_string(),
    ]);
    let mut sipp = Running(
        sipp.current_dir(gms.path("")).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
    );

    let log = || text(&std::fs::read(gms.path(&name)).unwrap_or_default());
    eventually("all have subscribed", async || {
        assert_eq!(sipp.0.try_wait().unwrap(), None);
        log().matches("subscribed").count() == 5
    })
    .await;
    let etag = owner.add(&name, "a").await.etag();
    eventually("sipp is done", async || sipp.0.try_wait().unwrap().is_some()).await;
    assert!(sipp.0.wait().unwrap().success());
    assert_eq!(log().matches(&format!("new-etag={etag}")).count(), 5, "{}", log());
}

async fn sipp_subscribes_over_udp_and_tcp(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    for transport in ["u1", "t1"] {
        run_sipp(&gms, &gms.sip_address().to_string(), transport).await;
    }
}

/// Starts a proxy in front of `gms`, and returns its address too.
async fn start_kamailio(gms: &Gms) -> (Running, String) {
    let proxy = format!("127.0.0.1:{}", free_port());
    let mut kamailio = Command::new("kamailio");
    kamailio.args([
        "-DD",
        "-E",
        "-n",
        "1",
        "-N",
        "1",
        "-f",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/proxy.kamailio.cfg"),
    ]);
    kamailio.args([
        "-l",
        &format!("udp:{proxy}"),
        "-l",
        &format!("tcp:{proxy}"),
        "-A",
        &format!("GMS=\"sip:{}\"", gms.sip_address()),
    ]);
    kamailio
        .arg("-Y")
        .arg(gms.path(""))
        .stdout(Stdio::null())
        .stderr(std::fs::File::create(gms.path("proxy")).unwrap());
    let kamailio = Running(kamailio.spawn().unwrap());
    eventually("Kamailio listens", async || TcpStream::connect(&proxy).await.is_ok()).await;
    (kamailio, proxy)
}

async fn sipp_subscribes_through_kamailio(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (_kamailio, proxy) = start_kamailio(&gms).await;
    for transport in ["u1", "t1"] {
        run_sipp(&gms, &proxy, transport).await;
    }
    assert!(
        std::fs::read_to_string(gms.path("proxy")).unwrap().matches("routed NOTIFY").count() >= 30
    );
}

async fn a_report_too_large_for_kamailio_is_not_lost_in_silence(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (_kamailio, proxy) = start_kamailio(&gms).await;
    let owner = gms.owner();
    for n in 0..150 {
        owner.create(&format!("group-{n}"), &[]).await;
    }
    let token = gms.succeed(&["token", OWNER]);
    let mut radio = Radio::bound("127.0.0.1", proxy.parse().unwrap(), Some(token)).await;
    let notify = radio.subscribe(&[&path("")]).await;
    assert_eq!(notify.state(), "terminated;reason=probation;retry-after=60");
    assert!(notify.header("Warning").contains("too large"), "{}", notify.head);
}
