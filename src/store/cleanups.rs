//! Marks on peers' groups that are to be removed, and the group IDs that this reserves.
//!
//! A formation records a clean-up for each remote constituent before it notifies any, due when
//! its time is up. Its commit cancels them. So whatever stops it, nothing is left unaccounted for.

use std::time::SystemTime;

use super::database::Transaction;
use super::statement::{Parameters, Sql, args, sql, strings};
use super::{Error, Store, milliseconds, now, time};
use crate::group::GroupId;

/// The marks of one temporary group on peers' groups, with the IDs as they were written.
#[derive(Debug, Clone)]
pub struct RemoteMarks {
    pub id: GroupId,
    pub uri: String,
    pub constituents: Vec<String>,
}

/// A formation's hold on its ID: its clean-up for each constituent.
#[derive(Debug, Clone)]
pub struct Reservation(Vec<(i64, String)>);

/// What is known of a notification when its formation has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RequestOutcome {
    /// It was never sent, or was refused.
    NoEffect,
    /// It may have placed a mark, but will not from now on.
    Finished,
    /// It got no answer, and may still reach the peer.
    Unknown,
}

#[derive(Debug, Clone)]
pub struct Cleanup {
    pub id: i64,
    pub temporary: String,
    pub constituent: String,
    pub reason: String,
    pub created: SystemTime,
    /// `None` once the peer has refused.
    pub due: Option<SystemTime>,
    pub attempts: i64,
    /// Until when a request of ours that got no answer may still reach the peer.
    pub settles: SystemTime,
    pub last_error: Option<String>,
}

#[derive(sqlx::FromRow)]
struct CleanupRow {
    id: i64,
    temporary_uri: String,
    constituent: String,
    reason: String,
    created_at: i64,
    due_at: Option<i64>,
    attempts: i64,
    settles_at: i64,
    last_error: Option<String>,
}

impl From<CleanupRow> for Cleanup {
    fn from(row: CleanupRow) -> Self {
        Self {
            id: row.id,
            temporary: row.temporary_uri,
            constituent: row.constituent,
            reason: row.reason,
            created: time(row.created_at),
            due: row.due_at.map(time),
            attempts: row.attempts,
            settles: time(row.settles_at),
            last_error: row.last_error,
        }
    }
}

impl Store {
    /// Those of `ids` that are neither taken nor reserved, in their order.
    pub async fn unused_group_ids(&self, mut ids: Vec<GroupId>) -> Result<Vec<GroupId>, Error> {
        let (texts, mut parameters) = (strings(&ids), self.database.parameters());
        let sql = taken_ids(&mut parameters, &texts);
        let taken: Vec<(String,)> = self.database.fetch(sql, &parameters.values).await?;
        ids.retain(|id| taken.iter().all(|(taken,)| taken != id.as_str()));
        Ok(ids)
    }

    /// Records the intent to place `marks`. `None` if the ID is taken or reserved.
    pub async fn reserve(
        &self,
        marks: &RemoteMarks,
        deadline: SystemTime,
        settles: SystemTime,
    ) -> Result<Option<Reservation>, Error> {
        let reserving = async {
            let mut tx = self.database.begin().await?;
            tx.lock(marks.id.as_str()).await?;
            let (id, mut parameters) = ([marks.id.to_string()], tx.parameters());
            let sql = taken_ids(&mut parameters, &id);
            if !tx.fetch::<()>(sql, &parameters.values).await?.is_empty() {
                return Ok(None);
            }
            let rows = add(&mut tx, marks, "forming", deadline, milliseconds(settles)).await?;
            tx.commit().await?;
            Ok(Some(Reservation(rows)))
        };
        self.database.in_time(reserving).await
    }

    /// Makes a failed formation's clean-ups due now, and drops those that have nothing to remove.
    /// If the formation was committed after all, they are gone already.
    pub async fn release(
        &self,
        reservation: &Reservation,
        outcome_of: impl Fn(&str) -> RequestOutcome,
    ) -> Result<(), Error> {
        let releasing = async {
            let mut tx = self.database.begin().await?;
            let ids = |wanted| reservation.ids(|constituent| outcome_of(constituent) == wanted);
            let sql = sql!("DELETE FROM cleanups WHERE CAST(id AS TEXT) IN "["$1"]);
            tx.execute(sql, args![&ids(RequestOutcome::NoEffect)[..]]).await?;
            let sql = sql!("UPDATE cleanups SET settles_at = 0 WHERE CAST(id AS TEXT) IN "["$1"]);
            tx.execute(sql, args![&ids(RequestOutcome::Finished)[..]]).await?;
            let sql = sql!(
                "UPDATE cleanups SET reason = 'failed', due_at = $1
                 WHERE reason = 'forming' AND CAST(id AS TEXT) IN "["$2"]
            );
            tx.execute(sql, args![now(), &reservation.ids(|_| true)[..]]).await?;
            tx.commit().await
        };
        self.database.in_time(releasing).await
    }

    /// Those that are pending, and those that a peer has refused.
    pub async fn count_cleanups(&self) -> Result<[i64; 2], Error> {
        let sql = sql!("SELECT count(due_at), count(*) - count(due_at) FROM cleanups");
        let rows: Vec<(i64, i64)> = self.database.fetch(sql, args![]).await?;
        Ok(rows.first().copied().unwrap_or_default().into())
    }

    pub async fn cleanups(&self) -> Result<Vec<Cleanup>, Error> {
        self.cleanups_due_by(i64::MAX).await
    }

    pub async fn due_cleanups(&self) -> Result<Vec<Cleanup>, Error> {
        self.cleanups_due_by(now()).await
    }

    async fn cleanups_due_by(&self, time: i64) -> Result<Vec<Cleanup>, Error> {
        let sql = sql!(
            "SELECT id, temporary_uri, constituent, reason, created_at, due_at, attempts,
                    settles_at, last_error
             FROM cleanups WHERE coalesce(due_at, 9223372036854775807) <= $1
             ORDER BY coalesce(due_at, 0), id"
        );
        let rows: Vec<CleanupRow> = self.database.fetch(sql, args![time]).await?;
        Ok(rows.into_iter().map(Cleanup::from).collect())
    }

    /// Stores `next` in place of the state that had `attempts`. Returns `false` if that state is
    /// gone, which is how nodes keep from working on the same clean-up.
    pub async fn advance_cleanup(&self, attempts: i64, next: &Cleanup) -> Result<bool, Error> {
        let sql = sql!(
            "UPDATE cleanups
             SET attempts = $3, due_at = $4, settles_at = $5, last_error = $6,
                 reason = CASE reason WHEN 'forming' THEN 'interrupted' ELSE reason END
             WHERE id = $1 AND attempts = $2 RETURNING 1"
        );
        let values = args![
            next.id,
            attempts,
            next.attempts,
            next.due.map(milliseconds),
            milliseconds(next.settles),
            next.last_error.as_deref(),
        ];
        Ok(!self.database.change::<()>(sql, values).await?.is_empty())
    }

    /// Ends a clean-up, unless another attempt has begun since the one numbered `attempts`.
    pub async fn finish_cleanup(&self, id: i64, attempts: i64) -> Result<bool, Error> {
        let sql = sql!("DELETE FROM cleanups WHERE id = $1 AND attempts = $2 RETURNING 1");
        Ok(!self.database.change::<()>(sql, args![id, attempts]).await?.is_empty())
    }

    /// A formation under way keeps its clean-ups.
    pub async fn abandon_cleanup(&self, id: i64) -> Result<bool, Error> {
        let sql = sql!("DELETE FROM cleanups WHERE id = $1 AND reason <> 'forming' RETURNING 1");
        Ok(!self.database.change::<()>(sql, args![id]).await?.is_empty())
    }

    /// Makes a clean-up due now. A refused one has let go of its ID, and is not revived once that
    /// is in use again: it would remove the new group's mark.
    pub async fn make_cleanup_due(&self, id: i64, temporary: &GroupId) -> Result<bool, Error> {
        let update = async {
            let mut tx = self.database.begin().await?;
            tx.lock(temporary.as_str()).await?;
            let sql = sql!(
                "UPDATE cleanups SET due_at = $3 WHERE id = $1
                 AND NOT EXISTS (SELECT 1 FROM documents WHERE group_id = $2)
                 AND NOT EXISTS (SELECT 1 FROM cleanups WHERE temporary_id = $2 AND reason = 'forming')
                 RETURNING 1"
            );
            let rows = tx.fetch::<()>(sql, args![id, temporary.as_str(), now()]).await?;
            tx.commit().await?;
            Ok(!rows.is_empty())
        };
        self.database.in_time(update).await
    }
}

impl Reservation {
    /// Returns `false` if time ran out and a clean-up has begun.
    pub(super) async fn cancel_cleanups(&self, tx: &mut Transaction) -> Result<bool, Error> {
        let sql = sql!("DELETE FROM cleanups WHERE reason = 'forming' AND CAST(id AS TEXT) IN " ["$1"] " RETURNING 1");
        Ok(tx.fetch::<()>(sql, args![&self.ids(|_| true)[..]]).await?.len() == self.0.len())
    }

    fn ids(&self, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let rows = self.0.iter().filter(|(_, constituent)| wanted(constituent));
        rows.map(|(id, _)| id.to_string()).collect()
    }
}

/// A query for those of `ids` that a clean-up still holds.
fn reserved_ids<'a>(parameters: &mut Parameters<'a>, ids: &'a [String]) -> String {
    format!(
        "SELECT temporary_id FROM cleanups
         WHERE temporary_id IN {} AND (due_at IS NOT NULL OR settles_at > {})",
        parameters.list(ids),
        parameters.bind(now()),
    )
}

/// The same, with those that a document has. One statement sees a tear-down whole or not at all.
fn taken_ids<'a>(parameters: &mut Parameters<'a>, ids: &'a [String]) -> Sql {
    let in_use =
        format!("SELECT group_id FROM documents WHERE group_id IN {}", parameters.list(ids));
    Sql::Built(format!("{in_use} UNION ALL {}", reserved_ids(parameters, ids)))
}

pub(super) async fn is_reserved(tx: &mut Transaction, id: &GroupId) -> Result<bool, Error> {
    let (id, mut parameters) = ([id.to_string()], tx.parameters());
    let sql = Sql::Built(reserved_ids(&mut parameters, &id));
    Ok(!tx.fetch::<()>(sql, &parameters.values).await?.is_empty())
}

pub(super) async fn add(
    tx: &mut Transaction,
    marks: &RemoteMarks,
    reason: &str,
    due: SystemTime,
    settles: i64,
) -> Result<Vec<(i64, String)>, Error> {
    const INSERT: Sql = sql!(
        "INSERT INTO cleanups (temporary_id, temporary_uri, reason, created_at, due_at, settles_at, constituent)
         SELECT $1, $2, $3, $4, $5, $6, value FROM " ["$7"] " AS constituents RETURNING id, constituent"
    );
    let (id, uri, now) = (marks.id.as_str(), marks.uri.as_str(), now());
    let values = args![id, uri, reason, now, milliseconds(due), settles, &marks.constituents[..]];
    tx.fetch(INSERT, values).await
}
