//! Which node holds which SIP dialog, so that the loss of a node strands no subscriber.

use std::time::SystemTime;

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

    pub async fn remove_dialogs(&self, ids: &[String]) -> Result<(), Error> {
        let sql = sql!("DELETE FROM dialogs WHERE id IN "["$1"]);
        self.database.change::<()>(sql, args![ids]).await.map(drop)
    }

    /// Gives `node` the dialogs of nodes that are gone, and returns the ID and state of each.
    pub async fn adopt_dialogs(&self, node: &str) -> Result<Vec<(String, String)>, Error> {
        let sql = sql!(
            "UPDATE dialogs SET node = $1 WHERE node NOT IN (SELECT id FROM nodes) RETURNING id, state"
        );
        self.database.change(sql, args![node]).await
    }

    /// Shows that `node` lives, and returns its beat. That starts again at 0 if it was taken for dead.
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

    /// Takes a node for dead, unless its beat has gone past `beat`.
    pub async fn remove_node(&self, node: &str, beat: i64) -> Result<(), Error> {
        let sql = sql!("DELETE FROM nodes WHERE id = $1 AND beat <= $2");
        self.database.change::<()>(sql, args![node, beat]).await.map(drop)
    }
}
