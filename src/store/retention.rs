//! Forgetting old changes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::statement::{args, sql};
use super::{Error, Store, milliseconds};

/// Few enough that writers to SQLite hardly wait.
const BATCH: i64 = 500;

impl Store {
    /// Keeps changes and refusals to `retention`. Any number of nodes may do this at once.
    pub async fn keep_pruning(self, retention: Duration) {
        loop {
            let cutoff = SystemTime::now().checked_sub(retention).unwrap_or(UNIX_EPOCH);
            match self.database.in_time(self.prune(cutoff)).await {
                Ok(BATCH) => continue,
                Ok(_) => {}
                Err(error) => tracing::warn!("cannot prune the change log: {error}"),
            }
            tokio::time::sleep(retention.min(Duration::from_secs(60))).await;
        }
    }

    /// Only the start of the log ever goes, so every document's history stays unbroken.
    async fn prune(&self, cutoff: SystemTime) -> Result<i64, Error> {
        self.forget_old_roll_calls().await?;
        let refusals = sql!(
            "DELETE FROM refusals WHERE id IN (SELECT id FROM refusals WHERE refused_at < $1 LIMIT $2)
             RETURNING 1"
        );
        let refusals =
            self.database.change::<()>(refusals, args![milliseconds(cutoff), BATCH]).await?.len()
                as i64;
        let oldest = sql!("SELECT seq, changed_at FROM changes ORDER BY seq LIMIT $1");
        let rows: Vec<(i64, i64)> = self.database.fetch(oldest, args![BATCH]).await?;
        let expired = rows.iter().take_while(|(_, at)| *at < milliseconds(cutoff));
        let Some((&(last, _), count)) = expired.zip(1..).last() else { return Ok(refusals) };

        let mut tx = self.database.begin().await?;
        // Logical replication into a migrated database leaves two rows.
        let note = sql!(
            sqlite: "UPDATE pruned SET through = max(through, $1)",
            postgres: "UPDATE pruned SET through =
                           greatest(through, (SELECT max(txid::text::bigint) FROM changes WHERE seq <= $1))
                       WHERE through = (SELECT max(through) FROM pruned)",
        );
        tx.execute(note, args![last]).await?;
        tx.execute(sql!("DELETE FROM changes WHERE seq <= $1"), args![last]).await?;
        tx.commit().await?;
        Ok(refusals.max(count))
    }
}
