//! TLS for listeners, with certificates that are picked up when they are renewed.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::SetupError;
use super::fresh::Watched;
use crate::config::TlsConfig;
use crate::xcap::Identity;

pub struct Tls(Watched<ServerConfig>);

impl Tls {
    pub fn new(config: &TlsConfig) -> Result<Self, SetupError> {
        let config = config.clone();
        let paths = [&config.certificate, &config.key].into_iter().chain(&config.client_ca);
        Watched::new(paths.cloned().collect(), move || load(&config)).map(Self)
    }

    /// Shakes hands, and returns the identity in the client's certificate if it showed one.
    pub async fn accept(
        &self,
        stream: TcpStream,
    ) -> std::io::Result<(TlsStream<TcpStream>, Option<Identity>)> {
        let stream = TlsAcceptor::from(self.0.get().await).accept(stream).await?;
        let identity = stream.get_ref().1.peer_certificates().and_then(|chain| {
            let certificate = webpki::EndEntityCert::try_from(chain.first()?).ok()?;
            certificate.valid_uri_names().find_map(|uri| uri.parse().ok())
        });
        Ok((stream, identity))
    }
}

fn load(config: &TlsConfig) -> Result<ServerConfig, SetupError> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = match &config.client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(path)?);
            let mut verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            if !config.require_client_certificate {
                verifier = verifier.allow_unauthenticated();
            }
            verifier.build().map_err(SetupError::about(path))?
        }
    };
    let key = PrivateKeyDer::from_pem_file(&config.key).map_err(SetupError::about(&config.key))?;
    ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(SetupError::other)?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&config.certificate)?, key)
        .map_err(SetupError::about(&config.certificate))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(SetupError::about(path))
}
