//! What all the SIP tasks of one server process share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::client::Client;
use super::registry::DialogRegistry;
use super::subscription::Subscriptions;
use super::transport::Sockets;
use super::trust::TrustDomain;
use crate::auth::Authenticator;
use crate::config::SubscriptionsConfig;
use crate::subscription::Hub;

pub struct Node {
    pub config: SubscriptionsConfig,
    /// The absolute URI of the XCAP root.
    pub root: String,
    pub authenticator: Arc<Authenticator>,
    pub trust: TrustDomain,
    pub hub: Arc<Hub>,
    pub sockets: Arc<Sockets>,
    pub client: Client,
    pub registry: DialogRegistry,
    pub subscriptions: Subscriptions,
    /// The tasks that a stop waits for.
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}
