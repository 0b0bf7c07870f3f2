//! Sending a request: choosing its way (RFC 3261 18.1.1, RFC 3263 4.3), and driving its transaction.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::sleep_until;

use super::connection::{Connection, Flow};
use super::protocol::answer::Answer;
use super::protocol::client_transaction::{ClientTransaction, Outcome};
use super::protocol::dialog::Dialog;
use super::protocol::endpoint::{Endpoint, Transport};
use super::protocol::location::NextHop;
use super::protocol::notify::Notify;
use super::resolver::Resolver;
use super::transport::{Security, Sockets};
use super::trust::TrustDomain;
use crate::auth::PeerTls;
use crate::config::{SetupError, SipConfig};
use crate::sync::lock;

/// A longer request goes by TCP if it can.
const MAX_PREFERRED_DATAGRAM: usize = 1300;

/// A longer request cannot go by UDP at all.
const MAX_DATAGRAM: usize = 65_507;

/// UDP has no flow control, and a burst of thousands of datagrams would overflow some socket's
/// buffer. So each new datagram takes one of this many slots, and holds it until it is answered or
/// [`BURST_SLOT_TIME`] has passed.
const BURST_SLOTS: usize = 96;
const BURST_SLOT_TIME: Duration = Duration::from_millis(10);

pub struct Client {
    sockets: Arc<Sockets>,
    resolver: Resolver,
    trust: TrustDomain,
    max_notify_size: usize,
    /// The running transactions, by the branch in their `Via`.
    transactions: Mutex<HashMap<String, Arc<Running>>>,
    burst_slots: Semaphore,
    /// Requests to partners have their own, so that a silent partner holds up no NOTIFY.
    partner_burst_slots: Semaphore,
}

/// A dialog, and the connection that it uses. Holding the connection keeps it open.
#[derive(Clone)]
pub struct Recipient {
    pub dialog: Dialog,
    pub connection: Option<Arc<Connection>>,
}

/// A request, and where it goes.
pub struct Outgoing<'a> {
    /// It is used in place of `next_hop`.
    pub connection: Option<&'a Arc<Connection>>,
    pub next_hop: Option<NextHop>,
    pub peer_tls: Option<&'a PeerTls>,
    pub uses_sips: bool,
    pub max_size: usize,
    pub encode: &'a Encode<'a>,
}

/// Writes a request for a flow, given the values of `Via` and `Contact`.
type Encode<'a> = dyn Fn(&Flow, &str, &str) -> Bytes + Sync + 'a;

struct Running {
    transaction: Mutex<ClientTransaction>,
    /// Wakes the task that drives the transaction.
    response_arrived: tokio::sync::Notify,
}

/// Takes a transaction out of the client's table when it ends, even if it is cancelled.
struct Registration<'a> {
    client: &'a Client,
    branch: &'a str,
}

impl Recipient {
    /// Call this after the dialog has handled a request that came by `flow`.
    pub fn update_connection(&mut self, flow: &Flow) {
        let wanted = self.dialog.whereabouts.connection;
        let mut candidates = flow.connection().into_iter().chain(&self.connection);
        self.connection = candidates.find(|connection| Some(connection.remote) == wanted).cloned();
    }

    pub fn open_connection(&self) -> Option<&Arc<Connection>> {
        self.connection.as_ref().filter(|connection| connection.is_open())
    }
}

impl<'a> Outgoing<'a> {
    /// A request within a dialog.
    pub fn within(recipient: &'a Recipient, encode: &'a Encode<'a>) -> Self {
        let connection = recipient.open_connection();
        Self {
            connection,
            next_hop: connection
                .is_none()
                .then(|| recipient.dialog.whereabouts.next_hop())
                .flatten(),
            peer_tls: None,
            uses_sips: recipient.dialog.uses_sips,
            max_size: usize::MAX,
            encode,
        }
    }
}

impl Client {
    pub fn new(
        sockets: Arc<Sockets>,
        trust: TrustDomain,
        config: &SipConfig,
    ) -> Result<Self, SetupError> {
        let max_notify_size = config.max_notify_size.and_then(|size| size.as_u64().try_into().ok());
        Ok(Self {
            sockets,
            resolver: Resolver::new(config)?,
            trust,
            max_notify_size: max_notify_size.unwrap_or(usize::MAX),
            transactions: Mutex::default(),
            burst_slots: Semaphore::new(BURST_SLOTS),
            partner_burst_slots: Semaphore::new(BURST_SLOTS),
        })
    }

    pub async fn notify(&self, recipient: &Recipient, notify: &Notify) -> Outcome {
        let dialog = &recipient.dialog;
        let encode = |flow: &Flow, via: &str, contact: &str| {
            let mut head = dialog.request_head("NOTIFY", via, contact);
            self.trust.complete_notify(&mut head, dialog, flow);
            notify.append_to(head)
        };
        let max_size = if notify.content.is_some() { self.max_notify_size } else { usize::MAX };
        self.send(&Outgoing { max_size, ..Outgoing::within(recipient, &encode) }).await.0
    }

    /// Tries each server of the next hop in turn, until one of them takes the request. Also returns
    /// the connection on which it was answered, if it went by one.
    pub async fn send(&self, request: &Outgoing<'_>) -> (Outcome, Option<Arc<Connection>>) {
        let mut failure = Outcome::Unreachable("the next hop has no address".into());
        if let Some(connection) = request.connection {
            return self.send_over(Flow::Stream(connection.clone()), request).await;
        }
        let Some(hop) = &request.next_hop else { return (failure, None) };
        let servers = self.resolver.locate(hop).await;
        let security = Security { name: &hop.tls_name, peer: request.peer_tls };
        for &server in &servers {
            // Connecting is boxed, because thousands of these futures can exist at once.
            let (outcome, connection) = match Box::pin(self.flow_to(server, security)).await {
                Ok(flow) => self.send_over(flow, request).await,
                Err(error) => (Outcome::Unreachable(format!("{}: {error}", server.address)), None),
            };
            if servers.len() == 1 || !outcome.calls_for_failover() {
                return (outcome, connection);
            }
            self.resolver.demote(server);
            // The caller must learn of any attempt that may have arrived.
            if outcome.was_sent() || !failure.was_sent() {
                failure = outcome;
            }
        }
        (failure, None)
    }

    pub fn handle_response(&self, branch: &str, answer: Answer) {
        if let Some(running) = lock(&self.transactions).get(branch) {
            lock(&running.transaction).handle_response(answer);
            running.response_arrived.notify_one();
        }
    }

    async fn flow_to(&self, server: Endpoint, security: Security<'_>) -> io::Result<Flow> {
        match server.transport {
            Transport::Udp => Ok(Flow::Datagram(server.address)),
            Transport::Tcp => self.sockets.connect(server.address, None).await,
            Transport::Tls => self.sockets.connect(server.address, Some(security)).await,
        }
    }

    async fn send_over(
        &self,
        mut flow: Flow,
        outgoing: &Outgoing<'_>,
    ) -> (Outcome, Option<Arc<Connection>>) {
        let branch = format!("z9hG4bK{:x}", rand::random::<u128>());
        // The other end should keep to its transport, even if this one request goes by TCP.
        let contact = self.sockets.contact(flow.remote(), outgoing.uses_sips);
        let encode = |flow: &Flow| {
            let remote = flow.remote();
            let (transport, address) = (remote.transport.name(), self.sockets.own_address(remote));
            let via = format!("SIP/2.0/{transport} {address};branch={branch};rport");
            (outgoing.encode)(flow, &via, &contact)
        };
        let mut request = encode(&flow);
        if request.len() > outgoing.max_size {
            return (Outcome::TooLarge { limit: outgoing.max_size }, None);
        }
        if let Flow::Datagram(address) = flow
            && request.len() > MAX_PREFERRED_DATAGRAM
        {
            match Box::pin(self.sockets.connect(address, None)).await {
                Ok(stream) => (request, flow) = (encode(&stream), stream),
                Err(_) if request.len() > MAX_DATAGRAM => return (Outcome::TooLargeForUdp, None),
                Err(_) => {}
            }
        }
        let is_to_partner = outgoing.peer_tls.is_some();
        let slots = if is_to_partner { &self.partner_burst_slots } else { &self.burst_slots };
        (self.run_transaction(&flow, &branch, request, slots).await, flow.connection().cloned())
    }

    async fn run_transaction(
        &self,
        flow: &Flow,
        branch: &str,
        request: Bytes,
        burst_slots: &Semaphore,
    ) -> Outcome {
        let mut burst_slot = match flow {
            Flow::Datagram(_) => burst_slots.acquire().await.ok(),
            Flow::Stream(_) => None,
        };
        let start = Instant::now();
        let running = Arc::new(Running {
            transaction: Mutex::new(ClientTransaction::new(
                request,
                flow.remote().transport,
                start,
            )),
            response_arrived: tokio::sync::Notify::new(),
        });
        lock(&self.transactions).insert(branch.to_owned(), running.clone());
        let _registration = Registration { client: self, branch };

        let transaction = || lock(&running.transaction);
        let mut open_connection = flow.connection();
        loop {
            if let Some(outcome) = transaction().poll_outcome() {
                return outcome;
            }
            let to_send = transaction().poll_transmit();
            if let Some(request) = to_send
                && let Err(error) = self.sockets.send_request(flow, request).await
            {
                return Outcome::Unreachable(error.to_string());
            }
            let wake_at = match burst_slot {
                Some(_) => start + BURST_SLOT_TIME,
                None => transaction().poll_timeout(),
            };
            tokio::select! {
                () = running.response_arrived.notified() => {}
                () = closed(open_connection) => {
                    open_connection = None;
                    transaction().handle_connection_closed(Instant::now());
                }
                () = sleep_until(wake_at.into()) => {
                    burst_slot = None;
                    transaction().handle_timeout(Instant::now());
                }
            }
        }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        lock(&self.client.transactions).remove(self.branch);
    }
}

/// Waits for ever if there is no connection.
pub async fn closed(connection: Option<&Arc<Connection>>) {
    match connection {
        Some(connection) => connection.closed().await,
        None => std::future::pending().await,
    }
}
