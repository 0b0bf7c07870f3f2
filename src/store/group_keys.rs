//! Each group's keys, which the store sees only in encrypted form.

use super::key_epochs::{ALL_GROUPS, EPOCH_OF_GROUP, FINGERPRINT};
use super::statement::{Arg, Sql, args, sql};
use super::{Error, Store};
use crate::group::GroupId;

/// What one snapshot of the database says of a group's keys.
pub struct KeyState {
    pub epoch: i64,
    /// Of the file that all groups' keys are encrypted under.
    pub fingerprint: Option<Vec<u8>>,
    /// The latest activation that has been announced for this group ID, even of a withdrawn key.
    pub announced_for: u64,
    pub stored: Option<SealedKeys>,
}

/// A row of `group_keys`. Its migration explains the columns.
pub struct SealedKeys {
    pub epoch: i64,
    pub drawn_at: u64,
    pub sealed: Vec<u8>,
}

#[derive(sqlx::FromRow)]
struct StateRow {
    present_epoch: i64,
    fingerprint: Option<Vec<u8>>,
    epoch: Option<i64>,
    drawn_at: Option<i64>,
    announced_for: Option<i64>,
    sealed: Option<Vec<u8>>,
}

impl Store {
    /// `None` if we have no such group.
    pub async fn key_state(&self, group: &GroupId) -> Result<Option<KeyState>, Error> {
        let sql = format!(
            "SELECT ({EPOCH_OF_GROUP}) AS present_epoch,
                    (SELECT value FROM secrets WHERE name = $2) AS fingerprint,
                    (SELECT max(announced_for) FROM key_epochs WHERE group_id IN ($1, '*'))
                        AS announced_for,
                    epoch, drawn_at, sealed
             FROM documents LEFT JOIN group_keys ON document_id = id WHERE group_id = $1"
        );
        let mut rows: Vec<StateRow> =
            self.database.fetch(Sql::Built(sql), args![group.as_str(), FINGERPRINT]).await?;
        Ok(rows.pop().map(KeyState::from))
    }

    /// Returns `false`, and does nothing, unless the group's keys are still `old`.
    pub async fn replace_keys(
        &self,
        group: &GroupId,
        old: Option<&SealedKeys>,
        new: &SealedKeys,
    ) -> Result<bool, Error> {
        let mut values =
            args![group.as_str(), new.epoch, new.drawn_at as i64, &new.sealed[..]].to_vec();
        values.extend(old.map(|old| Arg::from(&old.sealed[..])));
        let sql = match old {
            Some(_) => sql!(
                "UPDATE group_keys SET epoch = $2, drawn_at = $3, sealed = $4
                 WHERE document_id = (SELECT id FROM documents WHERE group_id = $1) AND sealed = $5
                 RETURNING 1"
            ),
            None => sql!(
                "INSERT INTO group_keys (document_id, epoch, drawn_at, sealed)
                 SELECT id, $2, $3, $4 FROM documents WHERE group_id = $1
                 ON CONFLICT DO NOTHING RETURNING 1"
            ),
        };
        Ok(!self.database.change::<()>(sql, &values).await?.is_empty())
    }

    /// Records that radios may have a key of this group, or with `None` of any, that activates then.
    pub async fn note_announcement(
        &self,
        group: Option<&GroupId>,
        activation: u64,
    ) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO key_epochs (group_id, epoch, announced_for) VALUES ($1, 0, $2)
             ON CONFLICT (group_id) DO UPDATE SET announced_for = $2
             WHERE coalesce(key_epochs.announced_for, 0) < $2"
        );
        let values = args![group.map_or(ALL_GROUPS, GroupId::as_str), activation as i64];
        self.database.change::<()>(sql, values).await.map(drop)
    }

    pub async fn storage_key_fingerprint(&self) -> Result<Option<Vec<u8>>, Error> {
        let sql = sql!("SELECT value FROM secrets WHERE name = $1");
        let mut rows: Vec<(Vec<u8>,)> = self.database.fetch(sql, args![FINGERPRINT]).await?;
        Ok(rows.pop().map(|(fingerprint,)| fingerprint))
    }

    /// Does nothing if another node has done this first.
    pub async fn set_first_fingerprint(&self, fingerprint: &[u8]) -> Result<(), Error> {
        let sql = sql!("INSERT INTO secrets (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.database.change::<()>(sql, args![FINGERPRINT, fingerprint]).await.map(drop)
    }
}

impl From<StateRow> for KeyState {
    fn from(row: StateRow) -> Self {
        let seconds = |time: Option<i64>| time.unwrap_or_default().unsigned_abs();
        let stored = row.epoch.zip(row.sealed).map(|(epoch, sealed)| SealedKeys {
            epoch,
            drawn_at: seconds(row.drawn_at),
            sealed,
        });
        Self {
            epoch: row.present_epoch,
            fingerprint: row.fingerprint,
            announced_for: seconds(row.announced_for),
            stored,
        }
    }
}
