//! The threads that encrypt and sign keys, the most urgent first.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use metrics::gauge;

use super::feed::{Feed, Urgency};
use crate::keys::Keys;
use crate::offload::cores;
use crate::sync::lock;

/// After each subscriber, so that a request or the database gets the core if it is waiting for it.
/// Merely yielding does not make the kernel run another program.
const PAUSE: Duration = Duration::from_micros(50);

#[derive(Default)]
pub struct Workers {
    /// One for each [`Urgency`].
    queues: Mutex<[VecDeque<Arc<Feed>>; 4]>,
    has_work: Condvar,
}

impl Workers {
    /// One thread for each core.
    pub fn start(keys: &Arc<Keys>) -> std::io::Result<Arc<Self>> {
        let workers = Arc::new(Self::default());
        for _ in 0..cores() {
            let (workers, keys) = (workers.clone(), keys.clone());
            std::thread::Builder::new().name("keys".into()).spawn(move || {
                loop {
                    workers.next().make_messages(&keys);
                    std::thread::sleep(PAUSE);
                }
            })?;
        }
        Ok(workers)
    }

    pub fn push(&self, feed: Arc<Feed>, urgency: Urgency) {
        gauge!("gms_key_messages_queued").increment(1);
        lock(&self.queues)[urgency as usize].push_back(feed);
        self.has_work.notify_one();
    }

    fn next(&self) -> Arc<Feed> {
        let mut queues = lock(&self.queues);
        loop {
            if let Some(feed) = queues.iter_mut().find_map(VecDeque::pop_front) {
                gauge!("gms_key_messages_queued").decrement(1);
                return feed;
            }
            queues = self.has_work.wait(queues).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::Caller;
    use crate::keys::{KeysUri, Part, Subscriber};

    #[test]
    fn a_temporary_groups_keys_overtake_routine_ones() {
        let workers = Workers::default();
        let subscriber = Arc::new(Subscriber::of(&Caller::new("sip:a@x".parse().unwrap())));
        for (group, urgency) in [
            ("sip:first-routine@x", Urgency::Routine),
            ("sip:second-routine@x", Urgency::Routine),
            ("sip:subscribing@x", Urgency::Subscribing),
            ("sip:temporary@x", Urgency::TemporaryGroup),
            ("sip:partner@x", Urgency::Partner),
        ] {
            let uri = KeysUri { group: group.parse().unwrap(), part: Part::All };
            workers
                .push(Arc::new(Feed::new(uri, subscriber.clone(), Arc::default(), None)), urgency);
        }
        for name in ["partner", "temporary", "subscribing", "first-routine", "second-routine"] {
            assert_eq!(workers.next().uri.group.as_str(), format!("sip:{name}@x"));
        }
    }
}
