//! What a node checks of PostgreSQL: the things that a session cannot put right. It checks them
//! before it starts, and some again before it writes, since a reload or a failover can change them.

use std::time::Duration;

use sqlx::{Connection, Executor, Row};

use super::connector::{Connector, Session};
use super::{Error, LASTING_TABLES, OpenError, PASSING_TABLES};

const NO_FSYNC: &str = "fsync is off, so a power cut would lose writes that have been acknowledged";
const NO_CASCADES: &str =
    "session_replication_role is replica, so a deleted group would leave its members behind";

/// Fills a [`WriteConditions`]. Once the start of the log has been pruned, a sequence that is behind
/// collides with nothing, and would put new changes before old ones.
pub const WRITE_CONDITIONS: &str = "SELECT
    current_setting('fsync')::bool AS has_fsync,
    current_setting('session_replication_role') <> 'replica' AS has_cascades,
    CASE WHEN has_sequence_privilege(name, 'SELECT, USAGE')
         THEN coalesce(pg_sequence_last_value(name::regclass), 0) < (SELECT max(seq) FROM changes)
    END IS TRUE AS is_sequence_behind
    FROM pg_get_serial_sequence('changes', 'seq') AS name";

#[derive(sqlx::FromRow)]
pub struct WriteConditions {
    has_fsync: bool,
    has_cascades: bool,
    is_sequence_behind: bool,
}

/// Each has a query that is true if the requirement is met, and what to say if it is not.
const REQUIREMENTS: [(&str, &str); 5] = [
    (
        "SELECT current_setting('server_version_num')::int >= 140000",
        "its server_version must be 14 or later",
    ),
    (
        // SQL_ASCII converts nothing, so it too gives back whatever it was given.
        "SELECT current_setting('server_encoding') IN ('UTF8', 'SQL_ASCII')",
        "its server_encoding cannot hold every name; create the database with ENCODING 'UTF8'",
    ),
    ("SELECT current_setting('fsync')::bool", NO_FSYNC),
    ("SELECT current_setting('session_replication_role') <> 'replica'", NO_CASCADES),
    (
        "SELECT NOT current_setting('default_transaction_read_only')::bool",
        "default_transaction_read_only is on",
    ),
];

/// A pooler that has no second session to give makes us wait for one.
pub const WAIT_FOR_SECOND_SESSION: Duration = Duration::from_secs(2);

impl WriteConditions {
    pub fn check(&self) -> Result<(), Error> {
        match self {
            Self { has_fsync: false, .. } => Err(Error::Unsuitable(NO_FSYNC)),
            Self { has_cascades: false, .. } => Err(Error::Unsuitable(NO_CASCADES)),
            Self { is_sequence_behind: true, .. } => Err(Error::SequenceBehind("changes".into())),
            _ => Ok(()),
        }
    }
}

/// Changes nothing in `session`, which a pooler may be sharing with other programs.
pub async fn check(connector: &Connector, session: &mut Session) -> Result<(), OpenError> {
    for (query, complaint) in REQUIREMENTS {
        if !session.connection.fetch_one(query).await?.try_get::<bool, _>(0)? {
            return Err(OpenError::Unsuitable(complaint));
        }
    }
    if are_sessions_shared(connector, session).await? {
        return Err(OpenError::Unsuitable(
            "a pooler shares its sessions between clients, which loses our settings and prepared \
             statements; set pool_mode = session",
        ));
    }
    Ok(())
}

/// Behind a pooler in transaction mode, two clients meet the same server process, or one client
/// meets several.
async fn are_sessions_shared(connector: &Connector, first: &mut Session) -> sqlx::Result<bool> {
    let mut is_shared = has_moved(first).await?;
    if let Ok(Ok(mut second)) =
        tokio::time::timeout(WAIT_FOR_SECOND_SESSION, connector.connect()).await
    {
        is_shared |= second.pid == first.pid;
        for _ in 0..3 {
            is_shared |= has_moved(&mut second).await? || has_moved(first).await?;
        }
        second.connection.close().await?;
    }
    Ok(is_shared)
}

async fn has_moved(session: &mut Session) -> sqlx::Result<bool> {
    let row = session.connection.fetch_one("SELECT pg_backend_pid()").await?;
    Ok(row.try_get::<i32, _>(0)? != session.pid)
}

/// Without one of these, a node would seem ready and yet fail some of its requests. Without
/// `pg_stat_activity`, it could not tell when an abandoned commit is over.
pub async fn check_rights(session: &mut Session) -> Result<(), OpenError> {
    let sql = "SELECT needed || ' on ' || name
               FROM unnest($1::text[]) AS name, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS needed
               WHERE NOT has_table_privilege(name, needed)
               UNION ALL SELECT 'SELECT on pg_stat_activity'
               WHERE NOT has_table_privilege(session_user, 'pg_stat_activity', 'SELECT')";
    let query = sqlx::query_scalar(sql).bind([&LASTING_TABLES[..], &PASSING_TABLES].concat());
    let missing = query.fetch_optional(&mut session.connection).await?;
    missing.map_or(Ok(()), |right| Err(OpenError::MissingRight(right)))
}
