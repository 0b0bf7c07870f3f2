//! The SIP edge: the notifier of the `xcap-diff` event package (RFC 6665 and 5875).
//!
//! [`protocol`] has the messages and the state machines. The other files drive them with sockets,
//! timers and the database. A SUBSCRIBE passes through `transport`, `server` and `subscribe`. Each
//! subscription is then a task in `notifier`, which sends its NOTIFYs through `client`. For a
//! partner's groups it has a task in `follower`, which subscribes at that partner.
//!
//! We passed over rsipstack's endpoint. It hides a request's source address, which we need in order
//! to trust a proxy. It writes to TCP from its one receive loop, where a stalled subscriber would
//! block all others. And it logs whole messages, tokens included.

mod blocks;
mod client;
mod connection;
mod credentials;
mod follower;
mod node;
mod notifier;
mod partner_dialogs;
mod protocol;
mod registry;
mod resolver;
mod resource_list;
mod server;
mod subscribe;
mod subscription;
mod takeover;
mod termination;
mod transport;
mod trust;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::client::Client;
use self::node::Node;
use self::partner_dialogs::PartnerDialogs;
use self::protocol::uri::SipUri;
use self::registry::DialogRegistry;
use self::subscription::Subscriptions;
use self::termination::Terminations;
use self::transport::Sockets;
use self::trust::TrustDomain;
use crate::auth::{Authenticator, Tls};
use crate::config::{Config, SetupError};
use crate::keys::Keys;
use crate::overload::RoutineQueue;
use crate::peer::Peers;
use crate::subscription::{Hub, KeyFeeds, Partners, answer_roll_calls, follow_partners_keys};

/// How long a stop waits for subscribers to acknowledge it. Another node tells the rest.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Sip {
    node: Arc<Node>,
}

/// Where subscribers' news comes from.
pub struct Sources {
    pub hub: Arc<Hub>,
    pub peers: Arc<Peers>,
    pub keys: Option<Arc<Keys>>,
}

impl Sip {
    /// `None` if no SIP listener is configured. `root` is the absolute URI of the XCAP root.
    pub async fn start(
        config: &Config,
        root: String,
        authenticator: Arc<Authenticator>,
        Sources { hub, peers, keys }: Sources,
        tls: Option<Arc<Tls>>,
        routine: Arc<RoutineQueue>,
        stopping: CancellationToken,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        for peer in &config.peers {
            if peer.sip.as_deref().is_some_and(|uri| SipUri::parse(uri).is_none()) {
                let name = &peer.identity;
                return Err(SetupError::other(format!(
                    "peer {name}: sip must be a URI such as sip:gms.fire.example:5060"
                )));
            }
        }
        let Some(listen) = config.sip.listen else { return Ok(None) };
        let (sender, received) = mpsc::channel(64);
        let sockets = Sockets::bind(listen, config, tls, sender).await?;
        let store = hub.service.store.clone();
        let registry = DialogRegistry::open(store).await;
        let trust = TrustDomain::new(config);
        let key_feeds = keys.map(|keys| KeyFeeds::start(hub.clone(), keys));
        let node = Arc::new(Node {
            config: config.subscriptions.clone(),
            root,
            authenticator,
            partners: Partners::start(hub.clone(), peers.clone()),
            key_feeds: key_feeds.transpose().map_err(SetupError::other)?,
            partner_dialogs: PartnerDialogs::default(),
            hub,
            client: Client::new(sockets.clone(), trust.clone(), &config.sip)?,
            trust,
            sockets,
            registry,
            routine,
            subscriptions: Subscriptions::default(),
            terminations: Terminations::new(stopping.clone()),
            tasks: TaskTracker::new(),
            stopping,
        });
        tokio::spawn(server::run(node.clone(), received));
        tokio::spawn(blocks::run(node.clone()));
        let node_id = node.registry.node_id.clone();
        tokio::spawn(answer_roll_calls(node.hub.clone(), node.key_feeds.clone(), node_id));
        tokio::spawn(takeover::run(node.clone()));
        if let Some(feeds) = node.key_feeds.clone() {
            let (stopping, node) = (node.stopping.clone(), node.clone());
            let subscribe =
                move |following| _ = node.tasks.spawn(follower::run(node.clone(), following));
            tokio::spawn(follow_partners_keys(feeds, peers, subscribe, stopping));
        }
        Ok(Some(Arc::new(Self { node })))
    }

    /// Waits until the server is stopping, and tells every subscriber to subscribe again elsewhere.
    pub async fn stop(&self) {
        let node = &self.node;
        node.stopping.cancelled().await;
        node.subscriptions.deactivate_all();
        node.tasks.close();
        _ = tokio::time::timeout(STOP_TIMEOUT, node.tasks.wait()).await;
        node.registry.close().await;
    }
}
