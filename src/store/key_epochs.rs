//! When a group's keys stop counting.
//!
//! Keys are drawn for one *epoch* of their group. A trigger ends the epoch in the commit that
//! removes a member. The functions here end it for other causes.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::database::Transaction;
use super::statement::{Sql, args, sql, strings};
use super::{Error, Store, milliseconds, now};
use crate::group::GroupId;
use crate::xcap::Identity;

/// The epoch of the group `$1`. For a partner's temporary group, that of our part in it. The rows
/// of `regroupings` count too, so that it changes when a constituent loses its mark.
pub(super) const EPOCH_OF_GROUP: &str = "SELECT CAST(
    (SELECT coalesce(sum(epoch), 0) FROM key_epochs WHERE group_id IN ($1, '*')) +
    (SELECT coalesce(sum(id + coalesce(epoch, 0)), 0)
     FROM regroupings JOIN documents ON id = document_id LEFT JOIN key_epochs USING (group_id)
     WHERE temporary_id = $1) AS BIGINT)";

/// The row of `secrets` that says which file the keys are encrypted under.
pub(super) const FINGERPRINT: &str = "storage-key-fingerprint";

/// Stands for every group in `key_epochs`.
pub(super) const ALL_GROUPS: &str = "*";

/// A replacement of keys that was asked for.
pub struct Rekey {
    /// `None` for all groups.
    pub group: Option<GroupId>,
    /// Each has a higher one than all before it.
    pub number: i64,
}

/// The latest commits that bear on who holds a key. A database that lacks them has been restored.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
pub struct LatestCommits {
    change: Option<i64>,
    changed_at: Option<i64>,
    /// The [`recent_changes`] up to that one. One with a lower number may have committed after it.
    recent: i64,
    rekeyed_group: Option<String>,
    rekeyed_at: Option<i64>,
}

impl Store {
    pub async fn key_epoch(&self, group: &GroupId) -> Result<i64, Error> {
        let sql = Sql::Built(EPOCH_OF_GROUP.into());
        let mut rows: Vec<(i64,)> = self.database.fetch(sql, args![group.as_str()]).await?;
        Ok(rows.pop().ok_or(sqlx::Error::RowNotFound)?.0)
    }

    /// Ends the epoch of one group, or with `None` of all.
    pub async fn rekey(&self, group: Option<&GroupId>) -> Result<(), Error> {
        let work = async {
            let mut tx = self.database.begin().await?;
            end_epoch(&mut tx, group.map_or(ALL_GROUPS, GroupId::as_str)).await?;
            tx.commit().await
        };
        self.database.in_time(work).await
    }

    /// Gives up all stored keys. New ones will be encrypted under the file with this fingerprint.
    pub async fn rekey_under(&self, fingerprint: &[u8]) -> Result<(), Error> {
        let work = async {
            let mut tx = self.database.begin().await?;
            end_epoch(&mut tx, ALL_GROUPS).await?;
            let sql = sql!(
                "INSERT INTO secrets (name, value) VALUES ($1, $2)
                 ON CONFLICT (name) DO UPDATE SET value = $2"
            );
            tx.execute(sql, args![FINGERPRINT, fingerprint]).await?;
            tx.commit().await
        };
        self.database.in_time(work).await
    }

    /// Records the epoch of a partner's constituents. If that has changed, someone has left one of
    /// them, and so the epoch of `temporary` ends too. Returns `false` if we have no such group.
    ///
    /// A report that `is_repeated` may have been overtaken by another node's of the partner. It only
    /// fills the record again, if that has gone with a restore or an earlier group of this ID.
    pub async fn note_partner_epoch(
        &self,
        temporary: &GroupId,
        partner: &Identity,
        epoch: &str,
        is_repeated: bool,
    ) -> Result<bool, Error> {
        let (temporary, partner) = (temporary.as_str(), partner.as_str());
        let known = sql!(
            "SELECT id, epoch FROM documents
             LEFT JOIN partner_epochs ON document_id = id AND partner = $2 WHERE group_id = $1"
        );
        // Mostly nothing has changed, and then this works even while the database takes no writes.
        let mut rows: Vec<(i64, Option<String>)> =
            self.database.fetch(known.clone(), args![temporary, partner]).await?;
        match rows.pop() {
            None => return Ok(false),
            Some((_, Some(earlier))) if is_repeated || earlier == epoch => return Ok(true),
            Some(_) => {}
        }
        let work = async {
            let mut tx = self.database.begin().await?;
            tx.lock(temporary).await?;
            let mut rows: Vec<(i64, Option<String>)> =
                tx.fetch(known, args![temporary, partner]).await?;
            let Some((document, earlier)) = rows.pop() else { return Ok(false) };
            let sql = sql!(
                "INSERT INTO partner_epochs (document_id, partner, epoch) VALUES ($1, $2, $3)
                 ON CONFLICT (document_id, partner) DO UPDATE SET epoch = $3"
            );
            tx.execute(sql, args![document, partner, epoch]).await?;
            if earlier.is_some_and(|earlier| earlier != epoch) {
                end_epoch(&mut tx, temporary).await?;
            }
            tx.commit().await.map(|()| true)
        };
        self.database.in_time(work).await
    }

    /// In order.
    pub async fn rekeys_after(&self, number: i64) -> Result<Vec<Rekey>, Error> {
        let sql = sql!(
            "SELECT group_id, rekeyed_at FROM key_epochs WHERE rekeyed_at > $1 ORDER BY rekeyed_at"
        );
        let rows: Vec<(String, i64)> = self.database.fetch(sql, args![number]).await?;
        Ok(rows.into_iter().map(|(id, number)| Rekey { group: id.parse().ok(), number }).collect())
    }

    /// The groups whose members may be sent other keys once `changed` have changed: these, their
    /// temporary groups, and the constituents of both.
    pub async fn groups_sharing_keys(&self, changed: &[GroupId]) -> Result<Vec<GroupId>, Error> {
        let sql = sql!(
            "WITH changed AS " ["$1"] ",
             combined (value) AS (
                 SELECT value FROM changed UNION
                 SELECT temporary_id FROM documents JOIN regroupings ON document_id = id
                 WHERE group_id IN (SELECT value FROM changed))
             SELECT value FROM combined UNION
             SELECT group_id FROM regroupings JOIN documents ON id = document_id
             WHERE temporary_id IN (SELECT value FROM combined)"
        );
        let rows: Vec<(String,)> = self.database.fetch(sql, args![&strings(changed)[..]]).await?;
        Ok(rows.into_iter().filter_map(|(id,)| id.parse().ok()).collect())
    }

    /// Each temporary group of a partner's that has marked one of our groups.
    pub async fn partners_temporary_groups(&self) -> Result<Vec<GroupId>, Error> {
        let sql = sql!(
            "SELECT DISTINCT temporary_id FROM regroupings
             WHERE NOT EXISTS (SELECT 1 FROM documents WHERE group_id = temporary_id)"
        );
        let rows: Vec<(String,)> = self.database.fetch(sql, args![]).await?;
        Ok(rows.into_iter().filter_map(|(id,)| id.parse().ok()).collect())
    }

    pub async fn latest_commits(&self) -> Result<LatestCommits, Error> {
        let recent = recent_changes("last_change.seq", "last_change.changed_at");
        let sql = format!(
            "WITH last_change AS (SELECT seq, changed_at FROM changes ORDER BY seq DESC LIMIT 1),
             last_rekey AS (SELECT group_id, rekeyed_at FROM key_epochs WHERE rekeyed_at IS NOT NULL
                            ORDER BY rekeyed_at DESC LIMIT 1)
             SELECT (SELECT seq FROM last_change) AS change,
                    (SELECT changed_at FROM last_change) AS changed_at,
                    coalesce((SELECT {recent} FROM last_change), 0) AS recent,
                    (SELECT group_id FROM last_rekey) AS rekeyed_group,
                    (SELECT rekeyed_at FROM last_rekey) AS rekeyed_at"
        );
        Ok(self.database.fetch(Sql::Built(sql), args![]).await?.pop().unwrap_or_default())
    }

    /// Whether the database has lost one of these commits, and has not been rekeyed since. A change
    /// from before `pruned_before` has simply been pruned, if all earlier ones are gone too.
    pub async fn has_lost(
        &self,
        seen: &LatestCommits,
        pruned_before: SystemTime,
    ) -> Result<bool, Error> {
        let recent_now = recent_changes("$1", "$2");
        let sql = format!(
            "SELECT 1 WHERE
             (($2 > $5 OR EXISTS (SELECT 1 FROM changes WHERE seq <= $1))
              AND NOT EXISTS (SELECT 1 FROM changes WHERE seq = $1 AND changed_at = $2)
              OR $2 > $5 AND {recent_now} < $7
              OR $4 > 0 AND NOT EXISTS (SELECT 1 FROM key_epochs WHERE group_id = $3 AND rekeyed_at >= $4))
             AND NOT EXISTS (SELECT 1 FROM key_epochs WHERE group_id = '*' AND rekeyed_at > $6)"
        );
        let LatestCommits { change, changed_at, recent, rekeyed_group, rekeyed_at } = seen;
        let values = args![
            *change,
            *changed_at,
            rekeyed_group.as_deref(),
            *rekeyed_at,
            milliseconds(pruned_before),
            *changed_at.max(rekeyed_at),
            *recent
        ];
        Ok(!self.database.fetch::<()>(Sql::Built(sql), values).await?.is_empty())
    }
}

/// A subquery that counts the last changes before the one with this number and time.
fn recent_changes(seq: &str, time: &str) -> String {
    format!(
        "(SELECT count(*) FROM changes
          WHERE changes.seq BETWEEN {seq} - 1000 AND {seq} AND changes.changed_at > {time} - 10000)"
    )
}

pub(super) async fn end_epoch(tx: &mut Transaction, group: &str) -> Result<(), Error> {
    // These commits take turns, so that a reader of `rekeyed_at` can miss none.
    tx.lock("rekey").await?;
    let sql = sql!("SELECT max(rekeyed_at) FROM key_epochs");
    let last: Vec<(Option<i64>,)> = tx.fetch(sql, args![]).await?;
    let number = now().max(last.first().and_then(|(last,)| *last).unwrap_or_default() + 1);
    let sql = sql!(
        "INSERT INTO key_epochs (group_id, epoch, rekeyed_at) VALUES ($1, $2, $3)
         ON CONFLICT (group_id) DO UPDATE SET epoch = $2, rekeyed_at = $3"
    );
    tx.execute(sql, args![group, rand::random_range(1..1_i64 << 44), number]).await
}
