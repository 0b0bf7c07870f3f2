//! When a subscription notifies and when it ends. It has no clock: the caller passes the time in.

use std::time::{Duration, Instant};

#[derive(Debug)]
pub struct Lifecycle {
    interval: Duration,
    expires: Instant,
    /// A SUBSCRIBE must be followed by the whole state at once (RFC 6665 4.2.1.2).
    owes_state: bool,
    /// Changes are held back until then.
    quiet_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Due {
    Nothing {
        until: Instant,
    },
    Changes,
    State,
    /// The last NOTIFY. A fetch and an unsubscription get the state with it.
    End {
        with_state: bool,
    },
}

impl Lifecycle {
    pub fn new(interval: Duration, expires: Instant) -> Self {
        Self { interval, expires, owes_state: true, quiet_until: None }
    }

    pub fn refresh(&mut self, expires: Instant) {
        (self.expires, self.owes_state) = (expires, true);
    }

    /// Moves the end, without making the whole state due.
    pub fn set_expiry(&mut self, expires: Instant) {
        self.expires = expires;
    }

    pub fn expires(&self) -> Instant {
        self.expires
    }

    pub fn remaining(&self, now: Instant) -> Duration {
        self.expires.saturating_duration_since(now)
    }

    /// The next thing to do, which the caller must then do. Ask only when no NOTIFY is outstanding.
    pub fn poll(&mut self, now: Instant, is_stale: bool) -> Due {
        let owes_state = std::mem::take(&mut self.owes_state);
        match self.quiet_until.filter(|&until| until > now) {
            _ if now >= self.expires => Due::End { with_state: owes_state },
            _ if owes_state => Due::State,
            Some(until) if is_stale => Due::Nothing { until: until.min(self.expires) },
            None if is_stale => Due::Changes,
            _ => Due::Nothing { until: self.expires },
        }
    }

    /// The next changes need not wait for the interval.
    pub fn hurry(&mut self) {
        self.quiet_until = None;
    }

    /// Changes have gone out, so the next ones wait and are merged.
    pub fn notified(&mut self, now: Instant) {
        self.quiet_until = Some(now + self.interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A subscription for a minute that has had its first NOTIFY, and a clock in milliseconds.
    fn started() -> (Lifecycle, impl Fn(u64) -> Instant) {
        let start = Instant::now();
        let at = move |milliseconds| start + Duration::from_millis(milliseconds);
        let mut lifecycle = Lifecycle::new(Duration::from_secs(1), at(60_000));
        assert_eq!(lifecycle.poll(at(0), false), Due::State);
        (lifecycle, at)
    }

    #[test]
    fn a_change_goes_at_once_and_the_next_ones_wait_for_the_interval() {
        let (mut lifecycle, at) = started();
        assert_eq!(lifecycle.poll(at(1), false), Due::Nothing { until: at(60_000) });
        assert_eq!(lifecycle.poll(at(2), true), Due::Changes);
        lifecycle.notified(at(2));
        assert_eq!(lifecycle.poll(at(1001), true), Due::Nothing { until: at(1002) });
        assert_eq!(lifecycle.poll(at(1002), true), Due::Changes);
    }

    #[test]
    fn a_refresh_is_not_throttled_and_moves_the_end() {
        let (mut lifecycle, at) = started();
        lifecycle.notified(at(10));
        lifecycle.refresh(at(90_000));
        assert_eq!(lifecycle.poll(at(20), true), Due::State);
        assert_eq!(lifecycle.remaining(at(60_000)), Duration::from_secs(30));
        assert_eq!(lifecycle.poll(at(60_000), false), Due::Nothing { until: at(90_000) });
    }

    #[test]
    fn expiry_comes_before_a_waiting_change() {
        let (mut lifecycle, at) = started();
        lifecycle.notified(at(59_500));
        assert_eq!(lifecycle.poll(at(59_600), true), Due::Nothing { until: at(60_000) });
        assert_eq!(lifecycle.poll(at(60_000), true), Due::End { with_state: false });
    }

    #[test]
    fn an_unsubscription_ends_with_the_state() {
        let (mut lifecycle, at) = started();
        lifecycle.refresh(at(5));
        assert_eq!(lifecycle.poll(at(5), false), Due::End { with_state: true });
    }
}
