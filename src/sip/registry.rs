//! The record of this node's dialogs in the database. With it, another node can end them if this
//! one is lost, and a subscriber's dialogs can be counted across all nodes.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use super::protocol::dialog::Dialog;
use crate::auth::Caller;
use crate::store::{DialogOutcome, DialogRecord, Error, Store};
use crate::sync::lock;

pub struct DialogRegistry {
    pub store: Store,
    /// The ID of this node. Each run of the server has a new one.
    pub node_id: String,
    /// Dialogs that have ended, and whose records have not been deleted yet.
    ended: Mutex<Vec<String>>,
}

impl DialogRegistry {
    /// Succeeds even while the database takes no writes, so that the node can serve reads. Its next
    /// heartbeat then signs it on.
    pub async fn open(store: Store) -> Self {
        let node_id = hex::encode(rand::random::<[u8; 12]>());
        if let Err(error) = store.beat(&node_id).await {
            tracing::warn!("cannot take subscriptions yet: {error}");
        }
        Self { store, node_id, ended: Mutex::default() }
    }

    pub async fn add(
        &self,
        id: &str,
        caller: &Caller,
        lifetime: Duration,
        dialog: &Dialog,
        limit: usize,
    ) -> Result<DialogOutcome, Error> {
        self.delete_ended().await?;
        self.store.add_dialog(&self.record(id, caller, lifetime, dialog), limit).await
    }

    /// Returns `false` if the dialog is no longer this node's.
    pub async fn update(
        &self,
        id: &str,
        caller: &Caller,
        lifetime: Duration,
        dialog: &Dialog,
    ) -> Result<bool, Error> {
        self.store.update_dialog(&self.record(id, caller, lifetime, dialog)).await
    }

    /// Marks a record for deletion. Deleting many at once saves the database work.
    pub fn forget(&self, id: &str) {
        lock(&self.ended).push(id.to_owned());
    }

    /// Signs this node off, so that the next node to look takes over any dialogs that remain.
    pub async fn close(&self) {
        if let Err(error) =
            self.delete_ended().await.and(self.store.remove_node(&self.node_id, i64::MAX).await)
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
        let (expires, state) = (SystemTime::now() + lifetime, serde_json::json!(dialog));
        DialogRecord { id, node: &self.node_id, subscriber: &caller.identity, expires, state }
    }

    /// Deletes the records of dialogs that have ended.
    pub async fn delete_ended(&self) -> Result<(), Error> {
        let ended = std::mem::take(&mut *lock(&self.ended));
        if ended.is_empty() {
            return Ok(());
        }
        self.store
            .remove_dialogs(&self.node_id, &ended)
            .await
            .inspect_err(|_| lock(&self.ended).extend(ended.iter().cloned()))
    }
}
