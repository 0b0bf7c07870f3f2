//! An identity server's public keys (RFC 7517), from a file or over HTTP.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::jwk::{self, Key};
use super::reloading::WatchedFiles;
use super::{SetupError, secret_file};
use crate::client::{self, Client};
use crate::config::IssuerConfig;
use crate::sync::lock;

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<Key>,
    /// The JSON that the keys were parsed from, to tell whether a fetch brought anything new.
    text: String,
}

pub enum KeySource {
    File(WatchedFiles<KeySet>),
    Remote(Arc<Remote>),
}

pub struct Remote {
    config: IssuerConfig,
    client: Client,
    /// A file with the keys last fetched, so that a restart while the identity server is down locks
    /// nobody out.
    saved_copy: PathBuf,
    keys: Mutex<Arc<KeySet>>,
    /// When a token last caused a fetch.
    last_fetch_for_token: tokio::sync::Mutex<Option<Instant>>,
}

impl KeySet {
    fn parse(issuer: &str, text: String) -> Result<Self, String> {
        Ok(Self { keys: jwk::parse_set(issuer, &text)?, text })
    }
}

impl KeySource {
    pub fn new(config: &IssuerConfig, data_dir: &Path) -> Result<Self, SetupError> {
        if let Some(path) = config.jwks_file.clone() {
            let issuer = config.issuer.clone();
            return Ok(Self::File(WatchedFiles::new(vec![path.clone()], move || {
                read(&issuer, &path)
            })?));
        }
        let url = config.jwks_url.as_ref().unwrap_or(&config.issuer);
        let name = hex::encode(&Sha256::digest(format!("{} {url}", config.issuer))[..8]);
        let saved_copy = data_dir.join(format!("jwks-{name}.json"));
        let remote = Arc::new(Remote {
            client: Client::new(url, config.ca.as_deref(), None, FETCH_TIMEOUT)?,
            keys: Mutex::new(Arc::new(read(&config.issuer, &saved_copy).unwrap_or_default())),
            config: config.clone(),
            saved_copy,
            last_fetch_for_token: tokio::sync::Mutex::default(),
        });
        tokio::spawn(remote.clone().refresh_periodically());
        Ok(Self::Remote(remote))
    }

    /// The keys that we have now. This never waits for the identity server.
    pub async fn known(&self) -> Arc<KeySet> {
        match self {
            Self::File(file) => file.get().await,
            Self::Remote(remote) => lock(&remote.keys).clone(),
        }
    }

    /// The keys after a new fetch, for a token that no known key signed. Such tokens cause at most
    /// one fetch in each `cooldown`.
    pub async fn refreshed(&self) -> Arc<KeySet> {
        if let Self::Remote(remote) = self {
            let mut last_fetch_for_token = remote.last_fetch_for_token.lock().await;
            if last_fetch_for_token.is_none_or(|at| at.elapsed() >= remote.config.cooldown) {
                remote.refresh().await;
                *last_fetch_for_token = Some(Instant::now());
            }
        }
        self.known().await
    }
}

impl Remote {
    /// A token with an unknown key prompts a fetch, but nothing would tell us of a withdrawn key.
    async fn refresh_periodically(self: Arc<Self>) {
        loop {
            let IssuerConfig { refresh, cooldown, .. } = self.config;
            tokio::time::sleep(if self.refresh().await { refresh } else { cooldown }).await;
        }
    }

    /// Returns whether the identity server gave a set of keys.
    async fn refresh(&self) -> bool {
        let outcome = self.fetch_and_save().await;
        let issuer = &self.config.issuer;
        outcome
            .inspect_err(|why| tracing::warn!("cannot fetch the keys of {issuer}: {why}"))
            .is_ok()
    }

    async fn fetch_and_save(&self) -> Result<(), String> {
        let text = self.fetch().await?;
        // Replacing the set would log its unusable keys again, and have every token verified anew.
        if lock(&self.keys).text != text || text.is_empty() {
            *lock(&self.keys) = Arc::new(KeySet::parse(&self.config.issuer, text.clone())?);
        }
        let saved_copy = self.saved_copy.clone();
        let saving =
            tokio::task::spawn_blocking(move || secret_file::update(&saved_copy, |_| Ok(text)));
        if let Ok(Err(error)) = saving.await {
            tracing::warn!("cannot keep a copy of the keys of {}: {error}", self.config.issuer);
        }
        Ok(())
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

fn read(issuer: &str, path: &Path) -> Result<KeySet, SetupError> {
    let text = std::fs::read_to_string(path).map_err(SetupError::about(path))?;
    KeySet::parse(issuer, text).map_err(SetupError::about(path))
}
