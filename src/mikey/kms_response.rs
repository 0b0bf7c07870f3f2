//! Reads a KMS's responses (TS 33.180 D.3).
//!
//! They are not checked against the schema, which real KMSs stray from. Nor is an XML signature
//! checked: that takes a transport key, so trust comes from TLS or from whoever supplied the file.

use std::num::NonZeroU64;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use bytes::Bytes;
use zeroize::Zeroizing;

use super::certificate::{Certificate, CertificateFields};
use super::credentials::KeySet;
use super::eccsi::{PublicPoint, SecretScalar};
use super::error::KmsError;
use super::sakke::{PublicKey, ReceiverKey};
use super::time;
use crate::xml::{self, Document, Element, Name, syntax};

/// Reads the response to `init` or `certcache`. The answering KMS's own certificate comes first.
///
/// A revoked certificate is left out. That is an error if the KMS then has none of its own.
pub fn read_certificates(xml: &[u8]) -> Result<Vec<Certificate>, KmsError> {
    let document = parse(xml)?;
    let response = response(&document)?;
    let message = required(response, "KmsMessage")?;
    if let Some(init) = child(message, "KmsInit") {
        let element = certificates_in(init).next().ok_or(KmsError::Missing("KmsCertificate"))?;
        return Ok(vec![certificate(element)?]);
    }
    let cache =
        child(message, "KmsCertCache").ok_or(KmsError::Missing("KmsInit or KmsCertCache"))?;
    let own_uri = text(response, "KmsUri")?;
    let (mut own, mut others, mut own_revocation) = (Vec::new(), Vec::new(), None);
    for element in certificates_in(cache) {
        let kms_uri = text(element, "KmsUri")?;
        match (certificate(element), kms_uri == own_uri) {
            (Ok(certificate), true) => own.push(certificate),
            (Ok(certificate), false) => others.push(certificate),
            (Err(fault @ KmsError::Revoked(_)), true) => own_revocation = Some(fault),
            (Err(KmsError::Revoked(_)), false) => {}
            (Err(fault), true) => return Err(fault),
            (Err(fault), false) => {
                let kms_uri = syntax::excerpt(&kms_uri);
                return Err(KmsError::InOtherCertificate { kms_uri, fault: fault.into() });
            }
        }
    }
    match own_revocation {
        Some(fault) if own.is_empty() => Err(fault),
        _ => Ok([own, others].concat()),
    }
}

/// Reads the response to `keyprov`, which may hold no key sets.
///
/// A revoked key set is left out. That is an error if no other remains.
pub fn read_key_sets(xml: &[u8]) -> Result<Vec<KeySet>, KmsError> {
    let document = parse(xml)?;
    let provision = required(required(response(&document)?, "KmsMessage")?, "KmsKeyProv")?;
    let (revoked, live): (Vec<_>, Vec<_>) =
        children(provision, "KmsKeySet").partition(|&element| is_revoked(element));
    if live.is_empty() && !revoked.is_empty() {
        return Err(KmsError::Revoked("KmsKeySet"));
    }
    live.into_iter().map(key_set).collect()
}

/// A signed response with wrapped keys nests about 12 deep.
const MAX_DEPTH: usize = 32;

const NOT_A_SAKKE_POINT: &str = "is not a point of order q on SAKKE's curve, in 257 octets";
const NOT_A_P256_POINT: &str = "is not a point on the curve P-256, in 65 octets";

fn parse(xml: &[u8]) -> Result<Document, KmsError> {
    // The document's copy of the text holds keys, so it is wiped with the document.
    let copy = Bytes::from_owner(Zeroizing::new(xml.to_vec()));
    // The declared encoding is ignored, since all that we read is ASCII in practice.
    let document = xml::decode_stored(copy).and_then(|text| Document::parse(text, MAX_DEPTH));
    document.map_err(|error| KmsError::NotXml(error.position))
}

/// The `KmsResponse`, unless it reports an error.
fn response(document: &Document) -> Result<Element<'_>, KmsError> {
    let response = match document.root().name().local {
        "KmsResponse" => document.root(),
        "SignedKmsResponse" => required(document.root(), "KmsResponse")?,
        _ => return Err(KmsError::Missing("KmsResponse")),
    };
    let Some(error) = child(response, "KmsError") else { return Ok(response) };
    let quote = |field| syntax::excerpt(&text(error, field).unwrap_or_default());
    Err(KmsError::Refused { code: quote("ErrorCode"), message: quote("ErrorMsg") })
}

fn certificates_in(parent: Element<'_>) -> impl Iterator<Item = Element<'_>> {
    let holders = children(parent, "SignedKmsCertificate").chain([parent]);
    holders.flat_map(|holder| children(holder, "KmsCertificate"))
}

fn certificate(element: Element<'_>) -> Result<Certificate, KmsError> {
    if is_revoked(element) {
        return Err(KmsError::Revoked("KmsCertificate"));
    }
    if text(element, "UserIdFormat")? != "2" {
        return Err(invalid("UserIdFormat", "is not 2, the only format that is supported"));
    }
    if child(element, "ParameterSet").is_some_and(|set| set.number() != Some(1)) {
        return Err(invalid("ParameterSet", "is not 1, the only set that is supported"));
    }
    let domains = children(element, "KmsDomainList").flat_map(|list| children(list, "KmsDomain"));
    Ok(Certificate::new(CertificateFields {
        kms_uri: text(element, "KmsUri")?,
        domains: domains.map(|domain| syntax::trim(&domain.text()).into()).collect(),
        valid_from: optional_time(element, "ValidFrom")?,
        valid_to: optional_time(element, "ValidTo")?,
        period_seconds: NonZeroU64::new(number(element, "UserKeyPeriod")?)
            .ok_or(invalid("UserKeyPeriod", "is zero, but must be at least one second"))?,
        period_offset: number(element, "UserKeyOffset")?,
        authentication_key: key(element, "PubAuthKey", PublicPoint::decode, NOT_A_P256_POINT)?,
        encryption_key: key(element, "PubEncKey", PublicKey::decode, NOT_A_SAKKE_POINT)?,
    }))
}

fn key_set(element: Element<'_>) -> Result<KeySet, KmsError> {
    Ok(KeySet {
        kms_uri: text(element, "KmsUri")?,
        user_uri: text(element, "UserUri")?,
        uid: uid(&text(element, "UserID")?)
            .ok_or(invalid("UserID", "is not 32 octets in hex or base64"))?,
        period: number(element, "KeyPeriodNo")?,
        valid_from: optional_time(element, "ValidFrom")?,
        valid_to: optional_time(element, "ValidTo")?,
        signing_key: key(element, "UserSigningKeySSK", SecretScalar::decode, "is empty or zero")?,
        validation_token: key(element, "UserPubTokenPVT", PublicPoint::decode, NOT_A_P256_POINT)?,
        receiver_key: key(element, "UserDecryptKey", ReceiverKey::decode, NOT_A_SAKKE_POINT)?,
    })
}

fn uid(text: &str) -> Option<[u8; 32]> {
    hex::decode(text).or_else(|_| BASE64.decode(text)).ok()?.try_into().ok()
}

/// Reads a field of hex digits. `problem` is what to report if `decode` refuses its octets.
fn key<Key>(
    parent: Element<'_>,
    field: &'static str,
    decode: fn(&[u8]) -> Option<Key>,
    problem: &'static str,
) -> Result<Key, KmsError> {
    let element = required(parent, field)?;
    if element.children().any(|child| child.name().local == "EncryptedKey") {
        return Err(KmsError::WrappedKey(field));
    }
    let mut digits = Zeroizing::new(element.text().into_owned());
    digits.retain(|c| !syntax::is_space(c));
    // A KMS that prints a key as a number drops its leading zero.
    let digits = Zeroizing::new([&"0"[..digits.len() % 2], &digits].concat());
    let mut octets = Zeroizing::new(vec![0; digits.len() / 2]);
    hex::decode_to_slice(&*digits, &mut octets).map_err(|_| invalid(field, "is not hex"))?;
    decode(&octets).ok_or(invalid(field, problem))
}

fn is_revoked(element: Element<'_>) -> bool {
    child(element, "Revoked").is_some_and(Element::is_true)
}

fn optional_time(parent: Element<'_>, field: &'static str) -> Result<Option<u64>, KmsError> {
    let read = |element: Element<'_>| {
        let time = time::parse(syntax::trim(&element.text()));
        time.ok_or(invalid(field, "is not a time such as 2030-01-31T12:00:00Z"))
    };
    child(parent, field).map(read).transpose()
}

fn number(parent: Element<'_>, field: &'static str) -> Result<u64, KmsError> {
    required(parent, field)?.number().ok_or(invalid(field, "is not a whole number from 0 up"))
}

fn text(parent: Element<'_>, field: &'static str) -> Result<String, KmsError> {
    match syntax::trim(&required(parent, field)?.text()) {
        "" => Err(invalid(field, "is empty")),
        text => Ok(text.into()),
    }
}

fn required<'a>(parent: Element<'a>, field: &'static str) -> Result<Element<'a>, KmsError> {
    child(parent, field).ok_or(KmsError::Missing(field))
}

fn child<'a>(parent: Element<'a>, local: &'static str) -> Option<Element<'a>> {
    children(parent, local).next()
}

/// Any namespace will do for the root. Children in another one are extensions.
fn children<'a>(parent: Element<'a>, local: &'static str) -> impl Iterator<Item = Element<'a>> {
    parent.children_named(Name::new(parent.name().namespace, local))
}

fn invalid(field: &'static str, problem: &'static str) -> KmsError {
    KmsError::Invalid { field, problem }
}
