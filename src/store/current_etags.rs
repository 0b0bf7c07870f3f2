//! The current ETags, from one query for all the readers who are waiting.
//!
//! A reader never joins a query that is under way: that one may have begun before a write that
//! the reader already knows of. It waits for the next, which starts after it arrived.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Error;
use super::database::Database;
use super::statement::{Sql, args, sql};
use crate::usage::Address;
use crate::xcap::ETag;

const MAX_BATCH: usize = 512;

/// All reads wait for this one query, so after this long it is tried on another connection.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// A look-up for each key, in a form that leaves the planner no other way.
const WITH_ALIASES: Sql = sql!(
    "SELECT value, coalesce((SELECT etag FROM documents WHERE path = value),
                            (SELECT etag FROM documents WHERE group_id = value),
                            (SELECT etag FROM aliases JOIN documents ON id = document_id
                             WHERE alias = value))
     FROM " ["$1"] " AS keys"
);

/// PostgreSQL sets up the join for each execution, even if no key gets that far. Most reads are
/// spared that.
const WITHOUT_ALIASES: Sql = sql!(
    "SELECT value, coalesce((SELECT etag FROM documents WHERE path = value),
                            (SELECT etag FROM documents WHERE group_id = value))
     FROM " ["$1"] " AS keys"
);

#[derive(Clone)]
pub struct CurrentEtags(mpsc::UnboundedSender<Waiter>);

struct Waiter {
    keys: Vec<String>,
    has_alias: bool,
    reply: oneshot::Sender<Result<Option<(usize, ETag)>, Error>>,
}

impl CurrentEtags {
    pub fn spawn(database: Database) -> Self {
        let (sender, mut receiver) = mpsc::unbounded_channel::<Waiter>();
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, MAX_BATCH).await > 0 {
                batch.retain(|waiter| !waiter.reply.is_closed());
                let found = match timeout(RETRY_AFTER, query(&database, &batch)).await {
                    Ok(found) => found,
                    Err(_) => query(&database, &batch).await,
                };
                for Waiter { keys, reply, .. } in batch.drain(..) {
                    let first = found.as_ref().map(|etags| {
                        let etag_of = |key| etags.get(key)?.as_deref().map(ETag::new);
                        keys.iter().enumerate().find_map(|(n, key)| Some((n, etag_of(key)?)))
                    });
                    _ = reply.send(first.map_err(Error::clone));
                }
            }
        });
        Self(sender)
    }

    /// The position and the ETag of the first of `addresses` that has a document. They are all
    /// looked up in one snapshot.
    pub async fn first(&self, addresses: &[&Address]) -> Result<Option<(usize, ETag)>, Error> {
        let keys = addresses.iter().map(|address| address.to_string()).collect();
        let has_alias = addresses.iter().any(|address| matches!(address, Address::Alias(_)));
        let (reply, answer) = oneshot::channel();
        _ = self.0.send(Waiter { keys, has_alias, reply });
        answer.await.unwrap_or_else(|_| Err(sqlx::Error::PoolClosed.into()))
    }
}

async fn query(
    database: &Database,
    batch: &[Waiter],
) -> Result<HashMap<String, Option<String>>, Error> {
    let mut keys: Vec<String> =
        batch.iter().flat_map(|waiter| waiter.keys.iter().cloned()).collect();
    // PostgreSQL refuses a NUL in text, which would fail everyone's read. No stored key has one.
    keys.retain(|key| !key.contains('\0'));
    keys.sort_unstable();
    keys.dedup();
    let sql =
        if batch.iter().any(|waiter| waiter.has_alias) { WITH_ALIASES } else { WITHOUT_ALIASES };
    Ok(database.fetch(sql, args![&keys[..]]).await?.into_iter().collect())
}
