//! Connecting to a database.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection};

use super::connector::{Connector, Session};
use super::database::{Database, Pools};
use super::pool::Pool;
use super::postgres_url::PostgresUrl;
use super::{OpenError, migrations, older_nodes, requirements};
use crate::config::{DatabaseUrl, StoreConfig};

/// SQLite's journal grows for as long as a reader keeps an old snapshot. Afterwards it is cut back
/// to this, which is a little more than it reaches between two checkpoints.
const JOURNAL_SIZE_LIMIT: u64 = 20 << 20;

/// What to do with a database that an older release wrote, or that is empty.
#[derive(Clone, Copy, PartialEq)]
pub enum IfOlder {
    Migrate,
    LeaveAsItIs,
}

impl Database {
    /// Also returns whether its tables were up to date already.
    pub async fn open(
        url: &DatabaseUrl,
        config: &StoreConfig,
        if_older: IfOlder,
    ) -> Result<(Self, bool), OpenError> {
        let (pools, was_current) = match url {
            DatabaseUrl::Sqlite(path) => sqlite(path, config, if_older).await?,
            DatabaseUrl::Postgres(url) => postgres(url.expose(), config, if_older).await?,
        };
        Ok((Self { pools, timeout: config.timeout }, was_current))
    }
}

async fn sqlite(
    path: &Path,
    config: &StoreConfig,
    if_older: IfOlder,
) -> Result<(Pools, bool), OpenError> {
    // sqlx takes no lock to migrate SQLite, so processes that start together queue on this one.
    let _lock = private_file(&path.with_added_extension("lock"), File::lock)?;
    // SQLite gives its journal the mode of the database, and that is decided here.
    if !path.exists() {
        private_file(path, |_| Ok(()))?;
    }
    let mut options = SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(config.timeout)
        .disable_statement_logging();
    // The mode is stored in the file, so setting it is a change.
    if if_older == IfOlder::Migrate {
        options = options.journal_mode(SqliteJournalMode::Wal);
    }
    let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
    // Room for a large regroup. With less, it would spill to files, write many pages twice, and
    // wait for a checkpoint.
    let roomy = options
        .clone()
        .pragma("cache_size", "-16384")
        .pragma("temp_store", "memory")
        .pragma("wal_autocheckpoint", "4096")
        .pragma("journal_size_limit", JOURNAL_SIZE_LIMIT.to_string());
    let has_migrated = if_older == IfOlder::Migrate && migrate_sqlite(&roomy).await?;
    let writer = pool(1).connect_with(roomy).await?;
    let was_current =
        !has_migrated && migrations::is_sqlite_current(&mut *writer.acquire().await?).await?;
    let readers = pool(config.connections).connect_lazy_with(options.pragma("query_only", "on"));
    Ok((Pools::Sqlite { readers, writer }, was_current))
}

/// Returns whether there was anything to migrate.
async fn migrate_sqlite(options: &SqliteConnectOptions) -> Result<bool, OpenError> {
    let mut connection = options.connect().await?;
    let was_current = migrations::is_sqlite_current(&mut connection).await?;
    if !was_current {
        migrations::SQLITE.run(&mut connection).await?;
    }
    older_nodes::record_if_gone(&mut connection).await?;
    connection.close().await?;
    Ok(!was_current)
}

fn private_file(path: &Path, then: fn(&File) -> std::io::Result<()>) -> Result<File, OpenError> {
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.and_then(|file| then(&file).map(|()| file))
        .map_err(|source| OpenError::File { path: path.to_owned(), source })
}

async fn postgres(
    url: &str,
    config: &StoreConfig,
    if_older: IfOlder,
) -> Result<(Pools, bool), OpenError> {
    let (connector, mut session) = connect_to_postgres(url, config.timeout).await?;
    let is_current = migrations::is_postgres_current(&mut session.connection).await?;
    if !is_current && if_older == IfOlder::Migrate {
        migrations::migrate_postgres(&mut session.connection).await?;
    }
    if if_older == IfOlder::Migrate {
        requirements::check_rights(&mut session).await?;
    }
    session.connection.close().await?;
    Ok((Pools::Postgres(Pool::new(connector, config)), is_current))
}

/// Checks that the database suits us. The session is for long work, and has no time limits.
pub async fn connect_to_postgres(
    url: &str,
    timeout: Duration,
) -> Result<(Connector, Session), OpenError> {
    let connector = Connector::new(PostgresUrl::parse(url).map_err(OpenError::Url)?, timeout);
    let mut session = connector.connect().await?;
    let preparing = async {
        requirements::check(&connector, &mut session).await?;
        Ok::<_, OpenError>(session.configure(Duration::ZERO).await?)
    };
    let limit = timeout.saturating_add(requirements::WAIT_FOR_SECOND_SESSION);
    tokio::time::timeout(limit, preparing).await.or(Err(OpenError::TimedOut))??;
    Ok((connector, session))
}
