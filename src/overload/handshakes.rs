//! The queue for TLS handshakes, so that thousands of them at once do not hold up all other work.

use std::net::IpAddr;

use tokio::sync::Semaphore;

use crate::config::Network;

/// How many handshakes may be ahead of another task that is ready to run.
const READY_PER_CORE: usize = 8;

pub struct HandshakeQueue {
    ready: Semaphore,
    /// `http.priority_addresses`.
    exempt: Vec<Network>,
}

impl HandshakeQueue {
    pub fn new(exempt: Vec<Network>) -> Self {
        Self { ready: Semaphore::new(READY_PER_CORE * super::cores()), exempt }
    }

    /// Call this once the client's first bytes have come. A place is held only while the scheduler
    /// runs the other tasks, and never during a wait for the client, so slow clients block nobody.
    pub async fn wait_for_turn(&self, client: IpAddr) {
        if !self.exempt.iter().any(|network| network.contains(client)) {
            let _place = self.ready.acquire().await;
            tokio::task::yield_now().await;
        }
    }
}
