//! SAKKE (RFC 6508): encrypts a secret of 16 octets to an identifier.
//!
//! Single letters are the RFC's. An identifier has at most 128 octets.

use std::sync::{LazyLock, OnceLock};

use crypto_bigint::CtEq;
use rand::Rng;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::curve::{POINT_OCTETS, Point};
use super::edwards::EdwardsPoint;
use super::field::{self, Fp, Scalar};
use super::fixed_base::{Group, Table};
use super::key::Secret;
use super::pairing::{PairingValue, pairing};

/// A secret that is encrypted to one recipient: the point R, then the hint H (RFC 6508 4).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Encapsulated([u8; Self::OCTETS]);

/// A KMS's public key, Z.
pub struct PublicKey {
    point: Point,
    /// Built at first use, since most certificates of other KMSs are never needed.
    table: OnceLock<Table<EdwardsPoint>>,
}

/// The receiver secret key (RSK) of one identifier.
#[derive(Clone)]
pub struct ReceiverKey(Zeroizing<Point>);

/// A KMS's master secret, z.
pub struct MasterSecret(Zeroizing<Scalar>);

/// g = <P, P> (RFC 6509, appendix A).
const G: Fp = field::constant(
    "66FC2A432B6EA392148F15867D623068C6A87BD1FB94C41E27FABE658E015A87\
     371E94744C96FEDA449AE9563F8BC446CBFDA85D5D00EF577072DA8F541721BE\
     EE0FAED1828EAB90B99DFB0138C7843355DF0460B4A9FD74B4F1A32BCAFA1FFA\
     D682C033A7942BCCE3720F20B9B7B0403C8CAE87B7A0042ACDE0FAB36461EA46",
);

static MULTIPLES_OF_P: LazyLock<Table<EdwardsPoint>> =
    LazyLock::new(|| Table::new(&Point::GENERATOR.to_edwards()));
static POWERS_OF_G: LazyLock<Table<PairingValue>> =
    LazyLock::new(|| Table::new(&PairingValue::from_representative(G)));

impl Encapsulated {
    pub const OCTETS: usize = POINT_OCTETS + 16;

    pub fn from_bytes(octets: [u8; Self::OCTETS]) -> Self {
        Self(octets)
    }

    pub fn as_bytes(&self) -> &[u8; Self::OCTETS] {
        &self.0
    }
}

impl PublicKey {
    pub fn decode(octets: &[u8]) -> Option<Self> {
        Point::decode(octets).map(Self::new)
    }

    pub fn encode(&self) -> [u8; POINT_OCTETS] {
        self.point.encode()
    }

    /// RFC 6508 6.2.1.
    pub fn encapsulate(&self, identifier: &[u8], secret: &Secret) -> Encapsulated {
        let r = ephemeral(secret, identifier);
        let hint = xor_with_mask(secret.expose(), &power_of_g(&r));
        let mut octets = [0; Encapsulated::OCTETS];
        octets[..POINT_OCTETS].copy_from_slice(&self.point_r(&r, identifier).encode());
        octets[POINT_OCTETS..].copy_from_slice(&hint);
        Encapsulated(octets)
    }

    fn new(point: Point) -> Self {
        Self { point, table: OnceLock::new() }
    }

    /// R = [r]([b]P + Z). As [r·b]P + [r]Z it has only fixed bases, so tables apply.
    fn point_r(&self, r: &Scalar, identifier: &[u8]) -> Point {
        let multiples_of_z = self.table.get_or_init(|| Table::new(&self.point.to_edwards()));
        let rb = Zeroizing::new(r * field::scalar(identifier));
        Point::from_edwards(MULTIPLES_OF_P.multiply(&rb).add(&multiples_of_z.multiply(r)))
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.point == other.point
    }
}

impl ReceiverKey {
    pub fn decode(octets: &[u8]) -> Option<Self> {
        Point::decode(octets).map(|point| Self(Zeroizing::new(point)))
    }

    pub fn encode(&self) -> Zeroizing<[u8; POINT_OCTETS]> {
        Zeroizing::new(self.0.encode())
    }

    /// Whether `kms` issued this key for `identifier` (RFC 6508 6.1.2).
    pub fn is_valid(&self, kms: &PublicKey, identifier: &[u8]) -> bool {
        let sum = MULTIPLES_OF_P.multiply(&field::scalar(identifier)).add(&kms.point.to_edwards());
        pairing(&Point::from_edwards(sum), &self.0).ct_eq(&G).into()
    }

    /// RFC 6508 6.2.2.
    pub fn decapsulate(
        &self,
        kms: &PublicKey,
        identifier: &[u8],
        encapsulated: &Encapsulated,
    ) -> Option<Secret> {
        let (point, hint) = encapsulated.0.split_last_chunk()?;
        let point = Point::decode(point)?;
        let w = Zeroizing::new(pairing(&point, &self.0));
        let secret = Secret::from_bytes(xor_with_mask(hint, &w));
        (kms.point_r(&ephemeral(&secret, identifier), identifier) == point).then_some(secret)
    }
}

impl MasterSecret {
    pub fn random() -> Self {
        loop {
            let mut octets = Zeroizing::new([0; field::OCTETS]);
            rand::rng().fill_bytes(&mut *octets);
            if let Some(secret) = Self::decode(&*octets) {
                return secret;
            }
        }
    }

    /// Refuses all but 128 octets that hold an integer from 2 to q − 1 (RFC 6508 6.1).
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let secret = Self(Zeroizing::new(field::scalar(octets)));
        let is_below_q = secret.encode().as_slice().ct_eq(octets);
        let is_above_1 = secret.0.ct_ne(&Scalar::ZERO) & secret.0.ct_ne(&Scalar::ONE);
        bool::from(is_below_q & is_above_1).then_some(secret)
    }

    pub fn encode(&self) -> Zeroizing<[u8; field::OCTETS]> {
        Zeroizing::new(field::encode(&self.0))
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey::new(Point::from_edwards(MULTIPLES_OF_P.multiply(&self.0)))
    }

    /// RFC 6508 6.1.1. The one identifier that equals −z gets a key that does not validate.
    pub fn issue(&self, identifier: &[u8]) -> ReceiverKey {
        let inverse = (field::scalar(identifier) + *self.0).invert().unwrap_or(Scalar::ZERO);
        let point = MULTIPLES_OF_P.multiply(&Zeroizing::new(inverse));
        ReceiverKey(Zeroizing::new(Point::from_edwards(point)))
    }
}

/// r = HashToIntegerRange(SSV ‖ b, q). It reveals the secret to anyone who sees H.
fn ephemeral(secret: &Secret, identifier: &[u8]) -> Zeroizing<Scalar> {
    let blocks = hash_to_blocks::<4>(&[secret.expose(), identifier]);
    Zeroizing::new(field::scalar(blocks.as_flattened()))
}

fn power_of_g(r: &Scalar) -> Zeroizing<Fp> {
    Zeroizing::new(POWERS_OF_G.multiply(r).representative())
}

/// `octets` xor HashToIntegerRange(g^r, 2^128). All 128 octets of g^r are hashed, even leading zeros.
fn xor_with_mask(octets: &[u8; 16], g_to_the_r: &Fp) -> [u8; 16] {
    let blocks = hash_to_blocks::<1>(&[&*Zeroizing::new(field::encode(g_to_the_r))]);
    std::array::from_fn(|index| octets[index] ^ blocks[0][16 + index])
}

/// HashToIntegerRange of the joined `parts`, before its final reduction (RFC 6508 5.1).
fn hash_to_blocks<const BLOCKS: usize>(parts: &[&[u8]]) -> Zeroizing<[[u8; 32]; BLOCKS]> {
    let a = parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
    let a = Zeroizing::new(<[u8; 32]>::from(a));
    let mut h = [0; 32];
    Zeroizing::new(std::array::from_fn(|_| {
        h = Sha256::digest(h).into();
        Sha256::new().chain_update(h).chain_update(a.as_slice()).finalize().into()
    }))
}

/// The first secret, counting up from zero, whose g^r starts with a zero octet. One in 150 does.
#[cfg(test)]
pub fn secret_with_short_power_of_g(identifier: &[u8]) -> Secret {
    let mut secrets = (0u128..).map(|number| Secret::from_bytes(number.to_be_bytes()));
    secrets
        .find(|secret| field::encode(&power_of_g(&ephemeral(secret, identifier)))[0] == 0)
        .unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    // RFC 6508, appendix A.
    const IDENTIFIER: &[u8] = b"2011-02\0tel:+447700900123\0";
    const MASTER_SECRET: &str = "AFF429D35F84B110D094803B3595A6E2998BC99F";
    const SSV: u128 = 0x12345678_9ABCDEF0_12345678_9ABCDEF0;
    const MASK: u128 = 0x9BD4EA1E_801D37E6_2AD2FAB0_D4F5BBF7;
    const HINT: &str = "89E0BC661AA1E91638E6ACC84E496507";
    const Z: &str = "04\
         5958EF1B1679BF099B3A030DF255AA6A23C1D8F143D4D23F753E69BD27A832F3\
         8CB4AD53DDEF4260B0FE8BB45C4C1FF510EFFE300367A37B61F701D914AEF097\
         24825FA0707D61A6DFF4FBD7273566CDDE352A0B04B7C16A78309BE640697DE7\
         47613A5FC195E8B9F328852A579DB8F99B1D0034479EA9C5595F47C4B2F54FF2\
         1508D37514DCF7A8E143A6058C09A6BF2C9858CA37C258065AE6BF7532BC8B5B\
         63383866E0753C5AC0E72709F8445F2E6178E065857E0EDA10F68206B63505ED\
         87E534FB2831FF957FB7DC619DAE61301EEACC2FDA3680EA4999258A833CEA8F\
         C67C6D19487FB449059F26CC8AAB655AB58B7CC796E24E9A394095754F5F8BAE";
    const RSK: &str = "04\
         93AF67E5007BA6E6A80DA793DA300FA4B52D0A74E25E6E7B2B3D6EE9D18A9B5C\
         5023597BD82D8062D34019563BA1D25C0DC56B7B979D74AA50F29FBF11CC2C93\
         F5DFCA615E609279F6175CEADB00B58C6BEE1E7A2A47C4F0C456F05259A6FA94\
         A634A40DAE1DF593D4FECF688D5FC678BE7EFC6DF3D6835325B83B2C6E69036B\
         155F0A27241094B04BFB0BDFAC6C670A65C325D39A069F03659D44CA27D3BE8D\
         F311172B554160181CBE94A2A783320CED590BC42644702CF371271E496BF20F\
         588B78A1BC01ECBB6559934BDD2FB65D2884318A33D1A42ADF5E33CC5800280B\
         28356497F87135BAB9612A17260424409AC15FEE996B744C332151235DECB0F5";
    const EPHEMERAL: &str = "13EE3E1B8DAC5DB168B1CEB32F0566A4C273693F78BAFFA2A2EE6A686E6BD90F\
         8206CCAB84E7F42ED39BD4FB131012ECCA2ECD2119414560C17CAB46B956A80F\
         58A3302EB3E2C9A228FBA7ED34D8ACA2392DA1FFB0B17B2320AE09AAEDFD0235\
         F6FE0EB65337A63F9CC97728B8E5AD0460FADE144369AA5B2166213247712096";
    const POINT_R: &str = "04\
         44E8AD44AB8592A6A5A3DDCA5CF896C718043606A01D650DEF37A01F37C228C3\
         32FC317354E2C274D4DAF8AD001054C76CE57971C6F4486D5723043261C506EB\
         F5BE438F53DE04F067C776E0DD3B71A6290133283725A532F21AF145126DC1D7\
         77ECC27BE50835BD28098B8A73D9F801D893793A41FF5C49B87E79F2BE4D56CE\
         557E134AD85BB1D4B9CE4F8BE4B08A12BABF55B1D6F1D7A638019EA28E15AB1C\
         9F76375FDD1210D4F4351B9A009486B7F3ED46C965DED2D80DADE4F38C6721D5\
         2C3AD103A10EBD2959248B4EF006836BF097448E6107C9EDEE9FB704823DF199\
         F832C905AE45F8A247A072D8EF729EABC5E27574B07739B34BE74A532F747B86";
    const G_TO_THE_R: &str = "7D2A8438E6291C649B6579EB3B79EAE948B1DE9E5F7D1F4070A08F8DB6B3C515\
         6F2201AFFBB5CB9D82AA3EC0D0398B89ABC78A13A760C0BF3F77E63D0DF3F1A3\
         41A41B8811DF197FD6CD0F003125606F4F109F400F7292A10D255E3C0EBCCB42\
         53FB182C68F09CF6CD9C4A53DA6C74AD007AF36B8BCA979D5895E282F483FCD6";

    fn keys() -> (PublicKey, ReceiverKey) {
        let (z, rsk) = (hex::decode(Z).unwrap(), hex::decode(RSK).unwrap());
        (PublicKey::decode(&z).unwrap(), ReceiverKey::decode(&rsk).unwrap())
    }

    fn encapsulated() -> Encapsulated {
        Encapsulated(hex::decode([POINT_R, HINT].concat()).unwrap().try_into().unwrap())
    }

    #[test]
    fn g_is_the_pairing_of_p_with_itself() {
        assert_eq!(pairing(&Point::GENERATOR, &Point::GENERATOR), G);
    }

    #[test]
    fn the_kms_derives_the_keys_of_the_rfc() {
        let octets = hex::decode(format!("{MASTER_SECRET:0>256}")).unwrap();
        let master = MasterSecret::decode(&octets).unwrap();
        assert_eq!(hex::encode_upper(master.public_key().encode()), Z);
        assert_eq!(hex::encode_upper(master.issue(IDENTIFIER).encode()), RSK);
    }

    #[test]
    fn the_sender_computes_the_values_of_the_rfc() {
        let secret = Secret::from_bytes(SSV.to_be_bytes());
        let r = ephemeral(&secret, IDENTIFIER);
        assert_eq!(hex::encode_upper(field::encode(&r)), EPHEMERAL);
        assert_eq!(hex::encode_upper(field::encode(&power_of_g(&r))), G_TO_THE_R);
        assert_eq!(xor_with_mask(&[0; 16], &power_of_g(&r)), MASK.to_be_bytes());
        assert_eq!(keys().0.encapsulate(IDENTIFIER, &secret), encapsulated());
    }

    #[test]
    fn the_receiver_computes_the_values_of_the_rfc() {
        let (kms, key) = keys();
        assert!(key.is_valid(&kms, IDENTIFIER) && !key.is_valid(&kms, b"another"));
        let point = Point::decode(&hex::decode(POINT_R).unwrap()).unwrap();
        assert_eq!(hex::encode_upper(field::encode(&pairing(&point, &key.0))), G_TO_THE_R);
        let secret = key.decapsulate(&kms, IDENTIFIER, &encapsulated()).unwrap();
        assert_eq!(secret.expose(), &SSV.to_be_bytes());
    }

    #[test]
    fn a_changed_point_or_hint_is_refused() {
        let (kms, key) = keys();
        let [mut off_the_curve, mut other_point, mut other_hint] = [(); 3].map(|()| encapsulated());
        off_the_curve.0[100] ^= 1;
        other_point.0[..POINT_OCTETS].copy_from_slice(&Point::GENERATOR.encode());
        other_hint.0[POINT_OCTETS] ^= 1;
        for changed in [off_the_curve, other_point, other_hint] {
            assert!(key.decapsulate(&kms, IDENTIFIER, &changed).is_none());
        }
    }

    #[test]
    fn a_leading_zero_of_the_power_of_g_is_hashed() {
        let (kms, key) = keys();
        let secret = secret_with_short_power_of_g(IDENTIFIER);
        let encapsulated = kms.encapsulate(IDENTIFIER, &secret);
        let power = field::encode(&power_of_g(&ephemeral(&secret, IDENTIFIER)));
        let block = Sha256::digest([Sha256::digest([0; 32]), Sha256::digest(power)].concat());
        let hint = Vec::from_iter(secret.expose().iter().zip(&block[16..]).map(|(a, b)| a ^ b));
        assert_eq!((power.len(), &encapsulated.0[POINT_OCTETS..]), (128, &hint[..]));
        assert!(key.decapsulate(&kms, IDENTIFIER, &encapsulated) == Some(secret));
    }

    #[test]
    fn the_tables_are_right_at_the_ends_of_the_range() {
        let multiple = |scalar| Point::from_edwards(MULTIPLES_OF_P.multiply(&scalar));
        let Point { x, y } = Point::GENERATOR;
        assert!(multiple(Scalar::ZERO) == Point::default());
        assert!(multiple(Scalar::ONE) == Point { x, y });
        assert!(multiple(-Scalar::ONE) == Point { x, y: -y });
        let powers = [Scalar::ZERO, Scalar::ONE, -Scalar::ONE].map(|scalar| *power_of_g(&scalar));
        assert_eq!(powers, [Fp::ZERO, G, -G]);
    }
}
