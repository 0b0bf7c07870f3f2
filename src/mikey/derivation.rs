//! The values that TS 33.180 derives by hashing (annex F).

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::key::{KeyId, Secret};

/// How a UID is spelled when it enters ECCSI and SAKKE as an identifier. KMSs differ on this.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum IdentifierForm {
    /// Its 32 octets.
    Octets,
    /// Its 44 characters of base64.
    Base64,
    /// Its 64 hex digits, in lower case.
    Hex,
}

// The function codes, which keep each derivation apart from the others.
const FC_UID: u8 = 0x00;
const FC_USER_SALT: u8 = 0x50;
const FC_PAYLOAD_KEY: u8 = 0x53;

impl IdentifierForm {
    pub const ALL: [Self; 3] = [Self::Octets, Self::Base64, Self::Hex];

    pub fn identifier(self, uid: &[u8; 32]) -> Vec<u8> {
        match self {
            Self::Octets => uid.to_vec(),
            Self::Base64 => BASE64.encode(uid).into(),
            Self::Hex => hex::encode(uid).into(),
        }
    }
}

/// What identifies `uri` to a KMS during one period (F.2.1). URIs are hashed as they are spelled.
pub fn uid(uri: &str, kms_uri: &str, period_seconds: u64, offset: u64, period: u64) -> [u8; 32] {
    let [seconds, offset, period] = [period_seconds, offset, period].map(shortest_octets);
    let parameters: [&[u8]; _] =
        [b"MIKEY-SAKKE-UID", uri.as_bytes(), kms_uri.as_bytes(), &seconds, &offset, &period];
    Sha256::digest(kdf_input(FC_UID, &parameters)).into()
}

/// Turns a key's ID into the one that `member` is sent, its GUK-ID, and back again (F.1.3).
pub fn xor_user_salt(id: KeyId, secret: &Secret, member: &str) -> KeyId {
    let [.., a, b, c, d] = *kdf(secret, FC_USER_SALT, member.as_bytes());
    id.salted(u32::from_be_bytes([a, b, c, d]))
}

/// The DPCK, which encrypts a message's key parameters.
pub fn payload_key(secret: &Secret, guk_id: KeyId) -> Secret {
    let output = kdf(secret, FC_PAYLOAD_KEY, &u32::from(guk_id).to_be_bytes());
    Secret::from_bytes(std::array::from_fn(|index| output[16 + index]))
}

fn kdf(key: &Secret, function_code: u8, parameter: &[u8]) -> Zeroizing<[u8; 32]> {
    // HMAC pads its key with zeros to one block. Doing that here leaves no error to handle.
    let mut block = Zeroizing::new([0; 64]);
    block[..16].copy_from_slice(key.expose());
    let mac = Hmac::<Sha256>::new((&*block).into());
    let output = mac.chain_update(kdf_input(function_code, &[parameter])).finalize();
    Zeroizing::new(output.into_bytes().into())
}

/// The function code, then each parameter followed by its length.
fn kdf_input(function_code: u8, parameters: &[&[u8]]) -> Vec<u8> {
    let mut input = vec![function_code];
    for parameter in parameters {
        input.extend_from_slice(parameter);
        // A longer URI fits in no message, and is refused when one is built.
        input.extend(u16::try_from(parameter.len()).unwrap_or(u16::MAX).to_be_bytes());
    }
    input
}

/// Zero takes one octet.
fn shortest_octets(number: u64) -> Vec<u8> {
    let leading_zeros = (number.leading_zeros() as usize / 8).min(7);
    number.to_be_bytes()[leading_zeros..].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_uid_is_that_of_the_example_in_the_standard() {
        assert_eq!(
            hex::encode(uid("sip:user@example.org", "kms.example.org", 2_592_000, 0, 1388)),
            "3a81fb14c3b1d0fe43c9c577104d55a6d81788bfd2f09743c4557746a5a0353b"
        );
    }

    /// The expected values were computed with Python's `hmac`.
    #[test]
    fn the_salt_and_the_payload_key_come_from_the_end_of_the_hmac() {
        let (secret, id) = (Secret::from_bytes([7; 16]), KeyId::from(0x4123_4567));
        let guk_id = xor_user_salt(id, &secret, "sip:alice@police.example");
        assert_eq!(guk_id.to_string(), "45f32c4a");
        assert_eq!(xor_user_salt(guk_id, &secret, "sip:alice@police.example"), id);
        let key = payload_key(&secret, guk_id);
        assert_eq!(hex::encode(key.expose()), "9dbcce3653e1e7d62c9eb7a92f86010e");
    }
}
