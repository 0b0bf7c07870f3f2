//! Settings. `docs/configuration.md` describes each key.

mod auth;
mod check;
mod error;
mod keys;
mod load;
mod sip;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

pub use self::auth::{
    AuthConfig, DigestAlgorithm, DigestConfig, IssuerConfig, PeerConfig, RolesConfig, TlsConfig,
};
pub use self::error::SetupError;
pub use self::keys::{KeysConfig, OtherKmsConfig};
pub use self::load::Overrides;
pub use self::sip::{SipConfig, SubscriptionsConfig};
pub use self::values::{DatabaseUrl, Domain, Network, Root};
use crate::group::{Pattern, Policy};
use crate::usage;
use crate::validation::Strictness;
use crate::xcap::Identity;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub identity: Option<Identity>,
    pub domains: Vec<Domain>,
    pub data_dir: PathBuf,
    pub database: Option<DatabaseUrl>,
    pub http: HttpConfig,
    pub sip: SipConfig,
    pub subscriptions: SubscriptionsConfig,
    pub tls: Option<TlsConfig>,
    pub limits: Limits,
    pub store: StoreConfig,
    pub auth: AuthConfig,
    pub groups: GroupsConfig,
    pub radios: RadiosConfig,
    pub regroup: RegroupConfig,
    pub keys: Option<KeysConfig>,
    #[serde(rename = "peer")]
    pub peers: Vec<PeerConfig>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    pub root: Root,
    pub origin: Option<String>,
    pub priority_addresses: Vec<Network>,
    #[serde(with = "humantime_serde")]
    pub shutdown_timeout: Duration,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub body: ByteSize,
    pub depth: usize,
    pub request_target: ByteSize,
    #[serde(with = "humantime_serde")]
    pub header_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub body_timeout: Duration,
    pub requests: usize,
    pub uploads: ByteSize,
    pub downloads: ByteSize,
    pub rate: Option<NonZeroU32>,
    pub burst: Option<NonZeroU32>,
    pub documents_per_user: Option<u64>,
    pub bytes_per_user: Option<ByteSize>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreConfig {
    pub cache: ByteSize,
    pub connections: u32,
    #[serde(with = "humantime_serde")]
    pub connection_lifetime: Duration,
    #[serde(with = "humantime_serde")]
    pub retention: Duration,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GroupsConfig {
    pub validation: Strictness,
    pub max_priority: Option<u8>,
    pub max_members: Option<usize>,
    pub id_pattern: Option<Pattern>,
    pub creation_xui: Option<Identity>,
    pub creators: Option<Vec<Pattern>>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RadiosConfig {
    pub default_user: Option<Identity>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RegroupConfig {
    pub requestors: Vec<Pattern>,
    pub max_constituents: usize,
    pub exclusive: bool,
    pub concurrency: usize,
    #[serde(with = "humantime_serde")]
    pub settle: Duration,
    #[serde(with = "humantime_serde")]
    pub retry: Duration,
    #[serde(with = "humantime_serde")]
    pub max_retry: Duration,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
}

impl Config {
    pub fn database_url(&self) -> DatabaseUrl {
        let default = || DatabaseUrl::Sqlite(self.data_dir.join("gms.sqlite"));
        self.database.clone().unwrap_or_else(default)
    }

    pub fn usage_settings(&self) -> usage::Settings {
        usage::Settings {
            groups: self.group_policy(),
            default_user: self.radios.default_user.clone(),
        }
    }

    pub fn group_policy(&self) -> Policy {
        let GroupsConfig {
            validation,
            max_priority,
            max_members,
            id_pattern,
            creation_xui,
            creators,
        } = self.groups.clone();
        let peer_domains = self.peers.iter().flat_map(|peer| &peer.domains);
        Policy {
            validation,
            max_priority,
            max_members,
            domains: self.domains.iter().map(|domain| domain.as_str().into()).collect(),
            peer_domains: peer_domains.map(|domain| domain.as_str().into()).collect(),
            id_pattern,
            creation_xui,
            creators,
        }
    }
}

impl Limits {
    /// The largest body, and the largest document that edits may grow.
    pub fn body_bytes(&self) -> usize {
        usize::try_from(self.body.as_u64()).unwrap_or(usize::MAX)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            identity: None,
            domains: Vec::new(),
            data_dir: "gms-data".into(),
            database: None,
            http: HttpConfig::default(),
            sip: SipConfig::default(),
            subscriptions: SubscriptionsConfig::default(),
            tls: None,
            limits: Limits::default(),
            store: StoreConfig::default(),
            auth: AuthConfig::default(),
            groups: GroupsConfig::default(),
            radios: RadiosConfig::default(),
            regroup: RegroupConfig::default(),
            keys: None,
            peers: Vec::new(),
        }
    }
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            root: Root::default(),
            origin: None,
            priority_addresses: Vec::new(),
            shutdown_timeout: Duration::from_secs(30),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body: ByteSize::mib(32),
            depth: 64,
            request_target: ByteSize::kib(8),
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            requests: 4096,
            uploads: ByteSize::mib(96),
            downloads: ByteSize::mib(128),
            rate: None,
            burst: None,
            documents_per_user: None,
            bytes_per_user: None,
        }
    }
}

impl Default for StoreConfig {
    fn default() -> Self {
        Self {
            cache: ByteSize::mib(256),
            connections: 16,
            connection_lifetime: Duration::from_secs(300),
            retention: Duration::from_secs(90 * 24 * 3600),
            timeout: Duration::from_secs(10),
        }
    }
}

impl Default for RegroupConfig {
    fn default() -> Self {
        Self {
            requestors: Vec::new(),
            max_constituents: 256,
            exclusive: false,
            concurrency: 32,
            settle: Duration::from_secs(30),
            retry: Duration::from_secs(1),
            max_retry: Duration::from_secs(30),
            timeout: Duration::from_secs(2),
        }
    }
}
