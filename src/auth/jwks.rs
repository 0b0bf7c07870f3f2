//! An identity server's public keys (RFC 7517), from a file or over HTTP.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyAlgorithm, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::fresh::Watched;
use super::{SetupError, secret_file};
use crate::client::{self, Client};
use crate::config::IssuerConfig;
use crate::sync::lock;

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Key {
    pub id: Option<String>,
    /// Follows from the kind of key. What a token says of its algorithm chooses nothing.
    pub algorithm: Algorithm,
    pub decoding: DecodingKey,
}

pub enum KeySource {
    File(Watched<Vec<Key>>),
    Remote(Arc<Remote>),
}

pub struct Remote {
    config: IssuerConfig,
    client: Client,
    /// The last keys fetched, so that a restart during an outage locks nobody out.
    copy: PathBuf,
    keys: Mutex<Arc<Vec<Key>>>,
    /// When a token last caused a fetch.
    asked: tokio::sync::Mutex<Option<Instant>>,
}

impl KeySource {
    pub fn new(config: &IssuerConfig, data_dir: &Path) -> Result<Self, SetupError> {
        if let Some(path) = config.jwks_file.clone() {
            return Ok(Self::File(Watched::new(vec![path.clone()], move || read(&path))?));
        }
        let url = config.jwks_url.as_ref().unwrap_or(&config.issuer);
        let name = hex::encode(&Sha256::digest(format!("{} {url}", config.issuer))[..8]);
        let copy = data_dir.join(format!("jwks-{name}.json"));
        let remote = Arc::new(Remote {
            client: Client::new(url, config.ca.as_deref(), None, FETCH_TIMEOUT)?,
            keys: Mutex::new(Arc::new(read(&copy).unwrap_or_default())),
            config: config.clone(),
            copy,
            asked: tokio::sync::Mutex::default(),
        });
        tokio::spawn(remote.clone().keep_current());
        Ok(Self::Remote(remote))
    }

    /// Never waits for the identity server.
    pub async fn known(&self) -> Arc<Vec<Key>> {
        match self {
            Self::File(file) => file.get().await,
            Self::Remote(remote) => lock(&remote.keys).clone(),
        }
    }

    /// For a token that no known key fits. Fetches, unless another such token did a moment ago.
    pub async fn refreshed(&self) -> Arc<Vec<Key>> {
        if let Self::Remote(remote) = self {
            let mut asked = remote.asked.lock().await;
            if asked.is_none_or(|at| at.elapsed() >= remote.config.cooldown) {
                remote.refresh().await;
                *asked = Some(Instant::now());
            }
        }
        self.known().await
    }
}

impl Remote {
    /// Finds out about keys that were withdrawn, which no token would prompt.
    async fn keep_current(self: Arc<Self>) {
        loop {
            let IssuerConfig { refresh, cooldown, .. } = self.config;
            tokio::time::sleep(if self.refresh().await { refresh } else { cooldown }).await;
        }
    }

    async fn refresh(&self) -> bool {
        let outcome = self.fetch().await.and_then(|text| Ok((parse(&text)?, text)));
        let (keys, text) = match outcome {
            Ok(fetched) => fetched,
            Err(why) => {
                tracing::warn!("cannot fetch the keys of {}: {why}", self.config.issuer);
                return false;
            }
        };
        *lock(&self.keys) = Arc::new(keys);
        let copy = self.copy.clone();
        let saving = tokio::task::spawn_blocking(move || secret_file::update(&copy, |_| Ok(text)));
        if let Ok(Err(error)) = saving.await {
            tracing::warn!("cannot keep a copy of the keys of {}: {error}", self.config.issuer);
        }
        true
    }

    async fn fetch(&self) -> Result<String, String> {
        match &self.config.jwks_url {
            Some(url) => self.get(url).await,
            None => self.get(&self.discover().await?).await,
        }
    }

    /// OpenID Connect Discovery 1.0, section 4.
    async fn discover(&self) -> Result<String, String> {
        #[derive(Deserialize)]
        struct Metadata {
            issuer: String,
            jwks_uri: String,
        }
        let issuer = &self.config.issuer;
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let metadata: Metadata = serde_json::from_str(&self.get(&url).await?)
            .map_err(|error| format!("{url} is not OpenID metadata: {error}"))?;
        if metadata.issuer != *issuer {
            return Err(format!("{url} is for the issuer {}", metadata.issuer));
        }
        Ok(metadata.jwks_uri)
    }

    async fn get(&self, url: &str) -> Result<String, String> {
        let request = self.client.request(reqwest::Method::GET, url);
        match client::send(request, 1 << 20).await {
            Ok(answer) if answer.status().is_success() => {
                Ok(String::from_utf8_lossy(answer.body()).into_owned())
            }
            Ok(answer) => Err(format!("{url} answered {}", answer.status())),
            Err(why) => Err(format!("{url}: {why}")),
        }
    }
}

fn read(path: &Path) -> Result<Vec<Key>, SetupError> {
    let text = std::fs::read_to_string(path).map_err(SetupError::about(path))?;
    parse(&text).map_err(SetupError::about(path))
}

/// Keys of other kinds and for other uses are passed over (RFC 7517 section 5).
fn parse(text: &str) -> Result<Vec<Key>, String> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let set: Set = serde_json::from_str(text).map_err(|error| format!("not a JWK set: {error}"))?;
    Ok(set.keys.into_iter().filter_map(|key| usable(&serde_json::from_value(key).ok()?)).collect())
}

fn usable(jwk: &Jwk) -> Option<Key> {
    let algorithm = match (&jwk.algorithm, &jwk.common.key_algorithm) {
        (AlgorithmParameters::RSA(_), None | Some(KeyAlgorithm::RS256)) => Algorithm::RS256,
        (AlgorithmParameters::EllipticCurve(key), None | Some(KeyAlgorithm::ES256))
            if key.curve == EllipticCurve::P256 =>
        {
            Algorithm::ES256
        }
        _ => return None,
    };
    let signs = matches!(jwk.common.public_key_use, None | Some(PublicKeyUse::Signature));
    let decoding = DecodingKey::from_jwk(jwk).ok().filter(|_| signs)?;
    Some(Key { id: jwk.common.key_id.clone(), algorithm, decoding })
}
