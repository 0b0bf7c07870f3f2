//! All the KMS material that we have at one time, and which KMS serves whom.

use std::sync::Arc;

use super::issued::{Fault, Issued, Response};
use crate::config::{Domain, OtherKmsConfig};
use crate::mikey::{Certificate, Credentials};
use crate::xcap::Identity;

#[derive(Clone, Default)]
pub struct Material {
    /// `None` until our KMS has given us keys, and once it has revoked them.
    pub issued: Option<Arc<Issued>>,
    /// From the files in the settings.
    pub others: Vec<OtherKms>,
    /// Our own KMS serves these, whatever another's certificate claims.
    pub own_domains: Vec<String>,
    /// Goes up whenever a certificate changes.
    pub generation: u64,
}

#[derive(Clone, PartialEq)]
pub struct OtherKms {
    certificate: Certificate,
    /// If the settings give any, the certificate's own list does not count.
    configured_domains: Vec<Domain>,
}

/// A message to one recipient must be made again when this changes.
#[derive(Clone, Copy, PartialEq)]
pub struct Edition {
    generation: u64,
    own_period: u64,
    pub recipients_period: u64,
}

/// What it takes to send a key to one recipient at present.
pub struct Addressing<'a> {
    pub credentials: &'a Credentials,
    /// Of the recipient's KMS.
    pub certificate: &'a Certificate,
    pub edition: Edition,
}

impl Material {
    pub fn credentials_at(&self, time: u64) -> Option<&Credentials> {
        self.issued.as_ref()?.credentials_at(time)
    }

    pub fn addressing(&self, recipient: &str, now: u64) -> Result<Addressing<'_>, String> {
        let credentials = self.credentials_at(now).ok_or(NO_VALID_KEYS)?;
        let certificate = self.certificate_for(recipient, now)?;
        let edition = Edition {
            generation: self.generation,
            own_period: credentials.period(),
            recipients_period: certificate.period_at(now),
        };
        Ok(Addressing { credentials, certificate, edition })
    }

    /// That of the KMS which serves the URI's domain. If none is known to, that of our own.
    pub fn certificate_for(&self, uri: &str, now: u64) -> Result<&Certificate, String> {
        let own = &self.issued.as_ref().ok_or(NO_VALID_KEYS)?.certificate;
        let serving = domain_of(uri).map(|domain| self.serving(&domain)).unwrap_or_default();
        let valid = serving.iter().find(|certificate| certificate.check_valid_at(now).is_ok());
        let certificate = valid.or(serving.first()).copied().unwrap_or(own);
        let blame = |error| format!("the certificate of {}: {error}", certificate.kms_uri());
        certificate.check_valid_at(now).map_err(blame)?;
        Ok(certificate)
    }

    /// The certificates that are known to serve `domain`. The settings outrank their own lists.
    pub fn serving(&self, domain: &str) -> Vec<&Certificate> {
        let is_configured = |other: &&OtherKms| {
            other.configured_domains.iter().any(|configured| configured.as_str() == domain)
        };
        let configured = self.others.iter().filter(is_configured);
        let configured = Vec::from_iter(configured.map(|other| &other.certificate));
        if !configured.is_empty() {
            return configured;
        }
        if self.own_domains.iter().any(|own| own == domain) {
            return Vec::from_iter(self.issued.iter().map(|issued| &issued.certificate));
        }
        let unconfigured = self.others.iter().filter(|other| other.configured_domains.is_empty());
        let issued = self.issued.iter().flat_map(|issued| issued.certificates());
        let lists_it = |certificate: &&Certificate| {
            certificate.domains().iter().any(|listed| listed.eq_ignore_ascii_case(domain))
        };
        issued.chain(unconfigured.map(|other| &other.certificate)).filter(lists_it).collect()
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        let issued = self.issued.iter().flat_map(|issued| issued.certificates());
        issued.chain(self.others.iter().map(|other| &other.certificate))
    }

    /// Changes whenever the [`Edition`] for any recipient does.
    pub fn state_at(&self, now: u64) -> Vec<Option<u64>> {
        let periods = self.certificates().map(|certificate| {
            certificate.check_valid_at(now).ok().map(|()| certificate.period_at(now))
        });
        let own_period = self.credentials_at(now).map(Credentials::period);
        [Some(self.generation), own_period].into_iter().chain(periods).collect()
    }
}

impl OtherKms {
    pub fn read(response: &Response, config: &OtherKmsConfig) -> Result<Vec<Self>, Fault> {
        let mut certificates = response.certificates()?;
        if !config.domains.is_empty() {
            // An init response may go on with the certificates of further KMSs.
            certificates.truncate(1);
        } else if certificates.iter().all(|certificate| certificate.domains().is_empty()) {
            return Err(response.fault("KmsDomainList is missing; give keys.other_kms.domains"));
        }
        let other = |certificate| Self { certificate, configured_domains: config.domains.clone() };
        Ok(certificates.into_iter().map(other).collect())
    }
}

pub const NO_VALID_KEYS: &str = "the server has no valid keys from its KMS";

/// A server's URI at its KMS may also be an HTTP URL, or have no scheme.
pub fn domain_of(uri: &str) -> Option<String> {
    if uri.contains("://") {
        return reqwest::Url::parse(uri).ok()?.host_str().map(String::from);
    }
    let identity = uri.parse::<Identity>().or_else(|_| format!("sip:{uri}").parse());
    identity.ok()?.domain().map(String::from)
}
