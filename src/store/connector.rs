//! Opening a session on the PostgreSQL primary. A standby is never used, since it may be behind.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, PgConnection, Row};

use super::Error;
use super::postgres_url::{Host, PostgresUrl, Transport};

/// How long each of several hosts has to answer, unless the URL has a `connect_timeout`.
const TIME_PER_HOST: Duration = Duration::from_secs(2);

pub struct Connector {
    url: PostgresUrl,
    time_per_host: Duration,
    /// The position of the host to try first. It moves on when that host fails.
    likely_primary: AtomicUsize,
}

pub struct Session {
    pub connection: PgConnection,
    /// The ID of the server's process for this session.
    pub pid: i32,
    pub opened: Instant,
    /// When the database last met the requirements for a write.
    pub checked_for_writes: Option<Instant>,
}

impl Connector {
    /// `timeout` is the time that a caller will wait for a session.
    pub fn new(url: PostgresUrl, timeout: Duration) -> Self {
        let usual = match url.hosts.len() {
            0 | 1 => timeout,
            hosts => TIME_PER_HOST.min(timeout / hosts as u32),
        };
        let time_per_host = url.connect_timeout.unwrap_or(usual).min(timeout);
        Self { url, time_per_host, likely_primary: AtomicUsize::new(0) }
    }

    /// The session has the defaults of the cluster and the role, until it is configured.
    pub async fn connect(&self) -> Result<Session, Error> {
        let (hosts, mut failures) = (&self.url.hosts, Vec::new());
        let in_turn = hosts.iter().enumerate().cycle().skip(self.likely_primary.load(Relaxed));
        for (position, host) in in_turn.take(hosts.len()) {
            let outcome = tokio::time::timeout(self.time_per_host, self.connect_to(host)).await;
            match outcome.unwrap_or_else(|_| Err("it does not answer".into())) {
                Ok(session) => {
                    self.likely_primary.store(position, Relaxed);
                    return Ok(session);
                }
                Err(why) => {
                    self.likely_primary.store(position + 1, Relaxed);
                    failures.push(format!("{}: {why}", host.name));
                }
            }
        }
        Err(Error::NoPrimary(failures.join("; ")))
    }

    async fn connect_to(&self, host: &Host) -> Result<Session, String> {
        let mut connection = first_that_connects(host).await?;
        let question = "SELECT pg_backend_pid(), pg_is_in_recovery(), current_setting('transaction_read_only')::bool";
        let answer = connection.fetch_one(question).await;
        let answer = answer.and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?)));
        let (pid, is_standby, is_read_only): (i32, bool, bool) =
            answer.map_err(|why| why.to_string())?;
        if is_standby || (is_read_only && self.url.needs_read_write) {
            _ = connection.close().await;
            return Err(if is_standby { "it is a standby" } else { "it is read-only" }.into());
        }
        Ok(Session { connection, pid, opened: Instant::now(), checked_for_writes: None })
    }
}

impl Session {
    /// Replaces those defaults of the cluster or role that our statements cannot work with.
    ///
    /// The server ends whatever takes longer than `limit`, so that a node that has given up or
    /// vanished neither holds locks nor queues for them. Zero means no limit.
    ///
    /// With `row_security` off, a policy that would hide rows from us fails the query instead.
    ///
    /// `synchronous_commit` is left alone. A value set here would outlast a reload of the cluster.
    pub async fn configure(&mut self, limit: Duration) -> sqlx::Result<()> {
        let limit = limit.as_millis().min(i32::MAX as u128);
        let settings = format!(
            "SET statement_timeout = {limit};
             SET lock_timeout = {limit};
             SET idle_in_transaction_session_timeout = {limit};
             SET idle_session_timeout = 0;
             SET default_transaction_isolation = 'read committed';
             SET row_security = off;
             SET standard_conforming_strings = on"
        );
        self.connection.execute(AssertSqlSafe(settings)).await?;
        Ok(())
    }

    /// Puts the cluster's ID and its timeline in the setting `gms.timeline`, for readers of the
    /// change log. A promotion starts a new timeline. Neither changes during a session on a primary.
    pub async fn note_timeline(&mut self) -> sqlx::Result<()> {
        let sql = "SELECT set_config('gms.timeline',
                       concat(system_identifier, ' ', left(pg_walfile_name(pg_current_wal_lsn()), 8)), false)
                   FROM pg_control_system()";
        match self.connection.execute(sql).await {
            // A hosted service may withhold these functions. The log's own content then has to do.
            Err(sqlx::Error::Database(error)) if is_withheld(error.code().as_deref()) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

async fn first_that_connects(host: &Host) -> Result<PgConnection, String> {
    let mut failures = Vec::new();
    for transport in &host.transports {
        let outcome = match transport {
            Transport::Verified(tunnel) => {
                tunnel.connect(&host.options, host.address.as_deref()).await
            }
            // Setting the mode makes sqlx read the client certificate again.
            Transport::Unverified(mode) => {
                host.options.clone().ssl_mode(*mode).connect().await.map_err(Into::into)
            }
        };
        match outcome {
            Ok(connection) => return Ok(connection),
            Err(why) => failures.push(why.to_string()),
        }
    }
    failures.dedup();
    Err(failures.join(", and then "))
}

/// `insufficient_privilege`, `feature_not_supported` or `object_not_in_prerequisite_state`.
fn is_withheld(code: Option<&str>) -> bool {
    matches!(code, Some("42501" | "0A000" | "55000"))
}
