//! The encrypted key parameters, which tie a key to its group and its times (TS 33.180 E.6).
//!
//! They travel as a "protected payload": a header in the clear, then AES-128-GCM under a key that
//! derives from the group's key.

use aes_gcm::aead::consts::U16;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{AesGcm, aes::Aes128};

use super::derivation;
use super::error::MessageError;
use super::key::{GroupKey, KeyId, Secret};
use super::wire::{Reader, put_u40, put_value};

/// Whose clients are to read the parameters. Vendors differ on three details of the encoding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Streamwide,
    Alea,
    Openmcx,
}

/// What a received message says about its key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parameters {
    pub dialect: Dialect,
    /// The tag of the key's purpose, as in its ID.
    pub key_type: u8,
    /// Bit 0 is set for a live key and clear for a revoked one, though Alea has been seen to
    /// leave it clear. Bit 1 means that the key is shared with a security gateway.
    pub status: u32,
    pub activation: u64,
    /// Zero means never.
    pub expiry: u64,
    /// A name for people to read.
    pub text: String,
    pub groups: Vec<String>,
}

/// All 16 octets of the IV are the nonce.
type Cipher = AesGcm<Aes128, U16>;

const AES_128_GCM: u8 = 1;
const STATUS_LIVE: u32 = 1;
/// The information element identifier (IEI) before each group ID.
const GROUP_ID_IEI: u8 = 0x7B;
/// The header up to the key's ID, which is authenticated with the ciphertext.
const HEADER_OCTETS: usize = 32;

/// The data of the extension that says that `key` is live, and belongs to `group`.
pub fn encrypt(
    key: &GroupKey,
    guk_id: KeyId,
    group: &str,
    dialect: Dialect,
    now: u64,
) -> Result<Vec<u8>, MessageError> {
    let iv: [u8; 16] = rand::random();
    let mut data = vec![dialect.message_type()];
    put_u40(&mut data, "time", now)?;
    // The payload's ID and sequence number are zero (E.6.1).
    data.extend([0, 0, 0, 0, 0, AES_128_GCM]);
    data.extend(iv);
    data.extend(u32::from(guk_id).to_be_bytes());

    let payload = Payload { msg: &plaintext(key, group, dialect)?, aad: &data };
    let ciphertext = cipher(&key.secret, guk_id).encrypt(&iv.into(), payload);
    let ciphertext = ciphertext.map_err(|_| MessageError::TooLarge("group ID"))?;
    data.push(dialect.payload_iei());
    put_value(&mut data, "group ID", &ciphertext)?;
    Ok(data)
}

/// Gives `None` for data in no dialect that we know, such as an obsolete, unencrypted form.
pub fn decrypt(
    data: &[u8],
    secret: &Secret,
    guk_id: KeyId,
) -> Result<Option<Parameters>, MessageError> {
    let is_used = |dialect: &Dialect| data.first() == Some(&dialect.message_type());
    let Some(dialect) = Dialect::ALL.into_iter().find(is_used) else { return Ok(None) };
    let (iv, payload) = split_protected_payload(data)?;
    let plaintext = cipher(secret, guk_id).decrypt(&iv.into(), payload);
    let plaintext = plaintext.map_err(|_| MessageError::UndecryptableParameters)?;
    read_plaintext(&plaintext, dialect).map(Some).map_err(|_| MessageError::MalformedParameters)
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Streamwide, Self::Alea, Self::Openmcx];

    fn message_type(self) -> u8 {
        match self {
            Self::Streamwide => 0x43,
            Self::Alea => 0x40,
            Self::Openmcx => 0x0A,
        }
    }

    fn payload_iei(self) -> u8 {
        if self == Self::Openmcx { 0x78 } else { 0 }
    }

    /// E.6.1 puts an IEI and a length before the plaintext, but gives that IEI no number.
    fn plaintext_iei(self) -> Option<u8> {
        (self == Self::Openmcx).then_some(0x79)
    }
}

fn cipher(secret: &Secret, guk_id: KeyId) -> Cipher {
    Cipher::new(derivation::payload_key(secret, guk_id).expose().into())
}

/// Table E.6.1-1.
fn plaintext(key: &GroupKey, group: &str, dialect: Dialect) -> Result<Vec<u8>, MessageError> {
    let group_count = 1;
    let mut groups = vec![group_count, GROUP_ID_IEI];
    put_value(&mut groups, "group ID", group.as_bytes())?;

    let mut content = vec![key.id.tag()];
    content.extend(STATUS_LIVE.to_be_bytes());
    put_u40(&mut content, "activation time", key.activation)?;
    put_u40(&mut content, "expiry time", key.expiry)?;
    put_value(&mut content, "text", b"")?;
    put_value(&mut content, "group ID", &groups)?;

    let Some(iei) = dialect.plaintext_iei() else { return Ok(content) };
    let mut element = vec![iei];
    put_value(&mut element, "group ID", &content)?;
    Ok(element)
}

/// The IV, and the ciphertext with its associated data.
fn split_protected_payload(data: &[u8]) -> Result<([u8; 16], Payload<'_, '_>), MessageError> {
    let mut reader = Reader(data);
    let header = reader.take(HEADER_OCTETS)?;
    let _payload_iei = reader.u8()?;
    let ciphertext = reader.value()?;

    let mut fields = Reader(header);
    let _type_time_id_and_sequence_number = fields.take(1 + 5 + 4 + 1)?;
    match fields.u8()? {
        AES_128_GCM => Ok((fields.array()?, Payload { msg: ciphertext, aad: header })),
        other => Err(MessageError::Unsupported { field: "payload algorithm", value: other.into() }),
    }
}

fn read_plaintext(plaintext: &[u8], dialect: Dialect) -> Result<Parameters, MessageError> {
    let mut reader = Reader(plaintext);
    if dialect.plaintext_iei().is_some() {
        let _iei = reader.u8()?;
        reader = Reader(reader.value()?);
    }
    Ok(Parameters {
        dialect,
        key_type: reader.u8()?,
        status: reader.u32()?,
        activation: reader.u40()?,
        expiry: reader.u40()?,
        text: String::from_utf8_lossy(reader.value()?).into(),
        groups: if reader.0.is_empty() { Vec::new() } else { read_groups(reader.value()?)? },
    })
}

fn read_groups(list: &[u8]) -> Result<Vec<String>, MessageError> {
    let Some((&count, groups)) = list.split_first() else { return Ok(Vec::new()) };
    let mut reader = Reader(groups);
    let read_group = |_| {
        let _iei = reader.u8()?;
        String::from_utf8(reader.value()?.into()).map_err(|_| MessageError::NotUtf8)
    };
    (0..count).map(read_group).collect()
}
