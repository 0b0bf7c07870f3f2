//! Follows the change log, and marks the subscriptions that each change may concern.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::sync::{Notify, watch};

use super::inbox::{Inbox, Stale};
use super::resource::ChangedDocument;
use crate::service::Service;
use crate::store::{self, ChangeRecord, Cursor};
use crate::sync::lock;
use crate::xcap::ETag;

/// How often the log is read for other nodes' commits, with and without anyone listening. Our own
/// are read at once. Polling needs no `NOTIFY`, which would make PostgreSQL commit one at a time.
const POLL: Duration = Duration::from_millis(20);
const IDLE_POLL: Duration = Duration::from_secs(1);

const PATCHES_KEPT: usize = 2048;

pub struct Hub {
    pub service: Arc<Service>,
    /// By topic, and then by the inbox's address.
    inboxes: Mutex<HashMap<String, BTreeMap<usize, Arc<Inbox>>>>,
    /// Recent changes that have a patch, by the ETag that they start from.
    patches: Cache<ETag, Arc<ChangeRecord>>,
    pub(super) advanced: watch::Sender<()>,
    /// Counts the times that the log has been read to its end.
    rounds: watch::Sender<u64>,
    pub(super) listening: Notify,
    /// Counts the restores and failovers of the database.
    history: AtomicU32,
}

impl Hub {
    pub async fn start(service: Arc<Service>) -> Result<Arc<Self>, store::Error> {
        let cursor = service.store.log_end().await?;
        let hub = Arc::new(Self {
            service,
            inboxes: Mutex::default(),
            patches: Cache::new(PATCHES_KEPT),
            advanced: watch::Sender::new(()),
            rounds: watch::Sender::new(0),
            listening: Notify::new(),
            history: AtomicU32::new(0),
        });
        tokio::spawn(hub.clone().follow(cursor));
        Ok(hub)
    }

    pub(super) fn register(&self, topics: impl Iterator<Item = String>, inbox: &Arc<Inbox>) {
        let mut inboxes = lock(&self.inboxes);
        if inboxes.is_empty() {
            self.listening.notify_one();
        }
        for topic in topics {
            inboxes.entry(topic).or_default().insert(Arc::as_ptr(inbox).addr(), inbox.clone());
        }
    }

    pub(super) fn unregister(&self, topics: impl Iterator<Item = String>, inbox: &Arc<Inbox>) {
        let mut inboxes = lock(&self.inboxes);
        for topic in topics {
            let Some(sharing) = inboxes.get_mut(&topic) else { continue };
            sharing.remove(&Arc::as_ptr(inbox).addr());
            if sharing.is_empty() {
                inboxes.remove(&topic);
            }
        }
    }

    /// Waits out any marking under way, so that one commit is not split over two reports.
    pub(super) fn take_stale(&self, inbox: &Inbox) -> Stale {
        let _not_marking = lock(&self.inboxes);
        inbox.take()
    }

    /// The inboxes that are registered under any of `topics`. One may be there several times.
    pub(super) fn inboxes_under<'a>(
        &self,
        topics: impl Iterator<Item = &'a String>,
    ) -> Vec<Arc<Inbox>> {
        let inboxes = lock(&self.inboxes);
        topics.filter_map(|topic| inboxes.get(topic)).flat_map(BTreeMap::values).cloned().collect()
    }

    pub(super) fn history(&self) -> u32 {
        self.history.load(SeqCst)
    }

    pub(super) fn patch_from(&self, etag: &ETag) -> Option<Arc<ChangeRecord>> {
        self.patches.get(etag)
    }

    /// Waits, briefly, until all that is committed by now has been read.
    pub(super) async fn caught_up(&self) {
        let mut rounds = self.rounds.subscribe();
        // The round under way may have begun too early.
        let wanted = *rounds.borrow() + 2;
        let waiting = async {
            while *rounds.borrow_and_update() < wanted {
                self.listening.notify_one();
                _ = rounds.changed().await;
            }
        };
        _ = tokio::time::timeout(IDLE_POLL, waiting).await;
    }

    fn is_idle(&self) -> bool {
        self.advanced.receiver_count() == 0 && lock(&self.inboxes).is_empty()
    }

    async fn follow(self: Arc<Self>, mut cursor: Cursor) {
        loop {
            let outcome = self.catch_up(&mut cursor).await;
            if let Err(error) = &outcome {
                tracing::warn!("cannot read the change log: {error}");
            }
            self.rounds.send_modify(|rounds| *rounds += 1);
            let is_resting = outcome.is_err() || self.is_idle();
            tokio::select! {
                () = tokio::time::sleep(if is_resting { IDLE_POLL } else { POLL }) => {}
                () = self.service.store.committed(), if !is_resting => {}
                () = self.listening.notified() => {}
            }
        }
    }

    async fn catch_up(&self, cursor: &mut Cursor) -> Result<(), store::Error> {
        let store = &self.service.store;
        if self.is_idle() {
            // Whoever starts listening after this reads a state that is at least as new.
            let end = store.log_end().await?;
            if self.is_idle() {
                *cursor = end;
                return Ok(());
            }
        }
        loop {
            let mut next = cursor.clone();
            let records = match store.read_log(&mut next).await {
                Err(error @ store::Error::HistoryChanged) => {
                    tracing::warn!("{error}; sending every subscriber the whole state");
                    *cursor = store.log_end().await?;
                    self.mark_everything();
                    return Ok(());
                }
                records => records?,
            };
            // A member of a constituent may read its temporary groups.
            let members_changed =
                records.iter().filter(|record| record.affected().next().is_some());
            let members_changed =
                Vec::from_iter(members_changed.filter_map(|record| record.group_id.clone()));
            let temporary = store.temporary_groups_of(&members_changed).await?;
            *cursor = next;
            if records.is_empty() {
                return Ok(());
            }
            let mut touched =
                Vec::from_iter(temporary.into_iter().map(|group| {
                    ChangedDocument::new(group.selector, group.owner, group.group_id)
                }));
            for record in records {
                touched.push(ChangedDocument::new(
                    record.selector.clone(),
                    record.owner.clone(),
                    record.group_id.clone(),
                ));
                if let (Some(previous), Some(_)) = (record.previous.clone(), &record.patch) {
                    self.patches.insert(previous, Arc::new(record));
                }
            }
            self.mark(touched);
            self.advanced.send_replace(());
        }
    }

    /// Any document may have changed, and the log cannot say which.
    fn mark_everything(&self) {
        self.patches.clear();
        self.history.fetch_add(1, SeqCst);
        for inbox in lock(&self.inboxes).values().flat_map(BTreeMap::values) {
            inbox.mark_everything();
            inbox.wake.notify_one();
        }
        self.advanced.send_replace(());
    }

    fn mark(&self, mut touched: Vec<ChangedDocument>) {
        touched.sort_unstable_by(|a, b| a.topics.cmp(&b.topics));
        touched.dedup_by(|a, b| a.topics == b.topics);
        let inboxes = lock(&self.inboxes);
        for document in touched.into_iter().map(Arc::new) {
            for sharing in document.topics.iter().filter_map(|topic| inboxes.get(topic)) {
                sharing.values().for_each(|inbox| inbox.mark(&document));
            }
        }
    }
}
