//! Finding out whether the database takes writes, by making one.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::statement::{args, sql};
use super::{Error, Store};

/// An answer is kept this long, since anyone may ask for the metrics.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// A write that takes longer counts as failed.
const TIME_LIMIT: Duration = Duration::from_secs(1);

/// The last answer, and when it was found.
pub type LastProbe = Mutex<Option<(bool, Instant)>>;

impl Store {
    /// After a commit has timed out. It may only have waited for a lock, which another node's commit
    /// holds while it waits for the standby. The probe would then get stuck too, and from that the
    /// pool learns to refuse writes at once, before they pile up.
    pub(super) fn probe_in_background(&self) {
        let store = self.clone();
        tokio::spawn(async move { store.takes_writes().await });
    }

    pub async fn takes_writes(&self) -> bool {
        let mut last = self.last_probe.lock().await;
        if let Some((answer, _)) = last.filter(|(_, at)| at.elapsed() < KEPT_FOR) {
            return answer;
        }
        let answer =
            matches!(tokio::time::timeout(TIME_LIMIT, self.confirm_durable()).await, Ok(Ok(())));
        *last = Some((answer, Instant::now()));
        answer
    }

    /// Call this before telling a writer that what it asks for is so already. After a restart, a
    /// primary shows commits that were still waiting for its standby. Once a new commit has been
    /// confirmed, so have those.
    pub async fn confirm_durable(&self) -> Result<(), Error> {
        // This table holds nothing of lasting value, and no real nonce has this form or expiry. In
        // PostgreSQL, each probe has a row of its own, so as not to wait for another node's.
        let sql = sql!(
            sqlite: "REPLACE INTO nonce_uses (rowid, nonce, expires_at) VALUES (0, $1, 0)",
            postgres: "WITH earlier AS (DELETE FROM nonce_uses WHERE nonce IN (
                           SELECT nonce FROM nonce_uses WHERE expires_at = 0 FOR UPDATE SKIP LOCKED))
                       INSERT INTO nonce_uses (nonce, expires_at) VALUES ($1, 0)",
        );
        let name = format!("write probe {}", rand::random::<u64>());
        self.database.change::<()>(sql, args![&*name]).await.map(drop)
    }
}
