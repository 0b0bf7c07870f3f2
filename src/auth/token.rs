//! The tokens of `gms token`: JWTs signed with HS256 by a key in the data folder.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::{Role, SetupError, secret_file};
use crate::xcap::Identity;

pub const ISSUER: &str = "gms";

/// The keys in `token.key`, one to a line. The first signs; all verify.
pub struct KeyRing {
    signing: EncodingKey,
    verifying: Vec<DecodingKey>,
}

#[derive(Serialize, Deserialize)]
pub struct Claims {
    iss: String,
    pub jti: String,
    iat: u64,
    exp: u64,
    pub mcptt_id: Identity,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
}

impl Claims {
    pub fn issued(&self) -> SystemTime {
        from_seconds(self.iat)
    }

    pub fn expires(&self) -> SystemTime {
        from_seconds(self.exp)
    }
}

impl KeyRing {
    pub fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("token.key")
    }

    /// Returns the key file's path, having made the file if there was none.
    pub fn ensure(data_dir: &Path) -> Result<PathBuf, SetupError> {
        let path = Self::path(data_dir);
        if !path.exists() {
            secret_file::create_folder(data_dir)?;
            secret_file::update(&path, |existing| Ok(existing.unwrap_or_else(new_key)))?;
        }
        Ok(path)
    }

    pub fn load(path: &Path) -> Result<Self, SetupError> {
        let text = secret_file::read(path)?;
        let keys: Option<Vec<Vec<u8>>> = text
            .split_whitespace()
            .map(|line| hex::decode(line).ok().filter(|key| key.len() >= 32))
            .collect();
        let ring = keys.and_then(|keys| {
            let signing = EncodingKey::from_secret(keys.first()?).ok()?;
            let verifying = keys.iter().filter_map(|key| DecodingKey::from_secret(key).ok());
            Some(Self { signing, verifying: verifying.collect() })
        });
        ring.ok_or_else(|| SetupError::about(path)("each line must be a key of 64 hex digits"))
    }

    /// Makes a new signing key. With `keep_previous`, tokens signed by the old one stay valid.
    pub fn rotate(path: &Path, keep_previous: bool) -> Result<(), SetupError> {
        secret_file::update(path, |old| {
            let previous = old.as_deref().and_then(|old| old.split_whitespace().next());
            let kept = previous.filter(|_| keep_previous).map(|key| format!("{key}\n"));
            Ok(new_key() + &kept.unwrap_or_default())
        })
    }

    pub fn issue(
        &self,
        identity: Identity,
        role: Option<Role>,
        lifetime: Duration,
    ) -> jsonwebtoken::errors::Result<String> {
        let iat = jsonwebtoken::get_current_timestamp();
        let (iss, jti) = (ISSUER.into(), hex::encode(rand::random::<[u8; 12]>()));
        let exp = iat.saturating_add(lifetime.as_secs());
        let claims = Claims { iss, jti, iat, exp, mcptt_id: identity, role };
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &self.signing)
    }

    pub fn verify(&self, token: &str) -> Result<Claims, String> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.leeway = 0;
        validation.set_issuer(&[ISSUER]);
        let attempts =
            self.verifying.iter().map(|key| jsonwebtoken::decode(token, key, &validation));
        first_with_valid_signature(attempts)
            .unwrap_or_else(|| Err("the token is not signed with this server's key".into()))
    }
}

/// Given one attempt to decode a token for each key, the result of the first whose signature is
/// valid. `None` if no key signed the token.
pub fn first_with_valid_signature<T>(
    mut attempts: impl Iterator<Item = jsonwebtoken::errors::Result<jsonwebtoken::TokenData<T>>>,
) -> Option<Result<T, String>> {
    attempts.find_map(|attempt| {
        let why = match attempt.map_err(jsonwebtoken::errors::Error::into_kind) {
            Ok(token) => return Some(Ok(token.claims)),
            Err(ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm) => return None,
            // The token has been parsed by now, so `InvalidToken` can only mean that `exp` is too
            // close to zero for the leeway to be subtracted.
            Err(ErrorKind::ExpiredSignature | ErrorKind::InvalidToken) => {
                "the token has expired, by its exp claim".into()
            }
            Err(ErrorKind::ImmatureSignature) => {
                "the token is not valid yet, by its nbf claim".into()
            }
            Err(ErrorKind::InvalidAudience) => {
                "the token's aud claim names another audience".into()
            }
            Err(ErrorKind::MissingRequiredClaim(name) | ErrorKind::InvalidClaimFormat(name)) => {
                format!("the token lacks a well-formed {name} claim")
            }
            Err(_) => "the token is malformed".into(),
        };
        Some(Err(why))
    })
}

/// A time from a JWT. It is capped, since a huge value would overflow `SystemTime`.
pub fn from_seconds(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.min(1 << 40))
}

fn new_key() -> String {
    hex::encode(rand::random::<[u8; 32]>()) + "\n"
}
