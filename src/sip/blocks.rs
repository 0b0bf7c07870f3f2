//! Ending the subscriptions of a blocked identity at once, and not only at their next report.

use std::sync::Arc;
use std::time::Duration;

use super::node::Node;

/// The list itself is read from the database only as often as the authenticator does.
const POLL: Duration = Duration::from_millis(100);

pub async fn run(node: Arc<Node>) {
    let mut known = Arc::default();
    loop {
        tokio::time::sleep(POLL).await;
        if let Ok(blocked) = node.authenticator.blocked().await {
            if blocked != known {
                node.subscriptions.block(&blocked);
            }
            known = blocked;
        }
    }
}
