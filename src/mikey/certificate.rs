//! A KMS's certificate: all that is needed to encrypt to its users and to check their signatures.

use std::fmt;
use std::num::NonZeroU64;
use std::sync::Arc;

use super::derivation::{self, IdentifierForm};
use super::error::KmsError;
use super::key::Secret;
use super::sakke::Encapsulated;
use super::time::SECONDS_FROM_1900_TO_1970;
use super::{eccsi, sakke};

/// Clones are cheap, and share the table that makes [`Self::encapsulate`] fast.
#[derive(Clone, PartialEq)]
pub struct Certificate(Arc<CertificateFields>);

#[derive(PartialEq)]
pub struct CertificateFields {
    pub kms_uri: String,
    pub domains: Vec<String>,
    pub valid_from: Option<u64>,
    pub valid_to: Option<u64>,
    /// `UserKeyPeriod`: how long each user's keys last.
    pub period_seconds: NonZeroU64,
    /// `UserKeyOffset`: when period 0 began, in seconds since 1900.
    pub period_offset: u64,
    pub encryption_key: sakke::PublicKey,
    pub authentication_key: eccsi::PublicPoint,
}

impl Certificate {
    pub fn kms_uri(&self) -> &str {
        &self.0.kms_uri
    }

    /// The domains whose users this KMS serves, if it lists them.
    pub fn domains(&self) -> &[String] {
        &self.0.domains
    }

    pub fn valid_from(&self) -> Option<u64> {
        self.0.valid_from
    }

    /// The first second in which the certificate is no longer valid.
    pub fn valid_to(&self) -> Option<u64> {
        self.0.valid_to
    }

    pub fn period_seconds(&self) -> u64 {
        self.0.period_seconds.get()
    }

    pub fn check_valid_at(&self, now: u64) -> Result<(), KmsError> {
        match (self.valid_from(), self.valid_to()) {
            (Some(from), _) if now < from => Err(KmsError::NotYetValid(from)),
            (_, Some(to)) if now >= to => Err(KmsError::Expired(to)),
            _ => Ok(()),
        }
    }

    /// The number of the key period in which `now` lies.
    pub fn period_at(&self, now: u64) -> u64 {
        let since_1900 = now.saturating_add(SECONDS_FROM_1900_TO_1970);
        since_1900.saturating_sub(self.0.period_offset) / self.0.period_seconds
    }

    pub fn period_start(&self, period: u64) -> u64 {
        let since_offset = period.saturating_mul(self.0.period_seconds.get());
        since_offset.saturating_add(self.0.period_offset).saturating_sub(SECONDS_FROM_1900_TO_1970)
    }

    /// The first second of the next period.
    pub fn period_end(&self, period: u64) -> u64 {
        self.period_start(period.saturating_add(1))
    }

    /// What identifies `uri`, exactly as it is spelled, to this KMS during `period`.
    pub fn uid(&self, uri: &str, period: u64) -> [u8; 32] {
        let CertificateFields { kms_uri, period_seconds, period_offset, .. } = &*self.0;
        derivation::uid(uri, kms_uri, period_seconds.get(), *period_offset, period)
    }

    /// Encrypts `secret` to one of this KMS's users. This takes milliseconds, and always gives the
    /// same result for the same arguments, so the result is worth keeping.
    pub fn encapsulate(
        &self,
        form: IdentifierForm,
        recipient_uri: &str,
        period: u64,
        secret: &Secret,
    ) -> Encapsulated {
        let identifier = form.identifier(&self.uid(recipient_uri, period));
        self.0.encryption_key.encapsulate(&identifier, secret)
    }

    pub(super) fn new(fields: CertificateFields) -> Self {
        Self(Arc::new(fields))
    }

    pub(super) fn fields(&self) -> &CertificateFields {
        &self.0
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Certificate").field(&self.kms_uri()).finish()
    }
}
