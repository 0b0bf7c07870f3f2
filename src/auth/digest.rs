//! HTTP Digest (RFC 7616), with `qop=auth`.
//!
//! A nonce is its time of issue, some random bytes and a MAC, so any node can check it. Each use
//! is recorded in the database, so no node accepts a replay. While the database takes no writes, a
//! node remembers the uses itself, so that reads go on.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::passwords::{self, Entry, hash};
use super::reloading::WatchedFiles;
use super::{Caller, Credentials, Proof, Protocol, Refusal, SetupError, token};
use crate::config::{DigestAlgorithm, DigestConfig};
use crate::store::{self, Store};
use crate::sync::lock;

/// A use is remembered this much longer than its nonce lives, for nodes whose clocks differ.
const CLOCK_SKEW: Duration = Duration::from_secs(300);

/// The most uses that a node remembers itself, at about 200 bytes each.
const MAX_UNRECORDED: usize = 250_000;

/// Uses of nonces that the database could not record, each with the time to forget it.
type UnrecordedUses = Arc<Mutex<HashMap<String, SystemTime>>>;

pub struct Digest {
    config: DigestConfig,
    users: WatchedFiles<HashMap<String, Entry>>,
    mac: Hmac<Sha256>,
    store: Store,
    unrecorded: UnrecordedUses,
}

impl Digest {
    pub async fn new(config: &DigestConfig, store: Store) -> Result<Self, SetupError> {
        let DigestConfig { file, realm, .. } = config.clone();
        let users = WatchedFiles::new(vec![file.clone()], move || passwords::load(&file, &realm))?;
        let secret = store.secret("digest-nonce").await.map_err(SetupError::other)?;
        let mac = Hmac::new_from_slice(&secret).map_err(SetupError::other)?;
        let unrecorded = UnrecordedUses::default();
        tokio::spawn(forget_expired_nonces(store.clone(), unrecorded.clone()));
        Ok(Self { config: config.clone(), users, mac, store, unrecorded })
    }

    /// One challenge for each algorithm, the preferred one first.
    pub fn challenges(&self, protocol: Protocol, stale: bool) -> impl Iterator<Item = String> {
        let now = jsonwebtoken::get_current_timestamp().to_be_bytes();
        let stamp = [&now[..], &rand::random::<[u8; 12]>()].concat();
        let tag = self.mac.clone().chain_update(&stamp).finalize().into_bytes();
        let nonce = hex::encode([&stamp, &tag[..16]].concat());
        let (realm, stale) = (&self.config.realm, if stale { ", stale=true" } else { "" });
        self.algorithms(protocol).into_iter().map(move |algorithm| {
            let algorithm = algorithm.name();
            format!(
                "Digest realm=\"{realm}\", qop=\"auth\", algorithm={algorithm}, \
                 nonce=\"{nonce}\", charset=UTF-8{stale}"
            )
        })
    }

    /// Checks an `Authorization` value against the request that carried it.
    pub async fn verify(
        &self,
        header: &str,
        credentials: &Credentials<'_>,
    ) -> Result<Caller, Refusal> {
        let &Credentials { protocol, method, target, .. } = credentials;
        // curl leaves the quotes of a node selector unescaped.
        let quoted = |uri: &str| format!("uri=\"{uri}\"");
        let raw = target.unwrap_or_default();
        let header = header.replacen(&quoted(raw), &quoted(&raw.replace('"', "\\\"")), 1);
        let parsed = http_auth::parse_challenges(&header).unwrap_or_default();
        let parameter = |name: &str| {
            let mut parameters = parsed.first()?.params.iter();
            Some(parameters.find(|(key, _)| key.eq_ignore_ascii_case(name))?.1.to_unescaped())
        };
        let [
            Some(name),
            Some(uri),
            Some(nonce),
            Some(count),
            Some(cnonce),
            Some(qop),
            Some(response),
        ] = ["username", "uri", "nonce", "nc", "cnonce", "qop", "response"].map(parameter)
        else {
            return Err(Refusal::Other(
                "the Digest credentials are incomplete; qop=auth is required",
            ));
        };
        let asked = parameter("algorithm").unwrap_or_else(|| "MD5".into());
        let algorithm =
            self.algorithms(protocol).into_iter().find(|a| a.name().eq_ignore_ascii_case(&asked));
        let (Some(algorithm), "auth", Ok(number)) =
            (algorithm, &*qop, u32::from_str_radix(&count, 16))
        else {
            return Err(Refusal::Other(
                "the Digest algorithm, qop or nc is not one that was offered",
            ));
        };
        // A client that sends the target in absolute form repeats it so.
        let path = uri.strip_prefix("http://").or_else(|| uri.strip_prefix("https://"));
        let path = path.and_then(|rest| rest.get(rest.find('/')?..)).unwrap_or(&uri);
        if target.is_some_and(|target| target != path) {
            return Err(Refusal::Other("the Digest credentials are for another URI"));
        }

        // An unknown user costs the same work, and gets the same answer, as a wrong password.
        let users = self.users.get().await;
        let entry = users.get(&name);
        let secret = entry.map_or("", |entry| entry.secret(algorithm));
        let request = hash(algorithm, &[method, &uri]);
        let expected = hash(algorithm, &[secret, &nonce, &count, &cnonce, &qop, &request]);
        let is_right = expected.as_bytes().ct_eq(response.to_ascii_lowercase().as_bytes());
        let entry = entry.filter(|_| is_right.into());
        let entry = entry.ok_or(Refusal::Other("the user name or password is wrong"))?;

        let expires = self.expiry(&nonce).filter(|&expires| expires > SystemTime::now());
        let until = expires.ok_or(Refusal::StaleNonce)? + CLOCK_SKEW;
        if !self.is_first_use(format!("{nonce}:{number}"), until, method).await? {
            return Err(Refusal::StaleNonce);
        }
        let proof = Proof::Password { name, hash: fingerprint(entry) };
        Ok(Caller { proof, ..Caller::new(entry.identity.clone()) })
    }

    /// Whether a user who has been verified still has that password and that identity.
    pub async fn recheck(&self, name: &str, hash: &str) -> Result<(), Refusal> {
        match self.users.get().await.get(name) {
            Some(entry) if fingerprint(entry) == hash => Ok(()),
            _ => Err(Refusal::Other("the password has been changed or deleted")),
        }
    }

    /// Records the use of a nonce with one count, to be remembered `until`.
    async fn is_first_use(
        &self,
        nonce: String,
        until: SystemTime,
        method: &str,
    ) -> Result<bool, store::Error> {
        let failure = match self.store.use_nonce(&nonce, until).await {
            Ok(is_new) => return Ok(is_new && !lock(&self.unrecorded).contains_key(&nonce)),
            // These would fail in any case, and must not be open to a replay on another node.
            Err(failure) if matches!(method, "PUT" | "DELETE") => return Err(failure),
            Err(failure) => failure,
        };
        {
            let mut unrecorded = lock(&self.unrecorded);
            if unrecorded.len() >= MAX_UNRECORDED {
                return Err(failure);
            }
            if unrecorded.insert(nonce.clone(), until).is_some() {
                return Ok(false);
            }
        }
        Ok(!self.store.is_nonce_used(&nonce).await?)
    }

    /// In the order offered. SIPp and many phones give up if the first is not MD5.
    fn algorithms(&self, protocol: Protocol) -> Vec<DigestAlgorithm> {
        let mut algorithms = self.config.algorithms.clone();
        match (protocol, &self.config.sip_algorithms) {
            (Protocol::Http, _) => {}
            (Protocol::Sip, Some(chosen)) => algorithms.clone_from(chosen),
            (Protocol::Sip, None) => {
                algorithms.sort_by_key(|other| !matches!(other, DigestAlgorithm::Md5))
            }
        }
        algorithms
    }

    /// `None` for a nonce that no node of ours made.
    fn expiry(&self, nonce: &str) -> Option<SystemTime> {
        let bytes: [u8; 36] = hex::decode(nonce).ok()?.try_into().ok()?;
        let (stamp, tag) = bytes.split_at(20);
        self.mac.clone().chain_update(stamp).verify_truncated_left(tag).ok()?;
        let issued = token::from_seconds(u64::from_be_bytes(*stamp.first_chunk()?));
        issued.checked_add(self.config.nonce_lifetime)
    }
}

fn fingerprint(entry: &Entry) -> String {
    hash(DigestAlgorithm::Sha256, &[entry.identity.as_str(), entry.secret(DigestAlgorithm::Sha256)])
}

async fn forget_expired_nonces(store: Store, unrecorded: UnrecordedUses) {
    loop {
        let now = SystemTime::now();
        lock(&unrecorded).retain(|_, until| *until > now);
        if let Err(error) = store.forget_expired_nonces().await {
            tracing::warn!("cannot prune used nonces: {error}");
        }
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
}
