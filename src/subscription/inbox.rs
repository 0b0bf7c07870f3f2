//! Where a subscription learns that it is stale, and shows how far its subscriber has got.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::resource::ChangedDocument;
use crate::group::GroupId;
use crate::keys::Subscriber;
use crate::sync::lock;

/// A subscription with more stale documents than this looks at everything again instead.
const MAX_STALE: usize = 128;

#[derive(Default)]
pub struct Inbox {
    state: Mutex<State>,
    pub wake: Notify,
}

#[derive(Default)]
struct State {
    stale: Stale,
    /// What has been taken for a report that the subscriber has not acknowledged yet.
    in_report: Stale,
    /// `None` for an inbox of the server's own.
    subscriber: Option<Arc<Subscriber>>,
}

#[derive(Clone, Default)]
pub enum Stale {
    #[default]
    Nothing,
    Documents(Vec<Arc<ChangedDocument>>),
    Everything,
}

impl Inbox {
    pub fn is_stale(&self) -> bool {
        !matches!(lock(&self.state).stale, Stale::Nothing)
    }

    /// Until its next report has been acknowledged, the subscriber counts as behind.
    pub(super) fn handle_subscribe(&self, subscriber: Arc<Subscriber>) {
        let mut state = lock(&self.state);
        (state.subscriber, state.in_report) = (Some(subscriber), Stale::Everything);
    }

    pub(super) fn take(&self) -> Stale {
        let mut state = lock(&self.state);
        if state.subscriber.is_some() {
            state.in_report = state.stale.clone();
        }
        std::mem::take(&mut state.stale)
    }

    pub(super) fn handle_delivered(&self) {
        lock(&self.state).in_report = Stale::Nothing;
    }

    /// The subscriber, and whether it has acknowledged every change to the group's document.
    pub(super) fn progress(&self, group: &GroupId) -> Option<(Arc<Subscriber>, bool)> {
        let state = lock(&self.state);
        let is_behind = state.stale.includes(group) || state.in_report.includes(group);
        Some((state.subscriber.clone()?, !is_behind))
    }

    pub(super) fn mark_everything(&self) {
        lock(&self.state).stale = Stale::Everything;
    }

    /// No document has changed, but there is something to report.
    pub(super) fn mark_news(&self) {
        let stale = &mut lock(&self.state).stale;
        if matches!(stale, Stale::Nothing) {
            *stale = Stale::Documents(Vec::new());
        }
        self.wake.notify_one();
    }

    pub(super) fn mark(&self, document: &Arc<ChangedDocument>) {
        let stale = &mut lock(&self.state).stale;
        match stale {
            Stale::Nothing => {
                *stale = Stale::Documents(vec![document.clone()]);
                self.wake.notify_one();
            }
            Stale::Documents(known)
                if known.iter().any(|other| other.topics == document.topics) => {}
            Stale::Documents(known) if known.len() < MAX_STALE => known.push(document.clone()),
            _ => *stale = Stale::Everything,
        }
    }
}

impl Stale {
    fn includes(&self, group: &GroupId) -> bool {
        match self {
            Self::Nothing => false,
            Self::Documents(changed) => {
                changed.iter().any(|document| document.group_id.as_ref() == Some(group))
            }
            Self::Everything => true,
        }
    }
}
