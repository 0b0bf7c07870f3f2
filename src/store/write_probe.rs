//! Finding out whether the database takes writes, by making one.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::statement::{args, sql};
use super::{Store, now};

/// An answer is kept this long, since anyone may ask for the metrics.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// A write that takes longer counts as failed.
const TIME_LIMIT: Duration = Duration::from_secs(1);

/// The last answer, and when it was found.
pub type LastProbe = Mutex<Option<(bool, Instant)>>;

impl Store {
    pub async fn takes_writes(&self) -> bool {
        let mut last = self.last_probe.lock().await;
        if let Some((answer, _)) = last.filter(|(_, at)| at.elapsed() < KEPT_FOR) {
            return answer;
        }
        // This table holds nothing of lasting value, and no real nonce looks like this one.
        let sql = sql!(
            "INSERT INTO nonce_uses (nonce, expires_at) VALUES ('write probe', $1)
             ON CONFLICT (nonce) DO UPDATE SET expires_at = $1"
        );
        let values = args![now()];
        let outcome =
            tokio::time::timeout(TIME_LIMIT, self.database.change::<()>(sql, values)).await;
        let answer = matches!(outcome, Ok(Ok(_)));
        *last = Some((answer, Instant::now()));
        answer
    }
}
