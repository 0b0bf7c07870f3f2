//! One user's secret keys for one period: as the KMS sent them, and once they are validated.

use super::certificate::Certificate;
use super::derivation::IdentifierForm;
use super::eccsi::{PublicPoint, SecretScalar, Signature, Signer};
use super::error::{KmsError, MessageError};
use super::key::Secret;
use super::sakke::{Encapsulated, ReceiverKey};

/// A `KmsKeySet`, not yet checked against a certificate.
#[derive(Clone)]
pub struct KeySet {
    pub(super) kms_uri: String,
    pub(super) user_uri: String,
    pub(super) uid: [u8; 32],
    pub(super) period: u64,
    pub(super) valid_from: Option<u64>,
    pub(super) valid_to: Option<u64>,
    pub(super) receiver_key: ReceiverKey,
    pub(super) signing_key: SecretScalar,
    pub(super) validation_token: PublicPoint,
}

/// Keys that are known to be the ones that a KMS issued for one URI and period. They sign and
/// open that period's messages.
#[derive(Clone)]
pub struct Credentials {
    certificate: Certificate,
    keys: KeySet,
    form: IdentifierForm,
    signer: Signer,
}

impl KeySet {
    pub fn user_uri(&self) -> &str {
        &self.user_uri
    }

    pub fn period(&self) -> u64 {
        self.period
    }
}

impl Credentials {
    /// Validates the keys (RFC 6507 5.1.2, RFC 6508 6.1.2), but not their times.
    pub fn new(certificate: Certificate, keys: KeySet) -> Result<Self, KmsError> {
        if keys.kms_uri != certificate.kms_uri() {
            let certificate = certificate.kms_uri().into();
            return Err(KmsError::DifferentKms { key_set: keys.kms_uri, certificate });
        }
        if keys.uid != certificate.uid(&keys.user_uri, keys.period) {
            return Err(KmsError::Invalid {
                field: "UserID",
                problem: "is not the UID of this UserUri and KeyPeriodNo under the KmsCertificate",
            });
        }
        let kms = certificate.fields();
        // No field says which form the KMS uses, but the signing keys validate under only one.
        let validate = |form: IdentifierForm| {
            let (key, token) = (&keys.signing_key, &keys.validation_token);
            let signer =
                Signer::new(&kms.authentication_key, &form.identifier(&keys.uid), key, token);
            signer.map(|signer| (form, signer))
        };
        let (form, signer) =
            IdentifierForm::ALL.into_iter().find_map(validate).ok_or(KmsError::Invalid {
                field: "UserSigningKeySSK",
                problem: "and UserPubTokenPVT were not issued for this UserID under PubAuthKey",
            })?;
        if !keys.receiver_key.is_valid(&kms.encryption_key, &form.identifier(&keys.uid)) {
            return Err(KmsError::Invalid {
                field: "UserDecryptKey",
                problem: "was not issued for this UserID under PubEncKey",
            });
        }
        Ok(Self { certificate, keys, form, signer })
    }

    pub fn uri(&self) -> &str {
        &self.keys.user_uri
    }

    pub fn period(&self) -> u64 {
        self.keys.period
    }

    /// The form in which this KMS uses every UID.
    pub fn form(&self) -> IdentifierForm {
        self.form
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The latest of the period's start and the `ValidFrom` times.
    pub fn valid_from(&self) -> u64 {
        let limits = [self.keys.valid_from, self.certificate.valid_from()];
        limits.into_iter().flatten().fold(self.certificate.period_start(self.period()), u64::max)
    }

    /// The earliest of the period's end and the `ValidTo` times. That second is not included.
    pub fn valid_until(&self) -> u64 {
        let limits = [self.keys.valid_to, self.certificate.valid_to()];
        let period_end = self.certificate.period_end(self.period());
        let until = limits.into_iter().flatten().fold(period_end, u64::min);
        // A KMS that writes 23:59:59 means no gap before the next period.
        if until.saturating_add(1) == period_end { period_end } else { until }
    }

    pub(super) fn uid(&self) -> &[u8; 32] {
        &self.keys.uid
    }

    /// A message's timestamp selects the period, for its signer and its recipient alike.
    pub(super) fn check_period(&self, timestamp: u64) -> Result<(), MessageError> {
        let (message, keys) = (self.certificate.period_at(timestamp), self.period());
        if message == keys { Ok(()) } else { Err(MessageError::WrongPeriod { message, keys }) }
    }

    pub(super) fn sign(&self, message: &[u8]) -> Signature {
        self.signer.sign(message)
    }

    pub(super) fn decapsulate(&self, encapsulated: &Encapsulated) -> Option<Secret> {
        let kms = &self.certificate.fields().encryption_key;
        self.keys.receiver_key.decapsulate(kms, &self.form.identifier(self.uid()), encapsulated)
    }
}
