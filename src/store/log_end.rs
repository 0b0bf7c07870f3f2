//! Where the change log ends now, and whether it still continues from a place that a reader kept.
//! After a restore or a failover it may not.

use sha2::{Digest, Sha256};

use super::cursor::{Cursor, Fingerprint};
use super::statement::{Sql, args, sql};
use super::{Error, Store};

/// So many changes are renumbered in one statement.
const RENUMBER_AT_ONCE: i64 = 2000;

/// Fills an [`EndRow`]. `$1` is an earlier snapshot, or NULL.
const END: Sql = sql!(
    sqlite: "SELECT
        (SELECT CAST(coalesce(max(seq), 0) AS TEXT) FROM sqlite_sequence WHERE name = 'changes') AS snapshot,
        '' AS origin,
        (SELECT max(through) FROM pruned) AS pruned_through,
        (SELECT concat_ws(' ', seq, previous_etag, new_etag) FROM changes
         ORDER BY seq DESC LIMIT 1) AS last_change,
        (SELECT concat_ws(' ', seq, previous_etag, new_etag) FROM changes
         WHERE seq <= CAST($1 AS INTEGER) ORDER BY seq DESC LIMIT 1) AS last_change_earlier,
        0 AS highest_txid",
    postgres: "SELECT
        pg_current_snapshot()::text AS snapshot,
        concat_ws(' ', current_setting('gms.timeline', true), 'changes'::regclass::oid) AS origin,
        (SELECT max(through) FROM pruned) AS pruned_through,
        (SELECT concat_ws(' ', txid, previous_etag, new_etag) FROM changes
         ORDER BY seq DESC LIMIT 1) AS last_change,
        (SELECT concat_ws(' ', txid, previous_etag, new_etag) FROM changes
         WHERE $1 IS NOT NULL AND pg_visible_in_snapshot(txid, (SELECT $1::pg_snapshot))
         ORDER BY seq DESC LIMIT 1) AS last_change_earlier,
        coalesce((SELECT txid FROM changes ORDER BY txid DESC LIMIT 1), '0')::text::bigint AS highest_txid",
);

#[derive(sqlx::FromRow)]
struct EndRow {
    snapshot: String,
    origin: String,
    pruned_through: i64,
    /// The number that pruning it would put in `pruned.through`, and then its random ETags.
    last_change: Option<String>,
    /// The same, for the last change that the earlier snapshot sees in the log as it is now.
    last_change_earlier: Option<String>,
    highest_txid: i64,
}

impl Store {
    pub async fn log_end(&self) -> Result<Cursor, Error> {
        Ok(self.read_end(None).await?.into_cursor())
    }

    /// Fails with [`Error::HistoryChanged`] unless the log is still the one that `earlier` is in.
    pub(super) async fn log_end_after(&self, earlier: &Cursor) -> Result<Cursor, Error> {
        let end = self.read_end(Some(earlier.newest_snapshot())).await?;
        let expected = &earlier.fingerprint;
        let sees_the_same = match &end.last_change_earlier {
            Some(change) => short_hash(change) == expected.last_change,
            None => end.pruned_through >= expected.pruned_at,
        };
        let is_past = self.horizon(earlier.newest_snapshot()) <= self.horizon(&end.snapshot);
        match sees_the_same && is_past && short_hash(&end.origin) == expected.origin {
            true => Ok(end.into_cursor()),
            false => Err(Error::HistoryChanged),
        }
    }

    /// How far a snapshot reaches; `None` if it is malformed.
    pub(super) fn horizon(&self, snapshot: &str) -> Option<u64> {
        let number = |text: &str| text.parse::<u64>().ok().filter(|_| !text.starts_with('+'));
        if !self.database.is_postgres() {
            return number(snapshot);
        }
        let [xmin, xmax, running] = snapshot.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        // PostgreSQL gives no transaction an ID whose lower half is zero.
        let transaction = |text| number(text).filter(|&id| id as u32 != 0);
        let (xmin, xmax) = (transaction(xmin)?, transaction(xmax)?);
        let running: Vec<u64> = running.split_terminator(',').map(number).collect::<Option<_>>()?;
        let is_ordered = running.is_sorted() && running.iter().all(|id| (xmin..xmax).contains(id));
        (xmin <= xmax && is_ordered).then_some(xmax)
    }

    async fn read_end(&self, earlier: Option<&str>) -> Result<EndRow, Error> {
        loop {
            let end: Option<EndRow> = self.database.fetch(END, args![earlier]).await?.pop();
            let end = end.ok_or(sqlx::Error::RowNotFound)?;
            let highest = end.highest_txid.max(end.pruned_through).unsigned_abs();
            let is_from_another_cluster =
                self.database.is_postgres() && Some(highest) >= self.horizon(&end.snapshot);
            if !is_from_another_cluster || !self.renumber_some().await? {
                return Ok(end);
            }
        }
    }

    /// A dump keeps the transaction IDs of the cluster that it came from. Those that this cluster
    /// has yet to reach would look like new changes when it does, so they are moved into the past.
    /// Returns whether there were any.
    async fn renumber_some(&self) -> Result<bool, Error> {
        let changes = sql!(
            "UPDATE changes SET txid = '1' WHERE seq IN (
                 SELECT seq FROM changes WHERE txid >= pg_snapshot_xmin(pg_current_snapshot())
                 AND NOT pg_visible_in_snapshot(txid, pg_current_snapshot()) LIMIT $1)"
        );
        let pruned = sql!(
            "UPDATE pruned SET through = 1
             WHERE through >= pg_snapshot_xmax(pg_current_snapshot())::text::bigint"
        );
        let pruned = self.database.change::<()>(pruned, args![]).await?;
        let changes = self.database.change::<()>(changes, args![RENUMBER_AT_ONCE]).await?;
        Ok(!changes.is_empty() || !pruned.is_empty())
    }
}

impl EndRow {
    fn into_cursor(self) -> Cursor {
        let number =
            self.last_change.as_ref().and_then(|change| change.split(' ').next()?.parse().ok());
        let fingerprint = Fingerprint {
            origin: short_hash(&self.origin),
            last_change: self.last_change.as_deref().map(short_hash).unwrap_or_default(),
            pruned_at: number.unwrap_or(self.pruned_through),
        };
        Cursor { read: self.snapshot, reading: None, fingerprint }
    }
}

/// Any client gets to see this, so it must not give away the ETag of someone else's document.
fn short_hash(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..8])
}
