//! The rate limit for each identity.

use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};

use crate::config::Limits;
use crate::usage::Caller;
use crate::xcap::Identity;

pub struct Pace(Arc<DefaultKeyedRateLimiter<Identity>>);

impl Pace {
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
        let admitted = self.0.check_key(&caller.identity);
        admitted.map_err(|until| until.wait_time_from(self.0.clock().now()).as_secs() + 1)
    }
}
