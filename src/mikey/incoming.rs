//! Parses an I_MESSAGE, verifies it and recovers its key (RFC 6509 2.2.2).

use super::certificate::Certificate;
use super::credentials::Credentials;
use super::derivation::{self, IdentifierForm};
use super::eccsi::{self, Signature};
use super::error::MessageError;
use super::key::{GroupKey, KeyId};
use super::parameters::{self, Parameters};
use super::sakke::Encapsulated;
use super::time;
use super::wire::{self, Reader, map_type, payload, role, timestamp_type};

/// A well-formed message. Nothing that it says can be trusted until [`Self::open`] succeeds.
#[derive(Debug, Clone)]
pub struct Message {
    guk_id: KeyId,
    timestamp: u64,
    rand: [u8; 16],
    identities: Identities,
    encapsulated: Encapsulated,
    protected_parameters: Option<Vec<u8>>,
    signed_octets: Vec<u8>,
    signature: Signature,
}

/// What a verified message holds.
#[derive(Clone)]
pub struct Opened {
    /// Without parameters, its activation and expiry are zero.
    pub key: GroupKey,
    /// `None` if the message has none in a dialect that we know. Nothing then ties the key to a
    /// group.
    pub parameters: Option<Parameters>,
}

impl Message {
    /// Takes the payloads in any order, and skips those that do not bear on the key.
    pub fn parse(octets: &[u8]) -> Result<Self, MessageError> {
        let mut reader = Reader(octets);
        let (mut next_payload, guk_id) = read_header(&mut reader)?;
        let mut payloads = Payloads::default();
        while next_payload != payload::SIGN {
            if next_payload == payload::LAST {
                return Err(MessageError::MissingPayload("SIGN"));
            }
            let this_payload = std::mem::replace(&mut next_payload, reader.u8()?);
            payloads.read(this_payload, &mut reader)?;
        }
        require("signature type and length", reader.u16()?, wire::ECCSI_HEADER)?;
        let signed_octets = octets[..octets.len() - reader.0.len()].to_vec();
        let signature = reader.array()?;
        if !reader.0.is_empty() {
            return Err(MessageError::TrailingOctets);
        }
        Ok(Self {
            guk_id,
            timestamp: payloads.timestamp.ok_or(MessageError::MissingPayload("T"))?,
            rand: payloads.rand.ok_or(MessageError::MissingPayload("RAND"))?,
            identities: payloads.identities,
            encapsulated: payloads.encapsulated.ok_or(MessageError::MissingPayload("SAKKE"))?,
            protected_parameters: payloads.protected_parameters,
            signed_octets,
            signature,
        })
    }

    /// When the message was signed. It selects the key period.
    pub fn timestamp(&self) -> u64 {
        self.timestamp
    }

    /// `None` if the sender is hidden behind its UID.
    pub fn sender(&self) -> Option<&str> {
        self.identities.sender.as_deref()
    }

    /// `None` if the recipient is hidden behind its UID.
    pub fn recipient(&self) -> Option<&str> {
        self.identities.recipient.as_deref()
    }

    pub fn sender_kms(&self) -> Option<&str> {
        self.identities.sender_kms.as_deref()
    }

    pub fn recipient_kms(&self) -> Option<&str> {
        self.identities.recipient_kms.as_deref()
    }

    /// Verifies that `sender_uri` signed the message, and decrypts its key and parameters.
    ///
    /// `recipient` must be for the period of the timestamp. It is for the caller to judge whether
    /// that time is recent enough, and whether the sender's certificate is valid.
    pub fn open(
        &self,
        recipient: &Credentials,
        sender_uri: &str,
        sender_certificate: &Certificate,
    ) -> Result<Opened, MessageError> {
        recipient.check_period(self.timestamp)?;
        if self.recipient().is_some_and(|uri| uri != recipient.uri())
            || self.identities.recipient_uid.is_some_and(|uid| uid != *recipient.uid())
        {
            return Err(MessageError::WrongRecipient(recipient.uri().into()));
        }
        self.verify(sender_uri, sender_certificate)?;

        let secret = recipient.decapsulate(&self.encapsulated);
        let secret = secret.ok_or(MessageError::BadEncapsulation)?;
        let parameters = match &self.protected_parameters {
            Some(data) => parameters::decrypt(data, &secret, self.guk_id)?,
            None => None,
        };
        let key = GroupKey {
            id: derivation::xor_user_salt(self.guk_id, &secret, recipient.uri()),
            secret,
            rand: self.rand,
            activation: parameters.as_ref().map_or(0, |parameters| parameters.activation),
            expiry: parameters.as_ref().map_or(0, |parameters| parameters.expiry),
        };
        Ok(Opened { key, parameters })
    }

    fn verify(&self, sender_uri: &str, certificate: &Certificate) -> Result<(), MessageError> {
        let sender_uid = certificate.uid(sender_uri, certificate.period_at(self.timestamp));
        if self.sender().is_some_and(|uri| uri != sender_uri)
            || self.identities.sender_uid.is_some_and(|uid| uid != sender_uid)
        {
            return Err(MessageError::WrongSender(sender_uri.into()));
        }
        // A certificate does not say which form its KMS uses, and each names the same sender.
        let kms = &certificate.fields().authentication_key;
        let verifies = |form: IdentifierForm| {
            eccsi::verify(kms, &form.identifier(&sender_uid), &self.signed_octets, &self.signature)
        };
        let is_genuine = IdentifierForm::ALL.into_iter().any(verifies);
        if is_genuine { Ok(()) } else { Err(MessageError::BadSignature) }
    }
}

/// What has been found so far between the header and the signature.
#[derive(Default)]
struct Payloads {
    timestamp: Option<u64>,
    rand: Option<[u8; 16]>,
    identities: Identities,
    encapsulated: Option<Encapsulated>,
    protected_parameters: Option<Vec<u8>>,
}

#[derive(Debug, Clone, Default)]
struct Identities {
    sender: Option<String>,
    recipient: Option<String>,
    sender_kms: Option<String>,
    recipient_kms: Option<String>,
    sender_uid: Option<[u8; 32]>,
    recipient_uid: Option<[u8; 32]>,
}

impl Payloads {
    /// Reads one payload, from after the octet that gives the next one's type.
    fn read(&mut self, payload_type: u8, reader: &mut Reader<'_>) -> Result<(), MessageError> {
        match payload_type {
            payload::TIMESTAMP => set_once(&mut self.timestamp, "T", read_timestamp(reader)?)?,
            payload::RAND => {
                set_once(&mut self.rand, "RAND", sized("RAND length", reader.short_value()?)?)?;
            }
            payload::ID_WITH_ROLE => self.identities.read(reader)?,
            payload::SAKKE => {
                let ([parameter_set, id_scheme], data) = (reader.array()?, reader.value()?);
                // A second one holds the sender's own copy of the key (TS 33.180 E.1.2).
                if self.encapsulated.is_none() {
                    require("SAKKE parameter set", parameter_set, wire::PARAMETER_SET_1)?;
                    require("SAKKE ID scheme", id_scheme, wire::UID_SCHEME)?;
                    let data = sized("SAKKE data length", data)?;
                    self.encapsulated = Some(Encapsulated::from_bytes(data));
                }
            }
            payload::EXTENSION => {
                if let (wire::KEY_PARAMETERS, data) = (reader.u8()?, reader.value()?) {
                    set_once(&mut self.protected_parameters, "key parameters", data.into())?;
                }
            }
            payload::SECURITY_POLICY => {
                let (_number_and_protocol, _policy) = (reader.take(2)?, reader.value()?);
            }
            payload::ID | payload::CERTIFICATE => {
                let (_type, _data) = (reader.u8()?, reader.value()?);
            }
            other => return Err(unsupported("payload type", other)),
        }
        Ok(())
    }
}

impl Identities {
    /// RFC 6043 6.6.
    fn read(&mut self, reader: &mut Reader<'_>) -> Result<(), MessageError> {
        let ([role, _id_type], data) = (reader.array()?, reader.value()?);
        let uri = || String::from_utf8(data.into()).map_err(|_| MessageError::NotUtf8);
        let uid = || sized("UID length", data);
        match role {
            role::SENDER => set_once(&mut self.sender, "IDRi", uri()?),
            role::RECIPIENT => set_once(&mut self.recipient, "IDRr", uri()?),
            role::SENDER_KMS => set_once(&mut self.sender_kms, "IDRkmsi", uri()?),
            role::RECIPIENT_KMS => set_once(&mut self.recipient_kms, "IDRkmsr", uri()?),
            role::SENDER_UID => set_once(&mut self.sender_uid, "IDRuidi", uid()?),
            role::RECIPIENT_UID => set_once(&mut self.recipient_uid, "IDRuidr", uid()?),
            _ => Ok(()),
        }
    }
}

/// The type of the first payload, and the CSB ID, which is the GUK-ID (RFC 3830 6.1).
fn read_header(reader: &mut Reader<'_>) -> Result<(u8, KeyId), MessageError> {
    let [version, data_type, next_payload, _prf] = reader.array()?;
    require("MIKEY version", version, wire::VERSION)?;
    require("data type", data_type, wire::SAKKE_MESSAGE)?;
    let guk_id = reader.u32()?.into();
    let [crypto_sessions, map] = reader.array()?;
    match map {
        map_type::EMPTY => {}
        // Each has a policy number, an SSRC and a rollover counter (RFC 3830 6.1.1).
        map_type::SRTP => _ = reader.take(usize::from(crypto_sessions) * (1 + 4 + 4))?,
        map_type::GENERIC => (0..crypto_sessions).try_for_each(|_| skip_generic_session(reader))?,
        other => return Err(unsupported("CS ID map type", other)),
    }
    Ok((next_payload, guk_id))
}

/// RFC 6043 6.1.1.
fn skip_generic_session(reader: &mut Reader<'_>) -> Result<(), MessageError> {
    let [_id, _protocol, flag_and_policy_count] = reader.array()?;
    let _policies = reader.take((flag_and_policy_count & 0x7F).into())?;
    let (_session_data, _spi) = (reader.value()?, reader.short_value()?);
    Ok(())
}

fn read_timestamp(reader: &mut Reader<'_>) -> Result<u64, MessageError> {
    match reader.u8()? {
        timestamp_type::NTP_UTC | timestamp_type::NTP => {
            let (seconds, _fraction) = (reader.u32()?, reader.u32()?);
            Ok(time::from_ntp(seconds))
        }
        other => Err(unsupported("timestamp type", other)),
    }
}

fn set_once<T>(slot: &mut Option<T>, name: &'static str, value: T) -> Result<(), MessageError> {
    slot.replace(value).map_or(Ok(()), |_| Err(MessageError::RepeatedPayload(name)))
}

fn sized<const LENGTH: usize>(
    field: &'static str,
    data: &[u8],
) -> Result<[u8; LENGTH], MessageError> {
    data.try_into().map_err(|_| unsupported(field, data.len()))
}

fn require<T>(field: &'static str, value: T, supported: T) -> Result<(), MessageError>
where
    T: PartialEq + Into<usize>,
{
    if value == supported { Ok(()) } else { Err(unsupported(field, value)) }
}

fn unsupported(field: &'static str, value: impl Into<usize>) -> MessageError {
    MessageError::Unsupported { field, value: value.into() }
}
