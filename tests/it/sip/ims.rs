//! What an IMS core expects of an application server.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Gms, Message, Radio, Site};

on_both_stores!(
    only_a_trusted_proxy_is_told_our_identity_and_operator,
    a_proxy_is_trusted_by_its_certificate
);

async fn only_a_trusted_proxy_is_told_our_identity_and_operator(backend: Backend) {
    let config = format!(
        "{SIP}identity = 'sip:gms@police.example'\nsip.ioi = 'police.example'\n\
         auth.trusted_proxies = ['127.0.0.2']"
    );
    let gms = Gms::with(backend, &config).await;
    let vector = "icid-value=\"a1\";orig-ioi=ims.example";
    let proxy_at = async |host| {
        let token = gms.succeed(&["token", OWNER]);
        Radio::bound(host, gms.sip_address(), Some(token)).await.with("P-Charging-Vector", vector)
    };
    let headers = |message: Message| {
        ["P-Asserted-Identity", "P-Charging-Vector"].map(|name| message.header(name).to_owned())
    };

    let mut trusted = proxy_at("127.0.0.2").await;
    let returned = format!("{vector};term-ioi=police.example");
    assert_eq!(headers(trusted.ask(&[]).await.is(400))[1], returned);
    assert_eq!(
        headers(trusted.ask(&[CAPS]).await.is(200)),
        ["<sip:gms@police.example>", &returned]
    );
    assert_eq!(
        headers(trusted.notified().await),
        ["<sip:gms@police.example>", "icid-value=\"a1\";orig-ioi=police.example"]
    );

    let mut other = proxy_at("127.0.0.1").await;
    assert_eq!(headers(other.ask(&[CAPS]).await.is(200)), ["", vector]);
    assert_eq!(headers(other.notified().await), ["", ""]);
}

/// A sender without a token that shows `certificate` over TLS.
async fn connected_with(gms: &Gms, authority: &Authority, certificate: &str) -> Radio {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.pem().as_bytes()).unwrap()).unwrap();
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(certificate.as_bytes()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config =
        config.unwrap().with_root_certificates(roots).with_client_auth_cert(chain, key).unwrap();
    let port: u16 =
        gms.log().split("TLS on port ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
    let stream = connector.connect("127.0.0.1".try_into().unwrap(), stream).await.unwrap();
    Radio::bound("127.0.0.1", gms.sip_address(), None).await.over(stream, "TLS")
}

async fn a_proxy_is_trusted_by_its_certificate(backend: Backend) {
    let config = format!(
        "{SIP}identity = 'sip:gms@police.example'\nsip.tls_listen = '127.0.0.1:0'\n\
         auth.trusted_proxy_certificates = ['sip:edge.ims.example', 'sip:core.ims.example']\n\
         {}client_ca = 'ca.pem'",
        crate::tls::TLS
    );
    let (site, authority) = (Site::new(backend, &config).await, Authority::new());
    site.write("server.pem", authority.issue("sip:gms@police.example"));
    site.write("ca.pem", authority.pem());
    let gms = site.start().await;
    gms.owner().over(authority.client()).create("north", &[]).await;
    let asserting = async |certificate: String| {
        connected_with(&gms, &authority, &certificate)
            .await
            .with("P-Asserted-Identity", format!("<{OWNER}>"))
    };

    for certificate in
        [authority.issue("sip:edge.ims.example"), authority.issue_for_host("core.ims.example")]
    {
        // Without an assertion, the request is nobody's, not the proxy's.
        connected_with(&gms, &authority, &certificate).await.ask(&[CAPS]).await.is(401);
        let first = asserting(certificate).await.subscribe(&[&path("north")]).await;
        assert_eq!(first.documents().len(), 1);
        assert_eq!(first.header("P-Asserted-Identity"), "<sip:gms@police.example>");
    }
    asserting(authority.issue_for_host("other.ims.example")).await.ask(&[CAPS]).await.is(401);
    let first = asserting(authority.issue(&uri("car"))).await.subscribe(&[&path("north")]).await;
    assert_eq!((first.documents().len(), first.header("P-Asserted-Identity")), (0, ""));
}
