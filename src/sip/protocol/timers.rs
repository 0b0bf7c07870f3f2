//! The timer values of RFC 3261, table 4.

use std::time::Duration;

/// An estimate of the round-trip time, and the first interval between retransmissions.
pub const T1: Duration = Duration::from_millis(500);

/// The longest interval between retransmissions.
pub const T2: Duration = Duration::from_secs(4);

/// How long a transaction lasts: timer F for a client, and timer J for a server.
pub const TRANSACTION_TIMEOUT: Duration = T1.saturating_mul(64);

/// A clock for tests, which turns milliseconds since its start into an instant.
#[cfg(test)]
pub fn test_clock() -> impl Fn(u64) -> std::time::Instant + Copy {
    let start = std::time::Instant::now();
    move |milliseconds| start + Duration::from_millis(milliseconds)
}
