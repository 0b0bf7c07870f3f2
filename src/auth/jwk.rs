//! Reading a set of public keys (RFC 7517 and 7518), as identity servers really write it.
//!
//! jsonwebtoken has a reader, but it refuses padded numbers and does not say why a key is unusable.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde_json::Value;

/// The algorithms allowed for an RSA key that has no `alg`. Entra ID's keys have none.
const RSA_ALGORITHMS: &[Algorithm] = &[
    Algorithm::RS256,
    Algorithm::RS384,
    Algorithm::RS512,
    Algorithm::PS256,
    Algorithm::PS384,
    Algorithm::PS512,
];

pub struct Key {
    pub id: Option<String>,
    /// The algorithms that suit this key. A token's header can only choose among them.
    pub algorithms: Vec<Algorithm>,
    pub decoding: DecodingKey,
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

/// The keys that can verify a token. Each of the others is logged, and left out.
pub fn parse_set(issuer: &str, text: &str) -> Result<Vec<Key>, String> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<Value>,
    }
    let set: Set = serde_json::from_str(text.trim_start_matches('\u{FEFF}'))
        .map_err(|error| format!("not a JWK set: {error}"))?;
    let mut keys = Vec::new();
    for (position, jwk) in (1..).zip(&set.keys) {
        let key = Jwk::deserialize(jwk).map_err(|error| format!("it is not a JWK: {error}"));
        match key.and_then(Jwk::into_key) {
            Ok(key) => keys.push(key),
            Err(why) => {
                let name =
                    jwk.get("kid").map_or_else(|| format!("number {position}"), Value::to_string);
                tracing::warn!("skipping the key {name} of {issuer}: {why}");
            }
        }
    }
    Ok(keys)
}

impl Jwk {
    fn into_key(self) -> Result<Key, String> {
        if let Some(purpose) = self.purpose.as_deref().filter(|&purpose| purpose != "sig") {
            return Err(format!("its use is {purpose:?}, not \"sig\""));
        }
        let (decoding, possible) = match (self.kty.as_str(), self.crv.as_deref()) {
            ("RSA", _) => (self.rsa_key()?, RSA_ALGORITHMS),
            ("EC", Some("P-256")) => (self.curve_point(32)?, &[Algorithm::ES256][..]),
            ("EC", Some("P-384")) => (self.curve_point(48)?, &[Algorithm::ES384][..]),
            ("EC", _) => return Err("its crv is neither P-256 nor P-384".into()),
            (kind, _) => return Err(format!("its kty is {kind:?}, not RSA or EC")),
        };
        let algorithms = match &self.alg {
            None => possible.to_vec(),
            Some(name) => match name.parse().ok().filter(|named| possible.contains(named)) {
                Some(named) => vec![named],
                None => return Err(format!("its alg is {name:?}, not one of {possible:?}")),
            },
        };
        Ok(Key { id: self.kid, algorithms, decoding })
    }

    fn rsa_key(&self) -> Result<DecodingKey, String> {
        let (modulus, exponent) = (number("n", &self.n)?, number("e", &self.e)?);
        let unused_bits = modulus.first().map_or(0, |octet| octet.leading_zeros() as usize);
        let bits = modulus.len() * 8 - unused_bits;
        if !(2048..=8192).contains(&bits) {
            return Err(format!("it has {bits} bits, not 2048 to 8192"));
        }
        Ok(DecodingKey::from_rsa_raw_components(&modulus, &exponent))
    }

    /// The uncompressed point of SEC 1, whose coordinates have `size` octets each.
    fn curve_point(&self, size: usize) -> Result<DecodingKey, String> {
        // The leading 4 means "uncompressed".
        let mut point = vec![4];
        for (name, text) in [("x", &self.x), ("y", &self.y)] {
            let coordinate = number(name, text)?;
            let zeros = size.checked_sub(coordinate.len());
            let zeros = zeros.ok_or_else(|| format!("its {name} is too long for its curve"))?;
            point.extend(std::iter::repeat_n(0, zeros).chain(coordinate));
        }
        Ok(DecodingKey::from_ec_der(&point))
    }
}

/// A number's octets, with no leading zero. Java's `BigInteger` writes one for the sign, and some
/// servers use padding or the standard base64 alphabet.
fn number(name: &str, text: &Option<String>) -> Result<Vec<u8>, String> {
    let text = text.as_deref().ok_or_else(|| format!("it has no {name}"))?;
    let url_safe = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    let octets =
        URL_SAFE_NO_PAD.decode(url_safe).map_err(|_| format!("its {name} is not base64"))?;
    Ok(octets.into_iter().skip_while(|&octet| octet == 0).collect())
}
