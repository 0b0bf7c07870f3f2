//! All that one subscription follows of keys.

use std::sync::Arc;
use std::time::Duration;

use super::KeyFeeds;
use super::feed::{Feed, KeyNews, Urgency};
use crate::keys::{KeysUri, Subscriber};
use crate::subscription::inbox::Inbox;

/// How long a report of the whole state waits for keys. Any that take longer follow as a change.
const WAIT_FOR_KEYS: Duration = Duration::from_secs(5);

/// One [`Feed`] for each entry, in the order of the entries.
pub struct FeedSet {
    node: Option<Arc<KeyFeeds>>,
    feeds: Box<[Arc<Feed>]>,
}

impl FeedSet {
    /// `node` is `None` on a server without keys.
    pub fn new(node: Option<Arc<KeyFeeds>>) -> Self {
        Self { node, feeds: Box::default() }
    }

    /// Keeps the feeds that are still needed, and stops the rest.
    pub fn update<'a>(
        &mut self,
        subscriber: Arc<Subscriber>,
        uris: impl Iterator<Item = &'a KeysUri>,
        partner_epoch: Option<Box<str>>,
        inbox: &Arc<Inbox>,
    ) {
        let Some(node) = &self.node else { return };
        let mut earlier = std::mem::take(&mut self.feeds).into_vec();
        let feed_for = |uri: &KeysUri| {
            let is_same = |feed: &Arc<Feed>| feed.uri == *uri && feed.subscriber == subscriber;
            if let Some(same) = earlier.iter().position(is_same).filter(|_| partner_epoch.is_none())
            {
                return earlier.swap_remove(same);
            }
            let (subscriber, epoch) = (subscriber.clone(), partner_epoch.clone());
            Arc::new(Feed::new(uri.clone(), subscriber, inbox.clone(), epoch))
        };
        self.feeds = uris.map(feed_for).collect();
        earlier.iter().for_each(|feed| node.remove(feed));
    }

    /// Has each feed filled afresh, and waits a while for that.
    pub async fn renew(&self, inbox: &Inbox) {
        let Some(node) = &self.node else { return };
        self.feeds.iter().for_each(|feed| node.renew(feed));
        let filling = async {
            // Using up the wake-ups does no harm, because the subscription's next step looks at
            // everything again.
            while !self.feeds.iter().all(|feed| feed.has_news()) {
                inbox.wake.notified().await;
            }
        };
        _ = tokio::time::timeout(WAIT_FOR_KEYS, filling).await;
    }

    pub fn handle_delivered(&self) {
        self.feeds.iter().filter(|feed| feed.handle_delivered()).for_each(|feed| self.queue(feed));
    }

    pub fn has_news(&self) -> bool {
        self.feeds.iter().any(|feed| feed.has_news())
    }

    /// For each entry in turn.
    pub fn take_news(&self) -> impl Iterator<Item = KeyNews> {
        self.feeds.iter().map(|feed| {
            let (news, needs_worker) = feed.take_news();
            if needs_worker {
                self.queue(feed);
            }
            news
        })
    }

    fn queue(&self, feed: &Arc<Feed>) {
        self.node.iter().for_each(|node| node.workers.push(feed.clone(), Urgency::Routine));
    }
}

impl Drop for FeedSet {
    fn drop(&mut self) {
        if let Some(node) = &self.node {
            self.feeds.iter().for_each(|feed| node.remove(feed));
        }
    }
}
