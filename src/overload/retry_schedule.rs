//! When a refused client should come back. If all were told the same, they would come back together.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sync::lock;

/// The longest `Retry-After`, in seconds.
const LONGEST: u64 = 30;

pub struct RetrySchedule {
    /// The time between one client's return and the next one's.
    spacing: Duration,
    /// When the client that was refused last is due.
    last: Mutex<Instant>,
}

impl RetrySchedule {
    pub fn new(returns_per_second: usize) -> Self {
        let spacing = Duration::from_secs(1).div_f64(returns_per_second.max(1) as f64);
        Self { spacing, last: Mutex::new(Instant::now()) }
    }

    /// The `Retry-After` for one more client, in seconds.
    pub fn next(&self, now: Instant) -> u64 {
        let mut last = lock(&self.last);
        let seconds = 1 + last.saturating_duration_since(now).as_secs();
        if seconds > LONGEST {
            return rand::random_range(1..=LONGEST);
        }
        *last = now.max(*last) + self.spacing;
        seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn returns_are_spread_out_up_to_a_limit() {
        let (schedule, now) = (RetrySchedule::new(2), Instant::now());
        assert_eq!([(); 5].map(|()| schedule.next(now)), [1, 1, 2, 2, 3]);
        assert_eq!((0..1000).map(|_| schedule.next(now)).max(), Some(LONGEST));
        assert_eq!(schedule.next(now + Duration::from_secs(LONGEST)), 1);
    }
}
