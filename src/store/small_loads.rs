//! Documents that are not in the cache, from one query for all the readers who are waiting.
//!
//! After a restart every radio needs documents of its own, and a query costs more than a row does.
//! As in `current_etags`, a reader never joins a query that is under way.

use std::collections::HashMap;

use tokio::sync::{mpsc, oneshot};

use super::database::Database;
use super::gather::in_batches;
use super::statement::{Sql, args, sql};
use super::{Error, Version};

/// So the bodies in one answer come to at most 8 MiB.
const MAX_BATCH: usize = 64;

/// Leaves out a body that is larger than `$2`.
const BY_KEYS: Sql = sql!(
    "SELECT value AS key, path, owner, etag, size, CASE WHEN size <= $2 THEN body END AS body
     FROM " ["$1"] " AS keys JOIN documents ON id = coalesce(
         (SELECT id FROM documents WHERE path = value),
         (SELECT id FROM documents WHERE group_id = value),
         (SELECT document_id FROM aliases WHERE alias = value))"
);

#[derive(Clone, sqlx::FromRow)]
pub struct DocumentRow {
    pub path: String,
    pub owner: Option<String>,
    pub etag: String,
    pub size: i64,
    pub body: Option<Vec<u8>>,
}

#[derive(sqlx::FromRow)]
struct Found {
    key: String,
    #[sqlx(flatten)]
    row: DocumentRow,
}

type Reply = oneshot::Sender<Result<Option<DocumentRow>, Error>>;

#[derive(Clone)]
pub struct SmallLoads(mpsc::UnboundedSender<(String, Reply)>);

impl SmallLoads {
    pub fn spawn(database: Database) -> Self {
        Self(in_batches(MAX_BATCH, move |batch| answer(database.clone(), batch)))
    }

    /// The document that has this path, group ID or alias. A large one comes without its body.
    pub async fn fetch(&self, key: &str) -> Result<Option<DocumentRow>, Error> {
        let (reply, answer) = oneshot::channel();
        _ = self.0.send((key.to_owned(), reply));
        answer.await.or(Err(sqlx::Error::PoolClosed))?
    }
}

async fn answer(database: Database, batch: Vec<(String, Reply)>) {
    let mut waiting = HashMap::<String, Vec<Reply>>::new();
    for (key, reply) in batch {
        waiting.entry(key).or_default().push(reply);
    }
    let keys = Vec::from_iter(waiting.keys().cloned());
    let found = database.fetch(BY_KEYS, args![&keys[..], Version::LARGE as i64]).await;
    let for_the_rest = found.as_ref().map(|_| None).map_err(Error::clone);
    for Found { key, row } in found.unwrap_or_default() {
        let replies = waiting.remove(&key).unwrap_or_default();
        for (row, reply) in std::iter::repeat_n(row, replies.len()).zip(replies) {
            _ = reply.send(Ok(Some(row)));
        }
    }
    for reply in waiting.into_values().flatten() {
        _ = reply.send(for_the_rest.clone());
    }
}
