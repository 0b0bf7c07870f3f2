//! Who hears of which group key, and when.
//!
//! A message takes milliseconds to make, and no two subscribers get the same one. So a subscription
//! does not make its own. Each of its entries for keys has a [`Feed`], which is filled in two steps:
//!
//! 1. One task for each group (`group.rs`) reads the keys and the members when either may have
//!    changed, and queues the feeds that have news.
//! 2. One thread for each core (`workers.rs`) takes the most urgent feed, makes its messages, and
//!    wakes its subscription.

mod feed;
mod feed_set;
mod group;
mod partners;
mod workers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;

use self::feed::Feed;
pub use self::feed::KeyNews;
pub use self::feed_set::FeedSet;
use self::group::WatchedGroup;
pub use self::partners::follow_partners_keys;
use self::workers::Workers;
use super::hub::Hub;
use super::inbox::{Inbox, Stale};
use crate::group::GroupId;
use crate::group::names::GROUPS_AUID;
use crate::keys::{Keys, Subscriber};
use crate::mikey::KeyId;
use crate::sync::lock;

/// How often the database is asked whether anyone has ordered new keys.
const REKEY_POLL: Duration = Duration::from_millis(50);

/// All that this node's subscribers follow of keys.
pub struct KeyFeeds {
    pub keys: Arc<Keys>,
    hub: Arc<Hub>,
    workers: Arc<Workers>,
    groups: Mutex<HashMap<GroupId, Arc<WatchedGroup>>>,
    /// Signals that the epoch or the marks of any group may have changed.
    changes: watch::Sender<()>,
}

impl KeyFeeds {
    pub fn start(hub: Arc<Hub>, keys: Arc<Keys>) -> std::io::Result<Arc<Self>> {
        let feeds = Arc::new(Self {
            workers: Workers::start(&keys)?,
            keys,
            hub,
            groups: Mutex::default(),
            changes: watch::Sender::new(()),
        });
        let inbox = Arc::default();
        feeds.hub.register([format!("{GROUPS_AUID}/")].into_iter(), &inbox);
        tokio::spawn(feeds.clone().watch_documents(inbox));
        tokio::spawn(feeds.clone().watch_rekeys());
        tokio::spawn(feeds.clone().watch_kms());
        Ok(feeds)
    }

    /// Each subscriber to the group's keys, with those that it has acknowledged.
    pub(super) fn acknowledged_keys(&self, group: &GroupId) -> Vec<(Arc<Subscriber>, Vec<KeyId>)> {
        let group = lock(&self.groups).get(group).cloned();
        let feeds = group.map(|group| group.feeds()).unwrap_or_default();
        feeds.iter().map(|feed| (feed.subscriber.clone(), feed.acknowledged_keys())).collect()
    }

    /// Has the feed filled with the present state, even if its subscriber has had that before.
    fn renew(&self, feed: &Arc<Feed>) {
        let mut groups = lock(&self.groups);
        let id = &feed.uri.group;
        let group = groups.entry(id.clone()).or_insert_with(|| {
            let (keys, store) = (self.keys.clone(), self.hub.service.store.clone());
            WatchedGroup::start(id.clone(), keys, store, self.workers.clone())
        });
        group.renew(feed);
    }

    fn remove(&self, feed: &Arc<Feed>) {
        feed.close();
        let mut groups = lock(&self.groups);
        if groups.get(&feed.uri.group).is_some_and(|group| group.remove(feed)) {
            groups.remove(&feed.uri.group);
        }
    }

    /// `None` if any group may have changed.
    async fn handle_change(&self, changed: Option<Vec<GroupId>>) {
        if changed.as_ref().is_some_and(Vec::is_empty) {
            return;
        }
        self.changes.send_replace(());
        if lock(&self.groups).is_empty() {
            return;
        }
        let concerned = match changed {
            Some(changed) => self.hub.service.store.groups_sharing_keys(&changed).await.ok(),
            None => None,
        };
        let groups = lock(&self.groups);
        match concerned {
            Some(ids) => ids.iter().filter_map(|id| groups.get(id)).for_each(|g| g.mark_stale()),
            None => groups.values().for_each(|group| group.mark_stale()),
        }
    }

    async fn watch_documents(self: Arc<Self>, inbox: Arc<Inbox>) {
        loop {
            inbox.wake.notified().await;
            let changed = match self.hub.take_stale(&inbox) {
                Stale::Nothing => Some(Vec::new()),
                Stale::Documents(changed) => {
                    Some(changed.iter().filter_map(|document| document.group_id.clone()).collect())
                }
                Stale::Everything => None,
            };
            self.handle_change(changed).await;
        }
    }

    async fn watch_rekeys(self: Arc<Self>) {
        let mut last = 0;
        loop {
            let Ok(rekeys) = self.hub.service.store.rekeys_after(last).await else {
                tokio::time::sleep(group::RETRY).await;
                continue;
            };
            last = rekeys.last().map_or(last, |rekey| rekey.number);
            self.handle_change(rekeys.into_iter().map(|rekey| rekey.group).collect()).await;
            tokio::time::sleep(REKEY_POLL).await;
        }
    }

    async fn watch_kms(self: Arc<Self>) {
        let mut changes = self.keys.kms.changes();
        while changes.changed().await.is_ok() {
            self.handle_change(None).await;
        }
    }
}
