//! Takes each message that arrives to its transaction, and answers requests (RFC 3261 8.2).

use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use metrics::counter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::connection::{Flow, Received};
use super::node::Node;
use super::protocol::answer::Answer;
use super::protocol::inspection::{Method, inspect};
use super::protocol::request::Request;
use super::protocol::response::{Refusal, Response};
use super::protocol::server_transaction::{Arrival, ServerTransactions};
use super::protocol::timers::TRANSACTION_TIMEOUT;
use super::subscribe::{self, Accepted};
use crate::sync::lock;

/// With this many requests being worked on, a new subscription gets 503.
const MAX_FOR_NEW_SUBSCRIPTIONS: usize = 1024;

/// Further room for other requests, such as refreshes, partners' NOTIFYs and a proxy's probes.
const KEPT_FOR_OTHERS: usize = 256;

struct Server {
    node: Arc<Node>,
    transactions: Mutex<ServerTransactions>,
    request_slots: Arc<Semaphore>,
}

pub async fn run(node: Arc<Node>, mut received: mpsc::Receiver<Received>) {
    let server = Arc::new(Server {
        node,
        transactions: Mutex::default(),
        request_slots: Arc::new(Semaphore::new(MAX_FOR_NEW_SUBSCRIPTIONS + KEPT_FOR_OTHERS)),
    });
    tokio::spawn(server.clone().expire_transactions());
    while let Some(Received { message, flow }) = received.recv().await {
        if let Some((branch, answer)) = Answer::parse(&message) {
            server.node.client.handle_response(branch, answer);
        } else if let Some(request) = Request::new(message, flow.remote())
            && request.method != "ACK"
        {
            server.handle_request(request, flow);
        }
    }
}

impl Server {
    fn handle_request(self: &Arc<Self>, request: Request, flow: Flow) {
        let sockets = &self.node.sockets;
        let arrival = lock(&self.transactions).handle_request(&request.transaction_key());
        match arrival {
            Arrival::New => {}
            Arrival::InProgress => return,
            Arrival::Answered(response) => return sockets.send_response(&request, &flow, response),
        }
        let Some(slot) = self.slot_for(&request) else {
            lock(&self.transactions).handle_refusal(&request.transaction_key());
            counter!("gms_sip_requests_shed_total").increment(1);
            let response = self.encode(Refusal::busy().into(), &request, &flow);
            return sockets.send_response(&request, &flow, response);
        };
        let server = self.clone();
        self.node.tasks.spawn(async move {
            server.answer(&request, &flow).await;
            drop(slot);
        });
    }

    fn slot_for(&self, request: &Request) -> Option<OwnedSemaphorePermit> {
        let is_new_subscription = request.method == "SUBSCRIBE" && request.to_tag().is_none();
        if is_new_subscription && self.request_slots.available_permits() <= KEPT_FOR_OTHERS {
            return None;
        }
        self.request_slots.clone().try_acquire_owned().ok()
    }

    async fn answer(&self, request: &Request, flow: &Flow) {
        let outcome = self.carry_out(request, flow).await;
        let (response, accepted) = outcome.unwrap_or_else(|refusal| (refusal.into(), None));
        let (method, from) = (&request.method, request.source.address);
        tracing::info!(%method, %from, status = response.status, "SIP");

        let (key, response) = (&request.transaction_key(), self.encode(response, request, flow));
        if accepted.is_some() {
            lock(&self.transactions).handle_acceptance(key, response.clone(), Instant::now());
        } else {
            lock(&self.transactions).handle_refusal(key);
        }
        self.node.sockets.send_response(request, flow, response);
        if let Some(accepted) = accepted {
            accepted.take_effect(&self.node);
        }
    }

    async fn carry_out(
        &self,
        request: &Request,
        flow: &Flow,
    ) -> Result<(Response, Option<Accepted>), Refusal> {
        match inspect(request)? {
            Method::Subscribe => {
                let (response, accepted) = subscribe::answer(&self.node, request, flow).await?;
                Ok((response, Some(accepted)))
            }
            Method::Notify => Ok((self.node.partner_dialogs.handle_notify(request, flow)?, None)),
            Method::Options => Ok((Response::new(200).with_capabilities(), None)),
            // A CANCEL is answered, but has no effect on a SUBSCRIBE (RFC 6665 4.6).
            Method::Cancel if lock(&self.transactions).contains(&request.cancelled_key()) => {
                Ok((Response::new(200), None))
            }
            Method::Cancel => Err(Refusal::new(481, "there is no such request")),
        }
    }

    fn encode(&self, response: Response, request: &Request, flow: &Flow) -> Bytes {
        self.node.trust.complete_response(response, request, flow).encode(request)
    }

    async fn expire_transactions(self: Arc<Self>) {
        loop {
            // A transaction that is added during the sleep cannot expire before the sleep ends.
            let next = lock(&self.transactions).poll_timeout();
            let next = next.unwrap_or_else(|| Instant::now() + TRANSACTION_TIMEOUT);
            tokio::time::sleep_until(next.into()).await;
            lock(&self.transactions).handle_timeout(Instant::now());
        }
    }
}
