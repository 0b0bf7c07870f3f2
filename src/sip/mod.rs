//! The SIP edge: the notifier of the `xcap-diff` event package (RFC 6665 and 5875).
//!
//! rsipstack reads the messages. The sockets and the two non-INVITE transactions are ours, because
//! its endpoint hides a request's source address, which trust in proxies rests on; writes to TCP
//! from its one receive loop, where a stalled subscriber would block all; and logs whole messages,
//! tokens included.

mod body;
mod dialog;
mod framing;
mod message;
mod notifier;
mod subscribe;
mod takeover;
mod transaction;
mod transport;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rsipstack::sip::{Method, SipMessage};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::message::{Incoming, Refusal, Response};
use self::notifier::Subscription;
use self::takeover::Ledger;
use self::transaction::{Clients, Servers};
use self::transport::{Flow, Transport};
use crate::auth::{Authenticator, Tls};
use crate::config::{Config, SetupError, SubscriptionsConfig};
use crate::subscription::Hub;
use crate::sync::lock;

/// Requests being worked on. Past this, more get 503.
const MAX_REQUESTS: usize = 1024;

/// How long a stop waits for subscribers to acknowledge it. Another node tells the rest.
const FAREWELL: Duration = Duration::from_secs(3);

pub struct Sip {
    config: SubscriptionsConfig,
    /// The absolute URI of the XCAP root.
    root: String,
    authenticator: Arc<Authenticator>,
    hub: Arc<Hub>,
    transport: Arc<Transport>,
    clients: Clients,
    servers: Servers,
    ledger: Ledger,
    /// By our tag in the dialog.
    subscriptions: Mutex<HashMap<String, Arc<Subscription>>>,
    tasks: TaskTracker,
    stopping: CancellationToken,
}

impl Sip {
    /// `None` if no SIP listener is configured.
    pub async fn start(
        config: &Config,
        root: String,
        authenticator: Arc<Authenticator>,
        hub: Arc<Hub>,
        tls: Option<Arc<Tls>>,
        stopping: CancellationToken,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        let Some(listen) = config.sip.listen else { return Ok(None) };
        let (sender, receiver) = mpsc::channel(64);
        let transport = Transport::bind(listen, config, tls, sender).await?;
        let ledger = Ledger::open(hub.service.store.clone()).await.map_err(SetupError::other)?;
        let sip = Arc::new(Self {
            config: config.subscriptions.clone(),
            root,
            authenticator,
            hub,
            transport,
            clients: Clients::default(),
            servers: Servers::default(),
            ledger,
            subscriptions: Mutex::default(),
            tasks: TaskTracker::new(),
            stopping,
        });
        tokio::spawn(sip.clone().dispatch(receiver));
        tokio::spawn(sip.clone().keep_watch());
        Ok(Some(sip))
    }

    /// Once `stopping`, tells every subscriber to subscribe again elsewhere.
    pub async fn stop(&self) {
        self.stopping.cancelled().await;
        self.deactivate_all();
        self.tasks.close();
        _ = tokio::time::timeout(FAREWELL, self.tasks.wait()).await;
        self.ledger.close().await;
    }

    fn deactivate_all(&self) {
        lock(&self.subscriptions).values().for_each(|subscription| subscription.deactivate());
    }

    async fn dispatch(self: Arc<Self>, mut messages: mpsc::Receiver<(SipMessage, Flow)>) {
        let slots = Arc::new(Semaphore::new(MAX_REQUESTS));
        while let Some((message, flow)) = messages.recv().await {
            let request = match message {
                SipMessage::Response(response) => {
                    self.clients.receive(&response);
                    continue;
                }
                SipMessage::Request(request) if request.method == Method::Ack => continue,
                SipMessage::Request(request) => request,
            };
            // Without its Via and the like, a request cannot even be refused.
            let Some(request) = Incoming::new(request, flow) else { continue };
            match (slots.clone().try_acquire_owned(), self.servers.earlier(&request.transaction)) {
                (_, Some(None)) => {}
                (_, Some(Some(answer))) => self.transport.respond(&request, answer),
                (Err(_), None) => {
                    self.transport.respond(&request, Response::from(Refusal::busy()).to(&request));
                }
                (Ok(slot), None) => {
                    self.servers.begin(&request.transaction);
                    let sip = self.clone();
                    self.tasks.spawn(async move {
                        sip.handle(request).await;
                        drop(slot);
                    });
                }
            }
        }
    }

    async fn handle(self: Arc<Self>, request: Incoming) {
        let outcome = match request.method() {
            Method::Subscribe => self.subscribe(&request).await,
            Method::Options => Ok((Response::ok().with_capabilities(), None)),
            Method::Cancel | Method::Notify => Err(Refusal::no_dialog()),
            _ => Err(Refusal::new(405, "only SUBSCRIBE and OPTIONS are served")),
        };
        let (response, accepted) = outcome.unwrap_or_else(|refusal| (refusal.into(), None));
        tracing::info!(method = %request.method(), from = %request.flow.remote(), status = response.status, "SIP");
        let answer = response.to(&request);
        // Any other answer is the same when worked out again, and costs a stranger no memory.
        self.servers.finish(&request.transaction, accepted.is_some().then(|| answer.clone()));
        self.transport.respond(&request, answer);
        if let Some(accepted) = accepted {
            accepted.proceed(&self);
        }
    }
}
