//! The rate limit for each identity, and for each address that sends no credentials.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};

use super::Caller;
use crate::config::Limits;
use crate::xcap::Identity;

pub struct RateLimiter(Arc<DefaultKeyedRateLimiter<Sender>>);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Sender {
    Known(Identity),
    Anonymous(IpAddr),
}

impl RateLimiter {
    pub fn new(limits: &Limits) -> Option<Self> {
        let rate = limits.rate?;
        let quota = Quota::per_second(rate).allow_burst(limits.burst.unwrap_or(rate));
        let limiter = Arc::new(DefaultKeyedRateLimiter::keyed(quota));
        let pruned = limiter.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(60)).await;
                pruned.retain_recent();
            }
        });
        Some(Self(limiter))
    }

    /// Counts a request, or says how many seconds the caller must wait.
    pub fn admit(&self, caller: &Caller) -> Result<(), u64> {
        if caller.role.is_some() {
            return Ok(());
        }
        self.count(&Sender::Known(caller.identity.clone()))
    }

    /// The same for a request without credentials.
    pub fn admit_anonymous(&self, address: IpAddr) -> Result<(), u64> {
        // An IPv6 host can use any address in its /64, so the whole /64 counts as one sender.
        let network = match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        self.count(&Sender::Anonymous(network))
    }

    fn count(&self, sender: &Sender) -> Result<(), u64> {
        let admitted = self.0.check_key(sender);
        admitted.map_err(|until| until.wait_time_from(self.0.clock().now()).as_secs() + 1)
    }
}
