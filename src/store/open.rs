//! Connecting to a database, and bringing its tables up to date.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::migrate::MigrateError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection};

use super::connector::{Connector, Session};
use super::database::{Database, Pools};
use super::pool::Pool;
use super::postgres_url::PostgresUrl;
use super::{Error, requirements};
use crate::config::{DatabaseUrl, StoreConfig};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open {}: {source}", path.display())]
    File { path: PathBuf, source: std::io::Error },
    #[error("cannot open the database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("cannot open the database: it does not answer")]
    TimedOut,
    #[error("the database URL is wrong: {0}")]
    Url(String),
    #[error("cannot open the database: {0}")]
    Unreachable(#[from] Error),
    #[error("cannot use the database: {0}")]
    Unsuitable(&'static str),
    #[error(
        "the database was written by a newer release of gms (it has migration {0}); upgrade gms, \
         or restore a backup made by this release"
    )]
    Newer(i64),
    #[error("cannot migrate the database: {0}")]
    Migration(MigrateError),
}

impl From<MigrateError> for OpenError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::Newer(version),
            error => Self::Migration(error),
        }
    }
}

impl Database {
    pub async fn open(url: &DatabaseUrl, config: &StoreConfig) -> Result<Self, OpenError> {
        let pools = match url {
            DatabaseUrl::Sqlite(path) => sqlite(path, config).await?,
            DatabaseUrl::Postgres(url) => postgres(url.expose(), config).await?,
        };
        Ok(Self { pools, timeout: config.timeout })
    }
}

async fn sqlite(path: &Path, config: &StoreConfig) -> Result<Pools, OpenError> {
    // sqlx takes no lock to migrate SQLite, so processes that start together queue on this one.
    let _lock = private_file(&path.with_added_extension("lock"), File::lock)?;
    // SQLite gives its journal the mode of the database, and that is decided here.
    if !path.exists() {
        private_file(path, |_| Ok(()))?;
    }
    let options = SqliteConnectOptions::new()
        .filename(path)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(config.timeout)
        .disable_statement_logging();
    let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
    // Room for a large regroup. With less, it would spill to files, write many pages twice, and
    // wait for a checkpoint.
    let roomy = options
        .clone()
        .pragma("cache_size", "-16384")
        .pragma("temp_store", "memory")
        .pragma("wal_autocheckpoint", "4096");
    let writer = pool(1).connect_with(roomy).await?;
    sqlx::migrate!("migrations/sqlite").run(&writer).await?;
    let readers = pool(config.connections).connect_lazy_with(options.pragma("query_only", "on"));
    Ok(Pools::Sqlite { readers, writer })
}

fn private_file(path: &Path, then: fn(&File) -> std::io::Result<()>) -> Result<File, OpenError> {
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.and_then(|file| then(&file).map(|()| file))
        .map_err(|source| OpenError::File { path: path.to_owned(), source })
}

async fn postgres(url: &str, config: &StoreConfig) -> Result<Pools, OpenError> {
    let (connector, mut session) = connect_to_postgres(url, config.timeout).await?;
    // sqlx holds an advisory lock while it migrates, so nodes may start together.
    sqlx::migrate!("migrations/postgres").run(&mut session.connection).await?;
    session.connection.close().await?;
    Ok(Pools::Postgres(Pool::new(connector, config)))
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
