//! Telling a subscriber that its subscription has ended, as soon as it can be reached.

use std::time::Instant;

use super::client::Recipient;
use super::node::Node;
use super::protocol::last_notify::LastNotify;

/// The dialog's record stays until the subscriber has been told. So if this node stops first,
/// another one takes over.
pub async fn send(node: &Node, record_id: &str, recipient: &Recipient, mut last: LastNotify) {
    while !last.is_finished() {
        if let Some(notify) = last.poll_transmit(Instant::now()) {
            // Boxed, so that its memory is not held during the pauses.
            let outcome = Box::pin(node.client.notify(recipient, &notify)).await;
            last.handle_outcome(&outcome, Instant::now());
        } else if let Some(next_attempt) = last.poll_timeout() {
            let pause = tokio::time::sleep_until(next_attempt.into());
            if node.stopping.run_until_cancelled(pause).await.is_none() {
                return;
            }
        }
    }
    node.registry.forget(record_id);
}
