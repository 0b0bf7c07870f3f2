//! Documents in SQLite or PostgreSQL, behind a cache that is never stale.

mod apply;
mod batch;
mod blocks;
mod cache;
mod cleanups;
mod commit;
mod connector;
mod credentials;
mod current_etags;
mod cursor;
mod database;
mod dialogs;
mod durability;
mod edits;
mod gather;
mod group_keys;
mod history;
mod key_epochs;
mod listing;
mod load;
mod log;
mod log_end;
mod migrations;
mod new_dialogs;
mod older_nodes;
mod open;
mod open_error;
mod pool;
mod postgres_url;
mod queries;
mod requirements;
mod retention;
mod retries;
mod roll_calls;
mod rows;
mod search;
mod small_loads;
mod statement;
mod ticket_seeds;
mod transfer;
mod tunnel;
mod version;
mod write;
mod write_probe;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use blocks::Block;
pub use cache::{Found, Versions, versions};
pub use cleanups::{Cleanup, RemoteMarks, RequestOutcome, Reservation};
pub use cursor::Cursor;
pub use dialogs::DialogRecord;
pub use group_keys::{KeyState, SealedKeys};
pub use history::{HistoryEntry, HistoryRange, Refusal};
pub use key_epochs::LatestCommits;
pub use log::ChangeRecord;
pub use new_dialogs::DialogOutcome;
pub use open_error::OpenError;
pub use search::{GroupSummary, Search};
pub use version::Version;
pub use write::{Action, Commit, Outcome, Quota, Write};

use metrics::{Counter, counter};
use tokio::sync::Notify;

use self::batch::Batches;
use self::current_etags::CurrentEtags;
use self::database::Database;
use self::dialogs::OwnDialogs;
use self::new_dialogs::NewDialogs;
use self::older_nodes::OlderNodes;
use self::open::IfOlder;
use self::small_loads::SmallLoads;
use self::write_probe::LastProbe;
use crate::config::Config;
use crate::usage::Registry;
use crate::xcap::ETag;

/// What a copy of the store must have, in the order that their references need.
const LASTING_TABLES: [&str; 15] = [
    "documents",
    "edits",
    "aliases",
    "members",
    "regroupings",
    "group_keys",
    "key_epochs",
    "partner_epochs",
    "changes",
    "refusals",
    "cleanups",
    "revocations",
    "blocks",
    "removed_entries",
    "secrets",
];

/// What matters only to the nodes that are running, or to one database.
const PASSING_TABLES: [&str; 6] =
    ["nodes", "dialogs", "nonce_uses", "pruned", "roll_calls", "roll_call_answers"];

/// Each with the column that its sequence fills.
const TABLES_WITH_SEQUENCES: [(&str, &str); 4] =
    [("documents", "id"), ("changes", "seq"), ("refusals", "id"), ("cleanups", "id")];

#[derive(Clone)]
pub struct Store {
    database: Database,
    current_etags: CurrentEtags,
    small_loads: SmallLoads,
    batches: Batches,
    cache: Arc<Versions<ETag>>,
    /// Reads that the cache could answer, and could not.
    hits: Counter,
    misses: Counter,
    registry: Registry,
    committed: Arc<Notify>,
    was_current: bool,
    older_nodes: OlderNodes,
    last_probe: Arc<LastProbe>,
    new_dialogs: NewDialogs,
    own_dialogs: Arc<OwnDialogs>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("the database failed: {0}")]
    Database(Arc<sqlx::Error>),
    #[error("the database did not answer in time (store.timeout)")]
    TimedOut,
    #[error("cannot reach the database's primary: {0}")]
    NoPrimary(String),
    #[error("the database takes no writes: its commits are waiting for a synchronous standby")]
    StandbyAway,
    #[error("the database is not fit for writes: {0}")]
    Unsuitable(&'static str),
    #[error("the database has been restored, or has failed over, and may have lost changes")]
    HistoryChanged,
    #[error("a write collided with others in each of its {0} attempts (store.timeout)")]
    KeptColliding(u32),
    #[error("a write was cut off, together with another that it shared a commit with")]
    Interrupted,
    #[error("the sequence of the table {0} is behind its rows; move it on with setval()")]
    SequenceBehind(String),
    #[error("the stored document {path} is damaged: {reason}")]
    Damaged { path: String, reason: String },
}

impl Error {
    /// What a client may be told.
    pub fn summary(&self) -> &'static str {
        match self {
            Self::Damaged { .. } => "the stored document is damaged",
            Self::Database(error) if is_full(error) => {
                "the database cannot write; its disk may be full"
            }
            Self::StandbyAway => "the database cannot write; its standby is away",
            _ => "the database is unavailable; try again",
        }
    }

    fn is_permission_denied(&self) -> bool {
        matches!(self, Self::Database(error) if is_permission_denied(error))
    }

    pub fn damaged(path: impl ToString, reason: impl ToString) -> Self {
        Self::Damaged { path: path.to_string(), reason: reason.to_string() }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match table_with_used_key(&error) {
            Some(table) => Self::SequenceBehind(table.into()),
            None => Self::Database(Arc::new(error)),
        }
    }
}

impl Store {
    /// Creates or migrates the tables, if they need it.
    pub async fn open(config: &Config, registry: Registry) -> Result<Self, OpenError> {
        Self::open_with(config, registry, IfOlder::Migrate).await
    }

    /// Leaves the tables as they are, so that the release that made them can still start.
    pub async fn open_without_migrating(
        config: &Config,
        registry: Registry,
    ) -> Result<Self, OpenError> {
        Self::open_with(config, registry, IfOlder::LeaveAsItIs).await
    }

    async fn open_with(
        config: &Config,
        registry: Registry,
        if_older: IfOlder,
    ) -> Result<Self, OpenError> {
        let url = config.database_url();
        let (database, was_current) = Database::open(&url, &config.store, if_older).await?;
        let older_nodes = match if_older {
            IfOlder::Migrate => OlderNodes::watch(&database, !was_current).await?,
            IfOlder::LeaveAsItIs => OlderNodes::assumed(true),
        };
        let cache = Arc::new(versions(config.store.cache.as_u64()));
        Ok(Self {
            current_etags: CurrentEtags::spawn(database.clone()),
            batches: Batches::spawn(database.clone()),
            small_loads: SmallLoads::spawn(database.clone()),
            new_dialogs: NewDialogs::spawn(database.clone()),
            database,
            cache,
            hits: counter!("gms_cache_reads_total", "outcome" => "hit"),
            misses: counter!("gms_cache_reads_total", "outcome" => "miss"),
            registry,
            committed: Arc::default(),
            was_current,
            older_nodes,
            last_probe: Arc::default(),
            own_dialogs: Arc::default(),
        })
    }

    /// Whether the tables were up to date before the store was opened.
    pub fn was_current(&self) -> bool {
        self.was_current
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }

    pub fn connections_in_use(&self) -> usize {
        self.database.connections_in_use()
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

/// `SQLITE_FULL`, `SQLITE_IOERR_WRITE`, or PostgreSQL's `disk_full`.
fn is_full(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    matches!(code.as_deref(), Some("13" | "778" | "53100"))
}

/// The table, if PostgreSQL has generated a key for it that one of its rows has already.
fn table_with_used_key(error: &sqlx::Error) -> Option<&str> {
    let error = error.as_database_error().filter(|error| error.is_unique_violation())?;
    let table = error.constraint()?.strip_suffix("_pkey")?;
    TABLES_WITH_SEQUENCES.iter().any(|(name, _)| *name == table).then_some(table)
}

/// PostgreSQL's `insufficient_privilege`.
fn is_permission_denied(error: &sqlx::Error) -> bool {
    error.as_database_error().and_then(|error| error.code()).as_deref() == Some("42501")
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
