//! Writing: documents, index rows and change records in one transaction, on condition that each
//! document is still the version that was read.

use std::sync::Arc;
use std::time::SystemTime;

use super::database::Transaction;
use super::rows::Rows;
use super::statement::{args, sql};
use super::write::{Commit, Outcome, Quota, Write};
use super::{Error, Store, cleanups, now};

/// A commit of so many documents adds much to SQLite's journal.
const MANY_WRITES: usize = 16;

impl Store {
    /// Returns once the commit is durable. The first write is the one that the quota applies to.
    pub async fn commit(&self, mut commit: Commit) -> Result<Outcome, Error> {
        if !self.older_nodes.may_be_running() {
            commit.writes.iter_mut().for_each(Write::prefer_edits);
        }
        let commit = Arc::new(commit);
        let outcome = match self.database.in_time(self.transact(&commit)).await {
            Err(Error::Database(error)) if is_collision(&error) => {
                tracing::info!("a commit collided with another: {error}");
                Outcome::Overtaken
            }
            Err(Error::TimedOut) if self.database.is_postgres() => {
                self.probe_in_background();
                return Err(Error::TimedOut);
            }
            outcome => outcome?,
        };
        if outcome == Outcome::Committed {
            for write in &commit.writes {
                if let Some(new) = &write.new {
                    _ = new.layout.set(write.layout);
                }
                self.remember(write.old.as_deref(), write.new.as_ref());
            }
            for action in commit.actions() {
                metrics::counter!("gms_commits_total", "action" => action.name()).increment(1);
            }
            self.committed.notify_one();
            if commit.writes.len() >= MANY_WRITES {
                self.database.start_checkpoint();
            }
        }
        Ok(outcome)
    }

    async fn transact(&self, commit: &Arc<Commit>) -> Result<Outcome, Error> {
        if commit.can_be_batched() {
            return self.batches.commit(commit.clone()).await;
        }
        let rows = Rows::of([&**commit], now());
        let mut tx = self.database.begin().await?;
        if let Some(id) = commit.claimed_id() {
            tx.lock(id.as_str()).await?;
        }
        if let Some(reservation) = &commit.reservation
            && !reservation.cancel_cleanups(&mut tx).await?
        {
            return Ok(Outcome::ReservationLost);
        }
        if !Rows::apply(&rows, &mut tx).await? {
            return Ok(Outcome::Overtaken);
        }
        // Only after the insert, which waits for a tear-down that is freeing the ID.
        if let Some(id) = commit.claimed_id()
            && cleanups::is_reserved(&mut tx, id).await?
        {
            return Ok(Outcome::Overtaken);
        }
        if let Some(marks) = &commit.cleanups {
            cleanups::add(&mut tx, marks, "torn-down", SystemTime::now(), 0).await?;
        }
        if let Some((write, quota)) = commit.writes.first().zip(commit.quota)
            && let Some(refusal) = exceeded_quota(write, &mut tx, quota).await?
        {
            return Ok(refusal);
        }
        tx.commit().await?;
        Ok(Outcome::Committed)
    }
}

/// A claim that has just been taken, or PostgreSQL's serialisation failure or deadlock.
fn is_collision(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| {
        error.is_unique_violation() || matches!(error.code().as_deref(), Some("40001" | "40P01"))
    })
}

/// Which limit a write that has just been applied goes over, if any.
async fn exceeded_quota(
    write: &Write,
    tx: &mut Transaction,
    quota: Quota,
) -> Result<Option<Outcome>, Error> {
    let grows = write.splices().any(|splice| splice.text.len() > splice.range.len());
    let max_documents = quota.documents.filter(|_| write.old.is_none());
    let max_bytes = quota.bytes.filter(|_| grows);
    let (Some(owner), Some(_)) = (&write.latest.owner, max_documents.or(max_bytes)) else {
        return Ok(None);
    };
    // One owner's commits take turns here, so that each counts those before it.
    tx.lock(owner.as_str()).await?;
    let sql = sql!("SELECT count(*), CAST(sum(size) AS BIGINT) FROM documents WHERE owner = $1");
    let totals: Vec<(i64, i64)> = tx.fetch(sql, args![owner.as_str()]).await?;
    let (documents, bytes) = totals.first().copied().unwrap_or_default();
    let over = |limit: Option<u64>, total: i64| limit.filter(|&max| total.unsigned_abs() > max);
    Ok((over(max_documents, documents).map(Outcome::TooManyDocuments))
        .or(over(max_bytes, bytes).map(Outcome::TooManyBytes)))
}
