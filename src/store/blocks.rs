//! Identities that are blocked, and the entries that blocking has taken out of groups.

use std::collections::HashSet;
use std::time::SystemTime;

use serde::Serialize;

use super::database::Transaction;
use super::key_epochs::end_epoch;
use super::statement::{args, sql};
use super::{Error, Store, now, time};
use crate::group::GroupId;
use crate::xcap::{Identity, encode_segment};

/// The change log records a block under a path that starts with this. No document has such a path,
/// so whatever follows the log for documents passes over it.
pub const BLOCKS_AUID: &str = "blocks";

#[derive(Serialize)]
pub struct Block {
    pub identity: String,
    #[serde(with = "humantime_serde")]
    pub since: SystemTime,
    pub actor: String,
    /// The groups that it will be put back into.
    pub removed_from: Vec<String>,
}

#[derive(sqlx::FromRow)]
struct BlockRow {
    identity: String,
    blocked_at: i64,
    actor: String,
    group_id: Option<String>,
}

impl Store {
    pub async fn blocked_identities(&self) -> Result<HashSet<Identity>, Error> {
        let rows: Vec<(String,)> =
            self.database.fetch(sql!("SELECT identity FROM blocks"), args![]).await?;
        Ok(rows.into_iter().filter_map(|(identity,)| identity.parse().ok()).collect())
    }

    /// In order of their identities.
    pub async fn blocks(&self) -> Result<Vec<Block>, Error> {
        let sql = sql!(
            "SELECT identity, blocked_at, actor, group_id FROM blocks
             LEFT JOIN removed_entries USING (identity) LEFT JOIN documents ON id = document_id
             ORDER BY identity, group_id"
        );
        let rows: Vec<BlockRow> = self.database.fetch(sql, args![]).await?;
        let block = |rows: &[BlockRow]| {
            let BlockRow { identity, blocked_at, actor, .. } = rows.first()?;
            let removed_from = rows.iter().filter_map(|row| row.group_id.clone()).collect();
            let (identity, actor) = (identity.clone(), actor.clone());
            Some(Block { identity, since: time(*blocked_at), actor, removed_from })
        };
        Ok(rows.chunk_by(|a, b| a.identity == b.identity).filter_map(block).collect())
    }

    /// In the same commit, withdraws the keys of `groups` and adds to the audit log. Returns
    /// `false`, and does nothing, if the identity is blocked already.
    pub async fn block(
        &self,
        identity: &Identity,
        actor: &Identity,
        groups: &[GroupId],
    ) -> Result<bool, Error> {
        let work = async {
            let mut tx = self.database.begin().await?;
            let sql = sql!(
                "INSERT INTO blocks (identity, blocked_at, actor) VALUES ($1, $2, $3)
                 ON CONFLICT DO NOTHING RETURNING 1"
            );
            let values = args![identity.as_str(), now(), actor.as_str()];
            if tx.fetch::<()>(sql, values).await?.is_empty() {
                return Ok(false);
            }
            for group in groups {
                end_epoch(&mut tx, group.as_str()).await?;
            }
            record(&mut tx, "block", identity, actor).await?;
            tx.commit().await.map(|()| true)
        };
        self.database.in_time(work).await
    }

    /// Returns `false` if the identity was not blocked.
    pub async fn unblock(&self, identity: &Identity, actor: &Identity) -> Result<bool, Error> {
        let work = async {
            let mut tx = self.database.begin().await?;
            let sql = sql!("DELETE FROM blocks WHERE identity = $1 RETURNING 1");
            if tx.fetch::<()>(sql, args![identity.as_str()]).await?.is_empty() {
                return Ok(false);
            }
            record(&mut tx, "unblock", identity, actor).await?;
            tx.commit().await.map(|()| true)
        };
        self.database.in_time(work).await
    }

    /// The groups whose own lists have `member`, in order.
    pub async fn groups_listing(&self, member: &Identity) -> Result<Vec<GroupId>, Error> {
        let sql = sql!(
            "SELECT group_id FROM members JOIN documents ON id = document_id WHERE member = $1
             ORDER BY group_id"
        );
        let rows: Vec<(String,)> = self.database.fetch(sql, args![member.as_str()]).await?;
        Ok(rows.into_iter().filter_map(|(id,)| id.parse().ok()).collect())
    }

    pub async fn save_removed_entry(
        &self,
        identity: &Identity,
        group: &GroupId,
        entry: &str,
    ) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO removed_entries (identity, document_id, entry)
             SELECT $1, id, $3 FROM documents WHERE group_id = $2
             ON CONFLICT (document_id, identity) DO UPDATE SET entry = $3"
        );
        let values = args![identity.as_str(), group.as_str(), entry];
        self.database.change::<()>(sql, values).await.map(drop)
    }

    pub async fn forget_removed_entry(
        &self,
        identity: &Identity,
        group: &GroupId,
    ) -> Result<(), Error> {
        let sql = sql!(
            "DELETE FROM removed_entries
             WHERE identity = $1 AND document_id = (SELECT id FROM documents WHERE group_id = $2)"
        );
        self.database.change::<()>(sql, args![identity.as_str(), group.as_str()]).await.map(drop)
    }

    /// Each with its group, in order.
    pub async fn removed_entries(
        &self,
        identity: &Identity,
    ) -> Result<Vec<(GroupId, String)>, Error> {
        let sql = sql!(
            "SELECT group_id, entry FROM removed_entries JOIN documents ON id = document_id
             WHERE identity = $1 ORDER BY group_id"
        );
        let rows: Vec<(String, String)> =
            self.database.fetch(sql, args![identity.as_str()]).await?;
        Ok(rows.into_iter().filter_map(|(id, entry)| Some((id.parse().ok()?, entry))).collect())
    }
}

async fn record(
    tx: &mut Transaction,
    action: &str,
    identity: &Identity,
    actor: &Identity,
) -> Result<(), Error> {
    let path = format!("{BLOCKS_AUID}/users/{}/block", encode_segment(identity.as_str()));
    let sql = sql!(
        "INSERT INTO changes (changed_at, actor, action, path, in_list, affected, splice_offset,
                              removed, inserted)
         VALUES ($1, $2, $3, $4, 0, '', 0, $5, $5)"
    );
    tx.execute(sql, args![now(), actor.as_str(), action, &*path, &b""[..]]).await
}
