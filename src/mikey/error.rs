//! Why KMS material or a message was refused. No error holds a secret.

use super::time;
use crate::xml::Position;

/// A fault in what a KMS issued.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum KmsError {
    /// The parser's own message is left out, since it may quote a key.
    #[error("{0}: this is not well-formed XML in UTF-8, or it has a DOCTYPE")]
    NotXml(Position),
    #[error("the KMS answered with KmsError {code}: {message}")]
    Refused { code: String, message: String },
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{field} {problem}")]
    Invalid { field: &'static str, problem: &'static str },
    #[error("{0} is encrypted under a transport key, which is not supported")]
    WrappedKey(&'static str),
    #[error("Revoked is true: the KMS has withdrawn this {0}")]
    Revoked(&'static str),
    #[error("the KmsCertificate is not valid yet: its ValidFrom is {}", time::format(*.0))]
    NotYetValid(u64),
    #[error("the KmsCertificate has expired: its ValidTo is {}", time::format(*.0))]
    Expired(u64),
    #[error("KmsUri is {key_set} in the KmsKeySet, but {certificate} in the KmsCertificate")]
    DifferentKms { key_set: String, certificate: String },
    #[error("in the KmsCertificate of {kms_uri}: {fault}")]
    InOtherCertificate { kms_uri: String, fault: Box<KmsError> },
}

/// Why a MIKEY message cannot be built, read or opened.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum MessageError {
    #[error("the {0} is too large for a MIKEY message")]
    TooLarge(&'static str),
    #[error("the message ends in the middle of a payload")]
    Truncated,
    #[error("the message goes on after its signature")]
    TrailingOctets,
    #[error("the message has no {0} payload")]
    MissingPayload(&'static str),
    #[error("the message has more than one {0} payload")]
    RepeatedPayload(&'static str),
    #[error("the message's {field} is {value}, which is not supported")]
    Unsupported { field: &'static str, value: usize },
    #[error("a URI in the message is not UTF-8")]
    NotUtf8,
    #[error("the message's time is in key period {message}, but the keys are for period {keys}")]
    WrongPeriod { message: u64, keys: u64 },
    #[error("the message is not from {0}")]
    WrongSender(String),
    #[error("the message is not addressed to {0}")]
    WrongRecipient(String),
    #[error("the signature is wrong: the message was changed, or has another sender or KMS")]
    BadSignature,
    #[error("the key in the message was not encrypted to this recipient under this KMS")]
    BadEncapsulation,
    #[error("the key parameters cannot be decrypted with the key in the message")]
    UndecryptableParameters,
    #[error("the key parameters are malformed")]
    MalformedParameters,
}
