//! The task that keeps one user subscribed at one partner, for as long as the user's own
//! subscription here needs it. Each has its own, so a slow partner delays nothing else.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client::{Outgoing, closed};
use super::connection::{Connection, Flow};
use super::node::Node;
use super::partner_dialogs::Follower;
use super::protocol::answer::Answer;
use super::protocol::client_transaction::Outcome;
use super::protocol::endpoint::Transport;
use super::protocol::location::NextHop;
use super::protocol::outgoing_subscribe::{OutgoingSubscribe, unsubscribe};
use super::protocol::uri::SipUri;
use crate::peer;
use crate::subscription::Following;
use crate::sync::lock;

/// How long to wait for our own database when it is down.
const DATABASE_RETRY: Duration = Duration::from_secs(1);

pub async fn run(node: Arc<Node>, following: Arc<Following>) {
    let follower = Follower::new(following.clone());
    following.stopped.run_until_cancelled(stay_subscribed(&node, &follower)).await;
    end_dialog(&node, &follower);
}

async fn stay_subscribed(node: &Arc<Node>, follower: &Arc<Follower>) {
    let following = &follower.following;
    let mut member_of = Vec::new();
    let mut connection = None;
    loop {
        let now = Instant::now();
        let must_subscribe = lock(&follower.state).subscriber.poll_subscribe(now);
        if must_subscribe {
            member_of = constituents_with_user(node, following).await;
            end_dialog(node, follower);
            // Boxed, so that an idle follower holds none of its memory.
            connection = Box::pin(subscribe(node, follower, &member_of)).await;
            continue;
        }
        let wake_at = lock(&follower.state).subscriber.poll_timeout(now);
        tokio::select! {
            () = tokio::time::sleep_until(wake_at.into()) => {}
            () = follower.notified.notified() => {}
            // The partner has probably stopped, and may not be able to connect to us to say so.
            () = closed(connection.as_ref()) => {
                connection = None;
                lock(&follower.state).subscriber.handle_loss(Instant::now(), None);
            }
            () = following.constituents_changed.notified() => {
                if constituents_with_user(node, following).await != member_of {
                    lock(&follower.state).subscriber.handle_new_terms();
                }
            }
        }
    }
}

async fn constituents_with_user(node: &Node, following: &Following) -> Vec<String> {
    loop {
        match Box::pin(following.constituents_with_user(&node.hub.service.store)).await {
            Ok(constituents) => return constituents,
            Err(_) => tokio::time::sleep(DATABASE_RETRY).await,
        }
    }
}

/// Starts a new dialog. Returns the connection that it uses, if any.
async fn subscribe(
    node: &Node,
    follower: &Arc<Follower>,
    member_of: &[String],
) -> Option<Arc<Connection>> {
    let Following { peer, user, uris, key_epoch, .. } = &*follower.following;
    let address = SipUri::parse(peer.config.sip.as_deref()?)?;
    let mut headers = vec![(peer::RELAYED, "1".to_owned())];
    headers.extend(peer.token().await.map(|token| ("Authorization", format!("Bearer {token}"))));
    headers.extend(member_of.iter().map(|group| (peer::MEMBER_OF, group.clone())));
    headers.extend(key_epoch.map(|epoch| (peer::KEY_EPOCH, epoch.to_string())));
    let expires = lock(&follower.state).subscriber.expires;
    let request = OutgoingSubscribe {
        request_uri: &address.for_request_line(),
        to: peer.config.identity.as_str(),
        user: user.as_str(),
        dialog_id: &node.partner_dialogs.open(follower),
        expires,
        headers,
        uris: uris.iter().map(|(uri, _)| uri.as_str()).collect(),
    };
    let outgoing = Outgoing {
        connection: None,
        next_hop: Some(NextHop::new(&address, Transport::Udp)),
        peer_tls: peer.sip_tls.as_ref(),
        uses_sips: address.is_sips,
        max_size: usize::MAX,
        encode: &|_: &Flow, via: &str, contact: &str| request.encode(via, contact),
    };
    let (outcome, connection) = node.client.send(&outgoing).await;
    lock(&follower.state).subscriber.handle_outcome(&outcome, Instant::now());
    if outcome.is_success() {
        return connection;
    }
    let cause = match outcome {
        Outcome::Answered(Answer { status, .. }) => format!("it answered {status}"),
        _ => format!("{outcome:?}"),
    };
    if matches!(outcome, Outcome::Answered(Answer { status: 403, .. })) {
        follower.following.handle_denial();
    }
    let is_for_good = lock(&follower.state).subscriber.is_refused_for_good();
    follower.following.handle_failure(&cause, is_for_good);
    None
}

/// Tells the partner in the background. If that fails, the dialog soon expires there.
fn end_dialog(node: &Arc<Node>, follower: &Follower) {
    let Some(partner) = node.partner_dialogs.close(follower) else { return };
    let (node_in_task, peer) = (node.clone(), follower.following.peer.clone());
    node.tasks.spawn(async move {
        let encode =
            |_: &Flow, via: &str, contact: &str| unsubscribe(&partner.dialog, via, contact);
        let request =
            Outgoing { peer_tls: peer.sip_tls.as_ref(), ..Outgoing::within(&partner, &encode) };
        node_in_task.client.send(&request).await;
    });
}
