//! What a handler knows of the connection that brought its request.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crate::sync::lock;
use crate::xcap::Identity;

pub struct ConnectionInfo {
    pub remote: SocketAddr,
    pub local: SocketAddr,
    pub secure: bool,
    /// The identity in the client's TLS certificate.
    pub certified: Option<Identity>,
    /// Whether a radio's read on it has been let in.
    pub has_been_admitted: AtomicBool,
    /// When its client has been told to come back, by `Retry-After`. The connection is not idle until
    /// then. Closing it would cost a busy node another TLS handshake.
    pub due_back: Mutex<Option<Instant>>,
}

impl ConnectionInfo {
    pub fn expect_back_in(&self, wait: Duration) {
        let mut due_back = lock(&self.due_back);
        *due_back = due_back.max(Some(Instant::now() + wait));
    }

    pub fn time_until_due_back(&self) -> Duration {
        lock(&self.due_back).map_or(Duration::ZERO, |due| due.duration_since(Instant::now()))
    }
}
