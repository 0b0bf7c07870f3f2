//! The current ETags, from one query for all the readers who are waiting.
//!
//! A reader never joins a query that is under way: that one may have begun before a write that
//! the reader already knows of. It waits for the next, which starts after it arrived.

use std::fmt::Write;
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
const ANY_KIND: Sql = sql!(
    "SELECT value, coalesce((SELECT etag FROM documents WHERE path = value),
                            (SELECT etag FROM documents WHERE group_id = value),
                            (SELECT etag FROM aliases JOIN documents ON id = document_id
                             WHERE alias = value))
     FROM " ["$1"] " AS keys"
);

/// PostgreSQL sets up each subquery for each execution, even if no key gets that far. So this and
/// the next two are for batches that need fewer.
const PATHS_AND_GROUP_IDS: Sql = sql!(
    "SELECT value, coalesce((SELECT etag FROM documents WHERE path = value),
                            (SELECT etag FROM documents WHERE group_id = value))
     FROM " ["$1"] " AS keys"
);

const PATHS: Sql =
    sql!("SELECT value, (SELECT etag FROM documents WHERE path = value) FROM " ["$1"] " AS keys");

const GROUP_IDS: Sql = sql!(
    "SELECT value, (SELECT etag FROM documents WHERE group_id = value) FROM " ["$1"] " AS keys"
);

#[derive(Clone)]
pub struct CurrentEtags(mpsc::UnboundedSender<Waiter>);

struct Waiter {
    keys: Vec<String>,
    kinds: Kinds,
    reply: oneshot::Sender<Result<Option<(usize, ETag)>, Error>>,
}

/// Which kinds of address are among some keys.
#[derive(Clone, Copy, PartialEq)]
enum Kinds {
    Paths,
    GroupIds,
    PathsAndGroupIds,
    Any,
}

/// Each key with its ETag, if it has one. They are sorted.
struct Found(Vec<(String, Option<String>)>);

impl Kinds {
    fn of(address: &Address) -> Self {
        match address {
            Address::Path(_) => Self::Paths,
            Address::GroupId(_) => Self::GroupIds,
            Address::Alias(_) => Self::Any,
        }
    }

    fn and(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            (Self::Any, _) | (_, Self::Any) => Self::Any,
            _ => Self::PathsAndGroupIds,
        }
    }
}

impl Found {
    fn etag(&self, key: &str) -> Option<ETag> {
        let position = self.0.binary_search_by(|(found, _)| found.as_str().cmp(key)).ok()?;
        self.0[position].1.as_deref().map(ETag::new)
    }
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
                    let first = found.as_ref().map(|found| {
                        keys.iter().enumerate().find_map(|(n, key)| Some((n, found.etag(key)?)))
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
        let keys = addresses.iter().copied().map(key).collect();
        let kinds = addresses.iter().copied().map(Kinds::of).reduce(Kinds::and);
        let Some(kinds) = kinds else { return Ok(None) };
        let (reply, answer) = oneshot::channel();
        _ = self.0.send(Waiter { keys, kinds, reply });
        answer.await.unwrap_or_else(|_| Err(sqlx::Error::PoolClosed.into()))
    }
}

fn key(address: &Address) -> String {
    // With room for the usual path, so that it need not grow piece by piece.
    let mut key = String::with_capacity(128);
    _ = write!(key, "{address}");
    key
}

async fn query(database: &Database, batch: &[Waiter]) -> Result<Found, Error> {
    let mut keys: Vec<String> =
        batch.iter().flat_map(|waiter| waiter.keys.iter().cloned()).collect();
    // PostgreSQL refuses a NUL in text, which would fail everyone's read. No stored key has one.
    keys.retain(|key| !key.contains('\0'));
    keys.sort_unstable();
    keys.dedup();
    let sql = match batch.iter().map(|waiter| waiter.kinds).reduce(Kinds::and) {
        None => return Ok(Found(Vec::new())),
        Some(Kinds::Paths) => PATHS,
        Some(Kinds::GroupIds) => GROUP_IDS,
        Some(Kinds::PathsAndGroupIds) => PATHS_AND_GROUP_IDS,
        Some(Kinds::Any) => ANY_KIND,
    };
    let mut rows: Vec<(String, Option<String>)> = database.fetch(sql, args![&keys[..]]).await?;
    rows.sort_unstable();
    Ok(Found(rows))
}
