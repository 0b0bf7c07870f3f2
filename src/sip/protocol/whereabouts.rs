//! Where a subscriber can be reached, and when a refresh may change that.
//!
//! Anyone who has seen a dialog can refresh it. That must not let them redirect its NOTIFYs. But a
//! subscriber that has really moved must not get a 200 while its NOTIFYs go to the old address. So
//! a refresh from elsewhere is either followed or challenged.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::endpoint::{Endpoint, Transport};
use super::location::NextHop;
use super::request::Request;
use super::response::Refusal;
use super::uri::{Address, SipUri};

/// This is part of a dialog's stored JSON. Never rename or remove a field.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Whereabouts {
    /// The URIs of the proxies that asked to stay on the path, nearest first.
    pub routes: Vec<String>,
    /// The URI in the subscriber's `Contact`.
    pub target: String,
    /// Where the subscriber really is, if it talks to us directly from behind a NAT.
    public_address: Option<SocketAddr>,
    /// The dialog began over TLS, so nothing may be sent in clear.
    secure: bool,
    /// The subscriber itself has connected to us, which its `Contact` does not always say.
    reliable: bool,
    /// The other end of a connection from the next hop, which is tried before any other way.
    #[serde(skip)]
    pub connection: Option<Endpoint>,
}

/// What the edge knows about a refresh.
#[derive(Debug, Clone, Copy)]
pub struct Evidence {
    /// Credentials or a trusted proxy show that the sender is the subscriber.
    pub is_sender_proven: bool,
    /// The dialog's connection is still open, as far as we can tell.
    pub is_connection_open: bool,
}

#[derive(Debug)]
pub enum MoveError {
    /// The sender is somewhere new, and must prove that it is the subscriber.
    NotProven,
    Malformed(Refusal),
}

impl Whereabouts {
    /// From the request that starts a dialog (RFC 3261 12.1.1).
    pub fn new(request: &Request) -> Result<Self, Refusal> {
        let routes = request.headers.items("Record-Route").map(Address::parse);
        let routes: Option<Vec<_>> = routes.map(|route| Some(route?.uri.to_owned())).collect();
        let routes = routes.ok_or_else(|| Refusal::new(400, "Record-Route is malformed"))?;
        if routes.first().is_some_and(|first| SipUri::parse(first).is_none()) {
            return Err(Refusal::new(400, "the first Record-Route is not a sip: or sips: URI"));
        }
        let mut whereabouts = Self {
            routes,
            target: contact(request)?.to_owned(),
            public_address: None,
            secure: request.source.transport == Transport::Tls,
            reliable: false,
            connection: None,
        };
        whereabouts.follow_source(request);
        Ok(whereabouts)
    }

    pub fn handle_refresh(
        &mut self,
        request: &Request,
        evidence: Evidence,
    ) -> Result<(), MoveError> {
        let source = request.source;
        let target = match request.headers.first("Contact") {
            Some(_) => contact(request).map_err(MoveError::Malformed)?,
            None => &self.target,
        };
        // Nobody else can send on the subscriber's own connection.
        let is_on_own_connection =
            self.reliable && evidence.is_connection_open && self.connection == Some(source);
        if evidence.is_sender_proven || is_on_own_connection {
            self.target = target.to_owned();
            self.follow_source(request);
            return Ok(());
        }

        let has_new_contact = !target.eq_ignore_ascii_case(&self.target);
        let Some(host) = self.direct_host() else {
            if has_new_contact {
                return Err(MoveError::NotProven);
            }
            if self.is_first_proxy(source) && self.may_use_connection(source) {
                self.connection = Some(source);
            }
            return Ok(());
        };
        // NOTIFYs go to where the subscriber's requests come from. We follow it to another port of
        // the same host, which is what a new connection or a NAT's new binding looks like.
        let has_reconnected =
            !evidence.is_connection_open && self.reliable && self.may_use_connection(source);
        if source.address.ip() != host
            || !request.is_direct()
            || (has_new_contact && !has_reconnected)
        {
            return Err(MoveError::NotProven);
        }
        // A client may send a small refresh by UDP, and keep its connection.
        if evidence.is_connection_open && !self.may_use_connection(source) {
            return Ok(());
        }
        if self.secure && source.transport != Transport::Tls {
            return Err(MoveError::NotProven);
        }
        self.follow_source(request);
        Ok(())
    }

    /// Whether a NOTIFY that was sent to `earlier` whereabouts will probably never be answered.
    pub fn has_moved_from(&self, earlier: &Self) -> bool {
        self.target != earlier.target
            || self.public_address != earlier.public_address
            || (earlier.reliable && self.reliable && self.connection != earlier.connection)
    }

    pub fn has_proxy(&self) -> bool {
        !self.routes.is_empty()
    }

    pub fn next_hop_uri(&self) -> &str {
        self.routes.first().unwrap_or(&self.target)
    }

    /// Where a request goes if the dialog has no open connection. `None` if the URI cannot be read.
    pub fn next_hop(&self) -> Option<NextHop> {
        if let Some(address) = self.public_address.filter(|_| !self.secure) {
            let uri = format!("sip:{}", SocketAddr::new(address.ip(), address.port()));
            return Some(NextHop::new(&SipUri::parse(&uri)?, Transport::Udp));
        }
        let used = match (self.secure, self.reliable) {
            (true, _) => Transport::Tls,
            (false, true) => Transport::Tcp,
            (false, false) => Transport::Udp,
        };
        Some(NextHop::new(&SipUri::parse(self.next_hop_uri())?, used))
    }

    /// From now on, sends NOTIFYs back the way that `request` came, where that is possible.
    fn follow_source(&mut self, request: &Request) {
        let source = request.source;
        let is_direct = request.is_direct() && !self.has_proxy();
        let is_from_next_hop = is_direct || self.is_first_proxy(source);
        self.connection = (is_from_next_hop && self.may_use_connection(source)).then_some(source);
        self.reliable = is_direct && self.connection.is_some();
        self.public_address =
            (is_direct && !self.reliable && request.is_behind_nat).then_some(source.address);
    }

    /// The subscriber's host, if NOTIFYs go there instead of to its `Contact`.
    fn direct_host(&self) -> Option<IpAddr> {
        let own_connection = self.connection.filter(|_| self.reliable);
        Some(own_connection.map(|remote| remote.address).or(self.public_address)?.ip())
    }

    fn is_first_proxy(&self, source: Endpoint) -> bool {
        let first = self.routes.first().and_then(|route| SipUri::parse(route));
        first.is_some_and(|route| route.host_port.ip() == Some(source.address.ip()))
    }

    fn may_use_connection(&self, source: Endpoint) -> bool {
        if self.secure {
            source.transport == Transport::Tls
        } else {
            source.transport.is_reliable()
        }
    }
}

fn contact(request: &Request) -> Result<&str, Refusal> {
    let contact = request.headers.items("Contact").next().and_then(Address::parse);
    let uri = contact.map(|contact| contact.uri).filter(|uri| SipUri::parse(uri).is_some());
    uri.ok_or_else(|| Refusal::new(400, "a sip: or sips: Contact is needed"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use Transport::{Tcp, Tls, Udp};

    const HERE: &str = "192.0.2.1:1";
    const NEW_PORT: &str = "192.0.2.1:2";
    const NEW_HOST: &str = "192.0.2.2:1";
    const NEW_CONTACT: &str = "Contact: <sip:radio@192.0.2.9>";

    fn request(transport: Transport, address: &str, headers: &[&str]) -> Request {
        Request::example_from(Endpoint { address: address.parse().unwrap(), transport }, headers)
    }

    /// The whereabouts after a refresh without credentials, or `None` if that is challenged.
    fn after(first: &Request, is_connection_open: bool, refresh: &Request) -> Option<Whereabouts> {
        let mut whereabouts = Whereabouts::new(first).unwrap();
        let evidence = Evidence { is_sender_proven: false, is_connection_open };
        whereabouts.handle_refresh(refresh, evidence).ok().map(|()| whereabouts)
    }

    #[test]
    fn a_new_contact_needs_proof() {
        let (first, moved) = (request(Udp, HERE, &[]), request(Udp, HERE, &[NEW_CONTACT]));
        assert!(after(&first, false, &first).is_some());
        assert_eq!(after(&first, false, &moved), None);

        let mut whereabouts = Whereabouts::new(&first).unwrap();
        let proof = Evidence { is_sender_proven: true, is_connection_open: false };
        whereabouts.handle_refresh(&moved, proof).unwrap();
        assert_eq!(whereabouts.target, "sip:radio@192.0.2.9");
    }

    #[test]
    fn the_subscribers_own_connection_is_proof_but_a_proxys_is_not() {
        let moved = request(Tcp, HERE, &[NEW_CONTACT]);
        let direct = after(&request(Tcp, HERE, &[]), true, &moved);
        assert_eq!(direct.unwrap().target, "sip:radio@192.0.2.9");
        let by_proxy = request(Tcp, HERE, &["Record-Route: <sip:192.0.2.1;lr>"]);
        assert_eq!(after(&by_proxy, true, &moved), None);
    }

    #[test]
    fn a_new_connection_is_followed_only_from_the_same_host() {
        let (first, again) = (request(Tcp, HERE, &[]), request(Tcp, NEW_PORT, &[]));
        for is_open in [false, true] {
            assert_eq!(after(&first, is_open, &again).unwrap().connection, Some(again.source));
            assert_eq!(after(&first, is_open, &request(Tcp, NEW_HOST, &[])), None);
        }
    }

    #[test]
    fn a_datagram_leaves_an_open_connection_in_use_and_never_replaces_tls() {
        let (first, datagram) = (request(Tls, HERE, &[]), request(Udp, NEW_PORT, &[]));
        assert_eq!(after(&first, true, &datagram).unwrap().connection, Some(first.source));
        assert_eq!(after(&first, false, &datagram), None);
    }

    #[test]
    fn a_nats_new_binding_is_followed_only_on_the_same_host() {
        let behind_nat = |address| request(Udp, address, &["Via: SIP/2.0/UDP 10.0.0.1;rport"]);
        let rebound = after(&behind_nat(HERE), false, &behind_nat(NEW_PORT)).unwrap();
        assert_eq!(rebound.public_address, NEW_PORT.parse().ok());
        assert_eq!(after(&behind_nat(HERE), false, &behind_nat(NEW_HOST)), None);
    }
}
