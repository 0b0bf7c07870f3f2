//! What our KMS has given us: its certificate, other KMSs' certificates, and our own keys.

use std::path::Path;

use zeroize::Zeroizing;

use super::date;
use crate::mikey::{
    Certificate, Credentials, IdentifierForm, KmsError, read_certificates, read_key_sets,
};
use crate::xcap::Identity;

/// A response of a KMS, and the file or URL that it came from.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Response {
    pub source: String,
    #[serde(with = "secret_text")]
    pub xml: Zeroizing<String>,
}

#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Responses {
    pub init: Response,
    pub keyprov: Vec<Response>,
    /// These have the certificates of other KMSs.
    pub others: Vec<Response>,
}

pub struct Material {
    /// Our own KMS's comes first.
    certificates: Vec<Certificate>,
    /// In order of their periods.
    credentials: Vec<Credentials>,
    /// Goes up whenever the certificates change.
    generation: u64,
}

/// How a key is encrypted to one recipient at present.
pub struct Addressing<'a> {
    pub certificate: &'a Certificate,
    pub form: IdentifierForm,
    pub period: u64,
    generation: u64,
}

impl Material {
    /// Refuses material that gives `uri` no valid keys for `now`. This takes a pairing for each key
    /// set. `earlier` is what it replaces.
    pub fn read(
        responses: &Responses,
        uri: &str,
        now: u64,
        earlier: Option<&Self>,
    ) -> Result<Self, String> {
        let mut certificates = Vec::new();
        for response in [&responses.init].into_iter().chain(&responses.others) {
            certificates
                .extend(read_certificates(response.xml.as_bytes()).map_err(response.blame())?);
        }
        let (certificates, generation) = match earlier {
            // The earlier ones have their tables already.
            Some(earlier) if earlier.certificates == certificates => {
                (earlier.certificates.clone(), earlier.generation)
            }
            _ => (certificates, earlier.map_or(0, |earlier| earlier.generation + 1)),
        };
        let Responses { init, keyprov, .. } = responses;
        let own = certificates.first();
        let own = own.ok_or_else(|| format!("{}: it has no KmsCertificate", init.source))?;
        own.check_valid_at(now).map_err(init.blame())?;

        let mut credentials = Vec::new();
        for response in keyprov {
            credentials.extend(read_credentials(response, own, uri)?);
        }
        credentials.sort_by_key(Credentials::period);
        let material = Self { certificates: certificates.clone(), credentials, generation };
        if material.credentials_at(now).is_none() {
            let source = keyprov.first().map_or("keyprov", |response| &response.source);
            return Err(format!("{source}: {}", material.why_none_is_valid(own, now)));
        }
        Ok(material)
    }

    pub fn credentials_at(&self, time: u64) -> Option<&Credentials> {
        let is_valid = |own: &&Credentials| (own.valid_from()..own.valid_until()).contains(&time);
        self.credentials.iter().find(is_valid)
    }

    /// When we will have no valid keys, unless the KMS gives us more.
    pub fn valid_until(&self, now: u64) -> u64 {
        let mut until = now;
        while let Some(credentials) = self.credentials_at(until) {
            until = credentials.valid_until();
        }
        let last_expiry = self.credentials.iter().map(Credentials::valid_until);
        if until > now { until } else { last_expiry.filter(|&end| end <= now).max().unwrap_or(0) }
    }

    /// Every message must be made again when this changes. `None` if none can be made.
    pub fn edition(&self, now: u64) -> Option<(u64, u64)> {
        Some((self.generation, self.credentials_at(now)?.period()))
    }

    pub fn own_certificate(&self) -> Option<&Certificate> {
        self.certificates.first()
    }

    /// That of the KMS which lists the URI's domain, or else our own KMS's.
    pub fn certificate_for(&self, uri: &str, now: u64) -> Result<&Certificate, String> {
        let domain = domain_of(uri).unwrap_or_default();
        let serves_it = |certificate: &&Certificate| {
            certificate.domains().iter().any(|listed| listed.eq_ignore_ascii_case(&domain))
        };
        let mut serving = self.certificates.iter().filter(serves_it);
        let valid = serving.clone().find(|certificate| certificate.check_valid_at(now).is_ok());
        let certificate = valid.or_else(|| serving.next()).or(self.own_certificate());
        let certificate = certificate.ok_or("there is no KMS certificate")?;
        let blame = |error| format!("the certificate of {}: {error}", certificate.kms_uri());
        certificate.check_valid_at(now).map_err(blame)?;
        Ok(certificate)
    }

    /// We cannot tell which form of identifier another KMS uses, and assume that it is our own's.
    pub fn addressing(
        &self,
        recipient: &str,
        own: &Credentials,
        now: u64,
    ) -> Result<Addressing<'_>, String> {
        let certificate = self.certificate_for(recipient, now)?;
        let period = certificate.period_at(now);
        Ok(Addressing { certificate, form: own.form(), period, generation: self.generation })
    }

    /// The KMSs, other than ours, that we cannot use because they name no domains.
    pub fn without_domains(&self) -> impl Iterator<Item = &str> {
        let own = self.own_certificate().map(Certificate::kms_uri);
        let unusable = self.certificates.iter().filter(|other| other.domains().is_empty());
        unusable.map(Certificate::kms_uri).filter(move |&uri| Some(uri) != own)
    }

    fn why_none_is_valid(&self, certificate: &Certificate, now: u64) -> String {
        let period = certificate.period_at(now);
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

impl Addressing<'_> {
    /// What has been encapsulated to a recipient stays good while this is the same.
    pub fn edition(&self) -> (u64, u64) {
        (self.generation, self.period)
    }
}

impl Response {
    pub fn new(source: String, bytes: Vec<u8>) -> Result<Self, String> {
        let bytes = Zeroizing::new(bytes);
        match std::str::from_utf8(&bytes) {
            Ok(xml) => Ok(Self { source, xml: Zeroizing::new(xml.into()) }),
            Err(_) => Err(format!("{source}: it is not UTF-8")),
        }
    }

    pub fn from_file(path: &Path) -> Result<Self, String> {
        let source = path.display().to_string();
        Self::new(
            source.clone(),
            std::fs::read(path).map_err(|error| format!("{source}: {error}"))?,
        )
    }

    fn blame(&self) -> impl Fn(KmsError) -> String {
        |error| format!("{}: {error}", self.source)
    }
}

/// A response may have key sets for other URIs too.
fn read_credentials(
    response: &Response,
    certificate: &Certificate,
    uri: &str,
) -> Result<Vec<Credentials>, String> {
    let key_sets = read_key_sets(response.xml.as_bytes()).map_err(response.blame())?;
    let (ours, others): (Vec<_>, Vec<_>) =
        key_sets.into_iter().partition(|key_set| key_set.user_uri() == uri);
    if ours.is_empty() {
        let holder = others.first().map_or("nobody", |key_set| key_set.user_uri());
        return Err(format!(
            "{}: UserUri: the keys are for {holder}, but keys.uri is {uri}",
            response.source
        ));
    }
    let check = |key_set| Credentials::new(certificate.clone(), key_set).map_err(response.blame());
    ours.into_iter().map(check).collect()
}

/// A server's URI at its KMS may be an HTTP URL.
pub fn domain_of(uri: &str) -> Option<String> {
    match uri.parse::<Identity>() {
        Ok(identity) => identity.domain().map(String::from),
        Err(_) => reqwest::Url::parse(uri).ok()?.host_str().map(String::from),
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
