//! The current ETags, from one query for all the readers who are waiting.
//!
//! A reader never joins a query that is under way: that one may have begun before a write that
//! the reader already knows of. It waits for the next, which starts after it arrived.

use std::collections::HashMap;

use tokio::sync::{mpsc, oneshot};

use super::Error;
use super::sql::{Database, args, sql};
use crate::usage::Address;
use crate::xcap::ETag;

const MAX_BATCH: usize = 512;

#[derive(Clone)]
pub struct Heads(mpsc::UnboundedSender<Waiter>);

struct Waiter {
    key: String,
    reply: oneshot::Sender<Result<Option<ETag>, Error>>,
}

impl Heads {
    pub fn spawn(database: Database) -> Self {
        let (sender, mut receiver) = mpsc::unbounded_channel::<Waiter>();
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, MAX_BATCH).await > 0 {
                batch.retain(|waiter| !waiter.reply.is_closed());
                let found = query(&database, &batch).await;
                for Waiter { key, reply } in batch.drain(..) {
                    let etag = found.as_ref().map(|etags| etags.get(&key).map(|e| ETag::new(&**e)));
                    _ = reply.send(etag.map_err(Error::clone));
                }
            }
        });
        Self(sender)
    }

    pub async fn current(&self, address: &Address) -> Result<Option<ETag>, Error> {
        let (reply, answer) = oneshot::channel();
        _ = self.0.send(Waiter { key: address.to_string(), reply });
        answer.await.unwrap_or_else(|_| Err(sqlx::Error::PoolClosed.into()))
    }
}

async fn query(database: &Database, batch: &[Waiter]) -> Result<HashMap<String, String>, Error> {
    let mut keys: Vec<String> = batch.iter().map(|waiter| waiter.key.clone()).collect();
    keys.sort_unstable();
    keys.dedup();
    let sql = sql!(
        "SELECT path, etag FROM documents WHERE path IN " ["$1"]
        " UNION ALL SELECT group_id, etag FROM documents WHERE group_id IN " ["$1"]
    );
    Ok(database.fetch(sql, args![&keys[..]]).await?.into_iter().collect())
}
