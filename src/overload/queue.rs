//! The queue for routine work: radios' reads and new subscriptions.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::offload::cores;

/// Enough to keep a core busy, and for requests to share their queries. With four times as many,
/// a regroup among them takes more than twice as long.
const TURNS_PER_CORE: usize = 32;

/// Work that takes longer is waiting for something else, such as a slow database. It goes on,
/// but no longer holds up the queue.
const LONGEST_TURN: Duration = Duration::from_millis(250);

pub struct RoutineQueue(Arc<Semaphore>);

pub struct Turn(Option<OwnedSemaphorePermit>);

tokio::task_local! {
    static CURRENT_TURN: Cell<Option<OwnedSemaphorePermit>>;
}

impl Default for RoutineQueue {
    fn default() -> Self {
        Self(Semaphore::new(TURNS_PER_CORE * cores()).into())
    }
}

impl RoutineQueue {
    /// `None` if it would have to wait.
    pub fn try_turn(&self) -> Option<Turn> {
        self.0.clone().try_acquire_owned().ok().map(Some).map(Turn)
    }

    /// First come, first served.
    pub async fn turn(&self) -> Turn {
        Turn(self.0.clone().acquire_owned().await.ok())
    }
}

impl Turn {
    /// For work that skips the queue.
    pub const SKIP_QUEUE: Self = Self(None);

    /// `work` is pinned by the caller, or this future would hold a second copy of it.
    pub async fn run<F: Future>(self, mut work: Pin<&mut F>) -> F::Output {
        if self.0.is_some() {
            let in_turn = CURRENT_TURN.scope(Cell::new(self.0), timeout(LONGEST_TURN, &mut work));
            if let Ok(output) = in_turn.await {
                return output;
            }
        }
        work.await
    }
}

/// Call this before waiting for another server, so that a silent one does not hold up the queue.
pub fn give_up_turn() {
    _ = CURRENT_TURN.try_with(Cell::take);
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn slow_work_is_finished_but_gives_up_its_turn() {
        let (queue, began) = (RoutineQueue(Semaphore::new(1).into()), Instant::now());
        let work = pin!(sleep(LONGEST_TURN * 10).map(|()| "done"));
        let slow = queue.try_turn().unwrap().run(work);
        assert!(queue.try_turn().is_none());
        let next = async { queue.turn().await.run(pin!(async { began.elapsed() })).await };
        assert_eq!(tokio::join!(slow, next), ("done", LONGEST_TURN));
        assert!(queue.try_turn().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn work_can_give_up_its_turn_at_once() {
        let queue = RoutineQueue(Semaphore::new(1).into());
        let work = pin!(async {
            assert!(queue.try_turn().is_none());
            give_up_turn();
            queue.try_turn().is_some()
        });
        assert!(queue.try_turn().unwrap().run(work).await);
    }
}
