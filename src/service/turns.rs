//! Makes this node's writers of one document queue, instead of racing and redoing their work.
//!
//! This is only an economy. What keeps writes from being lost is the condition in the commit.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::OwnedMutexGuard;

use crate::sync::lock;

type Queue = tokio::sync::Mutex<()>;

#[derive(Default)]
pub struct Turns(Mutex<HashMap<String, Weak<Queue>>>);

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

    fn queue(&self, key: String) -> Arc<Queue> {
        let mut queues = lock(&self.0);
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
