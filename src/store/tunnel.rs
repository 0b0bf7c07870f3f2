//! TLS to PostgreSQL, for the modes that check the server's certificate.
//!
//! libpq trusts `sslrootcert` alone. sqlx adds the public authorities to it under every one of its
//! features, and takes neither a verifier nor an open stream. So we make the TLS connection, and
//! sqlx reaches it through a Unix socket that serves this process once.

use std::error::Error;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, PgConnection};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, copy_buf};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// PostgreSQL's `SSLRequest` message: its length, and its code.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xD2, 0x16, 0x2F];

const BUFFER_SIZE: usize = 64 * 1024;

type Failure = Box<dyn Error + Send + Sync>;

/// Each of the strings is a file's name, or the PEM text itself. The files are read for each
/// connection, so they can be replaced while a node runs.
#[derive(Clone)]
pub struct Tunnel {
    /// `None` stands for the authorities that the operating system trusts.
    pub root_certificate: Option<String>,
    pub checks_name: bool,
    pub client_certificate: Option<String>,
    pub client_key: Option<String>,
}

/// Accepts a certificate for any name, as `verify-ca` does.
#[derive(Debug)]
struct AnyName(Arc<dyn ServerCertVerifier>);

impl Tunnel {
    /// Connects to `address` if there is one, and otherwise to the host of `options`.
    pub async fn connect(
        &self,
        options: &PgConnectOptions,
        address: Option<&str>,
    ) -> Result<PgConnection, Failure> {
        let tunnel = self.clone();
        let config = tokio::task::spawn_blocking(move || tunnel.config()).await??;
        let (host, port) = (options.get_host().trim_matches(['[', ']']), options.get_port());
        let mut tcp = TcpStream::connect((address.unwrap_or(host), port)).await?;
        tcp.set_nodelay(true)?;
        tcp.write_all(&SSL_REQUEST).await?;
        if tcp.read_u8().await? != b'S' {
            return Err("it does not support TLS".into());
        }
        let name = ServerName::try_from(host.to_owned())?;
        let server = TlsConnector::from(Arc::new(config)).connect(name, tcp).await?;

        let (folder, _temporary) = socket_folder()?;
        let listener = UnixListener::bind(folder.join(format!(".s.PGSQL.{port}")))?;
        let options = options.clone().socket(folder).ssl_mode(PgSslMode::Disable);
        let accepting = async {
            tokio::spawn(pass_on(accept_own(listener).await?, server));
            Ok(())
        };
        Ok(tokio::try_join!(options.connect(), accepting)?.0)
    }

    fn config(&self) -> Result<ClientConfig, Failure> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut verifier: Arc<dyn ServerCertVerifier> = match &self.root_certificate {
            None => Arc::new(rustls_platform_verifier::Verifier::new(provider.clone())?),
            Some(source) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates("sslrootcert", source)?);
                WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
                    .build()
                    .or(Err("sslrootcert holds no certificate"))?
            }
        };
        if !self.checks_name {
            verifier = Arc::new(AnyName(verifier));
        }
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        match (&self.client_certificate, &self.client_key) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(chain), Some(key)) => {
                // The parser's own error may quote a line of the key.
                let key = PrivateKeyDer::from_pem_slice(&read_pem("sslkey", key)?)
                    .or(Err("sslkey holds no unencrypted key"))?;
                Ok(builder.with_client_auth_cert(certificates("sslcert", chain)?, key)?)
            }
            _ => Err("sslcert and sslkey must be given together".into()),
        }
    }
}

pub fn is_pem(text: &str) -> bool {
    text.trim_start().starts_with("-----BEGIN")
}

fn read_pem(parameter: &str, source: &str) -> Result<Vec<u8>, String> {
    match is_pem(source) {
        true => Ok(source.trim_start().into()),
        false => std::fs::read(source).map_err(|why| format!("cannot read {parameter}: {why}")),
    }
}

fn certificates(parameter: &str, source: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = read_pem(parameter, source)?;
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&pem).collect();
    certificates.map_err(|_| format!("{parameter} is not valid PEM"))
}

/// On Linux it is a name in the abstract namespace, so a full or read-only disk does not matter.
fn socket_folder() -> std::io::Result<(PathBuf, Option<TempDir>)> {
    if cfg!(target_os = "linux") {
        return Ok((format!("\0gms-{:x}", rand::random::<u128>()).into(), None));
    }
    let folder = TempDir::new()?;
    Ok((folder.path().into(), Some(folder)))
}

/// Another process must not get the connection, for which our client certificate may vouch.
async fn accept_own(listener: UnixListener) -> std::io::Result<UnixStream> {
    loop {
        let (stream, _) = listener.accept().await?;
        if stream.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
            return Ok(stream);
        }
    }
}

/// Ends as soon as either side does, since a server that has frozen would never close its side.
async fn pass_on(mut ours: UnixStream, server: TlsStream<TcpStream>) {
    let ((from_us, mut to_us), (from_server, mut to_server)) =
        (ours.split(), tokio::io::split(server));
    let mut from_us = BufReader::with_capacity(BUFFER_SIZE, from_us);
    let mut from_server = BufReader::with_capacity(BUFFER_SIZE, from_server);
    let outcome = tokio::select! {
        outcome = copy_buf(&mut from_us, &mut to_server) => outcome,
        outcome = copy_buf(&mut from_server, &mut to_us) => outcome,
    };
    // sqlx sees only that the connection has closed, as when our certificate is refused.
    if let Some(error) = outcome.err().filter(|error| error.kind() == ErrorKind::InvalidData) {
        tracing::warn!("TLS to the database has failed: {error}");
    }
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        // The name is checked last, so the chain is good if only the name is wrong.
        match self.0.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(ServerCertVerified::assertion()),
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
