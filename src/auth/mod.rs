//! From credentials to a [`Caller`].

mod asserted;
mod caller;
mod claims;
mod digest;
mod issuer;
mod jwk;
mod jwks;
pub mod passwords;
mod priority;
mod rate_limit;
mod reloading;
pub mod secret_file;
mod ticket_keys;
mod tickets;
mod tls;
mod token;
mod verified;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

pub use self::caller::{Caller, Proof, Role};
pub use self::reloading::{MAX_AGE, WatchedFiles};
pub use self::secret_file::create_folder;
pub use self::tls::{PeerTls, Tls};
pub use self::token::KeyRing;

use self::digest::Digest;
use self::issuer::Issuers;
use self::rate_limit::RateLimiter;
use self::reloading::Reloading;
use self::token::Claims;
use self::verified::{TokenDigest, VerifiedTokens};
use crate::config::{AuthConfig, Config, PeerConfig, SetupError};
use crate::group::GroupId;
use crate::store::{self, Store};
use crate::xcap::Identity;

type Revocations = Arc<HashMap<String, SystemTime>>;

pub struct Authenticator {
    config: AuthConfig,
    peers: Vec<PeerConfig>,
    keys: WatchedFiles<KeyRing>,
    verified: VerifiedTokens<KeyRing, Arc<Claims>>,
    rate_limiter: Option<RateLimiter>,
    revocations: Reloading<Result<Revocations, store::Error>>,
    blocked: Reloading<Result<Arc<HashSet<Identity>>, store::Error>>,
    issuers: Issuers,
    digest: Option<Digest>,
    store: Store,
}

/// What a request and its connection say of who sent it.
pub struct Credentials<'a> {
    pub address: IpAddr,
    pub certified: Option<&'a Identity>,
    pub authorization: Option<&'a str>,
    pub asserted: &'a [&'a str],
    /// The groups that the asserted user is said to be in.
    pub member_of: &'a [&'a str],
    pub protocol: Protocol,
    pub method: &'a str,
    /// What Digest credentials must have been made for.
    pub target: Option<&'a str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Sip,
}

/// The messages never repeat any part of the credentials.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("credentials are needed: send \"Authorization: Bearer <token>\" (see `gms token`)")]
    Missing,
    #[error("{0}")]
    Token(String),
    #[error("the token has been revoked")]
    Revoked,
    #[error("{0} has been blocked by an admin")]
    Blocked(Identity),
    #[error("the Digest nonce has expired or was used before")]
    StaleNonce,
    #[error("{0}")]
    Other(&'static str),
    #[error("too many requests from this identity (limits.rate)")]
    TooFast { seconds: u64 },
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Authenticator {
    pub async fn new(config: &Config, store: Store) -> Result<Self, SetupError> {
        let key_file = KeyRing::ensure(&config.data_dir)?;
        Ok(Self {
            config: config.auth.clone(),
            peers: config.peers.clone(),
            keys: WatchedFiles::new(vec![key_file.clone()], move || KeyRing::load(&key_file))?,
            verified: VerifiedTokens::new(),
            rate_limiter: RateLimiter::new(&config.limits),
            revocations: Reloading::new(Ok(Arc::default())),
            blocked: Reloading::new(Ok(Arc::default())),
            issuers: Issuers::new(&config.auth.issuers, &config.data_dir)?,
            digest: match &config.auth.digest {
                Some(digest) => Some(Digest::new(digest, store.clone()).await?),
                None => None,
            },
            store,
        })
    }

    pub async fn authenticate(&self, credentials: &Credentials<'_>) -> Result<Caller, Refusal> {
        let asserted = || {
            asserted::identity(credentials.asserted)
                .ok_or(Refusal::Other("the asserted identity is not one sip:, sips: or tel: URI"))
        };
        let caller = if credentials.asserted.is_empty() {
            self.sender(credentials).await?.ok_or(Refusal::Missing)?
        } else if self.config.is_trusted_proxy(credentials.address, credentials.certified) {
            Caller::new(asserted()?)
        } else {
            let sender = self.sender(credentials).await?;
            let mut peers = self.peers.iter().filter(|peer| match &sender {
                Some(sender) => sender.identity == peer.identity,
                None => peer.addresses.iter().any(|n| n.contains(credentials.address)),
            });
            if peers.clone().next().is_none() {
                // From anyone else the header means nothing.
                sender.ok_or(Refusal::Missing)?
            } else {
                let identity = asserted()?;
                let peer = peers.find(|peer| peer.speaks_for(&identity));
                let peer =
                    peer.ok_or(Refusal::Other("a peer may assert only itself and its own users"))?;
                self.unless_blocked([&peer.identity]).await?;
                let groups =
                    credentials.member_of.iter().filter_map(|id| id.parse::<GroupId>().ok());
                let member_of = groups.filter(|id| peer.owns(id.as_identity())).collect();
                let user = Caller::new(identity);
                // The peer's word is good only for as long as its own credentials are.
                let proof = sender.map_or(user.proof, |sender| sender.proof);
                Caller { relayed: true, member_of, proof, ..user }
            }
        };
        self.unless_blocked(caller.each_identity()).await?;
        let caller = self.with_configured_role(caller);
        if let Some(rate_limiter) = &self.rate_limiter {
            rate_limiter.admit(&caller).map_err(|seconds| Refusal::TooFast { seconds })?;
        }
        Ok(caller)
    }

    /// Counts a request without credentials against `limits.rate`, or says how many seconds its
    /// sender must wait.
    pub fn admit_anonymous(&self, address: IpAddr) -> Result<(), u64> {
        self.rate_limiter
            .as_ref()
            .map_or(Ok(()), |rate_limiter| rate_limiter.admit_anonymous(address))
    }

    /// Whether the credentials by which `caller` is known are still good.
    pub async fn recheck(&self, caller: &Caller) -> Result<(), Refusal> {
        self.unless_blocked(caller.each_identity()).await?;
        match (&caller.proof, &self.digest) {
            // It is a partner's own token, if that partner speaks for the caller.
            (Proof::Token { text, .. }, _) => {
                self.unless_blocked([&self.bearer(text).await?.identity]).await
            }
            (Proof::Password { name, hash }, Some(digest)) => digest.recheck(name, hash).await,
            (proof, _) if proof.expires() > Some(SystemTime::now()) => Ok(()),
            _ => Err(Refusal::Other("the credentials are too old; present them again")),
        }
    }

    /// As of at most [`MAX_AGE`] ago.
    pub async fn blocked(&self) -> Result<Arc<HashSet<Identity>>, store::Error> {
        self.blocked.get(|_| async { self.store.blocked_identities().await.map(Arc::new) }).await
    }

    /// The values for `WWW-Authenticate`.
    pub fn challenges(&self, protocol: Protocol, refusal: &Refusal) -> Vec<String> {
        let stale = matches!(refusal, Refusal::StaleNonce);
        let digest = self.digest.iter().flat_map(|digest| digest.challenges(protocol, stale));
        let error = match refusal {
            Refusal::Token(_) | Refusal::Revoked => {
                format!(", error=\"invalid_token\", error_description=\"{refusal}\"")
            }
            _ => String::new(),
        };
        digest.chain([format!("Bearer realm=\"gms\"{error}")]).collect()
    }

    /// Whoever has proved to be at the other end. Bad credentials are never passed over.
    async fn sender(&self, credentials: &Credentials<'_>) -> Result<Option<Caller>, Refusal> {
        let Some(header) = credentials.authorization else {
            // A proxy's certificate says nothing of who sent a request through it.
            let is_own =
                |identity: &&Identity| !self.config.trusted_proxy_certificates.contains(identity);
            return Ok(credentials.certified.filter(is_own).cloned().map(Caller::new));
        };
        let (scheme, rest) = header.split_once(' ').unwrap_or((header, ""));
        match &self.digest {
            _ if scheme.eq_ignore_ascii_case("Bearer") => self.bearer(rest.trim()).await.map(Some),
            Some(digest) if scheme.eq_ignore_ascii_case("Digest") => {
                Box::pin(digest.verify(header, credentials)).await.map(Some)
            }
            _ => Err(Refusal::Other("that authentication scheme is not offered")),
        }
    }

    async fn bearer(&self, token: &str) -> Result<Caller, Refusal> {
        match self.verified_before(token).await {
            Some(verdict) => verdict,
            // Boxed, or each request would have to set aside the memory for fetching keys.
            None => Box::pin(self.verify(token)).await,
        }
    }

    /// `None` if the token is not in a cache.
    async fn verified_before(&self, token: &str) -> Option<Result<Caller, Refusal>> {
        let (keys, digest) = (self.keys.get().await, TokenDigest::of(token));
        match self.verified.get(&digest, &keys) {
            Some((claims, _)) => Some(self.unless_revoked(token, &claims).await),
            None => self.issuers.verified(token, &digest).await.map(Ok),
        }
    }

    async fn verify(&self, token: &str) -> Result<Caller, Refusal> {
        #[derive(serde::Deserialize)]
        struct Unverified {
            iss: Option<serde_json::Value>,
        }
        // This only chooses the keys to try. Each verifier checks the issuer again.
        let Unverified { iss } = jsonwebtoken::dangerous::insecure_decode_claims(token)
            .map_err(|_| Refusal::Token("the token is not a JWT".into()))?;
        let not_text = || Refusal::Token("the token's iss claim is not text".into());
        let iss = iss.as_ref().map(|iss| iss.as_str().ok_or_else(not_text)).transpose()?;
        if iss == Some(token::ISSUER) {
            let keys = self.keys.get().await;
            let claims = Arc::new(keys.verify(token).map_err(Refusal::Token)?);
            self.verified.insert(TokenDigest::of(token), keys, claims.expires(), claims.clone());
            return self.unless_revoked(token, &claims).await;
        }
        self.issuers.verify(token, iss).await.map_err(Refusal::Token)
    }

    async fn unless_revoked(&self, token: &str, claims: &Claims) -> Result<Caller, Refusal> {
        let revoked = self
            .revocations
            .get(|_| async { self.store.revocations().await.map(Arc::new) })
            .await?;
        if revoked.contains_key(&claims.jti)
            || revoked.get(claims.mcptt_id.as_str()).is_some_and(|&at| claims.issued() <= at)
        {
            return Err(Refusal::Revoked);
        }
        let proof = Proof::Token { text: token.into(), expires: claims.expires() };
        Ok(Caller { role: claims.role, proof, ..Caller::new(claims.mcptt_id.clone()) })
    }

    async fn unless_blocked(
        &self,
        identities: impl IntoIterator<Item = &Identity>,
    ) -> Result<(), Refusal> {
        let blocked = self.blocked().await?;
        let found = identities.into_iter().find(|&identity| blocked.contains(identity));
        found.map_or(Ok(()), |identity| Err(Refusal::Blocked(identity.clone())))
    }

    /// A role in a token stands, so that an admin can be given a read-only one.
    fn with_configured_role(&self, caller: Caller) -> Caller {
        let is_among = |listed: &[Identity]| listed.iter().any(|identity| caller.is(identity));
        let admin = is_among(&self.config.admins).then_some(Role::Admin);
        let server = is_among(&self.config.servers).then_some(Role::Server);
        Caller { role: caller.role.or(admin).or(server), ..caller }
    }
}
