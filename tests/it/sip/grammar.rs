//! Valid SIP in its less usual forms, and bad messages on a connection that others share.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::radio::subscribe_body;
use crate::support::{Backend, Gms, Radio, text};

on_both_stores!(
    uris_and_headers_go_back_as_they_came,
    a_bad_request_does_not_close_a_shared_connection,
    a_cancel_is_answered_and_changes_nothing,
    a_deflated_body_with_a_binary_part_is_read,
    an_ipv4_proxy_is_served_by_an_ipv6_listener,
);

async fn uris_and_headers_go_back_as_they_came(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    for (contact, target) in [
        ("<sip:%2B15551234@HERE;transport=udp>", "sip:%2B15551234@HERE;transport=udp"),
        ("\"Car <11>\" <sip:one@HERE>", "sip:one@HERE"),
        ("sip:one@HERE;+sip.instance=\"<urn:uuid:1>\"", "sip:one@HERE"),
        ("Car\r\n 11 <sip:a;b?c@HERE;ob> ; expires = 60", "sip:a;b?c@HERE;ob"),
    ] {
        let mut radio = Radio::new(&gms, OWNER).await;
        let here = radio.address.to_string();
        radio.set("Contact", contact.replace("HERE", &here));
        let notify = radio.subscribe(&[CAPS]).await;
        assert_eq!(notify.head.split(' ').nth(1).unwrap(), target.replace("HERE", &here));
    }

    let proxy = Radio::new(&gms, OWNER).await;
    let route = format!("<sip:%2B1@{};transport=udp;lr>", proxy.address);
    let via =
        format!("SIP/2.0/UDP {} ; x=\"a,b\" ; branch = z9hG4bK1, SIP/2.0/TCP b", proxy.address);
    let from = "\"A \\\"B\\\"; tag=c\" <tel:+1;phone-context=d> ; tag = e";
    let mut proxy =
        proxy.with("Record-Route", &route).with("Via", "").with("v", &via).with("From", from);
    let response = proxy.ask(&[CAPS]).await.is(200);
    assert_eq!(
        ["Via", "From", "Record-Route"].map(|name| response.header(name)),
        [&via, from, &route]
    );
    let notify = proxy.notified().await;
    assert_eq!([notify.header("Route"), notify.header("To")], [&route, from]);
}

async fn a_bad_request_does_not_close_a_shared_connection(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut proxy = Radio::new(&gms, OWNER).await.without_tcp().over_tcp(&gms).await;
    proxy.subscribe(&[&by_id("north")]).await;

    assert_eq!(proxy.request("BREW", "", "").await.is(501).header("Allow"), "SUBSCRIBE, OPTIONS");
    proxy.request("PUBLISH", "", "").await.is(405);
    proxy.request("SUBSCRIBE", LISTS_TYPE, &" ".repeat(300_000)).await.is(513);
    proxy.request("OPTIONS", "", "").await.is(200);
    let options = proxy.last_request.clone();
    for (good, bad, status) in [
        ("SIP/2.0\r\n", "SIP/3.0\r\n", 505),
        ("From:", "Form:", 400),
        (" OPTIONS\r\n", " BYE\r\n", 400),
    ] {
        proxy.last_request = options.replace(good, bad);
        proxy.repeat().await.is(status);
    }

    gms.owner().create("north", &[]).await;
    assert_eq!(proxy.notified().await.documents().len(), 1);
}

async fn a_cancel_is_answered_and_changes_nothing(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    let accepted = radio.ask(&[CAPS]).await.is(200);
    radio.last_request = radio.last_request.replace("SUBSCRIBE", "CANCEL");
    assert_eq!(radio.repeat().await.is(200).header("To"), accepted.header("To"));
    assert!(radio.notified().await.state().starts_with("active"));
    radio.request("CANCEL", "", "").await.is(481);
}

async fn an_ipv4_proxy_is_served_by_an_ipv6_listener(backend: Backend) {
    // Like `[::]`, this is an IPv6 socket that IPv4 peers reach, but it stays on loopback.
    let gms = Gms::with(backend, "sip.listen = '[::ffff:127.0.0.1]:0'").await;
    let address = SocketAddr::from(([127, 0, 0, 1], gms.sip_address().port()));
    for protocol in ["UDP", "TCP"] {
        let token = gms.succeed(&["token", OWNER]);
        let mut proxy = Radio::bound("127.0.0.1", address, Some(token)).await.without_tcp();
        if protocol == "TCP" {
            proxy = proxy.over(TcpStream::connect(address).await.unwrap(), "TCP");
        }
        proxy.set("Record-Route", format!("<sip:{};lr>", proxy.address));
        assert!(
            proxy.ask(&[CAPS]).await.is(200).header("Contact").contains(&format!("@{address}"))
        );
        // Only a proxy that we recognise by its address gets the NOTIFY on its own connection.
        assert_eq!(proxy.notified().await.protocol, protocol);
    }
}

async fn a_deflated_body_with_a_binary_part_is_read(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (content_type, parts) = subscribe_body(&[CAPS], Some(&gms.succeed(&["token", OWNER])));
    let mut body = ZlibEncoder::new(Vec::new(), Compression::default());
    body.write_all(b"--=b\r\nContent-Type: application/mikey\r\n\r\n\x01\0\xFF\xFE\r\n").unwrap();
    body.write_all(parts.as_bytes()).unwrap();

    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let here = socket.local_addr().unwrap();
    let head = format!(
        "SUBSCRIBE sip:gms@police.example SIP/2.0\r\nv:SIP/2.0/UDP {here};branch=z9hG4bK1\r\n\
         f:sip:radio@ims.example;tag=1\r\nt:sip:gms@police.example\r\ni:call\r\n\
         CSeq:1 SUBSCRIBE\r\nm:sip:{here}\r\no:xcap-diff\r\nc:{content_type}\r\ne:deflate\r\n\r\n"
    );
    let request = [head.into_bytes(), body.finish().unwrap()].concat();
    socket.send_to(&request, gms.sip_address()).await.unwrap();
    for expected in ["SIP/2.0 200 OK", CAPS] {
        let mut buffer = [0; 1500];
        let receiving = timeout(Duration::from_secs(60), socket.recv(&mut buffer));
        let length = receiving.await.expect("no SIP message came").unwrap();
        assert!(text(&buffer[..length]).contains(expected), "{}", text(&buffer[..length]));
    }
}
