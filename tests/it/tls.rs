//! TLS and client certificates.

use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Client, Gms, Site, eventually};

pub const TLS: &str = "[tls]\ncertificate = 'server.pem'\nkey = 'server.pem'\n";

/// To follow [`TLS`].
pub const SIP_OVER_TLS: &str = "[sip]\nlisten = '127.0.0.1:0'\ntls_listen = '127.0.0.1:0'\n";

on_both_stores!(a_renewed_certificate_is_picked_up, a_client_certificate_is_an_identity);

pub async fn start(backend: Backend, authority: &Authority, more: &str) -> Gms {
    let site = Site::new(backend, &format!("{TLS}{more}")).await;
    site.write("server.pem", authority.issue("sip:gms@police.example"));
    site.write("ca.pem", authority.pem());
    site.start().await
}

pub async fn connect(
    address: &str,
    config: &ClientConfig,
) -> std::io::Result<TlsStream<TcpStream>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let connector = TlsConnector::from(std::sync::Arc::new(config.clone()));
    connector.connect("127.0.0.1".try_into().unwrap(), stream).await
}

pub fn sip_tls_address(gms: &Gms) -> String {
    format!("127.0.0.1:{}", gms.log().split("TLS on port ").nth(1).unwrap().lines().next().unwrap())
}

async fn connects(client: Client) -> bool {
    client.try_send("GET", "/healthz", None, "").await.is_ok()
}

async fn a_renewed_certificate_is_picked_up(backend: Backend) {
    let (old, new) = (Authority::new(), Authority::new());
    let gms = start(backend, &old, "").await;
    let trusting = |authority: &Authority| gms.anonymous().over(authority.client());
    let owner = gms.owner().over(old.client());
    owner.create("north", &[]).await;
    owner.get(&directory(OWNER)).await.says("uri=\"https://127.0.0.1:");
    assert!(!connects(trusting(&new)).await);
    assert!(!connects(Client::new(&format!("http://{}", gms.address()))).await);

    gms.write("server.pem", "half a file");
    eventually("the damage is noticed", async || {
        assert!(connects(trusting(&old)).await);
        gms.log().contains("keeping what was loaded before")
    })
    .await;
    gms.write("server.pem", new.issue("sip:gms@police.example"));
    eventually("the new certificate is served", async || connects(trusting(&new)).await).await;
}

async fn a_client_certificate_is_an_identity(backend: Backend) {
    let ours = Authority::new();
    for required in [false, true] {
        let more = format!("client_ca = 'ca.pem'\nrequire_client_certificate = {required}");
        let gms = start(backend, &ours, &more).await;
        let showing = |pem: String| {
            gms.anonymous()
                .over(ours.client().identity(reqwest::Identity::from_pem(pem.as_bytes()).unwrap()))
        };
        showing(ours.issue(OWNER)).create("north", &[]).await;
        showing(ours.issue(ADMIN)).get(&path("north")).await.is(403);
        showing(ours.issue("https://not.sip/")).get(CAPS).await.is(401);
        showing(ours.issue(OWNER)).with("Authorization", "Bearer bad").get(CAPS).await.is(401);
        assert!(!connects(showing(Authority::new().issue(OWNER))).await);
        assert_eq!(connects(gms.anonymous().over(ours.client())).await, !required);
    }
}

#[tokio::test]
async fn listening_beyond_loopback_without_tls_is_warned_of() {
    let site = Site::new(Backend::Sqlite, "").await;
    for (address, warned) in [("127.0.0.1:0", false), ("0.0.0.0:0", true)] {
        let gms = site.start_with(site.command(&["--listen", address])).await;
        assert_eq!(gms.log().contains("without TLS"), warned);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_show_a_client_certificate() {
    let authority = Authority::new();
    let required = "client_ca = 'ca.pem'\nrequire_client_certificate = true";
    let gms = start(Backend::Sqlite, &authority, required).await;
    let both = authority.issue(OWNER);
    let (certificate, key) = both.split_at(both.find("-----BEGIN PRIVATE").unwrap());
    for (name, content) in [("both.pem", &*both), ("cert.pem", certificate), ("key.pem", key)] {
        gms.write(name, content);
    }
    let ready = ["ready", "--server", &gms.origin, "--ca", "ca.pem"];
    gms.fail(&ready);
    gms.succeed(&[&ready[..], &["--cert", "cert.pem", "--key", "key.pem"]].concat());
    // As the image's health check gets it.
    assert!(gms.command(&ready).env("GMS_CERT", "both.pem").status().unwrap().success());

    gms.write("north.xml", group("north", &[]));
    let login = ["--cert", "both.pem", "--token", &gms.succeed(&["token", OWNER])];
    assert!(
        gms.succeed(&[&["import", "north.xml"], &ready[1..], &login].concat())
            .contains("1 created")
    );
}
