//! The dialogs in which we are the subscriber, and the NOTIFYs that partners send in them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::Notify;

use super::client::Recipient;
use super::connection::Flow;
use super::protocol::dialog::Dialog;
use super::protocol::encoding::decoded_body;
use super::protocol::report::Scope;
use super::protocol::request::Request;
use super::protocol::response::{Refusal, Response};
use super::protocol::subscriber::{ReceivedState, Subscriber};
use crate::subscription::Following;
use crate::sync::lock;
use crate::xcap::XCAP_DIFF;
use crate::xml::syntax::excerpt;
use crate::xml::{self, Document, Name};

/// A report may hold a group's elements, two levels down.
const MAX_REPORT_DEPTH: usize = 256;

/// By the ID that is both the `Call-ID` and our tag.
#[derive(Default)]
pub struct PartnerDialogs(Mutex<HashMap<String, Arc<Follower>>>);

/// What a follower's task shares with the NOTIFYs that arrive for it.
pub struct Follower {
    pub following: Arc<Following>,
    pub state: Mutex<FollowerState>,
    /// Wakes the task when a NOTIFY has changed the state.
    pub notified: Notify,
}

pub struct FollowerState {
    pub subscriber: Subscriber,
    /// Of the dialog that we want. A NOTIFY in any other gets 481, which ends it at the partner.
    dialog_id: String,
    /// From the dialog's first NOTIFY. A proxy may fork our SUBSCRIBE, but we take only one of the
    /// dialogs that result (RFC 5875 4.9).
    remote_tag: Option<String>,
    /// Known from the dialog's first NOTIFY (RFC 6665 4.4.1), until its last.
    partner: Option<Recipient>,
}

impl Follower {
    pub fn new(following: Arc<Following>) -> Arc<Self> {
        let state = FollowerState {
            subscriber: Subscriber::new(),
            dialog_id: String::new(),
            remote_tag: None,
            partner: None,
        };
        Arc::new(Self { following, state: Mutex::new(state), notified: Notify::new() })
    }
}

impl PartnerDialogs {
    /// Returns the ID of a new dialog for `follower`, which must have none.
    pub fn open(&self, follower: &Arc<Follower>) -> String {
        let id = hex::encode(rand::random::<[u8; 16]>());
        lock(&follower.state).dialog_id.clone_from(&id);
        lock(&self.0).insert(id.clone(), follower.clone());
        id
    }

    /// Forgets the follower's dialog. Returns it if the partner still has it, and so must be told.
    pub fn close(&self, follower: &Follower) -> Option<Recipient> {
        let (id, partner) = {
            let mut state = lock(&follower.state);
            state.remote_tag = None;
            (std::mem::take(&mut state.dialog_id), state.partner.take())
        };
        lock(&self.0).remove(&id);
        partner
    }

    pub fn handle_notify(&self, request: &Request, flow: &Flow) -> Result<Response, Refusal> {
        let id = request.call_id();
        let follower = lock(&self.0).get(id).cloned().filter(|_| request.to_tag() == Some(id));
        let follower = follower.ok_or_else(Refusal::no_dialog)?;
        let (received, report) = (ReceivedState::of(request), parse_report(request));

        let mut state = lock(&follower.state);
        if state.dialog_id != id
            || state.remote_tag.get_or_insert_with(|| request.remote_tag().into())
                != request.remote_tag()
        {
            return Err(Refusal::no_dialog());
        }
        follower.notified.notify_one();
        // A report that we cannot read is a change that we have missed, so we must start again.
        let report = report.inspect_err(|_| state.subscriber.handle_loss(Instant::now(), None))?;
        if received.is_terminated {
            state.partner = None;
        } else if state.partner.is_none() {
            let mut partner =
                Recipient { dialog: Dialog::new(request, "xcap-diff".into())?, connection: None };
            partner.update_connection(flow);
            state.partner = Some(partner);
        }
        let cseq = request.cseq.unwrap_or_default();
        let scope =
            state.subscriber.handle_notify(cseq, &received, report.is_some(), Instant::now());
        if received.is_denied {
            follower.following.handle_denial();
        } else if let Some((report, scope)) = report.zip(scope) {
            follower.following.handle_report(&report, scope == Scope::WholeState);
        }
        if received.is_on_probation {
            let warning = request.headers.first("Warning").unwrap_or_default();
            let text = warning.split('"').nth(1).unwrap_or("it gave no cause");
            let cause = format!("it ended the subscription: {}", excerpt(text));
            follower.following.handle_failure(&cause, state.subscriber.is_refused_for_good());
        }
        Ok(Response::new(200))
    }
}

fn parse_report(request: &Request) -> Result<Option<Document>, Refusal> {
    if request.body.is_empty() {
        return Ok(None);
    }
    let parsed = xml::decode(decoded_body(request)?)
        .and_then(|text| Document::parse(text, MAX_REPORT_DEPTH));
    let report = parsed.map_err(|error| Refusal::new(400, error))?;
    if !report.root().is(Name::new(XCAP_DIFF, "xcap-diff")) {
        return Err(Refusal::new(400, "the body is not an xcap-diff document"));
    }
    Ok(Some(report))
}
