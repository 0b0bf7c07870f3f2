//! What the tests are written with: a [`Gms`] process, and a [`Client`] for each caller.

pub mod browser;
mod client;
mod cluster;
mod database;
pub mod fixtures;
mod peer;
mod pki;
mod process;
pub mod radio;
mod relay;
pub mod traffic;
pub mod tshark;
pub mod wolfssl;

use std::time::Duration;

pub use client::{Client, Reply};
pub use cluster::Cluster;
pub use database::Backend;
pub use peer::{Behaviour, ScriptedPeer, Step};
pub use pki::Authority;
pub use process::{Gms, Running, Site, free_port, free_ports, text};
pub use radio::{Message, Radio};
pub use relay::Relay;

/// Waits for something that is bound to happen. The deadline only ends a test that has failed.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let outcome = tokio::time::timeout(Duration::from_secs(60), waiting).await;
    outcome.unwrap_or_else(|_| panic!("gave up waiting until {what}"));
}
