//! Makes this node's writers of one document queue, instead of racing and redoing their work.
//!
//! This only saves work. What keeps writes from being lost is the condition in the commit.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{OwnedMutexGuard, Semaphore, SemaphorePermit, oneshot};

use super::{Change, Error, Target, Written};
use crate::auth::Caller;
use crate::store::Version;
use crate::sync::lock;
use crate::xcap::Preconditions;

/// How many bytes of large documents may be rewritten at once. Each is in memory several times.
const LARGE_WRITE_BYTES: usize = 24 << 20;

pub struct WriteQueues {
    queues: Mutex<HashMap<String, Weak<Queue>>>,
    memory: Semaphore,
}

/// The writers of one document.
#[derive(Default)]
pub(super) struct Queue {
    pub turn: Arc<tokio::sync::Mutex<()>>,
    /// What the waiting writers have left for whoever gets the next turn.
    pub waiting: Mutex<VecDeque<WaitingWrite>>,
}

pub(super) struct WaitingWrite {
    pub caller: Caller,
    pub target: Target,
    pub preconditions: Preconditions,
    pub change: Change,
    pub reply: oneshot::Sender<Answer>,
}

/// `None` if the write cannot share a commit, and its writer must make it alone.
pub(super) type Answer = Result<Option<Written>, Error>;

impl Default for WriteQueues {
    fn default() -> Self {
        Self { queues: Mutex::default(), memory: Semaphore::new(LARGE_WRITE_BYTES) }
    }
}

/// A writer's place at the head of its queues. Dropping it lets the next writer go.
pub struct Turn {
    /// Whether another writer went first, so that what was read before is out of date.
    pub waited: bool,
    held: Vec<(OwnedMutexGuard<()>, Arc<Queue>)>,
}

/// The right to rewrite a document of some size.
pub(super) struct Memory<'a> {
    _permit: Option<SemaphorePermit<'a>>,
}

impl WriteQueues {
    /// Waits for a turn at all of `keys`. They are taken in order, so there is no deadlock.
    pub async fn wait_for_turn(&self, keys: BTreeSet<String>) -> Turn {
        let mut turn = Turn { waited: false, held: Vec::new() };
        for key in keys {
            let queue = self.queue(key);
            let free = queue.turn.clone().try_lock_owned().ok();
            turn.waited |= free.is_none();
            let guard = match free {
                Some(guard) => guard,
                None => queue.turn.clone().lock_owned().await,
            };
            turn.held.push((guard, queue));
        }
        turn
    }

    /// `None` if the writer would have to wait, for its turn or for memory.
    pub(super) fn try_turn(
        &self,
        keys: &BTreeSet<String>,
        size: usize,
    ) -> Option<(Turn, Memory<'_>)> {
        let take = |key: &String| {
            let queue = self.queue(key.clone());
            Some((queue.turn.clone().try_lock_owned().ok()?, queue))
        };
        let held = keys.iter().map(take).collect::<Option<_>>()?;
        let permit = permits_for(size).map(|bytes| self.memory.try_acquire_many(bytes));
        Some((Turn { waited: false, held }, Memory { _permit: permit.transpose().ok()? }))
    }

    pub(super) async fn wait_for_memory(&self, size: usize) -> Memory<'_> {
        match permits_for(size) {
            Some(bytes) => Memory { _permit: self.memory.acquire_many(bytes).await.ok() },
            None => Memory { _permit: None },
        }
    }

    pub(super) fn queue(&self, key: String) -> Arc<Queue> {
        let mut queues = lock(&self.queues);
        if let Some(queue) = queues.get(&key).and_then(Weak::upgrade) {
            return queue;
        }
        // Forget unused queues only when the map would otherwise grow.
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::default();
        queues.insert(key, Arc::downgrade(&queue));
        queue
    }
}

fn permits_for(size: usize) -> Option<u32> {
    (size > Version::LARGE).then_some(size.min(LARGE_WRITE_BYTES) as u32)
}
