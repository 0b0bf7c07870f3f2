//! Which node holds which SIP dialog, so that the loss of a node strands no subscriber.

use std::time::{Duration, SystemTime};

use super::sql::{args, sql};
use super::{Error, Store, milliseconds, now};
use crate::xcap::Identity;

pub struct DialogRecord<'a> {
    pub id: &'a str,
    pub node: &'a str,
    pub subscriber: &'a Identity,
    pub expires: SystemTime,
    pub state: String,
}

pub struct AdoptedDialog {
    pub id: String,
    /// The time until its subscription would have expired.
    pub remaining: Duration,
    pub state: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Admitted,
    /// Another node has had the same request.
    Duplicate,
    TooMany,
}

impl Store {
    /// Records a new dialog, unless its subscriber has `limit` already.
    pub async fn add_dialog(
        &self,
        dialog: &DialogRecord<'_>,
        limit: usize,
    ) -> Result<Admission, Error> {
        let adding = async {
            let (mut tx, subscriber) = (self.database.begin().await?, dialog.subscriber.as_str());
            tx.lock(subscriber).await?;
            let sql =
                sql!("SELECT count(*) FROM dialogs WHERE subscriber = $1 AND expires_at > $2");
            let counted: Vec<(i64,)> = tx.fetch(sql, args![subscriber, now()]).await?;
            if counted.first().is_some_and(|&(count,)| count as usize >= limit) {
                return Ok(Admission::TooMany);
            }
            let sql = sql!(
                "INSERT INTO dialogs (id, node, subscriber, expires_at, state) VALUES ($1, $2, $3, $4, $5)
                 ON CONFLICT DO NOTHING RETURNING 1"
            );
            let values = args![
                dialog.id,
                dialog.node,
                subscriber,
                milliseconds(dialog.expires),
                &*dialog.state
            ];
            let added = tx.fetch::<()>(sql, values).await?;
            tx.commit().await?;
            Ok(if added.is_empty() { Admission::Duplicate } else { Admission::Admitted })
        };
        self.database.in_time(adding).await
    }

    /// Returns `false` if another node has taken the dialog over.
    pub async fn update_dialog(&self, dialog: &DialogRecord<'_>) -> Result<bool, Error> {
        let sql = sql!(
            "UPDATE dialogs SET expires_at = $3, state = $4 WHERE id = $1 AND node = $2 RETURNING 1"
        );
        let values = args![dialog.id, dialog.node, milliseconds(dialog.expires), &*dialog.state];
        Ok(!self.database.change::<()>(sql, values).await?.is_empty())
    }

    /// Leaves alone any of them that another node holds.
    pub async fn remove_dialogs(&self, node: &str, ids: &[String]) -> Result<(), Error> {
        let sql = sql!("DELETE FROM dialogs WHERE node = $1 AND id IN "["$2"]);
        self.database.change::<()>(sql, args![node, ids]).await.map(drop)
    }

    /// Gives `node` the dialogs of nodes that are gone, and returns them.
    pub async fn adopt_dialogs(&self, node: &str) -> Result<Vec<AdoptedDialog>, Error> {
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

    /// Counts up the heartbeat of `node`, and returns it. It is 0 for a node that is new, or that
    /// another one has removed as lost.
    pub async fn beat(&self, node: &str) -> Result<i64, Error> {
        let sql = sql!(
            "INSERT INTO nodes (id, beat) VALUES ($1, 0)
             ON CONFLICT (id) DO UPDATE SET beat = nodes.beat + 1 RETURNING beat"
        );
        let rows: Vec<(i64,)> = self.database.change(sql, args![node]).await?;
        Ok(rows.first().map_or(0, |&(beat,)| beat))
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
