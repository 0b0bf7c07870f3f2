//! What all the SIP tasks of one server process share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::client::{Client, Recipient};
use super::partner_dialogs::PartnerDialogs;
use super::protocol::last_notify::LastNotify;
use super::registry::DialogRegistry;
use super::subscription::Subscriptions;
use super::termination::Terminations;
use super::transport::Sockets;
use super::trust::TrustDomain;
use crate::auth::{Authenticator, Caller};
use crate::config::SubscriptionsConfig;
use crate::overload::RoutineQueue;
use crate::subscription::{Hub, KeyFeeds, Partners};

pub struct Node {
    pub config: SubscriptionsConfig,
    /// The absolute URI of the XCAP root.
    pub root: String,
    pub authenticator: Arc<Authenticator>,
    pub trust: TrustDomain,
    pub hub: Arc<Hub>,
    pub partners: Arc<Partners>,
    /// `None` without `[keys]`.
    pub key_feeds: Option<Arc<KeyFeeds>>,
    pub partner_dialogs: PartnerDialogs,
    pub sockets: Arc<Sockets>,
    pub client: Client,
    pub registry: DialogRegistry,
    /// Radios' new subscriptions wait in it, together with their reads.
    pub routine: Arc<RoutineQueue>,
    pub subscriptions: Subscriptions,
    pub terminations: Terminations,
    /// The tasks that a stop waits for.
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}

impl Node {
    /// Whether the caller is a partner's server itself, and not one of its users.
    pub fn is_partner(&self, caller: &Caller) -> bool {
        self.partners.peers.named(&caller.identity).is_some()
    }

    /// Sends the last NOTIFY of a dialog, and then forgets the dialog's record.
    pub async fn terminate(&self, id: &str, recipient: &Recipient, last: LastNotify) {
        if self.terminations.send(&self.client, id, recipient, last).await {
            self.registry.forget(id);
        }
    }
}
