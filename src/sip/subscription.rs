//! The state of a subscription that its task shares with the requests that refresh it.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use super::client::Recipient;
use super::protocol::delivery::probation;
use super::protocol::dialog::RequestSequence;
use super::protocol::encoding::Encoding;
use super::protocol::entity_tag::{Condition, EntityTag};
use super::protocol::notify::{Reason, Termination};
use super::protocol::request::Request;
use super::protocol::response::Refusal;
use super::protocol::timers::TRANSACTION_TIMEOUT;
use crate::auth::Caller;
use crate::subscription::{self, Inbox, Lifecycle};
use crate::sync::lock;
use crate::xcap::Identity;

/// The subscriptions of this node, by our tag in their dialog.
#[derive(Default)]
pub struct Subscriptions(Mutex<HashMap<String, Arc<Subscription>>>);

pub struct Subscription {
    /// The ID of the dialog's record in the database.
    pub id: String,
    local_tag: String,
    /// Who a trusted proxy said that the subscriber is, in the first SUBSCRIBE. A radio's identity
    /// in the SIP core need not be the MCPTT ID in its token.
    pub asserted_identities: Vec<Identity>,
    /// Held while a refresh is worked on, so that refreshes take effect in their order.
    pub refresh_lock: Arc<tokio::sync::Mutex<()>>,
    /// Wakes the task when a document or this state has changed.
    pub inbox: Arc<Inbox>,
    state: Mutex<State>,
}

pub struct State {
    pub terms: Terms,
    pub lifecycle: Lifecycle,
    sequence: RequestSequence,
    /// The task has not yet seen the latest terms.
    pub has_new_terms: bool,
    /// The tag in the last NOTIFY, unless there is more that the subscriber must be sent.
    pub current_tag: Option<EntityTag>,
    /// Tells the task to end the subscription.
    pub must_end: Option<Termination>,
    pub is_blocked: bool,
    pub has_ended: bool,
}

/// What the latest SUBSCRIBE settled.
pub struct Terms {
    pub caller: Caller,
    pub recipient: Recipient,
    pub patching: bool,
    pub encoding: Option<Encoding>,
    /// When to leave out the state that the SUBSCRIBE has made due.
    pub suppress_if: Option<Condition>,
    pub list_digest: EntityTag,
    /// A new list of resources, until the task takes it.
    pub new_resources: Option<subscription::Request>,
}

pub struct Refresh {
    pub terms: Terms,
    pub expires: Instant,
    /// The refresh does not make the whole state due.
    pub is_up_to_date: bool,
}

impl Subscriptions {
    pub fn insert(&self, subscription: Arc<Subscription>) {
        lock(&self.0).insert(subscription.local_tag.clone(), subscription);
    }

    pub fn get(&self, local_tag: &str) -> Option<Arc<Subscription>> {
        lock(&self.0).get(local_tag).cloned()
    }

    pub fn remove(&self, subscription: &Subscription) {
        lock(&self.0).remove(&subscription.local_tag);
    }

    /// Ends the subscriptions with these IDs, because newer ones have displaced them.
    pub fn displace(&self, ids: &HashSet<String>) {
        for subscription in
            lock(&self.0).values().filter(|subscription| ids.contains(&subscription.id))
        {
            let mut state = subscription.state();
            // If it came back at once, it would only displace the next one.
            state.must_end = Some(probation(
                "the subscriber has too many subscriptions, and this was the oldest",
            ));
            // The last NOTIFY is repeated until the expiry. That must be soon, or there would be no
            // limit to the work that one subscriber can cause.
            let expires = state.lifecycle.expires().min(Instant::now() + TRANSACTION_TIMEOUT);
            state.lifecycle.set_expiry(expires);
            subscription.inbox.wake.notify_one();
        }
    }

    /// Ends the subscriptions of these identities, even those that are waiting for an answer.
    pub fn block(&self, blocked: &HashSet<Identity>) {
        for subscription in lock(&self.0).values() {
            let mut state = subscription.state();
            if state.terms.caller.each_identity().any(|identity| blocked.contains(identity)) {
                state.is_blocked = true;
                subscription.inbox.wake.notify_one();
            }
        }
    }

    /// Has every subscriber told to subscribe again.
    pub fn deactivate_all(&self) {
        for subscription in lock(&self.0).values() {
            subscription.state().must_end = Some(Reason::Deactivated.into());
            subscription.inbox.wake.notify_one();
        }
    }
}

impl Subscription {
    pub fn new(
        id: String,
        request: &Request,
        asserted_identities: Vec<Identity>,
        terms: Terms,
        lifecycle: Lifecycle,
    ) -> Self {
        let state = State {
            terms,
            lifecycle,
            sequence: RequestSequence::new(request),
            has_new_terms: true,
            current_tag: None,
            must_end: None,
            is_blocked: false,
            has_ended: false,
        };
        Self {
            id,
            local_tag: request.local_tag(),
            asserted_identities,
            refresh_lock: Arc::default(),
            inbox: Arc::default(),
            state: Mutex::new(state),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Checks that `request` is the next one in the dialog. Returns who and where the subscriber
    /// has been until now, and the digest of its list.
    pub fn begin_refresh(
        &self,
        request: &Request,
        event: &str,
    ) -> Result<(Caller, Recipient, EntityTag), Refusal> {
        let State { terms, lifecycle, sequence, has_ended, .. } = &mut *self.state();
        if *has_ended || lifecycle.remaining(Instant::now()).is_zero() {
            return Err(Refusal::no_dialog());
        }
        sequence.handle_request(&terms.recipient.dialog, request, event)?;
        Ok((terms.caller.clone(), terms.recipient.clone(), terms.list_digest))
    }

    /// Whether a refresh with these terms needs no NOTIFY, because the subscriber is up to date.
    pub fn is_up_to_date(&self, new: &Terms) -> bool {
        let state = self.state();
        let old = &state.terms;
        let sees_the_same = new.list_digest == old.list_digest
            && new.caller.other_identities == old.caller.other_identities
            && new.caller.role == old.caller.role
            && new.caller.scopes == old.caller.scopes;
        let current_tag = state.current_tag.filter(|_| !self.inbox.is_stale());
        sees_the_same && new.suppress_if.is_some_and(|condition| condition.is_met(current_tag))
    }

    pub fn refresh(&self, refresh: Refresh) {
        let Refresh { mut terms, expires, is_up_to_date } = refresh;
        let mut state = self.state();
        if is_up_to_date {
            // Whatever an earlier SUBSCRIBE has made due is still due, on that one's condition.
            terms.new_resources = state.terms.new_resources.take();
            terms.suppress_if = state.terms.suppress_if;
            state.lifecycle.set_expiry(expires);
        } else {
            terms.new_resources = terms.new_resources.or(state.terms.new_resources.take());
            state.current_tag = None;
            state.lifecycle.refresh(expires);
        }
        state.terms = terms;
        state.has_new_terms = true;
        self.inbox.wake.notify_one();
    }
}
