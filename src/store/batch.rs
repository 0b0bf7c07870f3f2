//! Small, unrelated revisions that arrive together share one transaction, and so one sync.
//!
//! This is only an economy. If any of them has been overtaken, none is applied, and each writer
//! goes on by itself.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::rows::Rows;
use super::sql::Database;
use super::{Commit, Error, now};

const MAX_BATCH: usize = 64;

/// A batch that waits for a lock or a distant standby holds up the next for only this long.
const PATIENCE: Duration = Duration::from_millis(20);

type Waiter = (Arc<Commit>, oneshot::Sender<Result<bool, Error>>);

#[derive(Clone)]
pub struct Batches(mpsc::UnboundedSender<Waiter>);

impl Batches {
    pub fn spawn(database: Database) -> Self {
        let (sender, mut receiver) = mpsc::unbounded_channel::<Waiter>();
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, MAX_BATCH).await > 0 {
                let (database, batch) = (database.clone(), std::mem::take(&mut batch));
                let committing = tokio::spawn(async move {
                    let outcome = database.in_time(commit(&database, &batch)).await;
                    batch.into_iter().for_each(|(_, reply)| _ = reply.send(outcome.clone()));
                });
                _ = timeout(PATIENCE, committing).await;
            }
        });
        Self(sender)
    }

    /// Returns `false` if the commit has certainly not been applied.
    pub async fn commit(&self, commit: Arc<Commit>) -> Result<bool, Error> {
        let (reply, answer) = oneshot::channel();
        _ = self.0.send((commit, reply));
        answer.await.unwrap_or_else(|_| Err(sqlx::Error::PoolClosed.into()))
    }
}

async fn commit(database: &Database, batch: &[Waiter]) -> Result<bool, Error> {
    let rows = Rows::of(batch.iter().map(|(commit, _)| &**commit), now());
    if let [only] = &rows[..]
        && database.is_postgres()
    {
        return only.apply_at_once(database).await;
    }
    let mut tx = database.begin().await?;
    if !matches!(Rows::apply(&rows, &mut tx).await, Ok(true)) {
        return Ok(false);
    }
    tx.commit().await.map(|()| true)
}
