//! Sessions with PostgreSQL, never more of them than `store.connections`.
//!
//! sqlx's pool pings each connection as it comes back, with no time limit. That doubles the round
//! trips, and a server that has frozen keeps the whole pool for good, even after a failover.
//!
//! Closing a connection does not stop the statement that the server is running for it. So a session
//! whose caller has given up keeps its slot until that statement is over.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sqlx::postgres::{PgArguments, PgQueryResult, PgRow};
use sqlx::{AssertSqlSafe, Connection, Execute, Executor, PgConnection, Postgres, Row};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::connector::{Connector, Session};
use super::requirements::{WRITE_CONDITIONS, WriteConditions};
use super::{Error, durability};
use crate::config::StoreConfig;
use crate::sync::lock;

/// A session that has been idle for longer must answer a ping before it is used.
const PING_AFTER: Duration = Duration::from_secs(1);

/// A session checks the database's settings before a write, unless it has done so within this time.
const RECHECK_AFTER: Duration = Duration::from_secs(1);

/// The time allowed for a ping, a rollback or a goodbye.
const SHORT_WAIT: Duration = Duration::from_secs(1);

/// How often we ask the server what has become of an abandoned write.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// sqlx cannot be made to free the buffer that a row arrived in. After a row of this many bytes the
/// session is closed, and a new one costs far less than parsing that row does.
const LARGE_ROW: usize = 4 << 20;

pub struct Pool {
    connector: Connector,
    config: StoreConfig,
    slots: Arc<Semaphore>,
    /// A write needs one of these too. There are fewer, so that stuck writes leave room for reads.
    write_slots: Arc<Semaphore>,
    /// Each with the time at which it was last used.
    idle: Mutex<Vec<(Box<Session>, Instant)>>,
    /// Commits that have waited longer than `store.timeout` for a standby, and are still waiting.
    stuck_commits: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Read,
    Write,
}

/// The use of one session. Dropping the lease gives the session back.
pub struct Lease {
    pool: Arc<Pool>,
    /// `None` after a statement has failed.
    held: Option<Held>,
    running_since: Option<Instant>,
    in_transaction: bool,
    has_large_buffer: bool,
}

struct Held {
    session: Box<Session>,
    _slot: OwnedSemaphorePermit,
    write_slot: Option<OwnedSemaphorePermit>,
}

enum Activity {
    /// The primary is running no statement for the session.
    Finished,
    Running,
    WaitingForStandby,
}

/// Counts in [`Pool::stuck_commits`] for as long as it exists.
struct StuckCommit<'a>(&'a Pool);

impl Pool {
    pub fn new(connector: Connector, config: &StoreConfig) -> Arc<Self> {
        let slots = config.connections as usize;
        Arc::new(Self {
            connector,
            config: config.clone(),
            slots: Arc::new(Semaphore::new(slots)),
            write_slots: Arc::new(Semaphore::new((slots - slots.div_ceil(4)).max(1))),
            idle: Mutex::default(),
            stuck_commits: AtomicUsize::new(0),
        })
    }

    pub async fn lease(self: &Arc<Self>, purpose: Purpose) -> Result<Lease, Error> {
        let write_slot = match purpose {
            Purpose::Read => None,
            // The standby confirms commits in order, so this one would be stuck too.
            Purpose::Write if self.stuck_commits.load(Relaxed) > 0 => {
                return Err(Error::StandbyAway);
            }
            Purpose::Write => Some(acquire(&self.write_slots).await?),
        };
        let slot = acquire(&self.slots).await?;
        let session = match self.reuse().await {
            Some(session) => session,
            None => Box::pin(self.connect()).await?,
        };
        let must_check = purpose == Purpose::Write
            && session.checked_for_writes.is_none_or(|at| at.elapsed() > RECHECK_AFTER);
        let held = Some(Held { session, _slot: slot, write_slot });
        let mut lease = Lease {
            pool: self.clone(),
            held,
            running_since: None,
            in_transaction: false,
            has_large_buffer: false,
        };
        if must_check {
            Box::pin(lease.check_for_writes()).await?;
        }
        Ok(lease)
    }

    pub fn in_use(&self) -> usize {
        self.config.connections as usize - self.slots.available_permits()
    }

    pub async fn close(&self) {
        self.slots.close();
        let idle = std::mem::take(&mut *lock(&self.idle));
        for (session, _) in idle {
            _ = session.connection.close().await;
        }
    }

    async fn reuse(&self) -> Option<Box<Session>> {
        let (mut session, last_used) = lock(&self.idle).pop()?;
        // A new session follows the address to wherever it leads now, and gets the role's settings.
        if session.opened.elapsed() > self.config.connection_lifetime {
            _ = Box::pin(timeout(SHORT_WAIT, session.connection.close())).await;
            return None;
        }
        if last_used.elapsed() > PING_AFTER
            && !matches!(timeout(SHORT_WAIT, session.connection.ping()).await, Ok(Ok(())))
        {
            // The others have been idle for longer still.
            lock(&self.idle).clear();
            return None;
        }
        Some(session)
    }

    async fn connect(&self) -> Result<Box<Session>, Error> {
        let mut session = self.connector.connect().await?;
        session.configure(self.config.timeout).await?;
        session.note_timeline().await?;
        Ok(Box::new(session))
    }

    fn give_back(&self, mut held: Held) {
        // Otherwise each session would keep room for the largest document that it has sent.
        held.session.connection.shrink_buffers();
        lock(&self.idle).push((held.session, Instant::now()));
    }

    /// Closes a session whose caller has given up, once the server is done with its statement.
    ///
    /// The statement is never cancelled. That would end a commit's wait for the standby, and
    /// readers would then see a write that a failover could lose.
    async fn close_when_finished(self: Arc<Self>, mut held: Held, started: Instant) {
        let (pid, is_write) = (held.session.pid, held.write_slot.is_some());
        let presumed_finished = async {
            match is_write {
                true => self.wait_for_write(pid, started).await,
                // By then a server that still works has applied `statement_timeout`.
                false => {
                    sleep(self.config.timeout.saturating_sub(started.elapsed()) + SHORT_WAIT).await
                }
            }
        };
        tokio::select! {
            _ = held.session.connection.ping() => {}
            () = presumed_finished => {}
        }
        _ = timeout(SHORT_WAIT, held.session.connection.close()).await;
    }

    /// A commit has no time limit, so we ask the primary about it. After a failover the new primary
    /// knows nothing of it, and the wait ends.
    async fn wait_for_write(self: &Arc<Self>, pid: i32, started: Instant) {
        let mut stuck = None;
        loop {
            sleep(CHECK_INTERVAL).await;
            match timeout(self.config.timeout, self.activity_of(pid)).await {
                Ok(Ok(Activity::Finished)) => return,
                Ok(Ok(Activity::WaitingForStandby)) if started.elapsed() >= self.config.timeout => {
                    stuck.get_or_insert_with(|| StuckCommit::new(self));
                }
                // This role has lost the right to ask since we started, so it would never find out.
                Ok(Err(error)) if error.is_permission_denied() => return,
                _ => {}
            }
        }
    }

    async fn activity_of(self: &Arc<Self>, pid: i32) -> Result<Activity, Error> {
        // The server shows this to the role that signed in, which a default may have us set aside.
        let sql = AssertSqlSafe(format!(
            "SET LOCAL ROLE NONE;
             SELECT coalesce(wait_event = 'SyncRep', false) FROM pg_stat_activity
             WHERE pid = {pid} AND pid <> pg_backend_pid() AND backend_type = 'client backend'
             AND state NOT LIKE 'idle%'"
        ));
        let rows = if self.config.connections == 1 {
            // The write that we ask about holds the only slot.
            let mut extra = self.connect().await?;
            let rows = extra.connection.fetch_all(sql).await?;
            extra.connection.close().await?;
            rows
        } else {
            let mut lease = self.lease(Purpose::Read).await?;
            let rows = lease.start_statement()?.fetch_all(sql).await;
            lease.end_statement(rows)?
        };
        Ok(match rows.first().map(|row| row.try_get(0)).transpose()? {
            None => Activity::Finished,
            Some(false) => Activity::Running,
            Some(true) => Activity::WaitingForStandby,
        })
    }
}

fn size_of_row(row: &PgRow) -> usize {
    let values = (0..row.len()).filter_map(|column| row.try_get_raw(column).ok());
    values.filter_map(|value| value.as_bytes().ok()).map(<[u8]>::len).sum()
}

/// Class 57P is for a server that is shutting down or has crashed.
fn is_disconnection(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    matches!(error, sqlx::Error::Io(_)) || code.is_some_and(|code| code.starts_with("57P"))
}

async fn acquire(slots: &Arc<Semaphore>) -> sqlx::Result<OwnedSemaphorePermit> {
    slots.clone().acquire_owned().await.or(Err(sqlx::Error::PoolClosed))
}

impl Lease {
    pub async fn fetch(
        &mut self,
        sql: sqlx::SqlStr,
        arguments: PgArguments,
    ) -> sqlx::Result<Vec<PgRow>> {
        let rows = sqlx::query_with(sql, arguments).fetch_all(self.start_statement()?).await;
        self.has_large_buffer |= rows.iter().flatten().any(|row| size_of_row(row) > LARGE_ROW);
        self.end_statement(rows)
    }

    pub async fn execute<'q>(
        &mut self,
        statement: impl Execute<'q, Postgres> + 'q,
    ) -> sqlx::Result<PgQueryResult> {
        let result = self.start_statement()?.execute(statement).await;
        self.end_statement(result)
    }

    pub async fn begin(&mut self) -> sqlx::Result<()> {
        self.execute("BEGIN").await?;
        self.in_transaction = true;
        Ok(())
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        self.execute(durability::COMMIT).await?;
        self.in_transaction = false;
        Ok(())
    }

    async fn check_for_writes(&mut self) -> Result<(), Error> {
        let found = sqlx::query_as(WRITE_CONDITIONS).fetch_one(self.start_statement()?).await;
        self.end_statement::<WriteConditions>(found)?.check()?;
        if let Some(held) = &mut self.held {
            held.session.checked_for_writes = Some(Instant::now());
        }
        Ok(())
    }

    fn start_statement(&mut self) -> sqlx::Result<&mut PgConnection> {
        let held = self.held.as_mut().filter(|_| self.running_since.is_none());
        let held = held.ok_or(sqlx::Error::PoolClosed)?;
        self.running_since = Some(Instant::now());
        Ok(&mut held.session.connection)
    }

    fn end_statement<T>(&mut self, result: sqlx::Result<T>) -> sqlx::Result<T> {
        self.running_since = None;
        result.inspect_err(|error| {
            self.held = None;
            // Otherwise each of the other sessions with that server would fail a request too.
            if is_disconnection(error) {
                lock(&self.pool.idle).clear();
            }
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut held) = self.held.take() else { return };
        if let Some(started) = self.running_since {
            tokio::spawn(self.pool.clone().close_when_finished(held, started));
        } else if self.in_transaction {
            let pool = self.pool.clone();
            tokio::spawn(async move {
                let rollback = held.session.connection.execute("ROLLBACK");
                if let Ok(Ok(_)) = timeout(SHORT_WAIT, rollback).await {
                    pool.give_back(held);
                }
            });
        } else if self.has_large_buffer {
            tokio::spawn(async move {
                // Naming the whole keeps its slot taken until it is closed.
                let held = held;
                _ = timeout(SHORT_WAIT, held.session.connection.close()).await;
            });
        } else {
            self.pool.give_back(held);
        }
    }
}

impl<'a> StuckCommit<'a> {
    fn new(pool: &'a Pool) -> Self {
        pool.stuck_commits.fetch_add(1, Relaxed);
        Self(pool)
    }
}

impl Drop for StuckCommit<'_> {
    fn drop(&mut self) {
        self.0.stuck_commits.fetch_sub(1, Relaxed);
    }
}
