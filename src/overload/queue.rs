//! The queue for routine work: radios' reads and new subscriptions.

use std::pin::Pin;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

/// Enough to keep a core busy, and for requests to share their queries. Four times as many would
/// serve a tenth more radios, but a regroup would take three times as long among them.
const TURNS_PER_CORE: usize = 32;

/// Work that takes longer is waiting for something else, such as a partner or a slow database. It
/// goes on, but no longer holds up the queue.
const LONGEST_TURN: Duration = Duration::from_millis(250);

pub struct RoutineQueue(Semaphore);

pub struct Turn<'a>(Option<SemaphorePermit<'a>>);

impl Default for RoutineQueue {
    fn default() -> Self {
        Self(Semaphore::new(TURNS_PER_CORE * super::cores()))
    }
}

impl RoutineQueue {
    /// `None` if it would have to wait.
    pub fn try_turn(&self) -> Option<Turn<'_>> {
        self.0.try_acquire().ok().map(Some).map(Turn)
    }

    /// First come, first served.
    pub async fn turn(&self) -> Turn<'_> {
        Turn(self.0.acquire().await.ok())
    }
}

impl Turn<'_> {
    /// For work that skips the queue.
    pub const SKIP_QUEUE: Self = Self(None);

    /// `work` is pinned by the caller, or this future would hold a second copy of it.
    pub async fn run<F: Future>(self, mut work: Pin<&mut F>) -> F::Output {
        if let Some(_permit) = self.0
            && let Ok(output) = timeout(LONGEST_TURN, &mut work).await
        {
            return output;
        }
        work.await
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn slow_work_is_finished_but_gives_up_its_turn() {
        let (queue, began) = (RoutineQueue(Semaphore::new(1)), Instant::now());
        let work = pin!(sleep(LONGEST_TURN * 10).map(|()| "done"));
        let slow = queue.try_turn().unwrap().run(work);
        assert!(queue.try_turn().is_none());
        let next = async { queue.turn().await.run(pin!(async { began.elapsed() })).await };
        assert_eq!(tokio::join!(slow, next), ("done", LONGEST_TURN));
        assert!(queue.try_turn().is_some());
    }
}
