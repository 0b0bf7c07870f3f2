//! TLS for our listeners, with certificates that are picked up when they are renewed.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};

use super::SetupError;
use super::reloading::WatchedFiles;
use crate::config::TlsConfig;
use crate::xcap::Identity;

pub struct Tls(WatchedFiles<Roles>);

struct Roles {
    server: Arc<ServerConfig>,
    client: Option<Arc<ClientConfig>>,
}

impl Tls {
    pub fn new(config: &TlsConfig) -> Result<Self, SetupError> {
        let config = config.clone();
        let paths = [&config.certificate, &config.key].into_iter().chain(&config.client_ca);
        WatchedFiles::new(paths.cloned().collect(), move || load(&config)).map(Self)
    }

    /// Connects back to one of our clients, such as a SIP proxy, trusting the same authorities.
    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> std::io::Result<client::TlsStream<TcpStream>> {
        let config = self
            .0
            .get()
            .await
            .client
            .clone()
            .ok_or_else(|| std::io::Error::other("no authority is trusted"))?;
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(std::io::Error::other)?;
        TlsConnector::from(config).connect(name, stream).await
    }

    /// Shakes hands, and returns the identity in the client's certificate if it showed one.
    pub async fn accept(
        &self,
        stream: TcpStream,
    ) -> std::io::Result<(TlsStream<TcpStream>, Option<Identity>)> {
        let stream = TlsAcceptor::from(self.0.get().await.server.clone()).accept(stream).await?;
        let identity = stream.get_ref().1.peer_certificates().and_then(|chain| {
            let certificate = webpki::EndEntityCert::try_from(chain.first()?).ok()?;
            certificate.valid_uri_names().find_map(|uri| uri.parse().ok())
        });
        Ok((stream, identity))
    }
}

fn load(config: &TlsConfig) -> Result<Roles, SetupError> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let chain = certificates(&config.certificate)?;
    let key = PrivateKeyDer::from_pem_file(&config.key).map_err(SetupError::about(&config.key))?;
    let client =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let client = client.map_err(SetupError::other)?;
    let (verifier, client) = match &config.client_ca {
        // On a system without authorities, only connecting fails.
        None => (WebPkiClientVerifier::no_client_auth(), client.with_platform_verifier().ok()),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(path)?);
            let mut verifier =
                WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone());
            if !config.require_client_certificate {
                verifier = verifier.allow_unauthenticated();
            }
            (
                verifier.build().map_err(SetupError::about(path))?,
                Some(client.with_root_certificates(roots)),
            )
        }
    };
    let client =
        client.and_then(|client| client.with_client_auth_cert(chain.clone(), key.clone_key()).ok());
    let server = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|server| server.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(SetupError::about(&config.certificate))?;
    Ok(Roles { server: server.into(), client: client.map(Arc::new) })
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(SetupError::about(path))
}
