//! The task of one subscription. It sends one NOTIFY at a time, until the subscription ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::node::Node;
use super::protocol::delivery::{Failure, check_outcome};
use super::protocol::notify::{Content, Notify, Reason, SubscriptionState, Termination};
use super::subscription::Subscription;
use crate::auth;
use crate::service::Error;
use crate::subscription::{Due, MIME_TYPE, Watch};

/// How often an idle subscription checks that its credentials are still good.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

/// How long to wait for a database that is down.
const DATABASE_RETRY: Duration = Duration::from_secs(1);

struct Notifier<'a> {
    node: &'a Node,
    subscription: &'a Subscription,
    watch: Watch,
    /// The CSeq of the last NOTIFY.
    cseq: u32,
}

/// How a subscription ends.
enum End {
    /// There is nobody to tell.
    SubscriberGone,
    /// With a last NOTIFY, which may have a report.
    Terminate(Termination, Option<String>),
}

pub async fn run(node: Arc<Node>, subscription: Arc<Subscription>) {
    let watch = Watch::new(node.hub.clone(), subscription.inbox.clone());
    let mut notifier = Notifier { node: &node, subscription: &subscription, watch, cseq: 0 };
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
        let (due, caller, patching) = {
            let mut state = self.subscription.state();
            if state.must_deactivate || self.node.stopping.is_cancelled() {
                return Err(End::with(Reason::Deactivated));
            }
            if let Some(resources) = state.terms.new_resources.take() {
                self.watch.change(resources);
            }
            let due = state.lifecycle.poll(now, self.subscription.inbox.is_stale());
            state.has_ended = matches!(due, Due::End { .. });
            (due, state.terms.caller.clone(), state.terms.patching)
        };
        if due == (Due::End { with_state: false }) {
            return Err(End::with(Reason::Timeout));
        }
        let report = match (self.node.authenticator.recheck(&caller).await, due) {
            (Err(auth::Refusal::Store(error)), _) => Err(error.into()),
            (Err(cause), _) => return Err(End::with(Reason::Rejected.because(cause))),
            (Ok(()), Due::Nothing { until }) => return Ok(Some(until.min(now + RECHECK_INTERVAL))),
            (Ok(()), Due::Changes) => self.watch.changes(&caller, patching).await,
            (Ok(()), Due::State | Due::End { .. }) => self.watch.state(&caller).await.map(Some),
        };
        match (report, due) {
            (Err(Error::Forbidden(cause)), _) => Err(End::with(Reason::Rejected.because(cause))),
            (Ok(report), Due::End { .. }) => Err(End::Terminate(Reason::Timeout.into(), report)),
            (Ok(Some(report)), _) => self.send(report, due).await.map(|()| None),
            (Ok(None), _) => Ok(None),
            // The state is due at once, but the database is down. The subscriber must try again.
            (Err(_), Due::State | Due::End { .. }) => Err(End::with(Reason::Deactivated)),
            (Err(_), _) => Ok(Some(now + DATABASE_RETRY)),
        }
    }

    async fn send(&mut self, report: String, due: Due) -> Result<(), End> {
        let now = Instant::now();
        let (recipient, remaining, refreshes) = {
            let mut state = self.subscription.state();
            if due == Due::Changes {
                state.lifecycle.notified(now);
            }
            (state.terms.recipient.clone(), state.lifecycle.remaining(now), state.refreshes)
        };
        self.cseq += 1;
        let state = SubscriptionState::Active { remaining };
        let notify = Notify { cseq: self.cseq, state, content: Some(content(report)) };
        let outcome = self.node.client.notify(&recipient, &notify).await;
        let was_refreshed = self.subscription.state().refreshes > refreshes;
        check_outcome(&outcome, was_refreshed).map_err(|failure| match failure {
            Failure::Terminate(termination) => End::with(termination),
            Failure::SubscriberGone => {
                let call_id = &recipient.dialog.call_id;
                tracing::info!(call_id, "a subscriber is gone: {outcome:?}");
                End::SubscriberGone
            }
        })
    }

    async fn end(self, end: End) {
        let Self { node, subscription, watch, cseq } = self;
        drop(watch);
        node.subscriptions.remove(subscription);
        let recipient = {
            let mut state = subscription.state();
            state.has_ended = true;
            state.terms.recipient.clone()
        };
        let End::Terminate(termination, report) = end else {
            return node.registry.forget(&subscription.id);
        };
        // If we stop before a deactivation is answered, the record lets another node repeat it.
        let keeps_record = termination.reason == Reason::Deactivated;
        if !keeps_record {
            node.registry.forget(&subscription.id);
        }
        let state = SubscriptionState::Terminated(termination);
        let notify = Notify { cseq: cseq + 1, state, content: report.map(content) };
        node.client.notify(&recipient, &notify).await;
        if keeps_record {
            node.registry.forget(&subscription.id);
        }
    }
}

impl End {
    fn with(termination: impl Into<Termination>) -> Self {
        Self::Terminate(termination.into(), None)
    }
}

fn content(report: String) -> Content {
    Content { media_type: MIME_TYPE, bytes: report.into() }
}
