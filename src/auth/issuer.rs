//! Access tokens from an outside identity server.

use std::path::Path;

use jsonwebtoken::Validation;
use serde::Deserialize;

use super::jwks::{Key, KeySource};
use super::verified::Verified;
use super::{SetupError, token};
use crate::config::IssuerConfig;
use crate::usage::{Caller, Proof, Scope};

/// How far the identity server's clock may run ahead of ours, in seconds.
const CLOCK_SKEW: u64 = 30;

pub struct Issuer {
    pub name: String,
    audience: String,
    keys: KeySource,
    verified: Verified<Vec<Key>, Caller>,
}

#[derive(Deserialize)]
struct Claims {
    #[serde(default)]
    exp: f64,
    mcptt_id: Option<String>,
    mcvideo_id: Option<String>,
    mcdata_id: Option<String>,
    scope: Option<Scopes>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Scopes {
    Spaced(String),
    List(Vec<String>),
}

impl Issuer {
    pub fn new(config: &IssuerConfig, data_dir: &Path) -> Result<Self, SetupError> {
        let keys = KeySource::new(config, data_dir)?;
        Ok(Self {
            name: config.issuer.clone(),
            audience: config.audience.clone(),
            keys,
            verified: Verified::new(),
        })
    }

    /// Such a token never carries a role.
    pub async fn verify(&self, token: &str) -> Result<Caller, &'static str> {
        let keys = self.keys.known().await;
        if let Some(caller) = self.verified.get(token, &keys) {
            return Ok(caller);
        }
        let claims = match self.decode(token, &keys) {
            Some(verdict) => verdict,
            None => (self.decode(token, &self.keys.refreshed().await))
                .unwrap_or(Err("the token is not signed with a key of its issuer")),
        }?;
        let identity = claims.mcptt_id.or(claims.mcvideo_id).or(claims.mcdata_id);
        let identity = identity.ok_or("the token has no mcptt_id, mcvideo_id or mcdata_id")?;
        let identity = identity.parse().or(Err("the token's user is not a sip: or tel: URI"))?;
        let scopes = match claims.scope {
            Some(Scopes::Spaced(names)) => names.split(' ').filter_map(scope).collect(),
            Some(Scopes::List(names)) => names.iter().filter_map(|name| scope(name)).collect(),
            None => Vec::new(),
        };
        let expires = token::from_seconds(claims.exp as u64);
        let proof = Proof::Token { text: token.into(), expires };
        let caller = Caller { scopes: Some(scopes), proof, ..Caller::new(identity) };
        self.verified.insert(token, keys, expires, caller.clone());
        Ok(caller)
    }

    fn decode(&self, token: &str, keys: &[Key]) -> Option<Result<Claims, &'static str>> {
        let Ok(header) = jsonwebtoken::decode_header(token) else {
            return Some(Err("the token is malformed"));
        };
        let named = keys
            .iter()
            .filter(|key| key.id.is_none() || header.kid.is_none() || key.id == header.kid);
        token::first_signed(named.map(|key| {
            let mut validation = Validation::new(key.algorithm);
            validation.set_required_spec_claims(&["iss", "aud", "exp"]);
            validation.set_issuer(&[&self.name]);
            validation.set_audience(&[&self.audience]);
            validation.validate_nbf = true;
            // The two cancel out for `exp`, leaving the leeway to `nbf` alone.
            validation.leeway = CLOCK_SKEW;
            validation.reject_tokens_expiring_in_less_than = CLOCK_SKEW;
            jsonwebtoken::decode(token, &key.decoding, &validation)
        }))
    }
}

fn scope(name: &str) -> Option<Scope> {
    match name.strip_prefix("3gpp:mc:")?.split_once('_')? {
        ("ptt" | "video" | "data", "group_management_service") => Some(Scope::GroupManagement),
        ("ptt" | "video" | "data", "config_management_service") => {
            Some(Scope::ConfigurationManagement)
        }
        _ => None,
    }
}
