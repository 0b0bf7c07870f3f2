//! The settings that say whom to believe: `[auth]`, `[tls]` and `[[peer]]`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{Domain, Network};
use crate::group::Pattern;
use crate::group::names::GMOP_TYPES;
use crate::xcap::Identity;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthConfig {
    pub admins: Vec<Identity>,
    pub servers: Vec<Identity>,
    pub trusted_proxies: Vec<Network>,
    /// The identities in the certificates of further proxies.
    pub trusted_proxy_certificates: Vec<Identity>,
    #[serde(rename = "issuer")]
    pub issuers: Vec<IssuerConfig>,
    pub digest: Option<DigestConfig>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub issuer: String,
    /// `None` leaves `aud` unchecked.
    pub audience: Option<String>,
    #[serde(default = "yes")]
    pub require_iss: bool,
    /// In place of `mcptt_id`, `mcvideo_id` and `mcdata_id`.
    pub identity_claim: Option<String>,
    pub roles: Option<RolesConfig>,
    pub jwks_url: Option<String>,
    pub jwks_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    #[serde(default = "seconds::<300>", with = "humantime_serde")]
    pub refresh: Duration,
    #[serde(default = "seconds::<10>", with = "humantime_serde")]
    pub cooldown: Duration,
}

/// The values of one claim that give each role.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RolesConfig {
    pub claim: String,
    #[serde(default)]
    pub admin: Vec<String>,
    #[serde(default)]
    pub server: Vec<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DigestConfig {
    pub file: PathBuf,
    #[serde(default = "default_realm")]
    pub realm: String,
    #[serde(default = "default_algorithms")]
    pub algorithms: Vec<DigestAlgorithm>,
    /// `None` is `algorithms`, with MD5 first.
    pub sip_algorithms: Option<Vec<DigestAlgorithm>>,
    #[serde(default = "seconds::<300>", with = "humantime_serde")]
    pub nonce_lifetime: Duration,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub enum DigestAlgorithm {
    #[serde(rename = "SHA-256")]
    Sha256,
    #[serde(rename = "MD5")]
    Md5,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
    #[serde(default)]
    pub require_client_certificate: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PeerConfig {
    pub domains: Vec<Domain>,
    pub identity: Identity,
    pub xcap_root: String,
    /// The URI at which it takes subscriptions.
    pub sip: Option<String>,
    /// Its URI at its KMS, if that is not its identity.
    pub keys_uri: Option<String>,
    #[serde(default)]
    pub addresses: Vec<Network>,
    #[serde(default)]
    pub may_regroup: Vec<Pattern>,
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    #[serde(default = "default_gmop_type")]
    pub gmop_type: String,
}

impl AuthConfig {
    pub fn is_trusted_proxy(&self, address: IpAddr, certified: Option<&Identity>) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(address))
            || certified.is_some_and(|identity| self.trusted_proxy_certificates.contains(identity))
    }
}

impl DigestAlgorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "SHA-256",
            Self::Md5 => "MD5",
        }
    }
}

impl PeerConfig {
    pub fn owns(&self, uri: &Identity) -> bool {
        self.domains.iter().any(|domain| Some(domain.as_str()) == uri.domain())
    }

    /// The URI under which it signs keys, and to which we encrypt them.
    pub fn uri_at_kms(&self) -> &str {
        self.keys_uri.as_deref().unwrap_or(self.identity.as_str())
    }

    pub fn speaks_for(&self, identity: &Identity) -> bool {
        *identity == self.identity || self.owns(identity)
    }
}

fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}

fn yes() -> bool {
    true
}

fn default_gmop_type() -> String {
    GMOP_TYPES[0].into()
}

fn default_realm() -> String {
    "gms".into()
}

fn default_algorithms() -> Vec<DigestAlgorithm> {
    vec![DigestAlgorithm::Sha256, DigestAlgorithm::Md5]
}
