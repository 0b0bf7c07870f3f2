//! Makes this node's writers of one document queue, instead of racing and redoing their work.
//!
//! This only saves work. What keeps writes from being lost is the condition in the commit.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{OwnedMutexGuard, Semaphore, SemaphorePermit};

use crate::sync::lock;

type Queue = tokio::sync::Mutex<()>;

/// How many bytes of large documents may be rewritten at once. Each is in memory several times.
const LARGE_WRITE_BYTES: usize = 24 << 20;

pub struct WriteQueues {
    queues: Mutex<HashMap<String, Weak<Queue>>>,
    memory: Semaphore,
}

impl Default for WriteQueues {
    fn default() -> Self {
        Self { queues: Mutex::default(), memory: Semaphore::new(LARGE_WRITE_BYTES) }
    }
}

/// A writer's place at the head of its queues. Dropping it lets the next writer go.
pub struct Turn {
    /// Whether another writer went first, so that what was read before is out of date.
    pub waited: bool,
    held: Vec<OwnedMutexGuard<()>>,
}

impl WriteQueues {
    /// Waits for a turn at all of `keys`. They are taken in order, so there is no deadlock.
    pub async fn wait_for_turn(&self, keys: BTreeSet<String>) -> Turn {
        let mut turn = Turn { waited: false, held: Vec::new() };
        for key in keys {
            let queue = self.queue(key);
            let free = queue.clone().try_lock_owned().ok();
            turn.waited |= free.is_none();
            turn.held.push(match free {
                Some(guard) => guard,
                None => queue.lock_owned().await,
            });
        }
        turn
    }

    /// Waits until a document of this size may be rewritten.
    pub async fn reserve_memory(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        match bytes {
            0 => None,
            _ => self.memory.acquire_many(bytes.min(LARGE_WRITE_BYTES) as u32).await.ok(),
        }
    }

    fn queue(&self, key: String) -> Arc<Queue> {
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
