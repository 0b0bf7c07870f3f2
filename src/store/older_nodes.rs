//! Whether a node may still be running whose release cannot read the table `edits`. For as long as
//! one may, documents are written whole, so that an upgrade takes no node out of service.
//!
//! Such a node never gives a wrong answer either way: it fails to read an edited document.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use sqlx::postgres::PgArguments;
use sqlx::{Arguments, Row, SqlSafeStr, SqliteConnection};

use super::Error;
use super::database::{Database, Pools};
use super::pool::{Pool, Purpose};
use super::statement::{args, sql};

/// An older node may be between two sessions for a moment. It counts as gone after so many checks
/// in a row have not found it.
const CHECKS_UNTIL_GONE: u32 = 10;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Such nodes do not announce themselves. But they started after their own last migration and before
/// the one that made `edits`, and they keep asking for a snapshot in just these words.
const THEIR_SESSIONS: &str = "SELECT 1 FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend'
    AND (backend_start BETWEEN to_timestamp($1) AND to_timestamp($2)
         OR query = 'SELECT pg_current_snapshot()::text')";
const TIMES_OF_MIGRATIONS: &str = "SELECT
    (SELECT extract(epoch FROM installed_on)::float8 FROM _sqlx_migrations WHERE version = 5),
    (SELECT extract(epoch FROM installed_on)::float8 FROM _sqlx_migrations WHERE version = 10)";

#[derive(Clone)]
pub struct OlderNodes {
    may_be_running: Arc<AtomicBool>,
}

impl OlderNodes {
    pub fn assumed(may_be_running: bool) -> Self {
        Self { may_be_running: Arc::new(may_be_running.into()) }
    }

    /// `has_migrated` says whether this process has just changed the tables.
    pub async fn watch(database: &Database, has_migrated: bool) -> Result<Self, sqlx::Error> {
        let pool = match &database.pools {
            Pools::Sqlite { writer, .. } => {
                let are_gone = were_found_gone(&mut *writer.acquire().await?).await?;
                return Ok(Self::assumed(!are_gone));
            }
            Pools::Postgres(pool) => pool.clone(),
        };
        let database = database.clone();
        // One check is too few just after an upgrade, when older nodes are to be expected.
        let has_upgraded = has_migrated && has_documents(&database).await;
        if !has_upgraded && are_absent(&database, &pool).await {
            return Ok(Self::assumed(false));
        }
        tracing::info!("a node of an older release may be running; documents are written whole");
        let older_nodes = Self::assumed(true);
        let may_be_running = older_nodes.may_be_running.clone();
        tokio::spawn(async move {
            let mut checks = 0;
            while checks < CHECKS_UNTIL_GONE {
                tokio::time::sleep(CHECK_INTERVAL).await;
                checks = if are_absent(&database, &pool).await { checks + 1 } else { 0 };
            }
            may_be_running.store(false, Relaxed);
            tracing::info!(
                "no node of an older release is left; large documents are stored as edits"
            );
        });
        Ok(older_nodes)
    }

    pub fn may_be_running(&self) -> bool {
        self.may_be_running.load(Relaxed)
    }
}

/// If nobody else has the migrated SQLite file open, no older release can ever open it again. This
/// records that in the file's `user_version`. Close the connection afterwards, to give up its lock.
pub async fn record_if_gone(connection: &mut SqliteConnection) -> Result<(), sqlx::Error> {
    if !were_found_gone(connection).await? {
        let alone =
            "PRAGMA busy_timeout = 0; PRAGMA locking_mode = EXCLUSIVE; PRAGMA user_version = 1";
        if let Err(error) = sqlx::raw_sql(alone).execute(connection).await {
            tracing::info!(
                "an older release may have the file open ({error}); documents are written whole"
            );
        }
    }
    Ok(())
}

async fn were_found_gone(connection: &mut SqliteConnection) -> Result<bool, sqlx::Error> {
    sqlx::query_scalar("PRAGMA user_version").fetch_one(connection).await
}

/// In doubt, it has.
async fn has_documents(database: &Database) -> bool {
    let found = database.fetch::<()>(sql!("SELECT 1 FROM documents LIMIT 1"), args![]).await;
    !found.is_ok_and(|rows| rows.is_empty())
}

async fn are_absent(database: &Database, pool: &Arc<Pool>) -> bool {
    let found = database.in_time(is_one_connected(pool)).await;
    found
        .inspect_err(|error| tracing::warn!("cannot look for older nodes: {error}"))
        .is_ok_and(|found| !found)
}

async fn is_one_connected(pool: &Arc<Pool>) -> Result<bool, Error> {
    let mut lease = pool.lease(Purpose::Read).await?;
    let mut times = PgArguments::default();
    for row in lease.fetch(TIMES_OF_MIGRATIONS.into_sql_str(), PgArguments::default()).await? {
        for column in 0..2 {
            let time: Option<f64> = row.try_get(column)?;
            times.add(time).map_err(sqlx::Error::Encode)?;
        }
    }
    // The server shows sessions to the role that signed in, which a default may have us set aside.
    lease.begin().await?;
    lease.execute("SET LOCAL ROLE NONE").await?;
    Ok(!lease.fetch(THEIR_SESSIONS.into_sql_str(), times).await?.is_empty())
}
