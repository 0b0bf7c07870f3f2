//! ECCSI (RFC 6507) on P-256 with SHA-256: signatures that are checked against an identifier.
//!
//! Single letters, and the hashes HS and HE, are the RFC's.

use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::{Field, Group, PrimeField};
use p256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use rand::Rng;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// r, s and the signer's public validation token (RFC 6507 3.3).
pub type Signature = [u8; SIGNATURE_OCTETS];

pub const SIGNATURE_OCTETS: usize = 32 + 32 + POINT_OCTETS;

/// A point of P-256 other than the identity: a KMS's public authentication key (KPAK), or a
/// signer's public validation token (PVT).
#[derive(Clone, Copy, PartialEq)]
pub struct PublicPoint(AffinePoint);

/// A non-zero integer modulo q: a KMS's secret authentication key (KSAK), a signer's secret
/// signing key (SSK), or an ephemeral value.
#[derive(Clone)]
pub struct SecretScalar(Zeroizing<Scalar>);

/// The validated keys of one identifier.
#[derive(Clone)]
pub struct Signer {
    key: SecretScalar,
    token: PublicPoint,
    hs: FieldBytes,
}

const POINT_OCTETS: usize = 65;

/// The first octet of a point that is sent with both coordinates (RFC 5480 2.2).
const UNCOMPRESSED: u8 = 4;

/// Whether `identifier`, under the KMS whose KPAK is `kms`, signed `message` (RFC 6507 5.2.2).
pub fn verify(kms: &PublicPoint, identifier: &[u8], message: &[u8], signature: &Signature) -> bool {
    let r = FieldBytes::from_fn(|index| signature[index]);
    let s = FieldBytes::from_fn(|index| signature[32 + index]);
    let Some(token) = PublicPoint::decode(&signature[64..]) else { return false };
    let hs = hash_of_signer(kms, identifier, &token);
    let he = hash_of_message(&hs, &r, message);
    let y = token.0 * Scalar::reduce(&hs) + kms.0;
    let j = (ProjectivePoint::mul_by_generator(&he) + y * Scalar::reduce(&r)) * Scalar::reduce(&s);
    // The identity's x reads as zero, so the second test refuses it too.
    j.to_affine().x() == r && r != FieldBytes::default()
}

impl PublicPoint {
    /// Refuses a point that is not on the curve. Every point on it has order q.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let coordinates = octets.strip_prefix(&[UNCOMPRESSED])?;
        let (&[x, y], []) = coordinates.as_chunks::<32>() else { return None };
        AffinePoint::from_coordinates(&x.into(), &y.into()).into_option().map(Self)
    }

    pub fn encode(&self) -> [u8; POINT_OCTETS] {
        let mut octets = [UNCOMPRESSED; POINT_OCTETS];
        octets[1..33].copy_from_slice(&self.0.x());
        octets[33..].copy_from_slice(&self.0.y());
        octets
    }
}

impl SecretScalar {
    pub fn random() -> Self {
        let mut octets = Zeroizing::new([0; 32]);
        loop {
            rand::rng().fill_bytes(&mut *octets);
            if let Some(scalar) =
                Scalar::from_repr((*octets).into()).into_option().and_then(Self::new)
            {
                return scalar;
            }
        }
    }

    /// Reads an integer of any length, since some KMSs neither pad nor reduce an SSK.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let append = |sum, &octet| sum * Scalar::from(256u32) + Scalar::from(u32::from(octet));
        Self::new(octets.iter().fold(Scalar::ZERO, append))
    }

    pub fn encode(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.to_bytes().into())
    }

    /// [self]G. For a KSAK, that is the KPAK.
    pub fn public_point(&self) -> PublicPoint {
        PublicPoint(ProjectivePoint::mul_by_generator(&self.0).to_affine())
    }

    /// The SSK and PVT that the KMS with this KSAK gives to `identifier` (RFC 6507 5.1.1).
    pub fn issue(&self, identifier: &[u8]) -> (Self, PublicPoint) {
        loop {
            if let Some(keys) = self.issue_with(identifier, &Self::random()) {
                return keys;
            }
        }
    }

    fn issue_with(&self, identifier: &[u8], v: &Self) -> Option<(Self, PublicPoint)> {
        let token = v.public_point();
        let hs = Scalar::reduce(&hash_of_signer(&self.public_point(), identifier, &token));
        let key = Self::new(*self.0 + hs * *v.0)?;
        (hs != Scalar::ZERO).then_some((key, token))
    }

    fn new(scalar: Scalar) -> Option<Self> {
        bool::from(!scalar.is_zero()).then(|| Self(Zeroizing::new(scalar)))
    }
}

impl Signer {
    /// Refuses keys that the KMS did not issue for `identifier` (RFC 6507 5.1.2).
    pub fn new(
        kms: &PublicPoint,
        identifier: &[u8],
        key: &SecretScalar,
        token: &PublicPoint,
    ) -> Option<Self> {
        let hs = hash_of_signer(kms, identifier, token);
        let expected = ProjectivePoint::mul_by_generator(&key.0) - token.0 * Scalar::reduce(&hs);
        (expected.to_affine() == kms.0).then(|| Self { key: key.clone(), token: *token, hs })
    }

    /// RFC 6507 5.2.1.
    pub fn sign(&self, message: &[u8]) -> Signature {
        loop {
            if let Some(signature) = self.sign_with(message, &SecretScalar::random()) {
                return signature;
            }
        }
    }

    /// Anyone who learns `j`, or sees it used twice, can work out the signing key.
    fn sign_with(&self, message: &[u8], j: &SecretScalar) -> Option<Signature> {
        let r = j.public_point().0.x();
        let he = hash_of_message(&self.hs, &r, message);
        let divisor = Zeroizing::new(he + Scalar::reduce(&r) * *self.key.0);
        let s = divisor.invert().into_option()? * *j.0;
        [&r[..], &s.to_bytes(), &self.token.encode()].concat().try_into().ok()
    }
}

/// HS.
fn hash_of_signer(kms: &PublicPoint, identifier: &[u8], token: &PublicPoint) -> FieldBytes {
    let generator = PublicPoint(AffinePoint::GENERATOR);
    Sha256::digest([&generator.encode(), &kms.encode(), identifier, &token.encode()].concat())
}

/// HE, modulo q.
fn hash_of_message(hs: &FieldBytes, r: &FieldBytes, message: &[u8]) -> Scalar {
    Scalar::reduce(&Sha256::new().chain_update(hs).chain_update(r).chain_update(message).finalize())
}

#[cfg(test)]
mod tests {
    use super::*;

    // RFC 6507, appendix A.
    const IDENTIFIER: &[u8] = b"2011-02\0tel:+447700900123\0";
    const MESSAGE: &[u8] = b"message\0";
    const KSAK: &str = "012345";
    const V: &str = "023456";
    const J: &str = "034567";
    const HS: &str = "490F3FEBBC1C902F6289723D7F8CBF79DB88930849D19F38F0295B5C276C14D1";
    const HE: &str = "111F90EAE8271C96DF9B3D6726768D9EE9B18145D7EC152CFA9C23D1C4F02285";
    const SSK: &str = "23F374AE1F4033F3E9DBDDAAEF20F4CF0B86BBD5A138A5AE9E7E006B34489A0D";
    const KPAK: &str = "04\
         50D4670BDE75244F28D2838A0D25558A7A72686D4522D4C8273FB6442AEBFA93\
         DBDD37551AFD263B5DFD617F3960C65A8C298850FF99F20366DCE7D4367217F4";
    const PVT: &str = "04\
         758A142779BE89E829E71984CB40EF758CC4AD775FC5B9A3E1C8ED52F6FA36D9\
         A79D247692F4EDA3A6BDAB77D6AA6474A464AE4934663C5265BA7018BA091F79";
    const SIGNATURE: &str = "26\
         9D4C8FDEB66A74E4EF8C0D5DCC597DDFE6029C2AFFC4936008CD2CC1045D81E0\
         9B528D0EF8D6DF1AA3ECBF80110CFCEC9FC68252CEBB679F4134846940CCFD04\
         758A142779BE89E829E71984CB40EF758CC4AD775FC5B9A3E1C8ED52F6FA36D9\
         A79D247692F4EDA3A6BDAB77D6AA6474A464AE4934663C5265BA7018BA091F79";

    fn scalar(digits: &str) -> SecretScalar {
        SecretScalar::decode(&hex::decode(digits).unwrap()).unwrap()
    }

    fn point(digits: &str) -> PublicPoint {
        PublicPoint::decode(&hex::decode(digits).unwrap()).unwrap()
    }

    fn signer(identifier: &[u8]) -> Option<Signer> {
        Signer::new(&point(KPAK), identifier, &scalar(SSK), &point(PVT))
    }

    #[test]
    fn the_kms_derives_the_keys_of_the_rfc() {
        assert_eq!(hex::encode_upper(scalar(KSAK).public_point().encode()), KPAK);
        let (key, token) = scalar(KSAK).issue_with(IDENTIFIER, &scalar(V)).unwrap();
        assert_eq!(hex::encode_upper(key.encode()), SSK);
        assert_eq!(hex::encode_upper(token.encode()), PVT);
    }

    #[test]
    fn the_signer_computes_the_values_of_the_rfc() {
        assert!(signer(b"another").is_none());
        let signer = signer(IDENTIFIER).unwrap();
        assert_eq!(hex::encode_upper(signer.hs), HS);
        let he = hash_of_message(&signer.hs, &scalar(J).public_point().0.x(), MESSAGE);
        assert_eq!(hex::encode_upper(he.to_bytes()), HE);
        assert_eq!(hex::encode_upper(signer.sign_with(MESSAGE, &scalar(J)).unwrap()), SIGNATURE);
    }

    #[test]
    fn the_signature_of_the_rfc_verifies_only_as_it_is() {
        let signature: Signature = hex::decode(SIGNATURE).unwrap().try_into().unwrap();
        let kms = point(KPAK);
        assert!(verify(&kms, IDENTIFIER, MESSAGE, &signature));
        assert!(!verify(&kms, b"another", MESSAGE, &signature));
        assert!(!verify(&kms, IDENTIFIER, b"another", &signature));
        assert!(!verify(&point(PVT), IDENTIFIER, MESSAGE, &signature));
        for position in [0, 32, 64, 128] {
            let mut changed = signature;
            changed[position] ^= 1;
            assert!(!verify(&kms, IDENTIFIER, MESSAGE, &changed));
        }
        let mut zeros = signature;
        zeros[..64].fill(0);
        assert!(!verify(&kms, IDENTIFIER, MESSAGE, &zeros));
    }

    #[test]
    fn each_signature_has_a_fresh_ephemeral() {
        let signer = signer(IDENTIFIER).unwrap();
        assert_ne!(signer.sign(MESSAGE)[..32], signer.sign(MESSAGE)[..32]);
    }

    #[test]
    fn a_long_key_is_reduced() {
        let q = "FFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551";
        assert_eq!(hex::encode_upper(scalar(&[q, SSK].concat()).encode()), SSK);
        assert!(SecretScalar::decode(&hex::decode(q).unwrap()).is_none());
    }
}
