//! MIKEY-SAKKE (RFC 6509) as TS 33.180 uses it: the signed message that carries a group's key to
//! one member, and the material from a key management server (KMS) on which that rests.
//!
//! To send, [`read_certificates`] and [`read_key_sets`] give the parts of our [`Credentials`].
//! [`Certificate::encapsulate`] encrypts a [`Secret`] to a member, and [`Outgoing::sign`] puts the
//! result in a message. To receive, call [`Message::parse`] and [`Message::open`].
//!
//! No crate offers the two schemes underneath, ECCSI and SAKKE, so they are written here. Their
//! integer arithmetic is that of `p256` and `crypto-bigint`, and takes constant time. Secrets are
//! wiped when dropped, though copies that the compiler leaves on the stack are not.
//!
//! All times are Unix seconds.

// Messages
mod incoming;
mod key;
mod outgoing;
mod parameters;
mod wire;

// What a KMS issues
mod certificate;
mod credentials;
mod derivation;
mod error;
mod kms_response;
mod lab_kms;
mod time;

// The two schemes, and the mathematics of SAKKE
mod curve;
mod eccsi;
mod edwards;
mod field;
mod fixed_base;
mod pairing;
mod sakke;

#[cfg(test)]
mod interop_tests;
#[cfg(test)]
mod tests;

pub use certificate::Certificate;
pub use credentials::Credentials;
pub use error::KmsError;
pub use incoming::Message;
pub use key::{GroupKey, KeyId, Purpose, Secret};
pub use kms_response::{read_certificates, read_key_sets};
pub use lab_kms::LabKms;
pub use outgoing::Outgoing;
pub use parameters::Dialect;
pub use sakke::Encapsulated;
