//! The queues for TLS handshakes, so that thousands of them at once do not hold up all other work.
//!
//! We cannot know who is connecting until the handshake is done. But a control room is seldom in the
//! same network as the radios, so the clients' networks take turns.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::task::Poll;

use futures_util::future::poll_immediate;
use tokio::sync::SemaphorePermit;

use super::network_queue::NetworkQueue;
use crate::config::Network;
use crate::offload::cores;

/// How many handshakes from each queue may be ahead of another task that is ready to run.
const READY_PER_CORE: usize = 8;

pub struct HandshakeQueue {
    starting: NetworkQueue,
    /// A queue of its own, so that a handshake that has begun does not wait for all the new ones.
    continuing: NetworkQueue,
    /// `http.priority_addresses`.
    exempt: Vec<Network>,
}

impl HandshakeQueue {
    pub fn new(exempt: Vec<Network>) -> Self {
        let queue = || NetworkQueue::new(READY_PER_CORE * cores());
        Self { starting: queue(), continuing: queue(), exempt }
    }

    /// Call this once the client's first bytes have come. Keep the result until the handshake can
    /// start, but never during a wait for the client, so that slow clients block nobody.
    pub async fn wait_to_start(&self, client: IpAddr) -> Option<SemaphorePermit<'_>> {
        if self.is_exempt(client) { None } else { self.starting.wait_for_turn(client).await }
    }

    /// Starts `handshake` at once. It takes another turn whenever the client has answered, since
    /// thousands of answers may come together.
    pub async fn run<F: Future>(&self, client: IpAddr, handshake: F) -> F::Output {
        let mut handshake = pin!(handshake);
        loop {
            if let Some(outcome) = poll_immediate(&mut handshake).await {
                return outcome;
            }
            until_task_is_woken().await;
            if !self.is_exempt(client) {
                drop(self.continuing.wait_for_turn(client).await);
            }
        }
    }

    fn is_exempt(&self, client: IpAddr) -> bool {
        self.exempt.iter().any(|network| network.contains(client))
    }
}

/// It arranges for no waking itself. A future that this task has just polled must have done so.
async fn until_task_is_woken() {
    let mut has_waited = false;
    poll_fn(|_| match std::mem::replace(&mut has_waited, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_step_waits_for_a_turn_unless_the_address_is_listed() {
        let exempt = vec![Network::try_from(String::from("10.9.0.0/24")).unwrap()];
        let (starting, continuing) = (NetworkQueue::new(1), NetworkQueue::new(1));
        let queue = HandshakeQueue { starting, continuing, exempt };
        let [radio, listed, other] =
            [[10, 0, 0, 1], [10, 9, 0, 1], [10, 1, 0, 1]].map(IpAddr::from);
        let is_done = async |client| {
            let handshake = async {
                drop(queue.wait_to_start(client).await);
                queue.run(client, sleep(Duration::from_secs(1))).await;
            };
            timeout(Duration::from_secs(10), handshake).await.is_ok()
        };
        for full in [&queue.starting, &queue.continuing] {
            let _only_place = full.wait_for_turn(other).await;
            assert_eq!([is_done(radio).await, is_done(listed).await], [false, true]);
        }
        assert!(is_done(radio).await);
    }
}
