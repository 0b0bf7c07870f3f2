//! Dialogs are recorded in the database, so that when their node is lost another one, or its own
//! next run, tells their subscribers to subscribe again.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use super::Sip;
use super::dialog::{Dialog, Notify};
use crate::store::{Admission, DialogRecord, Error, Store};
use crate::sync::lock;
use crate::usage::Caller;

/// The CSeq of the last NOTIFY for a dead node. It is above any that the node can have used, so
/// numbers need not be stored as they are spent. RFC 3261 12.2.2 allows the gap.
const LAST_CSEQ: u32 = 1 << 30;

/// How many beats of our own another node may miss.
const MISSED_BEATS: u32 = 4;

pub struct Ledger {
    store: Store,
    node: String,
    /// Dialogs that have ended, and whose records go with the next write.
    ended: Mutex<Vec<String>>,
}

impl Ledger {
    pub async fn open(store: Store) -> Result<Self, Error> {
        let node = hex::encode(rand::random::<[u8; 12]>());
        store.beat(&node).await?;
        Ok(Self { store, node, ended: Mutex::default() })
    }

    pub async fn add(
        &self,
        id: &str,
        caller: &Caller,
        lifetime: Duration,
        dialog: &Dialog,
        limit: usize,
    ) -> Result<Admission, Error> {
        self.flush().await?;
        self.store.add_dialog(&self.record(id, caller, lifetime, dialog), limit).await
    }

    pub async fn update(
        &self,
        id: &str,
        caller: &Caller,
        lifetime: Duration,
        dialog: &Dialog,
    ) -> Result<bool, Error> {
        self.store.update_dialog(&self.record(id, caller, lifetime, dialog)).await
    }

    pub fn forget(&self, id: &str) {
        lock(&self.ended).push(id.to_owned());
    }

    /// Leaves what dialogs remain to whichever node looks next.
    pub async fn close(&self) {
        if let Err(error) =
            self.flush().await.and(self.store.remove_node(&self.node, i64::MAX).await)
        {
            tracing::warn!("cannot hand over the SIP dialogs: {error}");
        }
    }

    fn record<'a>(
        &'a self,
        id: &'a str,
        caller: &'a Caller,
        lifetime: Duration,
        dialog: &Dialog,
    ) -> DialogRecord<'a> {
        let (expires, state) =
            (SystemTime::now() + lifetime, serde_json::json!(dialog).to_string());
        DialogRecord { id, node: &self.node, subscriber: &caller.identity, expires, state }
    }

    async fn flush(&self) -> Result<(), Error> {
        let ended = std::mem::take(&mut *lock(&self.ended));
        if ended.is_empty() {
            return Ok(());
        }
        self.store
            .remove_dialogs(&ended)
            .await
            .inspect_err(|_| lock(&self.ended).extend(ended.iter().cloned()))
    }
}

impl Sip {
    pub(super) async fn keep_watch(self: Arc<Self>) {
        // Each node's last beat, and for how many of ours it has not changed. No clocks are
        // compared, and an outage of the database counts against nobody.
        let mut seen = HashMap::new();
        let watching = async {
            loop {
                if let Err(error) = self.beat(&mut seen).await {
                    tracing::warn!("cannot keep watch over SIP dialogs: {error}");
                    seen.clear();
                }
                tokio::time::sleep(self.config.node_timeout / MISSED_BEATS).await;
            }
        };
        self.stopping.run_until_cancelled(watching).await;
    }

    async fn beat(self: &Arc<Self>, seen: &mut HashMap<String, (i64, u32)>) -> Result<(), Error> {
        let Ledger { store, node, .. } = &self.ledger;
        if store.beat(node).await? == 0 {
            tracing::warn!("another node took this one for dead; ending its subscriptions");
            self.deactivate_all();
        }
        self.ledger.flush().await?;

        let before = std::mem::take(seen);
        for (other, beat) in store.beats().await? {
            let missed = before
                .get(&other)
                .filter(|(last, _)| *last == beat)
                .map_or(0, |(_, missed)| missed + 1);
            if missed >= MISSED_BEATS {
                store.remove_node(&other, beat).await?;
            }
            seen.insert(other, (beat, missed));
        }
        for (id, state) in store.adopt_dialogs(node).await? {
            let sip = self.clone();
            self.tasks.spawn(async move {
                if let Ok(dialog) = serde_json::from_str(&state) {
                    let state = "terminated;reason=deactivated";
                    _ = sip
                        .notify(
                            &dialog,
                            &Notify { cseq: LAST_CSEQ, state, warning: None, body: None },
                        )
                        .await;
                }
                sip.ledger.forget(&id);
            });
        }
        Ok(())
    }
}
