//! Which node holds which SIP dialog, so that the loss of a node strands no subscriber.
//!
//! A subscriber may have only so many dialogs, and a further one displaces the oldest. A displaced
//! dialog has an empty `subscriber`. So it no longer counts, and its node can find it and end it.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use super::new_dialogs::{DialogOutcome, NewDialog};
use super::statement::{args, sql};
use super::{Cursor, Error, Store, milliseconds, now, time};
use crate::sync::lock;
use crate::xcap::Identity;

pub struct DialogRecord<'a> {
    pub id: &'a str,
    pub node: &'a str,
    pub subscriber: &'a Identity,
    pub expires: SystemTime,
    /// A JSON object. The store adds `refreshed_at` to it, by which it finds the oldest dialog.
    pub state: serde_json::Value,
}

pub struct AdoptedDialog {
    pub id: String,
    /// The time until its subscription would have expired.
    pub remaining: Duration,
    pub state: String,
}

pub struct LiveDialog {
    pub refreshed: Option<SystemTime>,
    pub expires: SystemTime,
    pub state: serde_json::Value,
}

/// The dialogs that this node has recorded. A restore or a failover can lose such a record, and then
/// nobody would tell the subscriber if this node were lost.
#[derive(Default)]
pub(super) struct OwnDialogs {
    ids: Mutex<HashSet<String>>,
    /// Where the change log ended at the last heartbeat.
    log_end: Mutex<Option<Cursor>>,
}

impl DialogRecord<'_> {
    fn stored_state(&self) -> String {
        let mut state = self.state.clone();
        if let Some(fields) = state.as_object_mut() {
            fields.insert("refreshed_at".into(), now().into());
        }
        state.to_string()
    }
}

impl Store {
    /// Records a new dialog. If its subscriber then has more than `limit`, those that have gone
    /// longest without a refresh are displaced.
    pub async fn add_dialog(
        &self,
        dialog: &DialogRecord<'_>,
        limit: usize,
    ) -> Result<DialogOutcome, Error> {
        if limit == 0 {
            return Ok(DialogOutcome::NoneAllowed);
        }
        let new = NewDialog {
            id: dialog.id.into(),
            node: dialog.node.into(),
            subscriber: dialog.subscriber.as_str().into(),
            expires_at: milliseconds(dialog.expires),
            state: dialog.stored_state(),
            limit,
        };
        let outcome = self.new_dialogs.add(new).await?;
        if outcome == DialogOutcome::Admitted {
            lock(&self.own_dialogs.ids).insert(dialog.id.into());
        }
        Ok(outcome)
    }

    /// The dialogs of `subscriber` on all nodes that have not expired.
    pub async fn dialogs_of(&self, subscriber: &Identity) -> Result<Vec<LiveDialog>, Error> {
        let sql = sql!(
            "SELECT expires_at, state FROM dialogs WHERE subscriber = $1 AND expires_at > $2
             ORDER BY expires_at DESC"
        );
        let rows: Vec<(i64, String)> =
            self.database.fetch(sql, args![subscriber.as_str(), now()]).await?;
        let dialogs = rows.into_iter().map(|(expires_at, state)| {
            let state: serde_json::Value = serde_json::from_str(&state).unwrap_or_default();
            LiveDialog {
                refreshed: state["refreshed_at"].as_i64().map(time),
                expires: time(expires_at),
                state,
            }
        });
        Ok(dialogs.collect())
    }

    /// Deletes the displaced dialogs of `node`, and returns their IDs.
    pub async fn take_displaced_dialogs(&self, node: &str) -> Result<Vec<String>, Error> {
        let sql = sql!("DELETE FROM dialogs WHERE subscriber = '' AND node = $1 RETURNING id");
        let rows: Vec<(String,)> = self.database.change(sql, args![node]).await?;
        for (id,) in &rows {
            lock(&self.own_dialogs.ids).remove(id);
        }
        Ok(rows.into_iter().map(|(id,)| id).collect())
    }

    /// Returns `false` if the dialog has been displaced, or another node has taken it over.
    pub async fn update_dialog(&self, dialog: &DialogRecord<'_>) -> Result<bool, Error> {
        let sql = sql!(
            "UPDATE dialogs SET expires_at = $3, state = $4
             WHERE id = $1 AND node = $2 AND subscriber <> '' RETURNING 1"
        );
        let state = dialog.stored_state();
        let values = args![dialog.id, dialog.node, milliseconds(dialog.expires), &*state];
        Ok(!self.database.change::<()>(sql, values).await?.is_empty())
    }

    /// Leaves alone any of them that another node holds.
    pub async fn remove_dialogs(&self, node: &str, ids: &[String]) -> Result<(), Error> {
        for id in ids {
            lock(&self.own_dialogs.ids).remove(id);
        }
        let sql = sql!("DELETE FROM dialogs WHERE node = $1 AND id IN "["$2"]);
        self.database.change::<()>(sql, args![node, ids]).await.map(drop)
    }

    /// Gives `node` the dialogs of nodes that are gone, and returns them.
    pub async fn adopt_dialogs(&self, node: &str) -> Result<Vec<AdoptedDialog>, Error> {
        if !self.has_dialogs_of_lost_node().await? {
            return Ok(Vec::new());
        }
        let sql = sql!(
            "UPDATE dialogs SET node = $1 WHERE node NOT IN (SELECT id FROM nodes)
             RETURNING id, expires_at, state"
        );
        let rows: Vec<(String, i64, String)> = self.database.change(sql, args![node]).await?;
        let adopted = rows.into_iter().map(|(id, expires_at, state)| {
            let remaining = u64::try_from(expires_at.saturating_sub(now())).unwrap_or(0);
            AdoptedDialog { id, remaining: Duration::from_millis(remaining), state }
        });
        Ok(adopted.collect())
    }

    /// Each node asks this at each heartbeat. So it does not read every dialog, but steps through
    /// the index from one holder to the next.
    async fn has_dialogs_of_lost_node(&self) -> Result<bool, Error> {
        let sql = sql!(
            "WITH RECURSIVE holders (holder) AS (
                 SELECT min(node) FROM dialogs
                 UNION ALL
                 SELECT (SELECT min(node) FROM dialogs WHERE node > holder)
                 FROM holders WHERE holder IS NOT NULL)
             SELECT 1 FROM holders
             WHERE holder IS NOT NULL AND holder NOT IN (SELECT id FROM nodes)"
        );
        Ok(!self.database.fetch::<()>(sql, args![]).await?.is_empty())
    }

    /// Counts up the heartbeat of `node`, and returns it. It is 0 for a node that is new, that
    /// another one has removed as lost, or of whose dialogs the database has lost some.
    pub async fn beat(&self, node: &str) -> Result<i64, Error> {
        if self.has_lost_dialogs(node).await? {
            tracing::warn!("a restore or a failover has lost records of this node's SIP dialogs");
            return Ok(0);
        }
        let sql = sql!(
            "INSERT INTO nodes (id, beat) VALUES ($1, 0)
             ON CONFLICT (id) DO UPDATE SET beat = nodes.beat + 1 RETURNING beat"
        );
        let rows: Vec<(i64,)> = self.database.change(sql, args![node]).await?;
        Ok(rows.first().map_or(0, |&(beat,)| beat))
    }

    /// Looks only if the database's history has changed since the last call.
    async fn has_lost_dialogs(&self, node: &str) -> Result<bool, Error> {
        let earlier = lock(&self.own_dialogs.log_end).clone();
        let continued = match &earlier {
            Some(earlier) => self.log_end_after(earlier).await,
            None => self.log_end().await,
        };
        let (end, has_lost) = match continued {
            Err(Error::HistoryChanged) => {
                (self.log_end().await?, self.lacks_a_dialog_of(node).await?)
            }
            end => (end?, false),
        };
        *lock(&self.own_dialogs.log_end) = Some(end);
        Ok(has_lost)
    }

    async fn lacks_a_dialog_of(&self, node: &str) -> Result<bool, Error> {
        let mut missing = lock(&self.own_dialogs.ids).clone();
        let sql = sql!("SELECT id FROM dialogs WHERE node = $1");
        for (id,) in self.database.fetch::<(String,)>(sql, args![node]).await? {
            missing.remove(&id);
        }
        // Some may have ended during the query.
        Ok(!missing.is_disjoint(&lock(&self.own_dialogs.ids)))
    }

    pub async fn beats(&self) -> Result<Vec<(String, i64)>, Error> {
        self.database.fetch(sql!("SELECT id, beat FROM nodes"), args![]).await
    }

    /// Removes a node as lost, unless its heartbeat has gone past `beat` meanwhile.
    pub async fn remove_node(&self, node: &str, beat: i64) -> Result<(), Error> {
        let sql = sql!("DELETE FROM nodes WHERE id = $1 AND beat <= $2");
        self.database.change::<()>(sql, args![node, beat]).await.map(drop)
    }
}
