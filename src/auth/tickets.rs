//! TLS session tickets, which are good only while the client's certificate is.
//!
//! rustls resumes a session without looking at its certificate again, and gives it a new ticket. So
//! a client could outlast its certificate for ever. We put the certificates in the ticket, and check
//! them as in a full handshake. If they fail, the client gets a full handshake, and can show others.
//!
//! TLS 1.2 also keeps its secret across resumptions. So a ticket has the time of the full handshake
//! too, and is refused once that is too long ago.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ProducesTickets;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use zeroize::Zeroizing;

use super::ticket_keys::{LIFETIME, TicketKeys};

/// A session with more than this gets no ticket, which must fit in a `ClientHello`.
const MAX_CONTENT: usize = 16 * 1024;

type Chain = Vec<CertificateDer<'static>>;

/// What each ticket of a session carries over from its start.
struct FullHandshake {
    time: UnixTime,
    /// The client's certificates.
    chain: Chain,
}

tokio::task_local! {
    /// That of this task's session. rustls does not tell a ticketer which connection it is working
    /// for.
    static FULL_HANDSHAKE: RefCell<FullHandshake>;
}

pub struct Tickets {
    pub keys: TicketKeys,
    pub verifier: Arc<dyn ClientCertVerifier>,
}

/// Verifies as the one inside does, and records the certificates for the ticket.
#[derive(Debug)]
pub struct ChainRecordingVerifier(pub Arc<dyn ClientCertVerifier>);

/// Tickets are given and taken only in a handshake that runs inside this.
pub fn in_handshake<F: Future>(handshake: F) -> impl Future<Output = F::Output> {
    let start = FullHandshake { time: UnixTime::now(), chain: Chain::new() };
    FULL_HANDSHAKE.scope(RefCell::new(start), handshake)
}

impl Tickets {
    fn accepts(&self, chain: &Chain) -> bool {
        match chain.split_first() {
            None => !self.verifier.client_auth_mandatory(),
            Some((own, intermediates)) => {
                // A verifier that asks for no certificates panics if it is given one.
                self.verifier.offer_client_auth()
                    && self.verifier.verify_client_cert(own, intermediates, UnixTime::now()).is_ok()
            }
        }
    }
}

impl ProducesTickets for Tickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        LIFETIME.as_secs() as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let content = FULL_HANDSHAKE.try_with(|start| join(&start.borrow(), session)).ok()??;
        self.keys.seal(&content, SystemTime::now())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let content = Zeroizing::new(self.keys.open(ticket, SystemTime::now())?);
        let (start, session) =
            split(&content, UnixTime::now()).filter(|(start, _)| self.accepts(&start.chain))?;
        FULL_HANDSHAKE.try_with(|recorded| recorded.replace(start)).ok()?;
        Some(session.to_vec())
    }
}

/// The time, the number of certificates, each certificate after its length, and rustls's `session`.
fn join(
    FullHandshake { time, chain }: &FullHandshake,
    session: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(time.as_secs().to_be_bytes().to_vec());
    content.push(u8::try_from(chain.len()).ok()?);
    for certificate in chain {
        content.extend(u16::try_from(certificate.len()).ok()?.to_be_bytes());
        content.extend_from_slice(certificate);
    }
    content.extend_from_slice(session);
    (content.len() <= MAX_CONTENT).then_some(content)
}

/// `None` if the full handshake is too long before `now`.
fn split(content: &[u8], now: UnixTime) -> Option<(FullHandshake, &[u8])> {
    let (seconds, rest) = content.split_first_chunk()?;
    let time = UnixTime::since_unix_epoch(Duration::from_secs(u64::from_be_bytes(*seconds)));
    if now.as_secs().saturating_sub(time.as_secs()) > LIFETIME.as_secs() {
        return None;
    }
    let (&count, mut rest) = rest.split_first()?;
    let mut chain = Chain::new();
    for _ in 0..count {
        let (length, after) = rest.split_first_chunk()?;
        let (certificate, after) = after.split_at_checked(u16::from_be_bytes(*length).into())?;
        chain.push(certificate.to_vec().into());
        rest = after;
    }
    Some((FullHandshake { time, chain }, rest))
}

impl fmt::Debug for Tickets {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tickets").finish_non_exhaustive()
    }
}

impl ClientCertVerifier for ChainRecordingVerifier {
    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.0.verify_client_cert(own, intermediates, now)?;
        let chain = [own].into_iter().chain(intermediates).map(|der| der.clone().into_owned());
        _ = FULL_HANDSHAKE.try_with(|recorded| recorded.borrow_mut().chain = chain.collect());
        Ok(verified)
    }

    fn offer_client_auth(&self) -> bool {
        self.0.offer_client_auth()
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewed_ticket_is_refused_when_its_full_handshake_is_too_old() {
        let at = UnixTime::since_unix_epoch;
        let start = FullHandshake { time: at(LIFETIME), chain: vec![b"own".to_vec().into()] };
        let first = join(&start, b"first").unwrap();
        let (carried, session) = split(&first, at(2 * LIFETIME)).unwrap();
        assert_eq!((&carried.chain, session), (&start.chain, &b"first"[..]));
        let renewed = join(&carried, b"second").unwrap();
        assert!(split(&renewed, at(2 * LIFETIME + Duration::from_secs(1))).is_none());
    }
}
