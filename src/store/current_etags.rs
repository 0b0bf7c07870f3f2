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

/// A look-up for each key, in a form that leaves the planner no other way. Takes the paths, the
/// group IDs and the aliases.
const ANY_KIND: Sql = sql!(
    "SELECT value, (SELECT etag FROM documents WHERE path = value) FROM " ["$1"] " AS paths
     UNION ALL
     SELECT value, (SELECT etag FROM documents WHERE group_id = value) FROM " ["$2"] " AS group_ids
     UNION ALL
     SELECT value, (SELECT etag FROM aliases JOIN documents ON id = document_id WHERE alias = value)
     FROM " ["$3"] " AS names"
);

/// PostgreSQL sets up each subquery for each execution, even if it has no keys. So this and the next
/// are for batches that need only one.
const PATHS: Sql =
    sql!("SELECT value, (SELECT etag FROM documents WHERE path = value) FROM " ["$1"] " AS keys");

const GROUP_IDS: Sql = sql!(
    "SELECT value, (SELECT etag FROM documents WHERE group_id = value) FROM " ["$1"] " AS keys"
);

#[derive(Clone)]
pub struct CurrentEtags(mpsc::UnboundedSender<Waiter>);

struct Waiter {
    keys: Vec<(Kind, String)>,
    reply: oneshot::Sender<Result<Option<(usize, ETag)>, Error>>,
}

/// The kind of address that a key is, and so the one column in which it can be found.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Path,
    GroupId,
    Alias,
}

/// Each key with its ETag, if it has one. They are sorted.
struct Found(Vec<(String, Option<String>)>);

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
                for Waiter { keys, reply } in batch.drain(..) {
                    let first = found.as_ref().map(|found| {
                        keys.iter()
                            .enumerate()
                            .find_map(|(n, (_, key))| Some((n, found.etag(key)?)))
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
        let (reply, answer) = oneshot::channel();
        _ = self.0.send(Waiter { keys, reply });
        answer.await.unwrap_or_else(|_| Err(sqlx::Error::PoolClosed.into()))
    }
}

fn key(address: &Address) -> (Kind, String) {
    let kind = match address {
        Address::Path(_) => Kind::Path,
        Address::GroupId(_) => Kind::GroupId,
        Address::Alias(_) => Kind::Alias,
    };
    // With room for the usual path, so that it need not grow piece by piece.
    let mut key = String::with_capacity(128);
    _ = write!(key, "{address}");
    (kind, key)
}

async fn query(database: &Database, batch: &[Waiter]) -> Result<Found, Error> {
    let keys = [Kind::Path, Kind::GroupId, Kind::Alias].map(|kind| keys_of_kind(batch, kind));
    let mut rows: Vec<(String, Option<String>)> = match keys.each_ref().map(Vec::as_slice) {
        [[], [], []] => Vec::new(),
        [paths, [], []] => database.fetch(PATHS, args![paths]).await?,
        [[], group_ids, []] => database.fetch(GROUP_IDS, args![group_ids]).await?,
        [paths, group_ids, aliases] => {
            database.fetch(ANY_KIND, args![paths, group_ids, aliases]).await?
        }
    };
    rows.sort_unstable();
    Ok(Found(rows))
}

fn keys_of_kind(batch: &[Waiter], wanted: Kind) -> Vec<String> {
    let all = batch.iter().flat_map(|waiter| &waiter.keys);
    // PostgreSQL refuses a NUL in text, which would fail everyone's read. No stored key has one.
    let fit = all.filter(|(kind, key)| *kind == wanted && !key.contains('\0'));
    let mut keys = Vec::from_iter(fit.map(|(_, key)| key.clone()));
    keys.sort_unstable();
    keys.dedup();
    keys
}
