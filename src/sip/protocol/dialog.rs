//! The dialog of a subscription (RFC 3261 section 12): which requests belong to it, and where and
//! how its NOTIFYs are sent.

use std::fmt::Write;
use std::net::SocketAddr;

use rsipstack::sip::typed::{Contact, RecordRoute};
use rsipstack::sip::{Param, Scheme, Transport as UriTransport, Uri};
use serde::{Deserialize, Serialize};

use super::request::Request;
use super::response::Refusal;
use super::source::{Source, Transport};

/// This is stored as JSON, for whichever node has to end the dialog. That node may run an older or
/// a newer release, so never rename or remove a field, and give each new one a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: String,
    /// The `From` header of our requests.
    local: String,
    /// The `To` header of our requests.
    remote: String,
    event: String,
    /// The URIs of the proxies that asked to stay on the path, nearest first.
    routes: Vec<String>,
    /// The URI in the subscriber's `Contact`.
    target: String,
    /// Where the subscriber really is, if it talks to us directly from behind a NAT.
    public_address: Option<SocketAddr>,
    /// The dialog began over TLS, so nothing may be sent in clear.
    secure: bool,
    /// The subscriber itself has connected to us, which its `Contact` does not always say.
    reliable: bool,
    /// The other end of a connection from the next hop, which is tried before any other way.
    #[serde(skip)]
    connection: Option<Source>,
}

/// Checks that the subscriber's requests belong to a dialog and come in order (RFC 3261 12.2.2).
pub struct RequestSequence {
    remote_tag: String,
    last_cseq: u32,
}

/// Where a request goes if the dialog has no open connection.
#[derive(Debug, PartialEq, Eq)]
pub struct NextHop {
    pub host: String,
    pub port: u16,
    pub transport: Transport,
}

impl Dialog {
    pub fn new(request: &Request, event: String) -> Result<Self, Refusal> {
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
            secure: request.source.transport == Transport::Tls,
            reliable: false,
            connection: None,
        };
        dialog.retarget(request)?;
        Ok(dialog)
    }

    /// Takes the subscriber's address from a request, which must have been authenticated.
    pub fn retarget(&mut self, request: &Request) -> Result<(), Refusal> {
        let contact = request.header("Contact").and_then(|contact| Contact::parse(contact).ok());
        let contact = contact
            .filter(|contact| matches!(contact.uri.scheme, Some(Scheme::Sip | Scheme::Sips)))
            .ok_or_else(|| Refusal::new(400, "a sip: or sips: Contact is needed"))?;
        self.target = contact.uri.to_string();

        let source = request.source;
        let is_direct = request.is_direct() && self.routes.is_empty();
        let is_from_first_proxy = self.first_route().is_some_and(|route| {
            route.host().to_string().trim_matches(['[', ']']).parse() == Ok(source.address.ip())
        });
        let is_usable_connection = if self.secure {
            source.transport == Transport::Tls
        } else {
            source.transport.is_reliable()
        };
        self.connection =
            (is_usable_connection && (is_direct || is_from_first_proxy)).then_some(source);
        self.reliable = is_direct && is_usable_connection;
        self.public_address =
            (is_direct && !self.reliable && request.is_behind_nat()).then_some(source.address);
        Ok(())
    }

    /// Follows a subscriber whose connection has closed to its new one, if that is from the same
    /// host. Returns `false` if the subscriber is elsewhere now, where no NOTIFY would reach it.
    pub fn reconnect(&mut self, new: Source) -> bool {
        let Some(old) = self.connection.filter(|_| self.reliable) else { return true };
        let is_same_host = new.address.ip() == old.address.ip() && new.transport == old.transport;
        if is_same_host {
            self.connection = Some(new);
        }
        is_same_host
    }

    /// The other end of the connection that requests should use while it is open.
    pub fn connection(&self) -> Option<Source> {
        self.connection
    }

    /// `None` if the URI of the next hop cannot be read.
    pub fn next_hop(&self) -> Option<NextHop> {
        if let Some(address) = self.public_address.filter(|_| !self.secure) {
            let host = address.ip().to_string();
            return Some(NextHop { host, port: address.port(), transport: Transport::Udp });
        }
        let uri: Uri = self.routes.first().unwrap_or(&self.target).parse().ok()?;
        let asks_for = |transport| uri.params.contains(&Param::Transport(transport));
        let transport =
            if self.secure || uri.scheme == Some(Scheme::Sips) || asks_for(UriTransport::Tls) {
                Transport::Tls
            } else if asks_for(UriTransport::Tcp) || (self.reliable && !asks_for(UriTransport::Udp))
            {
                Transport::Tcp
            } else {
                Transport::Udp
            };
        let port = uri.host_with_port.port.map_or(transport.default_port(), |port| port.0);
        Some(NextHop { host: uri.host().to_string(), port, transport })
    }

    /// The request line of a NOTIFY, and the headers that come from the dialog (RFC 3261 12.2.1.1).
    pub fn notify_head(&self, via: &str, contact: &str) -> String {
        let mut routes: Vec<&str> = self.routes.iter().map(String::as_str).collect();
        let mut uri = self.target.as_str();
        // A strict router expects its own URI in the request line, and the target as the last route.
        if self.first_route().is_some_and(|route| !is_loose_router(&route)) {
            routes.push(uri);
            uri = routes.remove(0);
        }
        let mut head = format!("NOTIFY {uri} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\n");
        for route in routes {
            _ = write!(head, "Route: <{route}>\r\n");
        }
        let Self { call_id, local, remote, event, .. } = self;
        _ = write!(head, "From: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\n");
        _ = write!(head, "Contact: {contact}\r\nEvent: {event}\r\n");
        head
    }

    fn first_route(&self) -> Option<Uri> {
        self.routes.first()?.parse().ok()
    }
}

impl RequestSequence {
    pub fn new(first: &Request) -> Self {
        Self { remote_tag: first.from_tag.clone(), last_cseq: first.cseq }
    }

    /// `event` is the event package of the request, with its `id` if it has one.
    pub fn handle_request(
        &mut self,
        dialog: &Dialog,
        request: &Request,
        event: &str,
    ) -> Result<(), Refusal> {
        let is_in_dialog = request.from_tag == self.remote_tag
            && request.header("Call-ID") == Some(&dialog.call_id);
        if !is_in_dialog || event != dialog.event {
            return Err(Refusal::no_dialog());
        }
        // An equal number is a retransmission of a request that was refused.
        if request.cseq < self.last_cseq {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        self.last_cseq = request.cseq;
        Ok(())
    }
}

/// Some proxies write `lr=on`.
fn is_loose_router(route: &Uri) -> bool {
    route.params.iter().any(|parameter| match parameter {
        Param::Other(name, _) => name.value().eq_ignore_ascii_case("lr"),
        parameter => *parameter == Param::Lr,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_that_of_the_first_release() {
        let stored = serde_json::json!({
            "call_id": "c", "local": "<sip:gms@a>;tag=1", "remote": "<sip:radio@a>;tag=2",
            "event": "xcap-diff", "routes": ["sip:192.0.2.1;lr"], "target": "sip:radio@192.0.2.2",
            "public_address": null, "secure": true, "reliable": false,
        });
        let dialog: Dialog = serde_json::from_value(stored.clone()).unwrap();
        let proxy = NextHop { host: "192.0.2.1".into(), port: 5061, transport: Transport::Tls };
        assert_eq!(dialog.next_hop(), Some(proxy));
        assert_eq!(serde_json::json!(dialog), stored);
    }
}
