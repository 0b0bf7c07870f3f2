//! Group keys: which key a group has, and who is sent it (TS 33.180 5.7).
//!
//! No task draws keys in advance. Whoever needs a group's keys reads them, and draws any that are
//! missing or out of date (`own.rs`). `distribution.rs` then decides what each subscriber gets, and
//! `gktp.rs` writes it.

mod audience;
mod distribution;
mod error;
mod gktp;
mod grant;
mod issued;
mod key;
mod kms;
mod kms_client;
mod material;
mod own;
mod received;
mod restores;
mod schedule;
mod storage_key;
mod summary;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::Semaphore;

pub use self::audience::Subscriber;
pub use self::error::Error;
pub use self::gktp::{KeysUri, Part, messages_in};
pub use self::grant::{Grant, Written};
use self::key::KeysInUse;
use self::kms::Kms;
pub use self::material::domain_of;
use self::received::ReceivedKeys;
use self::restores::RestoreDetector;
use self::storage_key::StorageKeyFile;
pub use self::summary::KeySummary;
use crate::config::{Config, PeerConfig, SetupError};
use crate::group::GroupId;
use crate::mikey::Dialect;
use crate::store::Store;

/// How many groups' keys are read at once. The other connections stay free for documents.
const READS_AT_ONCE: usize = 4;

/// What a caller is told by a server without `[keys]`.
pub const NO_KEYS: &str = "this server distributes no group keys";

pub struct Keys {
    pub kms: Arc<Kms>,
    pub received: ReceivedKeys,
    store: Store,
    storage_key: StorageKeyFile,
    restores: RestoreDetector,
    in_use: KeysInUse,
    reads: Semaphore,
    peers: Vec<PeerConfig>,
    dialect: Dialect,
    /// In seconds.
    lifetime: u64,
}

impl Keys {
    /// `None` if the settings have no `[keys]`.
    pub async fn start(config: &Config, store: Store) -> Result<Option<Arc<Self>>, SetupError> {
        let Some(settings) = &config.keys else { return Ok(None) };
        let keys = Self {
            kms: Kms::start(config, settings).await?,
            received: ReceivedKeys::default(),
            storage_key: StorageKeyFile::new(&config.data_dir),
            restores: RestoreDetector::new(config),
            in_use: KeysInUse::default(),
            reads: Semaphore::new(READS_AT_ONCE),
            peers: config.peers.clone(),
            dialect: settings.dialect,
            lifetime: settings.lifetime.as_secs(),
            store,
        };
        // Documents must be served all the same, and the remedy for a lost file needs a server.
        if let Err(Error::Store(error)) = keys.check_storage_key().await {
            tracing::warn!("cannot check the file that group keys are stored under: {error}");
        }
        Ok(Some(Arc::new(keys)))
    }

    /// Withdraws the keys of one group, or with `None` of all. New ones take effect at once.
    pub async fn replace(&self, group: Option<&GroupId>) -> Result<(), Error> {
        self.check_storage_key().await?;
        Ok(self.store.rekey(group).await?)
    }

    /// Gives up the keys that are stored under a lost file, and stores new ones under this node's.
    pub async fn replace_storage_key(&self) -> Result<(), Error> {
        let key = self.storage_key.load_or_create().await?;
        self.store.rekey_under(key.fingerprint()).await?;
        self.check_storage_key().await
    }

    /// Why no subscriber can be sent keys now, if that is so. A subscriber may be told this.
    pub async fn outage(&self) -> Option<&'static str> {
        if matches!(self.check_storage_key().await, Err(Error::NoStorageKey(_))) {
            return Some("the server cannot decrypt its stored keys");
        }
        (!self.kms.has_valid_keys()).then_some(material::NO_VALID_KEYS)
    }

    /// How long before it activates a planned key is announced.
    fn notice(&self) -> u64 {
        // openMCX refuses a key that activates before one that it has. So if someone leaves during
        // the notice, its radios cannot move to a new key until the notice is over.
        let longest = if self.dialect == Dialect::Openmcx { 60 } else { 3600 };
        (self.lifetime / 4).min(longest)
    }

    async fn check_storage_key(&self) -> Result<(), Error> {
        let fingerprint = self.store.storage_key_fingerprint().await?;
        self.storage_key.with_fingerprint(fingerprint, &self.store).await.map(drop)
    }
}

/// In Unix seconds, as all times in this module are.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

fn system_time(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))
}

/// The end of the year 9999. A later time could not be written as a date.
const LAST_SECOND: u64 = 253_402_300_799;

fn date(seconds: u64) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(system_time(seconds))
}

/// No time at all, if `time` has come.
fn time_until(time: u64) -> Duration {
    system_time(time).duration_since(SystemTime::now()).unwrap_or_default()
}

/// Runs `work` where it holds up no connection.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    crate::offload::offload(usize::MAX, work).await
}
