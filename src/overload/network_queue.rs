//! A queue in which the clients' networks take turns, one client each.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};

use ipnet::IpNet;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::sync::lock;

/// Clients are in one network if their addresses share this many bits.
const IPV4_PREFIX: u8 = 24;
const IPV6_PREFIX: u8 = 48;

pub struct NetworkQueue {
    places: Semaphore,
    /// Each has one permit, so that only one client of each network waits for `places`.
    networks: Mutex<HashMap<IpNet, Weak<Semaphore>>>,
}

impl NetworkQueue {
    pub fn new(places: usize) -> Self {
        Self { places: Semaphore::new(places), networks: Mutex::default() }
    }

    /// Waits for a place, and holds it while the other tasks that are ready run. So no task finds
    /// more clients ahead of it than there are places.
    pub async fn wait_for_turn(&self, client: IpAddr) -> Option<SemaphorePermit<'_>> {
        let place = {
            let own_network = self.queue_of(client);
            let _first_of_its_network = own_network.acquire().await;
            self.places.acquire().await
        };
        tokio::task::yield_now().await;
        place.ok()
    }

    fn queue_of(&self, client: IpAddr) -> Arc<Semaphore> {
        let client = client.to_canonical();
        let prefix = if client.is_ipv4() { IPV4_PREFIX } else { IPV6_PREFIX };
        let network = IpNet::new(client, prefix).map_or(client.into(), |network| network.trunc());
        let mut networks = lock(&self.networks);
        if let Some(queue) = networks.get(&network).and_then(Weak::upgrade) {
            return queue;
        }
        // Forget the networks in which nobody waits only when the map would otherwise grow.
        if networks.len() == networks.capacity() {
            networks.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::new(Semaphore::new(1));
        networks.insert(network, Arc::downgrade(&queue));
        queue
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn networks_take_turns() {
        let queue = NetworkQueue::new(1);
        let radios = (1..=10).flat_map(|n| [format!("10.0.0.{n}"), format!("2001:db8:1:{n}::1")]);
        let latecomers = ["::ffff:10.0.0.99", "10.0.1.1"].map(String::from);
        let order = Mutex::new(Vec::new());
        join_all(radios.chain(latecomers).map(async |client| {
            let _place = queue.wait_for_turn(client.parse().unwrap()).await;
            lock(&order).push(client);
        }))
        .await;
        let order = order.into_inner().unwrap();
        let first = ["10.0.0.1", "2001:db8:1:1::1", "10.0.0.2", "10.0.1.1"];
        assert_eq!(order[..4], first);
        assert_eq!(order.last().unwrap(), "::ffff:10.0.0.99");
    }

    #[tokio::test]
    async fn networks_are_forgotten() {
        let queue = NetworkQueue::new(1);
        for network in 0..=255 {
            drop(queue.wait_for_turn([10, 0, network, 1].into()).await);
        }
        assert!(lock(&queue.networks).len() < 16);
    }
}
