//! Connections to PostgreSQL.
//!
//! sqlx's pool pings each connection as it comes back, with no time limit. That doubles the round
//! trips, and a server that has frozen keeps the whole pool for good, even after a failover. Here a
//! connection whose statement did not finish is closed.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sqlx::postgres::{PgArguments, PgConnectOptions, PgQueryResult, PgRow};
use sqlx::{ConnectOptions, Connection, Execute, Executor, PgConnection, Postgres};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::config::StoreConfig;
use crate::sync::lock;

/// A connection that has been idle this long must answer a ping within as long again.
const TRUST: Duration = Duration::from_secs(1);

pub struct Pool {
    options: PgConnectOptions,
    config: StoreConfig,
    slots: Arc<Semaphore>,
    idle: Mutex<Vec<(Box<PgConnection>, Instant)>>,
}

pub struct Lease {
    pool: Arc<Pool>,
    /// `None` while a statement runs, and after one has failed or been given up.
    held: Option<(Box<PgConnection>, OwnedSemaphorePermit)>,
    in_transaction: bool,
}

impl Pool {
    pub fn new(options: PgConnectOptions, config: &StoreConfig) -> Arc<Self> {
        let slots = Arc::new(Semaphore::new(config.connections as usize));
        Arc::new(Self { options, config: config.clone(), slots, idle: Mutex::default() })
    }

    pub async fn lease(self: &Arc<Self>) -> sqlx::Result<Lease> {
        let slot = self.slots.clone().acquire_owned().await.or(Err(sqlx::Error::PoolClosed))?;
        let connection = match self.reuse().await {
            Some(connection) => connection,
            None => Box::pin(self.connect()).await?,
        };
        Ok(Lease { pool: self.clone(), held: Some((connection, slot)), in_transaction: false })
    }

    pub fn in_use(&self) -> usize {
        self.config.connections as usize - self.slots.available_permits()
    }

    pub async fn close(&self) {
        self.slots.close();
        let idle = std::mem::take(&mut *lock(&self.idle));
        for (connection, _) in idle {
            _ = connection.close().await;
        }
    }

    async fn reuse(&self) -> Option<Box<PgConnection>> {
        let (mut connection, since) = lock(&self.idle).pop()?;
        if since.elapsed() > TRUST && !matches!(timeout(TRUST, connection.ping()).await, Ok(Ok(())))
        {
            // The others have been idle for longer still.
            lock(&self.idle).clear();
            return None;
        }
        Some(connection)
    }

    async fn connect(&self) -> sqlx::Result<Box<PgConnection>> {
        let mut connection = self.options.connect().await?;
        // Acknowledged means durable, whatever the cluster's default; stricter settings stay. And
        // a node that has vanished must neither hold locks nor queue for them.
        let settings = "SELECT set_config('lock_timeout', $1, false),
                               set_config('idle_in_transaction_session_timeout', $1, false),
                               set_config('synchronous_commit',
                                          replace(current_setting('synchronous_commit'), 'off', 'on'), false)";
        let patience = self.config.timeout.as_millis().min(i32::MAX as u128).to_string();
        sqlx::query(settings).bind(patience).persistent(false).execute(&mut connection).await?;
        Ok(Box::new(connection))
    }
}

impl Lease {
    pub async fn fetch(
        &mut self,
        sql: sqlx::SqlStr,
        arguments: PgArguments,
    ) -> sqlx::Result<Vec<PgRow>> {
        let (mut connection, slot) = self.held.take().ok_or(sqlx::Error::PoolClosed)?;
        let rows = sqlx::query_with(sql, arguments).fetch_all(&mut *connection).await?;
        self.held = Some((connection, slot));
        Ok(rows)
    }

    pub async fn execute<'q>(
        &mut self,
        statement: impl Execute<'q, Postgres> + 'q,
    ) -> sqlx::Result<PgQueryResult> {
        let (mut connection, slot) = self.held.take().ok_or(sqlx::Error::PoolClosed)?;
        let result = connection.execute(statement).await?;
        self.held = Some((connection, slot));
        Ok(result)
    }

    /// `BEGIN` or `COMMIT`.
    pub async fn control(&mut self, command: &'static str) -> sqlx::Result<()> {
        self.execute(command).await?;
        self.in_transaction = command == "BEGIN";
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((mut connection, slot)) = self.held.take() else { return };
        if !self.in_transaction {
            return lock(&self.pool.idle).push((connection, Instant::now()));
        }
        let pool = self.pool.clone();
        tokio::spawn(async move {
            if let Ok(Ok(_)) = timeout(TRUST, connection.execute("ROLLBACK")).await {
                lock(&pool.idle).push((connection, Instant::now()));
            }
            drop(slot);
        });
    }
}
