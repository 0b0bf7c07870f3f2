//! The limit on starting a write again after it has lost a race.

use std::time::{Duration, Instant};

use super::{Error, Store};

/// A write gets this many attempts, however long each takes.
const MIN_ATTEMPTS: u32 = 16;

/// So many failures are more than bad luck, and further attempts are spaced by [`PAUSE`].
const QUICK_ATTEMPTS: u32 = 64;
const PAUSE: Duration = Duration::from_millis(50);

pub struct Attempts {
    made: u32,
    started: Instant,
    timeout: Duration,
}

impl Store {
    pub fn attempts(&self) -> Attempts {
        Attempts { made: 0, started: Instant::now(), timeout: self.database.timeout }
    }
}

impl Attempts {
    /// Call this before each attempt. It fails once they have gone on for `store.timeout`.
    pub async fn begin_next(&mut self) -> Result<(), Error> {
        if self.made >= MIN_ATTEMPTS && self.started.elapsed() > self.timeout {
            return Err(Error::KeptColliding(self.made));
        }
        if self.made >= QUICK_ATTEMPTS {
            tokio::time::sleep(PAUSE).await;
        }
        self.made += 1;
        Ok(())
    }
}
