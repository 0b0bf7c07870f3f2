//! TLS for our listeners and for SIP connections that we open, with certificates that are picked up when they are renewed.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};
use zeroize::Zeroizing;

use super::reloading::WatchedFiles;
use super::ticket_keys::{Seeds, TicketKeys};
use super::tickets::{self, ChainRecordingVerifier, Tickets};
use super::{KeyRing, Protocol, SetupError, secret_file};
use crate::config::{Config, PeerConfig, TlsConfig};
use crate::overload::HandshakeQueue;
use crate::store::Store;
use crate::xcap::Identity;

/// What the HTTP listener offers by ALPN, best first. A client that asks only for something else is
/// refused, and curl asks for `http/1.0` by name.
const HTTP_VERSIONS: [&[u8]; 3] = [b"h2", b"http/1.1", b"http/1.0"];

pub struct Tls {
    roles: WatchedFiles<Roles>,
    seeds: Arc<Seeds>,
    handshakes: HandshakeQueue,
    /// `auth.trusted_proxy_certificates`.
    proxies: Vec<Identity>,
}

struct Roles {
    http_server: Arc<ServerConfig>,
    sip_server: Arc<ServerConfig>,
    client: Option<Arc<ClientConfig>>,
}

/// What we show and trust when we connect to a peer's SIP port: the same as over HTTPS.
pub struct PeerTls(WatchedFiles<Option<Arc<ClientConfig>>>);

/// A stream, and the identity in the certificate at its other end.
type Certified<S> = io::Result<(S, Option<Identity>)>;

impl Tls {
    /// `None` without `[tls]`.
    pub fn new(config: &Config) -> Result<Option<Self>, SetupError> {
        let Some(files) = config.tls.clone() else { return Ok(None) };
        let token_key = KeyRing::ensure(&config.data_dir)?;
        let paths = [&files.certificate, &files.key, &token_key].into_iter();
        let paths = paths.chain(&files.client_ca).cloned().collect();
        let seeds = Arc::<Seeds>::default();
        Ok(Some(Self {
            seeds: seeds.clone(),
            roles: WatchedFiles::new(paths, move || load(&files, &token_key, &seeds))?,
            handshakes: HandshakeQueue::new(config.http.priority_addresses.clone()),
            proxies: config.auth.trusted_proxy_certificates.clone(),
        }))
    }

    /// From now on, a session can be resumed on any node of this database, and after a restart.
    pub async fn share_sessions(&self, store: Store) {
        self.seeds.clone().follow(store).await;
    }

    /// Connects back to one of our clients, such as a SIP proxy, trusting the same authorities.
    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> Certified<client::TlsStream<TcpStream>> {
        let stream = connect(self.roles.get().await.client.clone(), host, stream).await?;
        let identity = self.identity_in(stream.get_ref().1.peer_certificates());
        Ok((stream, identity))
    }

    /// The handshake may take `time_limit`, and so may the wait for its turn. With one limit for
    /// both, a node with a long queue would start only handshakes that have no time left.
    pub async fn accept(
        &self,
        listener: Protocol,
        stream: TcpStream,
        time_limit: Duration,
    ) -> Certified<TlsStream<TcpStream>> {
        let began = Instant::now();
        timeout(time_limit, stream.readable()).await??;
        let time_left = time_limit.saturating_sub(began.elapsed());
        let client = stream.peer_addr()?.ip();
        let place = timeout(time_limit, self.handshakes.wait_to_start(client)).await?;
        let config = match listener {
            Protocol::Http => self.roles.get().await.http_server.clone(),
            Protocol::Sip => self.roles.get().await.sip_server.clone(),
        };
        // Not sooner. While the files are being checked, the whole queue would move up to that wait,
        // and then start its handshakes at once.
        drop(place);
        // Boxed, so that a connection in the queue takes little memory.
        let handshake = Box::pin(TlsAcceptor::from(config).accept(stream));
        let handshake = self.handshakes.run(client, tickets::in_handshake(handshake));
        let stream = timeout(time_left, handshake).await??;
        let identity = self.identity_in(stream.get_ref().1.peer_certificates());
        Ok((stream, identity))
    }

    /// The first URI among the certificate's names. A proxy's often has only DNS names, each of
    /// which stands for `sip:` and that name (RFC 5922 7.1).
    fn identity_in(&self, chain: Option<&[CertificateDer<'_>]>) -> Option<Identity> {
        let certificate = webpki::EndEntityCert::try_from(chain?.first()?).ok()?;
        let named = certificate.valid_uri_names().find_map(|uri| uri.parse().ok());
        named.or_else(|| {
            let hosts = certificate.valid_dns_names();
            hosts
                .filter_map(|host| format!("sip:{host}").parse().ok())
                .find(|host| self.proxies.contains(host))
        })
    }
}

impl PeerTls {
    pub fn new(peer: &PeerConfig) -> Result<Self, SetupError> {
        let PeerConfig { ca, certificate, key, .. } = peer.clone();
        let paths = [&ca, &certificate, &key].into_iter().flatten().cloned().collect();
        let load = move || {
            let own = match certificate.as_deref().zip(key.as_deref()) {
                Some((certificate, key)) => Some((certificates(certificate)?, private_key(key)?)),
                None => None,
            };
            Ok(client_config(ca.as_deref().map(authorities).transpose()?, own))
        };
        WatchedFiles::new(paths, load).map(Self)
    }

    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        connect(Option::clone(&*self.0.get().await), host, stream).await
    }
}

async fn connect(
    config: Option<Arc<ClientConfig>>,
    host: &str,
    stream: TcpStream,
) -> io::Result<client::TlsStream<TcpStream>> {
    let config = config.ok_or_else(|| io::Error::other("no authority is trusted"))?;
    let name =
        ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(config).connect(name, stream).await
}

fn load(config: &TlsConfig, token_key: &Path, seeds: &Arc<Seeds>) -> Result<Roles, SetupError> {
    let (chain, key) = (certificates(&config.certificate)?, private_key(&config.key)?);
    let roots = config.client_ca.as_deref().map(authorities).transpose()?;
    let verifier = client_verifier(config, roots.clone())?;
    let token_keys = Zeroizing::new(secret_file::read(token_key)?);
    let signing_key = token_keys.split_whitespace().next().unwrap_or_default();
    let server = |listener: &str, application_protocols: &[&[u8]]| {
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|server| {
                server
                    .with_client_cert_verifier(Arc::new(ChainRecordingVerifier(verifier.clone())))
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(SetupError::about(&config.certificate))?;
        server.alpn_protocols = application_protocols.iter().map(|name| name.to_vec()).collect();
        let keys = TicketKeys::new(signing_key, listener, roots.as_ref(), seeds.clone())?;
        server.ticketer = Arc::new(Tickets { keys, verifier: verifier.clone() });
        // Each resumption brings a new ticket, so a second one would only cost air time.
        server.send_tls13_tickets = 1;
        if roots.is_some() {
            // Resuming by TLS 1.2's session ID would not check the client's certificate again.
            server.session_storage = Arc::new(NoServerSessionStorage {});
        }
        Ok::<_, SetupError>(Arc::new(server))
    };
    Ok(Roles {
        http_server: server("http", &HTTP_VERSIONS)?,
        sip_server: server("sip", &[])?,
        client: client_config(roots, Some((chain, key))),
    })
}

fn client_verifier(
    config: &TlsConfig,
    roots: Option<RootCertStore>,
) -> Result<Arc<dyn ClientCertVerifier>, SetupError> {
    let Some((roots, path)) = roots.zip(config.client_ca.as_deref()) else {
        return Ok(WebPkiClientVerifier::no_client_auth());
    };
    let mut verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
    if !config.require_client_certificate {
        verifier = verifier.allow_unauthenticated();
    }
    verifier.build().map_err(SetupError::about(path))
}

/// Without `roots` it trusts the system's authorities. `None` if the system has none: then only
/// connecting fails, not the whole server.
fn client_config(
    roots: Option<RootCertStore>,
    own: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
) -> Option<Arc<ClientConfig>> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .ok()?;
    let builder = match roots {
        Some(roots) => builder.with_root_certificates(roots),
        None => builder.with_platform_verifier().ok()?,
    };
    Some(Arc::new(match own {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).ok()?,
        None => builder.with_no_client_auth(),
    }))
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn authorities(path: &Path) -> Result<RootCertStore, SetupError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    Ok(roots)
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, SetupError> {
    PrivateKeyDer::from_pem_file(path).map_err(SetupError::about(path))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(SetupError::about(path))
}
