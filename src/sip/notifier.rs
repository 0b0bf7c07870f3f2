//! The life of one subscription. It is one task, which is why only one NOTIFY is ever outstanding.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::Sip;
use super::dialog::{Dialog, Notify};
use super::message::{Incoming, Refusal};
use crate::auth;
use crate::service::Error;
use crate::subscription::{Due, Inbox, Lifecycle, Request, Watch};
use crate::sync::lock;
use crate::usage::Caller;

/// How often an idle subscription checks that its credentials are still good.
const RECHECK: Duration = Duration::from_secs(10);

/// How long to wait for a database that is down.
const RETRY: Duration = Duration::from_secs(1);

pub struct Subscription {
    pub id: String,
    local_tag: String,
    remote_tag: String,
    inbox: Arc<Inbox>,
    shared: Mutex<Shared>,
}

/// What the latest SUBSCRIBE settled.
pub struct Terms {
    pub caller: Caller,
    pub dialog: Dialog,
    pub patching: bool,
    /// A new list, until the task takes it.
    pub request: Option<Request>,
}

struct Shared {
    terms: Terms,
    lifecycle: Lifecycle,
    remote_cseq: u32,
    refreshes: u64,
    deactivated: bool,
    ended: bool,
}

/// How a subscription ends: the `reason` of RFC 6665 4.1.3, or `None` if nobody is listening.
struct End {
    reason: Option<&'static str>,
    warning: Option<String>,
    body: Option<String>,
}

impl End {
    fn because(reason: &'static str) -> Self {
        Self { reason: Some(reason), warning: None, body: None }
    }

    fn rejected(why: impl ToString) -> Self {
        Self { warning: Some(why.to_string()), ..Self::because("rejected") }
    }
}

impl Subscription {
    pub fn new(id: String, request: &Incoming, terms: Terms, lifecycle: Lifecycle) -> Self {
        let shared = Shared {
            terms,
            lifecycle,
            remote_cseq: request.cseq,
            refreshes: 0,
            deactivated: false,
            ended: false,
        };
        let (local_tag, remote_tag) = (request.local_tag(), request.from_tag.clone());
        Self { id, local_tag, remote_tag, inbox: Arc::default(), shared: Mutex::new(shared) }
    }

    /// Checks that a request is the next in this dialog (RFC 3261 12.2.2).
    pub fn claim(&self, request: &Incoming, event: &str) -> Result<(Caller, Dialog), Refusal> {
        let mut shared = lock(&self.shared);
        let Terms { caller, dialog, .. } = &shared.terms;
        let is_ours = request.from_tag == self.remote_tag
            && request.header("Call-ID") == Some(&dialog.call_id);
        if !is_ours
            || dialog.event != event
            || shared.ended
            || shared.lifecycle.remaining(Instant::now()).is_zero()
        {
            return Err(Refusal::no_dialog());
        }
        // An equal number is a retransmission of a request that was refused.
        if request.cseq < shared.remote_cseq {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        let known = (caller.clone(), dialog.clone());
        shared.remote_cseq = request.cseq;
        Ok(known)
    }

    pub fn refresh(&self, mut terms: Terms, expires: Instant) {
        let mut shared = lock(&self.shared);
        terms.request = terms.request.or(shared.terms.request.take());
        shared.terms = terms;
        shared.refreshes += 1;
        shared.lifecycle.refresh(expires);
        self.inbox.wake.notify_one();
    }

    pub fn deactivate(&self) {
        lock(&self.shared).deactivated = true;
        self.inbox.wake.notify_one();
    }

    pub async fn run(self: Arc<Self>, sip: Arc<Sip>) {
        let mut task = Task {
            watch: Watch::new(sip.hub.clone(), self.inbox.clone()),
            cseq: 0,
            subscription: &self,
            sip: &sip,
        };
        // The steps are boxed, so that an idle subscription holds none of their memory.
        let end = loop {
            match Box::pin(task.step()).await {
                Ok(Some(until)) => {
                    _ = tokio::time::timeout_at(until.into(), self.inbox.wake.notified()).await
                }
                Ok(None) => {}
                Err(end) => break end,
            }
        };
        Box::pin(task.end(end)).await;
    }
}

struct Task<'a> {
    sip: &'a Sip,
    subscription: &'a Subscription,
    watch: Watch,
    cseq: u32,
}

impl Task<'_> {
    /// Does what is due, or says until when nothing is.
    async fn step(&mut self) -> Result<Option<Instant>, End> {
        let now = Instant::now();
        let (due, caller, patching) = {
            let mut shared = lock(&self.subscription.shared);
            if shared.deactivated || self.sip.stopping.is_cancelled() {
                return Err(End::because("deactivated"));
            }
            if let Some(request) = shared.terms.request.take() {
                self.watch.change(request);
            }
            let due = shared.lifecycle.poll(now, self.subscription.inbox.is_stale());
            shared.ended = matches!(due, Due::End { .. });
            (due, shared.terms.caller.clone(), shared.terms.patching)
        };
        if due == (Due::End { with_state: false }) {
            return Err(End::because("timeout"));
        }
        let report = match (self.sip.authenticator.recheck(&caller).await, due) {
            (Err(auth::Refusal::Store(error)), _) => Err(error.into()),
            (Err(refusal), _) => return Err(End::rejected(refusal)),
            (Ok(()), Due::Nothing { until }) => return Ok(Some(until.min(now + RECHECK))),
            (Ok(()), Due::Changes) => self.watch.changes(&caller, patching).await,
            (Ok(()), Due::State | Due::End { .. }) => self.watch.state(&caller).await.map(Some),
        };
        match (report, due) {
            (Err(Error::Forbidden(why)), _) => Err(End::rejected(why)),
            (Ok(body), Due::End { .. }) => Err(End { body, ..End::because("timeout") }),
            (Ok(Some(body)), _) => self.send(&body, due).await.map(|()| None),
            (Ok(None), _) => Ok(None),
            // The state is owed at once, and cannot be had. Better that the subscriber tries again.
            (Err(_), Due::State | Due::End { .. }) => Err(End::because("deactivated")),
            (Err(_), _) => Ok(Some(now + RETRY)),
        }
    }

    async fn send(&mut self, body: &str, due: Due) -> Result<(), End> {
        let now = Instant::now();
        let (dialog, remaining, refreshes) = {
            let mut shared = lock(&self.subscription.shared);
            if due == Due::Changes {
                shared.lifecycle.notified(now);
            }
            (shared.terms.dialog.clone(), shared.lifecycle.remaining(now), shared.refreshes)
        };
        self.cseq += 1;
        let state = format!("active;expires={}", remaining.as_millis().div_ceil(1000));
        match self
            .sip
            .notify(
                &dialog,
                &Notify { cseq: self.cseq, state: &state, warning: None, body: Some(body) },
            )
            .await
        {
            Ok(200..300) => Ok(()),
            // The subscriber has been heard from since, perhaps from elsewhere, and is owed the state.
            Err(_) if lock(&self.subscription.shared).refreshes > refreshes => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                Err(End::rejected("the report is too large for UDP; subscribe over TCP"))
            }
            // RFC 6665 4.2.2.
            outcome @ (Err(_) | Ok(404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604)) => {
                tracing::info!(call_id = dialog.call_id, "a subscriber is gone: {outcome:?}");
                Err(End { reason: None, warning: None, body: None })
            }
            // It has missed a report, so it must start over.
            Ok(_) => Err(End::because("deactivated")),
        }
    }

    async fn end(self, End { reason, warning, body }: End) {
        let Self { sip, subscription, watch, cseq } = self;
        drop(watch);
        lock(&sip.subscriptions).remove(&subscription.local_tag);
        let dialog = {
            let mut shared = lock(&subscription.shared);
            shared.ended = true;
            shared.terms.dialog.clone()
        };
        // If we stop before a deactivation is answered, the record lets another node repeat it.
        let must_arrive = reason == Some("deactivated");
        if !must_arrive {
            sip.ledger.forget(&subscription.id);
        }
        if let Some(reason) = reason {
            let state = format!("terminated;reason={reason}");
            _ = sip
                .notify(
                    &dialog,
                    &Notify {
                        cseq: cseq + 1,
                        state: &state,
                        warning: warning.as_deref(),
                        body: body.as_deref(),
                    },
                )
                .await;
        }
        if must_arrive {
            sip.ledger.forget(&subscription.id);
        }
    }
}
