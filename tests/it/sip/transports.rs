//! Which way a NOTIFY goes: by UDP, TCP or TLS, through proxies, or back through a NAT.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::net::TcpStream;

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Gms, Radio, Site};

on_both_stores!(
    a_large_notify_goes_by_tcp_if_it_can,
    routes_rport_and_the_advertised_address_are_honoured,
    tcp_and_tls_carry_the_whole_dialog,
);

async fn a_large_notify_goes_by_tcp_if_it_can(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (owner, name) = (gms.owner(), node("north", "mcpttgi:owner"));
    owner.create("north", &[]).await;
    let mut radios = [Radio::new(&gms, OWNER).await, Radio::new(&gms, OWNER).await.without_tcp()];
    for radio in &mut radios {
        assert_eq!(radio.subscribe(&[&name]).await.protocol, "UDP");
    }
    for (length, protocols) in [(1300, ["TCP", "UDP"]), (10, ["UDP", "UDP"])] {
        owner.put(&name, gi("owner", &"x".repeat(length))).await;
        for (radio, protocol) in radios.iter_mut().zip(protocols) {
            let notify = radio.notified().await;
            assert_eq!((notify.protocol, &notify.header("Via")[8..11]), (protocol, protocol));
            assert!(notify.body.contains(&"x".repeat(length)));
        }
    }
}

async fn routes_rport_and_the_advertised_address_are_honoured(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}sip.advertise = 'gms.example:5070'")).await;
    let natted = Radio::new(&gms, OWNER).await.with("Contact", "<sip:radio@127.0.0.9:9>");
    let mut natted =
        natted.with("Via", "SIP/2.0/UDP 127.0.0.9:9;rport;branch=z9hG4bK1;received=127.0.0.8");
    let response = natted.ask(&[CAPS]).await.is(200);
    assert!(
        response
            .header("Via")
            .ends_with(&format!("K1;received=127.0.0.1;rport={}", natted.address.port()))
    );
    assert_eq!(response.header("Contact"), "<sip:gms@gms.example:5070>");
    let notify = natted.notified().await;
    assert!(
        notify.head.starts_with("NOTIFY sip:radio@127.0.0.9:9 ")
            && notify.header("Via").contains(" gms.example:5070;")
    );

    for (parameter, is_loose) in [(";lr", true), (";lr=on", true), ("", false)] {
        let proxy = Radio::new(&gms, OWNER).await.with("Contact", "<sip:radio@127.0.0.9:9>");
        let (near, far) = (format!("sip:{}{parameter}", proxy.address), "sip:far.invalid;lr");
        let mut proxy = proxy.with("Record-Route", format!("<{near}>, <{far}>"));
        assert_eq!(
            proxy.ask(&[CAPS]).await.is(200).header("Record-Route"),
            format!("<{near}>, <{far}>")
        );
        let notify = proxy.notified().await;
        let hops = notify
            .head
            .lines()
            .filter(|line| line.starts_with("NOTIFY") || line.starts_with("Route"));
        let hops = Vec::from_iter(
            hops.map(|line| line.split(' ').nth(1).unwrap().trim_matches(['<', '>'])),
        );
        let target = "sip:radio@127.0.0.9:9";
        if is_loose {
            assert!(
                hops[0] == target
                    && hops[1].starts_with(&near[..near.len() - parameter.len() + 3])
                    && hops[2] == far,
                "{hops:?}"
            );
        } else {
            assert_eq!(hops, [&near, far, target]);
        }
    }
}

async fn tcp_and_tls_carry_the_whole_dialog(backend: Backend) {
    let authority = Authority::new();
    let site = Site::new(
        backend,
        &format!("{SIP}sip.tls_listen = '127.0.0.1:0'\n{}client_ca = 'ca.pem'", crate::tls::TLS),
    )
    .await;
    site.write("server.pem", authority.issue("sip:gms@police.example"));
    site.write("ca.pem", authority.pem());
    let gms = site.start().await;

    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.pem().as_bytes()).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .unwrap();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(
        config.with_root_certificates(roots).with_no_client_auth(),
    ));
    let port: u16 =
        gms.log().split("TLS on port ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let stream = connector.connect("127.0.0.1".try_into().unwrap(), stream).await.unwrap();

    // Where the TLS radio can be called back.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let contact = format!("<sip:radio@{}>", listener.local_addr().unwrap());
    let mut radios = [
        Radio::new(&gms, OWNER).await.over_tcp(&gms).await,
        Radio::new(&gms, OWNER).await.with("Contact", contact).over(stream, "TLS"),
    ];
    for (radio, protocol) in radios.iter_mut().zip(["TCP", "TLS"]) {
        let response = radio.ask(&[CAPS]).await.is(200);
        assert!(
            response
                .header("Contact")
                .ends_with(&format!(";transport={}>", protocol.to_lowercase()))
        );
        assert_eq!(radio.notified().await.protocol, protocol);
    }

    // With the connections gone, new ones of the same kind are made.
    let _gms = gms.restart().await;
    let pem = authority.issue(OWNER);
    let (certificate, key) =
        (CertificateDer::from_pem_slice(pem.as_bytes()), PemObject::from_pem_slice(pem.as_bytes()));
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap();
    let config = config
        .with_no_client_auth()
        .with_single_cert(vec![certificate.unwrap()], key.unwrap())
        .unwrap();
    let called_back = tokio_rustls::TlsAcceptor::from(Arc::new(config))
        .accept(listener.accept().await.unwrap().0)
        .await
        .unwrap();
    let [plain, secure] = radios;
    for (mut radio, protocol) in [(plain, "TCP"), (secure.over(called_back, "TLS"), "TLS")] {
        let last = radio.notified().await;
        assert_eq!((last.protocol, last.state()), (protocol, "terminated;reason=deactivated"));
    }
}
