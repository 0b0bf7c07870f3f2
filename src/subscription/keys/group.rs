//! The task that follows one group's keys, for as long as anyone on this node subscribes to them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::feed::Feed;
use super::workers::Workers;
use crate::group::GroupId;
use crate::keys::{Error, Keys};
use crate::store::Store;
use crate::sync::lock;

/// How long to wait after the keys could not be read.
pub const RETRY: Duration = Duration::from_secs(1);

/// Keys are read again at least this often, in case the clock has been set.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

pub struct WatchedGroup {
    id: GroupId,
    keys: Arc<Keys>,
    store: Store,
    workers: Arc<Workers>,
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    /// By their addresses in memory.
    feeds: HashMap<usize, Arc<Feed>>,
    /// Only these need looking at, unless the group is stale.
    renewed: Vec<Arc<Feed>>,
    is_stale: bool,
}

impl WatchedGroup {
    pub fn start(id: GroupId, keys: Arc<Keys>, store: Store, workers: Arc<Workers>) -> Arc<Self> {
        let (state, wake) = (Mutex::default(), Notify::new());
        let group = Arc::new(Self { id, keys, store, workers, state, wake });
        tokio::spawn(group.clone().run());
        group
    }

    /// Adds the feed, if it is new.
    pub fn renew(&self, feed: &Arc<Feed>) {
        feed.renew();
        let mut state = lock(&self.state);
        state.feeds.insert(Arc::as_ptr(feed).addr(), feed.clone());
        state.renewed.push(feed.clone());
        self.wake.notify_one();
    }

    /// Returns `true` if it was the last. The task then ends.
    pub fn remove(&self, feed: &Arc<Feed>) -> bool {
        let mut state = lock(&self.state);
        state.feeds.remove(&Arc::as_ptr(feed).addr());
        if state.feeds.is_empty() {
            self.wake.notify_one();
        }
        state.feeds.is_empty()
    }

    pub fn feeds(&self) -> Vec<Arc<Feed>> {
        lock(&self.state).feeds.values().cloned().collect()
    }

    pub fn mark_stale(&self) {
        lock(&self.state).is_stale = true;
        self.wake.notify_one();
    }

    async fn run(self: Arc<Self>) {
        let mut next_change = Instant::now() + LONGEST_SLEEP;
        loop {
            _ = tokio::time::timeout_at(next_change, self.wake.notified()).await;
            let feeds = {
                let mut state = lock(&self.state);
                if state.feeds.is_empty() {
                    return;
                }
                let renewed = std::mem::take(&mut state.renewed);
                if std::mem::take(&mut state.is_stale) || next_change <= Instant::now() {
                    next_change = Instant::now() + LONGEST_SLEEP;
                    state.feeds.values().cloned().collect()
                } else {
                    renewed
                }
            };
            if feeds.is_empty() {
                continue;
            }
            // Boxed, so that an idle group holds none of its memory.
            let wait = match Box::pin(self.update(&feeds)).await {
                Ok(wait) => wait.min(LONGEST_SLEEP),
                Err(Error::Store(error)) => {
                    tracing::warn!("cannot read the keys of {}: {error}", self.id);
                    RETRY
                }
                // Subscribers must not think that they would hear of a new key.
                Err(Error::NoStorageKey(_)) => {
                    feeds.iter().for_each(|feed| _ = feed.handle_grant(None));
                    RETRY
                }
            };
            next_change = next_change.min(Instant::now() + wait);
        }
    }

    /// Gives each feed its grant. Returns the time until the keys change by themselves.
    async fn update(&self, feeds: &[Arc<Feed>]) -> Result<Duration, Error> {
        for feed in feeds {
            if let Some((epoch, is_repeated)) = feed.partner_epoch()
                && let Some(partner) = feed.subscriber.identity()
                && self.keys.is_partner_in(&self.id, &feed.subscriber).await?
                && self.store.note_partner_epoch(&self.id, partner, &epoch, is_repeated).await?
            {
                feed.handle_epoch_recorded();
            }
        }
        let distribution = self.keys.distribution(&self.id).await?;
        for some_feeds in feeds.chunks(256) {
            for feed in some_feeds {
                let grant = distribution.grant(&feed.subscriber, feed.uri.part);
                if let Some(urgency) = feed.handle_grant(grant) {
                    self.workers.push(feed.clone(), urgency);
                }
            }
            tokio::task::yield_now().await;
        }
        Ok(distribution.time_until_change())
    }
}
