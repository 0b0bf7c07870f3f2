//! How soon subscribers hear of a change, and what they cost.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;

use crate::support::fixtures::*;
use crate::support::radio::{answer_to, subscribe_body};
use crate::support::{Backend, Client, Gms, Radio, Site, text};
use crate::{heading, memory, node, percentiles, start, under};

const SUBSCRIBERS: usize = 10_000;

pub async fn run() {
    heading("Subscriptions, on PostgreSQL over UDP", &["Case", "Figure", "Target"]);
    let config = "sip.listen = '127.0.0.1:0'\nsubscriptions.interval = '0s'\nsubscriptions.per_identity = 100";
    let site = Site::new(Backend::Postgres, config).await;
    let (gms, other) = (start(&site).await, start(&site).await);
    let owner = gms.owner();
    owner.create("small", &["a"]).await;
    for (node, place) in [(&gms, "the same node"), (&other, "another node")] {
        let mut radio = Radio::new(node, &uri("a")).await;
        radio.subscribe(&[&by_id("small")]).await;
        let delay = delay_at_99th_percentile(&owner, &mut radio).await;
        radio.with("Expires", "0").subscribe(&[]).await;
        under(&format!("Write to NOTIFY on {place}, 99th percentile"), delay, 50.0, "ms");
    }
    across_agencies().await;
    crowd(&gms).await;
}

/// A radio at the police's server follows a group of the fire service's.
async fn across_agencies() {
    const ENGINE: &str = "sip:engine@fire.example";
    let config = |them: &str, more: &str| {
        format!(
            "sip.listen = '127.0.0.1:0'\nsubscriptions.interval = '0s'\n[[peer]]\n\
             identity = 'sip:gms@{them}.example'\ndomains = ['{them}.example']\n\
             xcap_root = 'http://127.0.0.1/unused'\n{more}"
        )
    };
    let fire = node(Backend::Postgres, &config("police", "addresses = ['127.0.0.1']")).await;
    let police =
        node(Backend::Postgres, &config("fire", &format!("sip = 'sip:{}'", fire.sip_address())))
            .await;
    let owner = fire.owner();
    owner.put(&path("small"), group(ENGINE, &["a"])).await.is(201);
    let mut radio = Radio::new(&police, &uri("a")).await;
    assert_eq!(radio.subscribe(&[&by_id(ENGINE)]).await.documents().len(), 1);
    let delay = delay_at_99th_percentile(&owner, &mut radio).await;
    under("Write at a partner to NOTIFY here, 99th percentile", delay, 100.0, "ms");
}

/// From the answer to a write of the group `small` until the radio hears of it, in milliseconds.
async fn delay_at_99th_percentile(owner: &Client, radio: &mut Radio) -> f64 {
    let mut samples = Vec::new();
    for _ in 0..300 {
        tokio::time::sleep(Duration::from_millis(rand::random_range(5..30))).await;
        let etag = owner.add("small", "b").await.etag();
        let acknowledged = Instant::now();
        assert!(radio.notified().await.body.contains(&etag));
        samples.push(acknowledged.elapsed());
    }
    percentiles(samples)[1]
}

/// Members of one group, a hundred dialogs to each token.
async fn crowd(gms: &Gms) {
    let members: Vec<String> = (0..SUBSCRIBERS).map(|n| format!("unit-{n}")).collect();
    let owner = gms.owner();
    owner.create("all", &Vec::from_iter(members.iter().map(String::as_str))).await;
    owner.add("all", "warm").await.is(201);
    let tokens: Vec<String> =
        members[..SUBSCRIBERS / 100].iter().map(|m| gms.succeed(&["token", &uri(m)])).collect();
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(gms.sip_address()).await.unwrap();
    let (own, before) = (socket.local_addr().unwrap(), memory(gms, "VmRSS"));

    for first in (0..SUBSCRIBERS).step_by(25) {
        for n in first..first + 25 {
            let (kind, body) = subscribe_body(&[&by_id("all")], Some(&tokens[n % tokens.len()]));
            let request = format!(
                "SUBSCRIBE sip:gms@police.example SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{n}\r\n\
                 From: <sip:radio-{n}@ims.example>;tag={n}\r\nTo: <sip:gms@police.example>\r\nCall-ID: call-{n}\r\n\
                 CSeq: 1 SUBSCRIBE\r\nContact: <sip:radio-{n}@{own}>\r\nEvent: xcap-diff\r\n\
                 Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            socket.send(request.as_bytes()).await.unwrap();
        }
        hear(&socket, "new-etag", 25).await;
    }
    let idle = memory(gms, "VmRSS");
    let etag = owner.add("all", "new").await.etag();
    let acknowledged = Instant::now();
    hear(&socket, &etag, SUBSCRIBERS).await;
    under(
        "10,000 subscribers of one group all notified",
        acknowledged.elapsed().as_secs_f64() * 1e3,
        2000.0,
        "ms",
    );
    under("Memory for each, idle", (idle - before) / SUBSCRIBERS as f64, 10.0, "KiB");
    under(
        "Memory for each, just after that",
        (memory(gms, "VmRSS") - before) / SUBSCRIBERS as f64,
        10.0,
        "KiB",
    );
}

/// Answers NOTIFYs until `count` dialogs have had one that contains `words`.
async fn hear(socket: &UdpSocket, words: &str, count: usize) {
    let (mut heard, mut buffer) = (HashSet::new(), [0; 2048]);
    while heard.len() < count {
        let length = tokio::time::timeout(Duration::from_secs(20), socket.recv(&mut buffer))
            .await
            .unwrap()
            .unwrap();
        let message = text(&buffer[..length]);
        if message.starts_with("NOTIFY") {
            socket.send(answer_to(&message, 200).as_bytes()).await.unwrap();
            heard.extend(
                message
                    .lines()
                    .find(|line| line.starts_with("Call-ID") && message.contains(words))
                    .map(String::from),
            );
        } else {
            assert!(message.starts_with("SIP/2.0 200"), "{message}");
        }
    }
}
