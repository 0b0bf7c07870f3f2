//! Answering a SUBSCRIBE (RFC 6665 4.2.1).

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use sha2::{Digest, Sha256};
use tokio::sync::OwnedMutexGuard;

use super::client::Recipient;
use super::connection::Flow;
use super::credentials::{challenge, identify};
use super::node::Node;
use super::notifier;
use super::protocol::dialog::Dialog;
use super::protocol::request::Request;
use super::protocol::response::{Refusal, Response};
use super::protocol::subscribe::Subscribe;
use super::protocol::whereabouts::{Evidence, MoveError};
use super::resource_list::ResourceList;
use super::subscription::{Refresh, Subscription, Terms};
use crate::auth;
use crate::auth::{Caller, Role};
use crate::overload::Turn;
use crate::store::DialogOutcome;
use crate::subscription::{Lifecycle, MIME_TYPE};

/// What is left to do once the response has been sent. It waits so that no NOTIFY overtakes that.
pub enum Accepted {
    New(Arc<Subscription>),
    Refresh { subscription: Arc<Subscription>, refresh: Box<Refresh>, _lock: OwnedMutexGuard<()> },
}

impl Accepted {
    pub fn take_effect(self, node: &Arc<Node>) {
        match self {
            Self::New(subscription) => {
                node.tasks.spawn(notifier::run(node.clone(), subscription));
            }
            Self::Refresh { subscription, refresh, _lock } => subscription.refresh(*refresh),
        }
    }
}

pub async fn answer(
    node: &Node,
    request: &Request,
    flow: &Flow,
) -> Result<(Response, Accepted), Refusal> {
    let subscribe = Subscribe::parse(request, MIME_TYPE)?;
    match request.to_tag() {
        None => create(node, request, flow, subscribe).await,
        Some(tag) => refresh(node, tag, request, flow, subscribe).await,
    }
}

async fn create(
    node: &Node,
    request: &Request,
    flow: &Flow,
    subscribe: Subscribe,
) -> Result<(Response, Accepted), Refusal> {
    let token = subscribe.body.token.as_deref();
    let caller = identify(&node.authenticator, request, flow, token).await?;
    let caller = caller.ok_or_else(|| challenge(&node.authenticator, auth::Refusal::Missing))?;
    let goes_first = node.authenticator.goes_first(&caller);
    let turn = if goes_first { Turn::SKIP_QUEUE } else { node.routine.turn().await };
    turn.run(pin!(create_for(node, caller, request, flow, subscribe))).await
}

async fn create_for(
    node: &Node,
    caller: Caller,
    request: &Request,
    flow: &Flow,
    subscribe: Subscribe,
) -> Result<(Response, Accepted), Refusal> {
    let Subscribe { event, patching, expires, encoding, suppress_if, body } = subscribe;
    let list = ResourceList::resolve(node, &caller, request, &body).await?;
    let list = list.ok_or_else(|| Refusal::new(400, "the body needs a resource list"))?;
    list.check_right_to_keys(node, &caller).await?;
    let mut recipient = Recipient { dialog: Dialog::new(request, event)?, connection: None };
    recipient.update_connection(flow);
    let granted = granted_duration(node, expires, &caller);
    if node.stopping.is_cancelled() {
        return Err(Refusal::busy());
    }

    let id = record_id(request);
    let is_server = caller.role == Some(Role::Server) || node.is_partner(&caller);
    let limit = if is_server { node.config.per_server } else { node.config.per_identity };
    match node.registry.add(&id, &caller, granted, &recipient.dialog, limit).await? {
        DialogOutcome::Admitted => {}
        DialogOutcome::Duplicate => {
            return Err(Refusal::new(482, "this request has made a subscription already"));
        }
        DialogOutcome::NoneAllowed => {
            return Err(Refusal::new(403, format!("{} may have 0 subscriptions", caller.identity)));
        }
    }
    let contact = node.sockets.contact(request.source, recipient.dialog.uses_sips);
    let response = success(200, granted, contact, &list.warnings);
    let terms = Terms {
        caller,
        recipient,
        patching,
        encoding,
        suppress_if,
        list_digest: list.digest,
        new_resources: Some(list.resources),
    };
    let lifecycle = Lifecycle::new(node.config.interval, Instant::now() + granted);
    let asserted = node.trust.asserted_identities(request, flow);
    let subscription = Arc::new(Subscription::new(id, request, asserted, terms, lifecycle));
    node.subscriptions.insert(subscription.clone());
    Ok((response, Accepted::New(subscription)))
}

/// Knowing the dialog is enough to refresh it. Moving it to another host takes credentials.
async fn refresh(
    node: &Node,
    local_tag: &str,
    request: &Request,
    flow: &Flow,
    subscribe: Subscribe,
) -> Result<(Response, Accepted), Refusal> {
    let Subscribe { event, patching, expires, encoding, suppress_if, body } = subscribe;
    let subscription = node.subscriptions.get(local_tag).ok_or_else(Refusal::no_dialog)?;
    let _lock = subscription.refresh_lock.clone().lock_owned().await;
    let (subscriber, mut recipient, old_digest) = subscription.begin_refresh(request, &event)?;
    let sender = identify(&node.authenticator, request, flow, body.token.as_deref()).await?;
    let asserted = node.trust.asserted_identities(request, flow);
    let is_sender_proven =
        sender.as_ref().is_some_and(|sender| sender.identity == subscriber.identity)
            || asserted.iter().any(|identity| subscription.asserted_identities.contains(identity));
    let caller = caller_after_refresh(subscriber, sender)?;
    follow_subscriber(node, &mut recipient, request, flow, is_sender_proven)?;
    let recheck = node.authenticator.recheck(&caller).await;
    recheck.map_err(|cause| challenge(&node.authenticator, cause))?;

    let list = ResourceList::resolve(node, &caller, request, &body).await?;
    let granted = granted_duration(node, expires, &caller);
    if !node.registry.update(&subscription.id, &caller, granted, &recipient.dialog).await? {
        return Err(Refusal::no_dialog());
    }
    let contact = node.sockets.contact(request.source, recipient.dialog.uses_sips);
    let (new_resources, list_digest, warnings) = match list {
        Some(list) => (Some(list.resources), list.digest, list.warnings),
        None => (None, old_digest, Vec::new()),
    };
    let terms =
        Terms { caller, recipient, patching, encoding, suppress_if, list_digest, new_resources };
    let is_up_to_date = subscription.is_up_to_date(&terms);
    // 204 says that no NOTIFY follows. An unsubscription always gets one, if only without a body.
    let status = if is_up_to_date && !granted.is_zero() { 204 } else { 200 };
    let refresh = Box::new(Refresh { terms, expires: Instant::now() + granted, is_up_to_date });
    Ok((
        success(status, granted, contact, &warnings),
        Accepted::Refresh { subscription, refresh, _lock },
    ))
}

fn follow_subscriber(
    node: &Node,
    recipient: &mut Recipient,
    request: &Request,
    flow: &Flow,
    is_sender_proven: bool,
) -> Result<(), Refusal> {
    let evidence =
        Evidence { is_sender_proven, is_connection_open: recipient.open_connection().is_some() };
    recipient.dialog.whereabouts.handle_refresh(request, evidence).map_err(
        |error| match error {
            MoveError::Malformed(refusal) => refusal,
            MoveError::NotProven => {
                let cause = auth::Refusal::Other("a refresh from a new address needs credentials");
                challenge(&node.authenticator, cause)
            }
        },
    )?;
    recipient.update_connection(flow);
    Ok(())
}

fn success(status: u16, granted: Duration, contact: String, warnings: &[String]) -> Response {
    let response =
        Response::new(status).with("Expires", granted.as_secs()).with("Contact", contact);
    warnings.iter().fold(response, |response, warning| response.with_warning(warning))
}

/// Whose credentials the subscription runs on from now: those it had, or those of the refresh.
fn caller_after_refresh(subscriber: Caller, sender: Option<Caller>) -> Result<Caller, Refusal> {
    let Some(sender) = sender else { return Ok(subscriber) };
    match (sender.identity == subscriber.identity, sender.proof.is_token()) {
        (true, true) => Ok(sender),
        (false, true) => Err(Refusal::new(403, "the subscription is someone else's")),
        // Only a token replaces a token, since its scopes and its expiry must go on applying.
        (true, false) if !subscriber.proof.is_token() => Ok(sender),
        // A proxy may assert the radio's SIP identity, which is not the MCPTT ID in its token.
        (_, false) => Ok(subscriber),
    }
}

/// The ID of a dialog's record. A retransmission that reaches another node gets the same one.
fn record_id(request: &Request) -> String {
    let cseq = request.cseq.unwrap_or_default();
    let digest = Sha256::digest(format!("{} {} {cseq}", request.call_id(), request.remote_tag()));
    hex::encode(&digest[..16])
}

/// Whole seconds, and never beyond the expiry of the credentials.
fn granted_duration(node: &Node, asked: Duration, caller: &Caller) -> Duration {
    let mut granted = asked.min(node.config.max_expires);
    if let Some(expiry) = caller.proof.expires() {
        granted = granted.min(expiry.duration_since(SystemTime::now()).unwrap_or_default());
    }
    Duration::from_secs(granted.as_secs())
}
