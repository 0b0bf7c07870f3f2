//! Telling a subscriber that its subscription has ended, as soon as it can be reached.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::client::{Client, Recipient};
use super::protocol::last_notify::LastNotify;
use crate::sync::lock;

/// The last NOTIFYs that have not been answered yet.
pub struct Terminations {
    /// By the ID of the dialog's record. A cancelled one makes no further attempt.
    running: Mutex<HashMap<String, CancellationToken>>,
    stopping: CancellationToken,
}

impl Terminations {
    pub fn new(stopping: CancellationToken) -> Self {
        Self { running: Mutex::default(), stopping }
    }

    /// Returns `false` if it was interrupted. The dialog's record must then stay, so that another
    /// node can take over.
    pub async fn send(
        &self,
        client: &Client,
        id: &str,
        recipient: &Recipient,
        mut last: LastNotify,
    ) -> bool {
        let interruption = self.stopping.child_token();
        lock(&self.running).insert(id.to_owned(), interruption.clone());
        while !last.is_finished() {
            if let Some(notify) = last.poll_transmit(Instant::now()) {
                // Boxed, so that its memory is not held during the pauses.
                let outcome = Box::pin(client.notify(recipient, &notify)).await;
                last.handle_outcome(&outcome, Instant::now());
            } else if let Some(next_attempt) = last.poll_timeout() {
                let pause = tokio::time::sleep_until(next_attempt.into());
                if interruption.run_until_cancelled(pause).await.is_none() {
                    break;
                }
            }
        }
        lock(&self.running).remove(id);
        last.is_finished()
    }

    pub fn give_up(&self, ids: &HashSet<String>) {
        let running = lock(&self.running);
        ids.iter().filter_map(|id| running.get(id)).for_each(CancellationToken::cancel);
    }
}
