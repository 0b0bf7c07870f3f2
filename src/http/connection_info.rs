//! What a handler knows of the connection that brought its request.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;

use crate::xcap::Identity;

pub struct ConnectionInfo {
    pub remote: SocketAddr,
    pub local: SocketAddr,
    pub secure: bool,
    /// The identity in the client's TLS certificate.
    pub certified: Option<Identity>,
    /// Whether a radio's read on it has been let in.
    pub has_been_admitted: AtomicBool,
}
