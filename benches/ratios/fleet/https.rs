//! The least that an HTTP/1.1 client over TLS can do, since it shares the cores with the server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use memchr::memmem::find;
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

pub struct Connector {
    tls: TlsConnector,
    server: SocketAddr,
}

pub struct Connection {
    stream: TlsStream<TcpStream>,
    buffer: Vec<u8>,
}

pub enum Answer<'a> {
    Document(&'a str),
    RetryAfter(Duration),
}

/// Knows the server's certificate by sight, and leaves the signatures unchecked. That is work for
/// the radios' own processors.
#[derive(Debug)]
struct KnownCertificate(CertificateDer<'static>);

impl Connector {
    /// Every handshake is a full one, with X25519.
    pub fn new(server: SocketAddr, certificate: &str) -> Self {
        let known =
            KnownCertificate(CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap());
        let kx_groups = vec![aws_lc_rs::kx_group::X25519];
        let provider = CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() };
        let mut config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(known))
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        Self { tls: Arc::new(config).into(), server }
    }

    /// Each radio has an address of its own, in one of 250 networks of 127.1.0.0/16.
    pub async fn connect(&self, radio: usize) -> io::Result<Connection> {
        let socket = TcpSocket::new_v4()?;
        let (network, host) = (radio % 250, 1 + radio / 250 % 250);
        socket.bind((Ipv4Addr::new(127, 1, network as u8, host as u8), 0).into())?;
        socket.set_nodelay(true)?;
        // Otherwise each run would leave the next with a table full of closed sockets.
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        let stream = socket.connect(self.server).await?;
        let stream = self.tls.connect(self.server.ip().into(), stream).await?;
        Ok(Connection { stream, buffer: Vec::new() })
    }
}

impl Connection {
    /// Any answer but 200, or 503 with `Retry-After`, stops the benchmark.
    pub async fn get(&mut self, path: &str, token: &str) -> io::Result<Answer<'_>> {
        let request = format!(
            "GET /xcap-root/{path} HTTP/1.1\r\nHost: gms\r\nAuthorization: Bearer {token}\r\n\r\n"
        );
        self.stream.write_all(request.as_bytes()).await?;
        self.stream.flush().await?;
        self.buffer.clear();
        loop {
            self.buffer.reserve(4096);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if split_message(&self.buffer).is_some() {
                break;
            }
        }
        let (head, body) = split_message(&self.buffer).unwrap();
        Ok(match &head[9..12] {
            "200" => Answer::Document(body),
            "503" => Answer::RetryAfter(retry_after(head)),
            _ => panic!("{path}: {head}{body}"),
        })
    }
}

/// The head and the body of the HTTP or SIP message at the start of `bytes`, if all of it is there.
pub fn split_message(bytes: &[u8]) -> Option<(&str, &str)> {
    let (head, rest) = bytes.split_at(find(bytes, b"\r\n\r\n")? + 4);
    let head = str::from_utf8(head).unwrap();
    let body = rest.get(..header(head, "Content-Length").parse().unwrap())?;
    Some((head, str::from_utf8(body).unwrap()))
}

pub fn header<'a>(head: &'a str, name: &str) -> &'a str {
    let is_it = |line: &&str| line.get(..name.len()).is_some_and(|n| n.eq_ignore_ascii_case(name));
    let line = head.lines().find(is_it).unwrap_or_else(|| panic!("no {name} in {head}"));
    line[name.len() + 1..].trim()
}

pub fn retry_after(head: &str) -> Duration {
    Duration::from_secs(header(head, "Retry-After").parse().unwrap())
}

impl ServerCertVerifier for KnownCertificate {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        assert_eq!(*certificate, self.0);
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}
