//! Builds the I_MESSAGE that carries a key to one recipient (TS 33.180 E.1.2, E.2).

use super::credentials::Credentials;
use super::error::MessageError;
use super::key::GroupKey;
use super::parameters::{self, Dialect};
use super::sakke::Encapsulated;
use super::wire::{self, map_type, payload, put_value, role, timestamp_type};
use super::{derivation, time};

/// A message that is ready to be signed.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub key: &'a GroupKey,
    pub group: &'a str,
    /// Spelled as the recipient's KMS spells it.
    pub recipient: &'a str,
    /// The `KmsUri` of the recipient's KMS.
    pub recipient_kms: &'a str,
    /// The key's secret, encapsulated to the recipient for the period in which `now` lies.
    pub encapsulated: &'a Encapsulated,
    pub dialect: Dialect,
    pub now: u64,
}

/// PRF-HMAC-SHA-256 (RFC 6043 6.1). The top bit is clear, since we want no response.
const PRF: u8 = 1;
/// RFC 3830 6.7.
const ID_TYPE_URI: u8 = 1;

impl Outgoing<'_> {
    /// The whole message. `sender` must be for the period in which `now` lies.
    ///
    /// Some clients read only this order of payloads. Each payload starts with the next one's type.
    pub fn sign(&self, sender: &Credentials) -> Result<Vec<u8>, MessageError> {
        sender.check_period(self.now)?;
        let Self { key, group, recipient, dialect, now, .. } = *self;
        let guk_id = derivation::xor_user_salt(key.id, &key.secret, recipient);

        let crypto_sessions = 0;
        let mut out = vec![wire::VERSION, wire::SAKKE_MESSAGE, payload::TIMESTAMP, PRF];
        out.extend(u32::from(guk_id).to_be_bytes());
        out.extend([crypto_sessions, map_type::EMPTY]);

        let fraction_of_a_second = [0; 4];
        out.extend([payload::RAND, timestamp_type::NTP_UTC]);
        out.extend(time::to_ntp(now).to_be_bytes());
        out.extend(fraction_of_a_second);

        out.extend([payload::ID_WITH_ROLE, key.rand.len() as u8]);
        out.extend(key.rand);

        for (role, uri, next_payload) in [
            (role::SENDER, sender.uri(), payload::ID_WITH_ROLE),
            (role::RECIPIENT, recipient, payload::ID_WITH_ROLE),
            (role::SENDER_KMS, sender.certificate().kms_uri(), payload::ID_WITH_ROLE),
            (role::RECIPIENT_KMS, self.recipient_kms, payload::SAKKE),
        ] {
            out.extend([next_payload, role, ID_TYPE_URI]);
            put_value(&mut out, "URI", uri.as_bytes())?;
        }

        out.extend([payload::EXTENSION, wire::PARAMETER_SET_1, wire::UID_SCHEME]);
        put_value(&mut out, "SAKKE data", self.encapsulated.as_bytes())?;

        out.extend([payload::SIGN, wire::KEY_PARAMETERS]);
        put_value(&mut out, "group ID", &parameters::encrypt(key, guk_id, group, dialect, now)?)?;

        // The signature covers its own type and length too (RFC 3830 5.2).
        out.extend(wire::ECCSI_HEADER.to_be_bytes());
        out.extend(sender.sign(&out));
        Ok(out)
    }
}
