//! The task of one subscription. It sends one NOTIFY at a time, until the subscription ends.
//!
//! [`Lifecycle`](crate::subscription::Lifecycle) says when a report is due, [`Watch`] makes it, and
//! [`Delivery`] decides what to do when it does not arrive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::credentials::termination_for;
use super::follower;
use super::node::Node;
use super::protocol::delivery::{Delivery, Failure};
use super::protocol::entity_tag::Condition;
use super::protocol::last_notify::LastNotify;
use super::protocol::notify::{Reason, Termination};
use super::protocol::report::{Report, Scope};
use super::protocol::whereabouts::Whereabouts;
use super::subscription::{State, Subscription};

use crate::auth;
use crate::auth::Caller;
use crate::service::Error;
use crate::subscription::{Due, MIME_TYPE, Watch};

/// How often an idle subscription checks that its credentials are still good.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

/// How long to wait for a database that is down.
const DATABASE_RETRY: Duration = Duration::from_secs(1);

struct Notifier<'a> {
    node: &'a Arc<Node>,
    subscription: &'a Subscription,
    watch: Watch,
    delivery: Delivery,
}

/// How a subscription ends.
enum End {
    /// There is nobody to tell.
    SubscriberGone,
    /// With a last NOTIFY, which may have a report.
    Terminate(Termination, Option<Box<Report>>),
}

pub async fn run(node: Arc<Node>, subscription: Arc<Subscription>) {
    let has_proxy = subscription.state().terms.recipient.dialog.whereabouts.has_proxy();
    let mut notifier = Notifier {
        node: &node,
        subscription: &subscription,
        watch: Watch::new(
            node.partners.clone(),
            node.key_feeds.clone(),
            subscription.inbox.clone(),
        ),
        delivery: Delivery::new(has_proxy),
    };
    // The steps are boxed, so that an idle subscription holds none of their memory.
    let end = loop {
        match Box::pin(notifier.step()).await {
            Ok(Some(until)) => {
                _ = tokio::time::timeout_at(until.into(), subscription.inbox.wake.notified()).await;
            }
            Ok(None) => {}
            Err(end) => break end,
        }
    };
    Box::pin(notifier.end(end)).await;
}

impl Notifier<'_> {
    /// Does what is due. If nothing is, returns the time until which the task may sleep.
    async fn step(&mut self) -> Result<Option<Instant>, End> {
        let now = Instant::now();
        let (due, caller, patching, suppress_if) = {
            let mut state = self.subscription.state();
            if self.node.stopping.is_cancelled() {
                return Err(End::with(Reason::Deactivated));
            }
            if let Some(termination) = state.must_end.take() {
                return Err(End::with(termination));
            }
            if state.is_blocked {
                return Err(End::with(
                    Reason::Rejected.because("an admin has blocked the subscriber"),
                ));
            }
            self.note_subscribe(&mut state);
            if let Some(cause) = self.watch.lasting_refusal() {
                return Err(End::with(Reason::Deactivated.because(cause)));
            }
            // A radio cannot take part in a call until it has the key.
            if self.watch.has_new_keys() {
                state.lifecycle.hurry();
            }
            let has_changes = self.delivery.is_idle() && self.subscription.inbox.is_stale();
            let due = state.lifecycle.poll(now, has_changes);
            state.has_ended = matches!(due, Due::End { .. });
            (due, state.terms.caller.clone(), state.terms.patching, state.terms.suppress_if)
        };
        if due == (Due::End { with_state: false }) {
            return Err(End::with(Reason::Timeout));
        }
        let report = match self.node.authenticator.recheck(&caller).await {
            Ok(()) => self.make_report(due, &caller, patching, suppress_if).await,
            Err(auth::Refusal::Store(error)) => Err(error.into()),
            Err(cause) => return Err(End::with(termination_for(&caller, &cause))),
        };
        match (report, due) {
            (Err(Error::Forbidden(cause)), _) => {
                return Err(End::with(Reason::Rejected.because(cause)));
            }
            (Err(_), Due::State | Due::End { .. }) => {
                return Err(End::with(Reason::Deactivated.because("the database cannot be read")));
            }
            (Err(_), _) => return Ok(Some(now + DATABASE_RETRY)),
            (Ok(report), Due::End { .. }) => {
                return Err(End::Terminate(Reason::Timeout.into(), report.map(Box::new)));
            }
            (Ok(Some(report)), _) => {
                if report.scope == Scope::Changes {
                    self.subscription.state().lifecycle.notified(Instant::now());
                }
                self.delivery.handle_report(report);
            }
            (Ok(None), _) => {}
        }
        let has_tried = self.try_delivery().await?;
        if self.delivery.is_idle() {
            self.watch.handle_delivered();
        }
        Ok(match due {
            Due::Nothing { until } if !has_tried => {
                let until = until.min(now + RECHECK_INTERVAL);
                Some(self.delivery.poll_timeout().map_or(until, |retry| retry.min(until)))
            }
            _ => None,
        })
    }

    /// Takes over what the latest SUBSCRIBE has changed.
    fn note_subscribe(&mut self, state: &mut State) {
        if !std::mem::take(&mut state.has_new_terms) {
            return;
        }
        if let Some(resources) = state.terms.new_resources.take() {
            self.watch.change(resources);
        }
        for following in self.watch.update_followings(&state.terms.caller) {
            self.node.tasks.spawn(follower::run(self.node.clone(), following));
        }
        self.delivery.handle_subscribe(state.terms.encoding);
    }

    async fn make_report(
        &mut self,
        due: Due,
        caller: &Caller,
        patching: bool,
        suppress_if: Option<Condition>,
    ) -> Result<Option<Report>, Error> {
        let (scope, text) = match due {
            Due::Nothing { .. } => return Ok(None),
            Due::Changes => (Scope::Changes, self.watch.changes(caller, patching).await?),
            Due::State | Due::End { .. } => {
                (Scope::WholeState, Some(self.watch.state(caller).await?))
            }
        };
        let mut report = text.map(|text| Report::new(scope, MIME_TYPE, text));
        if let (Some(report), Some(condition)) = (&mut report, suppress_if)
            && self.delivery.is_current(condition)
        {
            report.suppress_if(condition);
        }
        Ok(report)
    }

    /// Sends a NOTIFY and waits for its outcome. Returns `false` if none is to be sent now.
    async fn try_delivery(&mut self) -> Result<bool, End> {
        let now = Instant::now();
        let (notify, recipient) = {
            let mut state = self.subscription.state();
            let Some(notify) = self.delivery.poll_transmit(now, state.lifecycle.remaining(now))
            else {
                return Ok(false);
            };
            state.current_tag = notify.entity_tag.filter(|_| !self.delivery.has_more_parts());
            (notify, state.terms.recipient.clone())
        };
        let outcome = tokio::select! {
            outcome = self.node.client.notify(&recipient, &notify) => outcome,
            // Waiting for a time-out would outlast the subscriber's patience (RFC 6665, timer N).
            () = self.until_moved_or_blocked(&recipient.dialog.whereabouts) => return Ok(true),
        };
        let call_id = &recipient.dialog.call_id;
        if !outcome.is_success() {
            tracing::debug!(call_id, "a NOTIFY has failed: {outcome:?}");
        }
        self.note_subscribe(&mut self.subscription.state());
        match self.delivery.handle_outcome(&outcome, Instant::now()) {
            Ok(()) => Ok(true),
            Err(Failure::Terminate(termination)) => Err(End::with(termination)),
            Err(Failure::SubscriberGone) => {
                tracing::info!(call_id, "a subscriber is gone: {outcome:?}");
                Err(End::SubscriberGone)
            }
        }
    }

    /// Waits until the subscriber is no longer where it was, or has been blocked.
    async fn until_moved_or_blocked(&self, earlier: &Whereabouts) {
        let subscription = self.subscription;
        // Using up the wake-ups does no harm, because the next step looks at everything again.
        loop {
            {
                let state = subscription.state();
                if state.is_blocked
                    || state.terms.recipient.dialog.whereabouts.has_moved_from(earlier)
                {
                    return;
                }
            }
            subscription.inbox.wake.notified().await;
        }
    }

    async fn end(self, end: End) {
        let Self { node, subscription, watch, delivery } = self;
        let cseq = delivery.last_cseq() + 1;
        drop((watch, delivery));
        node.subscriptions.remove(subscription);
        let (recipient, encoding, expires) = {
            let mut state = subscription.state();
            state.has_ended = true;
            (state.terms.recipient.clone(), state.terms.encoding, state.lifecycle.expires())
        };
        let End::Terminate(termination, report) = end else {
            return node.registry.forget(&subscription.id);
        };
        if let Some(cause) = &termination.cause {
            tracing::info!(call_id = recipient.dialog.call_id, "ending a subscription: {cause}");
        }
        let last = LastNotify::new(termination, cseq, expires)
            .with_report(report.map(|report| *report), encoding);
        node.terminate(&subscription.id, &recipient, last).await;
    }
}

impl End {
    fn with(termination: impl Into<Termination>) -> Self {
        Self::Terminate(termination.into(), None)
    }
}
