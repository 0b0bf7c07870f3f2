//! How long to wait before trying again to reach a subscriber or a partner.

use std::time::{Duration, Instant};

use super::timers::T1;

const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Each pause is a quarter of the time for which attempts have been failing. So a short outage
/// delays a NOTIFY only briefly, and a radio that is switched off costs little.
#[derive(Debug)]
pub struct Backoff {
    longest_pause: Duration,
    failing_since: Option<Instant>,
    next_attempt: Option<Instant>,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::up_to(LONGEST_PAUSE)
    }
}

impl Backoff {
    pub fn up_to(longest_pause: Duration) -> Self {
        Self { longest_pause, failing_since: None, next_attempt: None }
    }

    /// `retry_after` is how long the other end has asked us to wait.
    pub fn handle_failure(&mut self, now: Instant, retry_after: Option<Duration>) {
        let failing_for = now - *self.failing_since.get_or_insert(now);
        let pause = (failing_for / 4).clamp(T1, self.longest_pause);
        self.next_attempt = Some(now + pause.max(retry_after.unwrap_or_default()));
    }

    /// `None` if nothing has failed.
    pub fn next_attempt(&self) -> Option<Instant> {
        self.next_attempt
    }

    pub fn must_wait(&self, now: Instant) -> bool {
        self.next_attempt.is_some_and(|at| now < at)
    }
}

#[cfg(test)]
mod tests {
    use super::super::timers::test_clock;
    use super::*;

    #[test]
    fn the_pause_grows_with_the_outage_from_half_a_second_to_five_minutes() {
        let (mut backoff, at) = (Backoff::default(), test_clock());
        for (failure, next) in [(0, 500), (500, 1000), (60_000, 75_000), (3_600_000, 3_900_000)] {
            backoff.handle_failure(at(failure), None);
            assert_eq!(backoff.next_attempt(), Some(at(next)));
        }
    }
}
