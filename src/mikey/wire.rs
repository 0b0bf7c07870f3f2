//! MIKEY's numbers, and the reading and writing of its big-endian fields.

use super::eccsi::SIGNATURE_OCTETS;
use super::error::MessageError;

pub const VERSION: u8 = 1;
/// The data type of an I_MESSAGE (RFC 6509 4.1).
pub const SAKKE_MESSAGE: u8 = 26;
/// RFC 6509 4.2.
pub const PARAMETER_SET_1: u8 = 1;
/// The ID scheme in which identifiers are the UIDs of TS 33.180.
pub const UID_SCHEME: u8 = 2;
/// The type of the general extension that holds key parameters (TS 33.180 E.6.1).
pub const KEY_PARAMETERS: u8 = 7;
/// The signature's type, ECCSI, in 4 bits and its length in 12 (RFC 6509 4.3).
pub const ECCSI_HEADER: u16 = 2 << 12 | SIGNATURE_OCTETS as u16;

/// RFC 3830 6.1, RFC 6043 6.1 and RFC 6509 4.1.
pub mod payload {
    pub const LAST: u8 = 0;
    pub const SIGN: u8 = 4;
    pub const TIMESTAMP: u8 = 5;
    pub const ID: u8 = 6;
    pub const CERTIFICATE: u8 = 7;
    pub const SECURITY_POLICY: u8 = 10;
    pub const RAND: u8 = 11;
    pub const ID_WITH_ROLE: u8 = 14;
    pub const EXTENSION: u8 = 21;
    pub const SAKKE: u8 = 26;
}

/// How the header lists crypto sessions (RFC 3830 6.1, RFC 6043 6.1).
pub mod map_type {
    pub const SRTP: u8 = 0;
    pub const EMPTY: u8 = 1;
    pub const GENERIC: u8 = 2;
}

/// RFC 3830 6.6.
pub mod timestamp_type {
    pub const NTP_UTC: u8 = 0;
    pub const NTP: u8 = 1;
}

/// Whom an identity payload names (RFC 6043 6.6, RFC 6509 4.4). The last two hide a URI.
pub mod role {
    pub const SENDER: u8 = 1;
    pub const RECIPIENT: u8 = 2;
    pub const SENDER_KMS: u8 = 6;
    pub const RECIPIENT_KMS: u8 = 7;
    pub const SENDER_UID: u8 = 8;
    pub const RECIPIENT_UID: u8 = 9;
}

/// The octets that are still to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], MessageError> {
        self.0.split_off(..length).ok_or(MessageError::Truncated)
    }

    pub fn array<const LENGTH: usize>(&mut self) -> Result<[u8; LENGTH], MessageError> {
        self.take(LENGTH)?.try_into().map_err(|_| MessageError::Truncated)
    }

    pub fn u8(&mut self) -> Result<u8, MessageError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, MessageError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, MessageError> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u40(&mut self) -> Result<u64, MessageError> {
        Ok(u64::from(self.u8()?) << 32 | u64::from(self.u32()?))
    }

    /// A value that follows its length in one octet.
    pub fn short_value(&mut self) -> Result<&'a [u8], MessageError> {
        let length = self.u8()?;
        self.take(length.into())
    }

    /// A value that follows its length in two octets.
    pub fn value(&mut self) -> Result<&'a [u8], MessageError> {
        let length = self.u16()?;
        self.take(length.into())
    }
}

/// Appends the length of `value` in two octets, then `value`. `name` is for the error.
pub fn put_value(out: &mut Vec<u8>, name: &'static str, value: &[u8]) -> Result<(), MessageError> {
    let length = u16::try_from(value.len()).map_err(|_| MessageError::TooLarge(name))?;
    out.extend(length.to_be_bytes());
    out.extend(value);
    Ok(())
}

/// Appends `number` in five octets. `name` is for the error.
pub fn put_u40(out: &mut Vec<u8>, name: &'static str, number: u64) -> Result<(), MessageError> {
    let [0, 0, 0, low @ ..] = number.to_be_bytes() else {
        return Err(MessageError::TooLarge(name));
    };
    out.extend(low);
    Ok(())
}
