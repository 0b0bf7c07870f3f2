//! Noticing that a node is lost, and telling its subscribers to subscribe again.
//!
//! Each node counts up a heartbeat in the database. A node whose heartbeat stands still is removed,
//! and its dialogs go to whichever node looks next. That may be its own next run.
//!
//! With each heartbeat, a node also ends those of its own dialogs that any node has displaced.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::client::Recipient;
use super::node::Node;
use super::protocol::last_notify::LastNotify;
use super::protocol::notify::Reason;

use crate::store::Error;

/// The CSeq of the NOTIFY that ends a lost node's dialog. It is above any that the node can have
/// used, so that node need not store each number. RFC 3261 12.2.2 allows the gap.
const TAKEOVER_CSEQ: u32 = 1 << 30;

/// A node is lost once its heartbeat has stood still for this many of ours.
const MAX_MISSED_BEATS: u32 = 4;

/// Counts heartbeats instead of comparing clocks, so the nodes' clocks need not agree.
#[derive(Default)]
struct FailureDetector {
    nodes: HashMap<String, Heartbeat>,
}

struct Heartbeat {
    last_seen: i64,
    missed: u32,
}

pub async fn run(node: Arc<Node>) {
    let (mut detector, mut displaced_before) = (FailureDetector::default(), HashSet::new());
    let beating = async {
        loop {
            if let Err(error) = beat(&node, &mut detector, &mut displaced_before).await {
                tracing::warn!("cannot keep watch over SIP dialogs: {error}");
                // While the database is down, the other nodes cannot beat either.
                detector = FailureDetector::default();
            }
            tokio::time::sleep(node.config.node_timeout / MAX_MISSED_BEATS).await;
        }
    };
    node.stopping.run_until_cancelled(beating).await;
}

async fn beat(
    node: &Arc<Node>,
    detector: &mut FailureDetector,
    displaced_before: &mut HashSet<String>,
) -> Result<(), Error> {
    let (store, node_id) = (&node.registry.store, &node.registry.node_id);
    if store.beat(node_id).await? == 0 {
        tracing::warn!("the database has no record of this node or its dialogs; ending them");
        node.subscriptions.deactivate_all();
    }
    node.registry.delete_ended().await?;
    let displaced = HashSet::from_iter(store.take_displaced_dialogs(node_id).await?);
    if !displaced.is_empty() {
        node.terminations.give_up(&displaced);
    }
    // A dialog can be displaced in the commit that records it, before its subscription is listed.
    for ids in [&displaced, &*displaced_before].into_iter().filter(|ids| !ids.is_empty()) {
        node.subscriptions.displace(ids);
    }
    *displaced_before = displaced;
    for (lost, last_beat) in detector.handle_beats(store.beats().await?) {
        store.remove_node(&lost, last_beat).await?;
    }
    for adopted in store.adopt_dialogs(node_id).await? {
        let Ok(dialog) = serde_json::from_str(&adopted.state) else {
            node.registry.forget(&adopted.id);
            continue;
        };
        let recipient = Recipient { dialog, connection: None };
        let expires = Instant::now() + adopted.remaining;
        let last = LastNotify::new(Reason::Deactivated.into(), TAKEOVER_CSEQ, expires);
        let in_task = node.clone();
        node.tasks.spawn(async move { in_task.terminate(&adopted.id, &recipient, last).await });
    }
    Ok(())
}

impl FailureDetector {
    /// Takes every node's present heartbeat, and returns those of the nodes that are lost.
    fn handle_beats(&mut self, beats: Vec<(String, i64)>) -> Vec<(String, i64)> {
        let before = std::mem::take(&mut self.nodes);
        let mut lost = Vec::new();
        for (node, beat) in beats {
            let missed = match before.get(&node) {
                Some(heartbeat) if heartbeat.last_seen == beat => heartbeat.missed + 1,
                _ => 0,
            };
            if missed >= MAX_MISSED_BEATS {
                lost.push((node.clone(), beat));
            }
            self.nodes.insert(node, Heartbeat { last_seen: beat, missed });
        }
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_lost_after_four_missed_beats_in_a_row() {
        let mut detector = FailureDetector::default();
        for beat in [1, 1, 1, 1, 2, 2, 2, 2] {
            assert_eq!(detector.handle_beats(vec![("a".into(), beat)]), []);
        }
        assert_eq!(detector.handle_beats(vec![("a".into(), 2)]), [("a".into(), 2)]);
    }
}
