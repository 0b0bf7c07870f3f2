//! One subscriber's entry for one group's keys: what it may have, and what is ready to be sent.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use metrics::counter;

use crate::keys::{Grant, Keys, KeysUri, Subscriber, Written};
use crate::mikey::KeyId;
use crate::subscription::inbox::Inbox;
use crate::sync::lock;

/// Radios refuse a message whose timestamp is minutes old, so one that has waited is made again.
const MAX_AGE: Duration = Duration::from_secs(60);

pub struct Feed {
    pub uri: KeysUri,
    pub subscriber: Arc<Subscriber>,
    /// Of the subscription.
    inbox: Arc<Inbox>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    grant: Option<Grant>,
    /// The subscriber is owed the present state, whether or not that has changed.
    is_renewed: bool,
    is_queued: bool,
    is_closed: bool,
    /// Goes up whenever what a worker is making becomes useless.
    revision: u32,
    news: Option<Box<News>>,
    /// Those of the granted keys that have gone into reports, in that order.
    sent: Vec<KeyId>,
    /// How many of them the subscriber has acknowledged.
    acknowledged: usize,
    /// When the messages were made that are in a report which has not been acknowledged.
    in_report_since: Option<Instant>,
    /// What a partner's server has said of its epoch. It gets no key until the database has that.
    partner_epoch: Option<Box<str>>,
    is_epoch_recorded: bool,
}

struct News {
    /// `None` if the subscriber gets no element.
    written: Option<Written>,
    made: Instant,
}

/// The most urgent first.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// A partner's server, whose members are all waiting for it.
    Partner,
    TemporaryGroup,
    /// A SUBSCRIBE is waiting for its NOTIFY.
    Subscribing,
    Routine,
}

/// What a subscription takes from a feed.
pub enum KeyNews {
    Unchanged,
    Element(String),
    /// This server has nothing for the subscriber.
    NoElement,
}

impl Feed {
    pub fn new(
        uri: KeysUri,
        subscriber: Arc<Subscriber>,
        inbox: Arc<Inbox>,
        partner_epoch: Option<Box<str>>,
    ) -> Self {
        let state = Mutex::new(State { partner_epoch, ..State::default() });
        Self { uri, subscriber, inbox, state }
    }

    pub fn renew(&self) {
        let mut state = lock(&self.state);
        state.discard_news();
        state.forget_sent_keys();
        state.is_renewed = true;
    }

    pub fn close(&self) {
        *lock(&self.state) = State { is_closed: true, ..State::default() };
    }

    /// Also returns whether it has been recorded before.
    pub fn partner_epoch(&self) -> Option<(Box<str>, bool)> {
        let state = lock(&self.state);
        Some((state.partner_epoch.clone()?, state.is_epoch_recorded))
    }

    pub fn handle_epoch_recorded(&self) {
        lock(&self.state).is_epoch_recorded = true;
    }

    /// Takes what the subscriber may have now. Returns how urgently it needs a worker, if it does.
    pub fn handle_grant(&self, grant: Option<Grant>) -> Option<Urgency> {
        let mut state = lock(&self.state);
        // The partner's epoch may yet end these keys.
        let is_epoch_pending = state.partner_epoch.is_some() && !state.is_epoch_recorded;
        let grant = grant.filter(|_| !is_epoch_pending && !state.is_closed);
        let earlier = std::mem::replace(&mut state.grant, grant.clone());
        let is_renewed = std::mem::take(&mut state.is_renewed);
        let is_news = match (&grant, &earlier) {
            (Some(grant), Some(earlier)) => grant.is_news_after(earlier),
            _ => grant.is_some() != earlier.is_some(),
        };
        if !is_news && !is_renewed {
            return None;
        }
        state.discard_news();
        state.forget_withdrawn_keys();
        let Some(grant) = grant else {
            self.announce(&mut state, None);
            return None;
        };
        state.is_queued = true;
        Some(if grant.is_for_partner() {
            Urgency::Partner
        } else if grant.has_new_temporary_key(earlier.as_ref()) {
            Urgency::TemporaryGroup
        } else if is_renewed {
            Urgency::Subscribing
        } else {
            Urgency::Routine
        })
    }

    /// A worker's step. It does nothing if the feed was in the queue twice.
    pub fn make_messages(&self, keys: &Keys) {
        let (grant, sent, revision) = {
            let mut state = lock(&self.state);
            let is_queued = std::mem::take(&mut state.is_queued);
            let Some(grant) = state.grant.clone().filter(|_| is_queued) else { return };
            (grant, state.sent.clone(), state.revision)
        };
        let written = keys.write(&grant, &sent).inspect_err(|why| {
            counter!("gms_key_messages_failed_total").increment(1);
            tracing::warn!("cannot send the keys of {} to a subscriber: {why}", self.uri.group);
        });
        let mut state = lock(&self.state);
        if state.revision == revision && !state.is_closed {
            self.announce(&mut state, written.ok());
        }
    }

    pub fn has_news(&self) -> bool {
        lock(&self.state).news.is_some()
    }

    /// Also returns whether the feed must be queued again.
    pub fn take_news(&self) -> (KeyNews, bool) {
        let mut state = lock(&self.state);
        match state.news.take().map(|news| *news) {
            None if state.grant.is_some() => (KeyNews::Unchanged, false),
            None | Some(News { written: None, .. }) => (KeyNews::NoElement, false),
            Some(News { made, .. }) if made.elapsed() > MAX_AGE => {
                state.is_queued = true;
                (KeyNews::Unchanged, true)
            }
            Some(News { written: Some(Written { xml, mut ids, has_more }), made }) => {
                state.in_report_since = Some(made);
                ids.retain(|id| !state.sent.contains(id));
                state.sent.extend(ids);
                state.is_queued = has_more;
                (KeyNews::Element(xml), has_more)
            }
        }
    }

    /// Returns whether the feed must be queued again, because the report took so long to arrive.
    pub fn handle_delivered(&self) -> bool {
        let mut state = lock(&self.state);
        let is_too_old = state.in_report_since.take().is_some_and(|made| made.elapsed() > MAX_AGE);
        if is_too_old {
            state.forget_sent_keys();
            state.is_queued = true;
        }
        state.acknowledged = state.sent.len();
        is_too_old
    }

    pub fn acknowledged_keys(&self) -> Vec<KeyId> {
        let state = lock(&self.state);
        state.sent.iter().take(state.acknowledged).copied().collect()
    }

    fn announce(&self, state: &mut State, written: Option<Written>) {
        state.news = Some(Box::new(News { written, made: Instant::now() }));
        self.inbox.mark_news();
    }
}

impl State {
    fn forget_sent_keys(&mut self) {
        (self.sent, self.acknowledged) = (Vec::new(), 0);
    }

    fn forget_withdrawn_keys(&mut self) {
        let is_granted = |id: &KeyId| self.grant.as_ref().is_some_and(|grant| grant.has_key(*id));
        self.acknowledged =
            self.sent.iter().take(self.acknowledged).filter(|id| is_granted(id)).count();
        self.sent.retain(is_granted);
    }

    fn discard_news(&mut self) {
        (self.news, self.is_queued, self.revision) = (None, false, self.revision.wrapping_add(1));
    }
}
