//! The dialog of a subscription, and sending a NOTIFY in it (RFC 3261 12.2.1.1 and 18.1.1).

use std::fmt::Write;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use rsipstack::sip::typed::{Contact, RecordRoute};
use rsipstack::sip::{Param, Scheme, Transport as Protocol, Uri};
use serde::{Deserialize, Serialize};

use super::Sip;
use super::message::{Incoming, Refusal, warning};
use super::transport::{Connection, Flow};
use crate::subscription::MIME_TYPE;

/// A longer request goes by TCP.
const MAX_DATAGRAM: usize = 1300;

/// A longer one cannot go by UDP at all.
const MAX_UDP_PAYLOAD: usize = 65_507;

/// This is stored as JSON, for whichever node has to end the dialog: keep old forms readable.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: String,
    local: String,
    remote: String,
    pub event: String,
    routes: Vec<String>,
    target: String,
    /// Where the subscriber really is, if it talks to us directly from behind a NAT.
    public_address: Option<SocketAddr>,
    /// It began over TLS, so nothing may be sent in clear.
    secure: bool,
    /// It began over TCP, which a `Contact` does not always say.
    reliable: bool,
    /// A connection from the next hop, which is tried before any other way.
    #[serde(skip)]
    connection: Option<Arc<Connection>>,
}

pub struct Notify<'a> {
    pub cseq: u32,
    pub state: &'a str,
    pub warning: Option<&'a str>,
    pub body: Option<&'a str>,
}

impl Dialog {
    pub fn new(request: &Incoming, event: String) -> Result<Self, Refusal> {
        let lines = request.headers("Record-Route").map(RecordRoute::parse_header_list);
        let routes = lines
            .collect::<Result<Vec<_>, _>>()
            .map_err(|_| Refusal::new(400, "Record-Route is malformed"))?;
        let mut dialog = Self {
            call_id: request.header("Call-ID").unwrap_or_default().to_owned(),
            local: request.local_party(),
            remote: request.header("From").unwrap_or_default().to_owned(),
            event,
            routes: routes.iter().flatten().map(|route| route.uri.to_string()).collect(),
            target: String::new(),
            public_address: None,
            secure: request.flow.connection().is_some_and(|connection| connection.secure),
            reliable: false,
            connection: None,
        };
        dialog.retarget(request)?;
        Ok(dialog)
    }

    /// Takes the subscriber's whereabouts from a request, which must have been authenticated.
    pub fn retarget(&mut self, request: &Incoming) -> Result<(), Refusal> {
        let contact = request.header("Contact").and_then(|contact| Contact::parse(contact).ok());
        let contact = contact
            .filter(|contact| matches!(contact.uri.scheme, Some(Scheme::Sip | Scheme::Sips)));
        self.target = contact
            .ok_or_else(|| Refusal::new(400, "a sip: or sips: Contact is needed"))?
            .uri
            .to_string();

        let is_direct = request.is_direct() && self.routes.is_empty();
        let source = request.flow.remote();
        let is_next_hop = is_direct
            || self.next_hop().is_ok_and(|hop| {
                hop.host().to_string().trim_matches(['[', ']']).parse() == Ok(source.ip())
                    && !self.routes.is_empty()
            });
        let connection =
            request.flow.connection().filter(|connection| connection.secure || !self.secure);
        self.connection = connection.filter(|_| is_next_hop).cloned();
        self.reliable = is_direct && connection.is_some();
        self.public_address =
            (is_direct && !self.reliable && request.is_behind_nat()).then_some(source);
        Ok(())
    }

    /// Follows a subscriber whose connection has closed to its new one, if that is from the same
    /// host. Returns `false` if the subscriber is elsewhere now, where no NOTIFY would reach it.
    pub fn reconnect(&mut self, request: &Incoming) -> bool {
        let Some(old) = self.connection.as_ref().filter(|old| self.reliable && !old.is_open())
        else {
            return true;
        };
        let is_same =
            |new: &&Arc<Connection>| new.remote.ip() == old.remote.ip() && new.secure == old.secure;
        let Some(new) = request.flow.connection().filter(is_same) else { return false };
        self.connection = Some(new.clone());
        true
    }

    fn next_hop(&self) -> io::Result<Uri> {
        self.routes.first().unwrap_or(&self.target).parse().map_err(io::Error::other)
    }

    fn write(&self, notify: &Notify<'_>, via: &str, contact: &str) -> Bytes {
        let mut hops: Vec<&str> = self.routes.iter().map(String::as_str).collect();
        let mut uri = self.target.as_str();
        if !hops.is_empty() && self.next_hop().is_ok_and(|hop| !is_loose(&hop)) {
            hops.push(uri);
            uri = hops.remove(0);
        }
        let Self { call_id, local, remote, event, .. } = self;
        let mut text = format!("NOTIFY {uri} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\n");
        hops.iter().for_each(|hop| _ = write!(text, "Route: <{hop}>\r\n"));
        _ = write!(
            text,
            "From: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\nCSeq: {} NOTIFY\r\nContact: {contact}\r\n\
             Event: {event}\r\nSubscription-State: {}\r\n",
            notify.cseq, notify.state
        );
        text.extend(notify.warning.map(|why| format!("Warning: {}\r\n", warning(why))));
        text.extend(notify.body.map(|_| format!("Content-Type: {MIME_TYPE}\r\n")));
        let body = notify.body.unwrap_or_default();
        format!("{text}Content-Length: {}\r\n\r\n{body}", body.len()).into()
    }
}

impl Sip {
    /// Returns the subscriber's final status, or `FileTooLarge` if only TCP could carry the request.
    pub(super) async fn notify(&self, dialog: &Dialog, notify: &Notify<'_>) -> io::Result<u16> {
        let branch = format!("z9hG4bK{:x}", rand::random::<u128>());
        let mut flow = Box::pin(self.flow_to(dialog)).await?;
        // Later requests come back the way that the dialog began, even if this one goes by TCP.
        let contact = self.contact(&flow);
        let write = |flow: &Flow| {
            let via = format!(
                "SIP/2.0/{} {};branch={branch};rport",
                flow.protocol(),
                self.transport.own_address(flow)
            );
            dialog.write(notify, &via, &contact)
        };
        let mut message = write(&flow);
        if let Flow::Datagram(remote) = flow
            && message.len() > MAX_DATAGRAM
            && let Ok(stream) = Box::pin(self.transport.dial(remote, None)).await
        {
            (message, flow) = (write(&stream), stream);
        }
        if flow.connection().is_none() && message.len() > MAX_UDP_PAYLOAD {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let send = || self.transport.send(&flow, message.clone());
        self.clients
            .run(&branch, flow.connection().map(|connection| connection.closed()), send)
            .await
    }

    pub(super) fn contact(&self, flow: &Flow) -> String {
        let protocol =
            flow.connection().map(|_| format!(";transport={}", flow.protocol().to_lowercase()));
        format!("<sip:gms@{}{}>", self.transport.own_address(flow), protocol.unwrap_or_default())
    }

    async fn flow_to(&self, dialog: &Dialog) -> io::Result<Flow> {
        if let Some(connection) =
            dialog.connection.clone().filter(|connection| connection.is_open())
        {
            return Ok(Flow::Stream(connection));
        }
        if let Some(address) = dialog.public_address.filter(|_| !dialog.secure) {
            return Ok(Flow::Datagram(address));
        }
        let hop = dialog.next_hop()?;
        let asks_for = |protocol| hop.params.contains(&Param::Transport(protocol));
        let secure = dialog.secure || hop.scheme == Some(Scheme::Sips) || asks_for(Protocol::Tls);
        let port = hop.host_with_port.port.map_or(if secure { 5061 } else { 5060 }, |port| port.0);
        let host = hop.host().to_string();
        let address = self.transport.resolve(&host, port).await?;
        if secure || asks_for(Protocol::Tcp) || (dialog.reliable && !asks_for(Protocol::Udp)) {
            return self.transport.dial(address, secure.then_some(&host)).await;
        }
        Ok(Flow::Datagram(address))
    }
}

/// Some proxies write `lr=on`.
fn is_loose(route: &Uri) -> bool {
    route.params.iter().any(|parameter| match parameter {
        Param::Other(name, _) => name.value().eq_ignore_ascii_case("lr"),
        parameter => *parameter == Param::Lr,
    })
}
