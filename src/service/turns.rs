//! Makes this node's writers of one document queue, instead of racing and redoing their work.
//!
//! This is only an economy. What keeps writes from being lost is the condition in the commit.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{OwnedMutexGuard, Semaphore, SemaphorePermit};

use crate::sync::lock;

type Queue = tokio::sync::Mutex<()>;

/// The bytes of large documents that are being rewritten at once. Each is in memory several times.
const ROOM: usize = 24 << 20;

pub struct Turns {
    queues: Mutex<HashMap<String, Weak<Queue>>>,
    room: Semaphore,
}

impl Default for Turns {
    fn default() -> Self {
        Self { queues: Mutex::default(), room: Semaphore::new(ROOM) }
    }
}

pub struct Turn {
    /// Whether another writer went first, so that what was read before is out of date.
    pub waited: bool,
    held: Vec<OwnedMutexGuard<()>>,
}

impl Turns {
    /// Waits for a turn at all of `keys`. They are taken in order, so there is no deadlock.
    pub async fn take(&self, keys: BTreeSet<String>) -> Turn {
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

    pub async fn room_for(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        match bytes {
            0 => None,
            _ => self.room.acquire_many(bytes.min(ROOM) as u32).await.ok(),
        }
    }

    fn queue(&self, key: String) -> Arc<Queue> {
        let mut queues = lock(&self.queues);
        if let Some(queue) = queues.get(&key).and_then(Weak::upgrade) {
            return queue;
        }
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::default();
        queues.insert(key, Arc::downgrade(&queue));
        queue
    }
}
