//! What our KMS has issued to us: its certificate, those that it knows of other KMSs, and our keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::date;
use crate::mikey::{Certificate, Credentials, KmsError, read_certificates, read_key_sets};

/// A response of a KMS, and the file or URL that it came from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Response {
    pub source: String,
    #[serde(with = "secret_text")]
    pub xml: Zeroizing<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Responses {
    pub init: Response,
    pub keyprov: Response,
    /// The answer to asking for the next period's keys, which a KMS may decline.
    pub next_keyprov: Option<Response>,
    pub certcache: Option<Response>,
}

pub struct Issued {
    pub certificate: Certificate,
    pub other_certificates: Vec<Certificate>,
    credentials: Vec<Credentials>,
}

/// Why material was refused. It names the source, and the field at fault.
#[derive(Clone, PartialEq, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    message: String,
    /// The KMS has revoked our keys or its own certificate, so what we had is no good either.
    pub is_revocation: bool,
}

impl Issued {
    /// Refuses responses that give `uri` no valid keys for `now`. Each key set takes a pairing.
    pub fn read(
        responses: &Responses,
        uri: &str,
        now: u64,
        earlier: Option<&Self>,
    ) -> Result<Self, Fault> {
        let Responses { init, keyprov, next_keyprov, certcache } = responses;
        let mut certificates = init.certificates()?;
        certificates.extend(certcache.iter().flat_map(Response::certificates).flatten());
        // An earlier one has its table already.
        let known = Vec::from_iter(earlier.iter().flat_map(|earlier| earlier.certificates()));
        let reuse = |new| known.iter().copied().find(|&old| *old == new).cloned().unwrap_or(new);
        let mut certificates = certificates.into_iter().map(reuse);
        let certificate = certificates.next().ok_or_else(|| init.fault("it has no certificate"))?;
        certificate.check_valid_at(now).map_err(|error| init.blame(error))?;

        let mut credentials = keyprov.credentials(&certificate, uri)?;
        match next_keyprov.as_ref().map(|next| next.credentials(&certificate, uri)) {
            Some(Ok(next)) => credentials.extend(next),
            Some(Err(fault)) => tracing::info!("we have no keys for the next period yet: {fault}"),
            None => {}
        }
        let issued = Self { certificate, other_certificates: certificates.collect(), credentials };
        match issued.credentials_at(now) {
            Some(_) => Ok(issued),
            None => Err(keyprov.fault(issued.why_none_is_valid(now))),
        }
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        std::iter::once(&self.certificate).chain(&self.other_certificates)
    }

    pub fn credentials_at(&self, time: u64) -> Option<&Credentials> {
        let is_valid = |own: &&Credentials| (own.valid_from()..own.valid_until()).contains(&time);
        self.credentials.iter().find(is_valid)
    }

    /// When we will have no valid keys unless the KMS gives us more, or when the last ones expired.
    pub fn valid_until(&self, now: u64) -> u64 {
        let ends = self.credentials.iter().map(Credentials::valid_until);
        let last_expiry = ends.filter(|&end| end <= now).max().unwrap_or(0);
        let next_end = |time: &u64| Some(self.credentials_at(*time)?.valid_until());
        std::iter::successors(next_end(&now), next_end).last().unwrap_or(last_expiry)
    }

    fn why_none_is_valid(&self, now: u64) -> String {
        let period = self.certificate.period_at(now);
        match self.credentials.iter().find(|credentials| credentials.period() == period) {
            Some(own) if now < own.valid_from() => {
                format!("ValidFrom: the keys are not valid until {}", date(own.valid_from()))
            }
            Some(own) => format!("ValidTo: the keys expired at {}", date(own.valid_until())),
            None => {
                let periods = self.credentials.iter().map(|own| own.period().to_string());
                let have_expired = self.credentials.iter().all(|own| own.period() < period);
                format!(
                    "KeyPeriodNo: the keys {}; they are for period {}, and it is now period {period}",
                    if have_expired { "have expired" } else { "are not valid yet" },
                    Vec::from_iter(periods).join(", ")
                )
            }
        }
    }
}

impl Response {
    pub fn new(source: String, bytes: Vec<u8>) -> Result<Self, Fault> {
        let bytes = Zeroizing::new(bytes);
        match std::str::from_utf8(&bytes) {
            Ok(xml) => Ok(Self { source, xml: Zeroizing::new(xml.into()) }),
            Err(_) => Err(Fault::new(&source, "it is not UTF-8")),
        }
    }

    pub fn from_file(path: &Path) -> Result<Self, Fault> {
        let source = path.display().to_string();
        let bytes = std::fs::read(path).map_err(|error| Fault::new(&source, error))?;
        Self::new(source, bytes)
    }

    pub fn certificates(&self) -> Result<Vec<Certificate>, Fault> {
        read_certificates(self.xml.as_bytes()).map_err(|error| self.blame(error))
    }

    /// A response may have key sets for other URIs too.
    fn credentials(&self, certificate: &Certificate, uri: &str) -> Result<Vec<Credentials>, Fault> {
        let key_sets = read_key_sets(self.xml.as_bytes()).map_err(|error| self.blame(error))?;
        let (ours, others): (Vec<_>, Vec<_>) =
            key_sets.into_iter().partition(|key_set| key_set.user_uri() == uri);
        if ours.is_empty() {
            return Err(self.fault(match others.first().map(|key_set| key_set.user_uri()) {
                Some(holder) => {
                    format!("UserUri: the keys are for {holder}, but keys.uri is {uri}")
                }
                None => "KmsKeySet is missing".into(),
            }));
        }
        let checked =
            ours.into_iter().map(|key_set| Credentials::new(certificate.clone(), key_set));
        checked.collect::<Result<_, _>>().map_err(|error| self.blame(error))
    }

    fn blame(&self, error: KmsError) -> Fault {
        Fault { is_revocation: matches!(error, KmsError::Revoked(_)), ..self.fault(error) }
    }

    pub fn fault(&self, why: impl std::fmt::Display) -> Fault {
        Fault::new(&self.source, why)
    }
}

impl Fault {
    pub fn new(source: &str, why: impl std::fmt::Display) -> Self {
        Self { message: format!("{source}: {why}"), is_revocation: false }
    }
}

mod secret_text {
    use serde::{Deserialize, Deserializer, Serializer};
    use zeroize::Zeroizing;

    pub fn serialize<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(text)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Zeroizing<String>, D::Error> {
        String::deserialize(from).map(Zeroizing::new)
    }
}
