//! Documents in SQLite or PostgreSQL, behind a cache that is never stale.

mod cache;
mod cleanups;
mod commit;
mod credentials;
mod dialogs;
mod heads;
mod log;
mod open;
mod queries;
mod retention;
mod rows;
mod sql;
mod version;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use cache::{Versions, versions};
pub use cleanups::{Cleanup, Landing, RemoteMarks, Reservation};
pub use commit::{Action, Commit, Outcome, Quota, Write};
pub use dialogs::{Admission, DialogRecord};
pub use log::{Cursor, Record};
pub use open::OpenError;
pub use version::Version;

use tokio::sync::Notify;

use self::heads::Heads;
use self::sql::Database;
use crate::config::Config;
use crate::usage::Registry;
use crate::xcap::ETag;

#[derive(Clone)]
pub struct Store {
    database: Database,
    heads: Heads,
    cache: Arc<Versions<ETag>>,
    registry: Registry,
    committed: Arc<Notify>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("the database failed: {0}")]
    Database(Arc<sqlx::Error>),
    #[error("the database did not answer in time (store.timeout)")]
    TimedOut,
    #[error("the stored document {path} is damaged: {reason}")]
    Damaged { path: String, reason: String },
}

impl Error {
    /// What a client may be told.
    pub fn summary(&self) -> &'static str {
        match self {
            Self::Damaged { .. } => "the stored document is damaged",
            Self::Database(_) | Self::TimedOut => "the database is unavailable; try again",
        }
    }

    pub fn damaged(path: impl ToString, reason: impl ToString) -> Self {
        Self::Damaged { path: path.to_string(), reason: reason.to_string() }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl Store {
    pub async fn open(config: &Config, registry: Registry) -> Result<Self, OpenError> {
        let database = Database::open(&config.database_url(), &config.store).await?;
        let cache = Arc::new(versions(config.store.cache.as_u64()));
        Ok(Self {
            heads: Heads::spawn(database.clone()),
            database,
            cache,
            registry,
            committed: Arc::default(),
        })
    }

    /// Waits for this node's next commit, or one that came since the last wait.
    pub async fn committed(&self) {
        self.committed.notified().await;
    }

    /// Lets SQLite fold its journal into the database, and PostgreSQL see an orderly goodbye.
    pub async fn close(&self) {
        _ = tokio::time::timeout(self.database.timeout, self.database.close()).await;
    }
}

/// How times are stored.
fn milliseconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

fn now() -> i64 {
    milliseconds(SystemTime::now())
}

fn time(milliseconds: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(milliseconds.unsigned_abs())
}
