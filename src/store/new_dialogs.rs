//! Recording new SIP dialogs. Those that arrive together share one transaction, and so one sync.

use std::collections::{HashMap, HashSet};

use tokio::sync::{mpsc, oneshot};

use super::database::{Database, Transaction};
use super::gather::in_batches;
use super::statement::{Sql, args, sql};
use super::{Error, now};

/// Each takes an advisory lock, and PostgreSQL by default provides for this many in a transaction.
const MAX_BATCH: usize = 64;

/// The locks of [`Transaction::lock`], in an order that keeps two batches from a deadlock.
const LOCK_SUBSCRIBERS: Sql = sql!(
    sqlite: "SELECT $1",
    postgres: "SELECT count(pg_advisory_xact_lock(key))
               FROM (SELECT hashtext(unnest((SELECT $1))) AS key ORDER BY 1) AS keys",
);

/// Takes the dialogs as a JSON array, and returns the IDs of those that are new.
const INSERT: Sql = sql!(
    sqlite: "INSERT INTO dialogs (id, node, subscriber, expires_at, state)
             SELECT value ->> 'id', value ->> 'node', value ->> 'subscriber',
                    value ->> 'expires_at', value ->> 'state'
             FROM json_each($1) WHERE true ON CONFLICT DO NOTHING RETURNING id",
    postgres: "INSERT INTO dialogs (id, node, subscriber, expires_at, state)
               SELECT * FROM json_to_recordset($1::json)
               AS new (id text, node text, subscriber text, expires_at bigint, state text)
               ON CONFLICT DO NOTHING RETURNING id",
);

/// A fetch has expired already, so it does not count.
const COUNT_BY_SUBSCRIBER: Sql = sql!(
    "SELECT value, (SELECT count(*) FROM dialogs WHERE subscriber = value AND expires_at > $2)
     FROM " ["$1"] " AS subscribers"
);

/// Takes the subscriber, the time, the ID of a dialog to spare, and how many to displace. Dialogs
/// that the first release wrote have no `refreshed_at`, and go first.
const DISPLACE_OLDEST: Sql = sql!(
    sqlite: "UPDATE dialogs SET subscriber = '' WHERE id IN (
                 SELECT id FROM dialogs WHERE subscriber = $1 AND expires_at > $2 AND id <> $3
                 ORDER BY state ->> 'refreshed_at' NULLS FIRST LIMIT $4)",
    postgres: "UPDATE dialogs SET subscriber = '' WHERE id IN (
                   SELECT id FROM dialogs WHERE subscriber = $1 AND expires_at > $2 AND id <> $3
                   ORDER BY (state::json ->> 'refreshed_at')::bigint NULLS FIRST LIMIT $4)",
);

#[derive(serde::Serialize)]
pub struct NewDialog {
    pub id: String,
    pub node: String,
    pub subscriber: String,
    pub expires_at: i64,
    pub state: String,
    /// How many dialogs its subscriber may have.
    #[serde(skip)]
    pub limit: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DialogOutcome {
    Admitted,
    /// Another node has had the same request.
    Duplicate,
    /// The subscriber may have no dialogs at all.
    NoneAllowed,
}

type Waiter = (NewDialog, oneshot::Sender<Result<DialogOutcome, Error>>);

#[derive(Clone)]
pub struct NewDialogs(mpsc::UnboundedSender<Waiter>);

impl NewDialogs {
    pub fn spawn(database: Database) -> Self {
        Self(in_batches(MAX_BATCH, move |batch| answer(database.clone(), batch)))
    }

    pub async fn add(&self, dialog: NewDialog) -> Result<DialogOutcome, Error> {
        let (reply, answer) = oneshot::channel();
        _ = self.0.send((dialog, reply));
        answer.await.or(Err(sqlx::Error::PoolClosed))?
    }
}

async fn answer(database: Database, batch: Vec<Waiter>) {
    let (dialogs, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let outcomes = database.in_time(add_together(&database, &dialogs)).await;
    for (position, reply) in replies.into_iter().enumerate() {
        _ = reply.send(outcomes.as_ref().map(|all| all[position]).map_err(Error::clone));
    }
}

/// Returns one outcome for each dialog.
async fn add_together(
    database: &Database,
    dialogs: &[NewDialog],
) -> Result<Vec<DialogOutcome>, Error> {
    let subscribers = Vec::from_iter(dialogs.iter().map(|dialog| dialog.subscriber.clone()));
    let rows = serde_json::to_string(dialogs).map_err(|error| sqlx::Error::Encode(error.into()))?;
    let mut tx = database.begin().await?;
    tx.execute(LOCK_SUBSCRIBERS, args![&subscribers[..]]).await?;
    let inserted = tx.fetch::<(String,)>(INSERT, args![&*rows]).await?;
    let mut inserted: HashSet<String> = inserted.into_iter().map(|(id,)| id).collect();

    let (mut outcomes, mut newest) = (Vec::new(), HashMap::new());
    for dialog in dialogs {
        // Of two with the same ID in one batch, the first was inserted.
        if inserted.remove(&dialog.id) {
            newest.insert(dialog.subscriber.as_str(), dialog);
            outcomes.push(DialogOutcome::Admitted);
        } else {
            outcomes.push(DialogOutcome::Duplicate);
        }
    }
    displace_excess(&mut tx, &subscribers, newest).await?;
    tx.commit().await?;
    Ok(outcomes)
}

/// `newest` has the last dialog of each subscriber that has gained any.
async fn displace_excess(
    tx: &mut Transaction,
    subscribers: &[String],
    mut newest: HashMap<&str, &NewDialog>,
) -> Result<(), Error> {
    let counts: Vec<(String, i64)> =
        tx.fetch(COUNT_BY_SUBSCRIBER, args![subscribers, now()]).await?;
    for (subscriber, count) in counts {
        let Some(dialog) = newest.remove(subscriber.as_str()) else { continue };
        let excess = (count as usize).saturating_sub(dialog.limit) as i64;
        if excess > 0 {
            tx.execute(DISPLACE_OLDEST, args![&*subscriber, now(), &*dialog.id, excess]).await?;
        }
    }
    Ok(())
}
