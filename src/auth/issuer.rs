//! Access tokens from outside identity servers.

use std::path::Path;
use std::sync::Arc;

use jsonwebtoken::{Header, Validation};

use super::claims::Claims;
use super::jwks::{KeySet, KeySource};
use super::verified::{TokenDigest, VerifiedTokens};
use super::{Caller, Proof, token};
use crate::config::{IssuerConfig, SetupError};

/// How far the identity server's clock may run ahead of ours, in seconds.
const CLOCK_SKEW: u64 = 30;

/// All the identity servers that are trusted.
pub struct Issuers(Vec<Issuer>);

struct Issuer {
    config: IssuerConfig,
    keys: KeySource,
    /// The callers here lack their proof, so that the tokens themselves are not kept.
    verified: VerifiedTokens<KeySet, Caller>,
}

impl Issuers {
    pub fn new(configs: &[IssuerConfig], data_dir: &Path) -> Result<Self, SetupError> {
        let issuers = configs.iter().map(|config| Issuer::new(config, data_dir));
        issuers.collect::<Result<_, _>>().map(Self)
    }

    /// The holder of a token that [`Self::verify`] has accepted before, if that verdict still holds.
    pub async fn verified(&self, token: &str, digest: &TokenDigest) -> Option<Caller> {
        for issuer in &self.0 {
            if let Some((holder, expires)) = issuer.verified.get(digest, &issuer.keys.known().await)
            {
                return Some(Caller {
                    proof: Proof::Token { text: token.into(), expires },
                    ..holder
                });
            }
        }
        None
    }

    /// `iss` is what the token claims. It only chooses whose keys are tried.
    pub async fn verify(&self, token: &str, iss: Option<&str>) -> Result<Caller, String> {
        let candidates = Vec::from_iter(self.candidates(iss));
        if candidates.is_empty() {
            return Err(match iss {
                Some(_) => "the token's iss claim names an issuer that is not trusted here".into(),
                None => "the token lacks the iss claim (see require_iss)".into(),
            });
        }
        // Try every issuer's cached keys before fetching any, so that a token never waits for the
        // server of an issuer that did not sign it.
        for issuer in &candidates {
            if let Some(verdict) = issuer.verify(token, issuer.keys.known().await) {
                return verdict;
            }
        }
        for issuer in &candidates {
            if let Some(verdict) = issuer.verify(token, issuer.keys.refreshed().await) {
                return verdict;
            }
        }
        Err("the token is not signed with a key of its issuer; check its kid and alg".into())
    }

    /// Whom the token would stand for, with each issuer that may have signed it. Nothing is verified.
    pub fn claimed_holders(&self, token: &str) -> Vec<Caller> {
        let Ok(claims) = jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(token) else {
            return Vec::new();
        };
        let issuers = self.candidates(claims.issuer());
        issuers.filter_map(|issuer| claims.holder(&issuer.config).ok()).collect()
    }

    fn candidates(&self, iss: Option<&str>) -> impl Iterator<Item = &Issuer> {
        self.0.iter().filter(move |issuer| match iss {
            Some(name) => issuer.config.issuer == name,
            None => !issuer.config.require_iss,
        })
    }
}

impl Issuer {
    fn new(config: &IssuerConfig, data_dir: &Path) -> Result<Self, SetupError> {
        if config.audience.is_none() {
            let name = &config.issuer;
            tracing::warn!(
                "{name} has no audience, so its tokens for other services count here too"
            );
        }
        let keys = KeySource::new(config, data_dir)?;
        Ok(Self { config: config.clone(), keys, verified: VerifiedTokens::new() })
    }

    /// `None` if none of the keys signed the token.
    fn verify(&self, token: &str, key_set: Arc<KeySet>) -> Option<Result<Caller, String>> {
        let Ok(header) = jsonwebtoken::decode_header(token) else {
            return Some(Err("the token's header is malformed, or its alg is unknown".into()));
        };
        let validation = self.validation(&header);
        let candidate_keys = key_set.keys.iter().filter(|key| {
            key.algorithms.contains(&header.alg)
                && (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
        });
        let attempts =
            candidate_keys.map(|key| jsonwebtoken::decode(token, &key.decoding, &validation));
        Some(token::first_with_valid_signature(attempts)?.and_then(|claims: Claims| {
            let expires = token::from_seconds(claims.expiry());
            let holder = claims.holder(&self.config)?;
            self.verified.insert(TokenDigest::of(token), key_set.clone(), expires, holder.clone());
            Ok(Caller { proof: Proof::Token { text: token.into(), expires }, ..holder })
        }))
    }

    fn validation(&self, header: &Header) -> Validation {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        if self.config.require_iss {
            validation.required_spec_claims.insert("iss".into());
        }
        validation.validate_aud = self.config.audience.is_some();
        if let Some(audience) = &self.config.audience {
            validation.required_spec_claims.insert("aud".into());
            validation.set_audience(&[audience]);
        }
        validation.validate_nbf = true;
        // The library applies the leeway to both `nbf` and `exp`. The second setting takes it back
        // from `exp`, so that an expired token is refused at once.
        validation.leeway = CLOCK_SKEW;
        validation.reject_tokens_expiring_in_less_than = CLOCK_SKEW;
        validation
    }
}
