//! Small, unrelated revisions that arrive together share one transaction, and so one sync.
//!
//! This only saves work. If any of them has been overtaken, none is applied, and each writer
//! goes on by itself.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::database::Database;
use super::gather::in_batches;
use super::rows::Rows;
use super::{Commit, Error, Outcome, Version, now};

const MAX_BATCH: usize = 64;

/// The answer is `None` if the commit has not been applied, perhaps because another in its batch failed.
type Waiter = (Arc<Commit>, oneshot::Sender<Result<Option<Outcome>, Error>>);

#[derive(Clone)]
pub struct Batches {
    database: Database,
    queue: mpsc::UnboundedSender<Waiter>,
}

impl Batches {
    pub fn spawn(database: Database) -> Self {
        let committer = database.clone();
        let queue = in_batches(MAX_BATCH, move |batch: Vec<Waiter>| {
            let database = committer.clone();
            async move {
                let (commits, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
                let outcome = database.in_time(commit_together(&database, &commits)).await;
                replies.into_iter().for_each(|reply| _ = reply.send(outcome.clone()));
            }
        });
        Self { database, queue }
    }

    /// Only for a commit that [can be batched](Commit::can_be_batched).
    pub async fn commit(&self, commit: Arc<Commit>) -> Result<Outcome, Error> {
        if commit.writes.iter().all(|write| write.size() <= Version::LARGE) {
            let (reply, answer) = oneshot::channel();
            _ = self.queue.send((commit.clone(), reply));
            if let Some(outcome) = answer.await.or(Err(sqlx::Error::PoolClosed))?? {
                return Ok(outcome);
            }
        }
        commit_alone(&self.database, &commit).await
    }
}

async fn commit_together(
    database: &Database,
    commits: &[Arc<Commit>],
) -> Result<Option<Outcome>, Error> {
    if let [only] = commits {
        return commit_alone(database, only).await.map(Some);
    }
    let rows = Rows::of(commits.iter().map(Arc::as_ref), now());
    let mut tx = database.begin().await?;
    if !matches!(Rows::apply(&rows, &mut tx).await, Ok(true)) {
        return Ok(None);
    }
    tx.commit().await.map(|()| Some(Outcome::Committed))
}

async fn commit_alone(database: &Database, commit: &Commit) -> Result<Outcome, Error> {
    let rows = Rows::of([commit], now());
    if let [only] = &rows[..]
        && database.is_postgres()
        && only.fit_one_statement()
    {
        let is_applied = only.apply_in_one_statement(database).await?;
        return Ok(if is_applied { Outcome::Committed } else { Outcome::Overtaken });
    }
    let mut tx = database.begin().await?;
    if !Rows::apply(&rows, &mut tx).await? {
        return Ok(Outcome::Overtaken);
    }
    tx.commit().await.map(|()| Outcome::Committed)
}
