//! One entry of a `Via` header (RFC 3261 20.42), and what it says about where responses go.

use std::fmt::Write;
use std::net::SocketAddr;

use super::syntax::{Parameters, split_parameters};
use super::uri::HostPort;

pub struct Via<'a> {
    text: &'a str,
    sent_by: HostPort<'a>,
    parameters: Parameters<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (protocol_and_host, parameters) = split_parameters(text);
        let (_, transport_and_host) = protocol_and_host.rsplit_once('/')?;
        let (_, host) = transport_and_host.trim_start().split_once([' ', '\t'])?;
        Some(Self { text, sent_by: HostPort::parse(host.trim_start())?, parameters })
    }

    pub fn branch(&self) -> Option<&'a str> {
        self.parameters.get("branch")
    }

    /// Where a response over UDP goes (RFC 3261 18.2.2, RFC 3581). We ignore `maddr`, so that
    /// nobody can have us send responses to another host.
    pub fn reply_address(&self, source: SocketAddr) -> SocketAddr {
        let mut address = source;
        if !self.asks_for_rport() {
            address.set_port(self.sent_by.port.unwrap_or(5060));
        }
        address
    }

    /// Whether the sender asked for `rport`, and is not where it thinks it is.
    pub fn is_behind_nat(&self, source: SocketAddr) -> bool {
        let is_as_claimed = self.sent_by.ip() == Some(source.ip())
            && self.sent_by.port.unwrap_or(5060) == source.port();
        self.asks_for_rport() && !is_as_claimed
    }

    /// This entry as a response repeats it: with the real source, where RFC 3261 18.2.1 or RFC 3581
    /// calls for that.
    pub fn with_source(&self, source: SocketAddr) -> String {
        if !self.asks_for_rport() && self.sent_by.ip() == Some(source.ip()) {
            return self.text.to_owned();
        }
        let mut text = split_parameters(self.text).0.to_owned();
        for (name, parameter) in self.parameters.iter() {
            if !name.eq_ignore_ascii_case("received") && !name.eq_ignore_ascii_case("rport") {
                _ = write!(text, ";{parameter}");
            }
        }
        _ = write!(text, ";received={}", source.ip());
        if self.asks_for_rport() {
            _ = write!(text, ";rport={}", source.port());
        }
        text
    }

    fn asks_for_rport(&self) -> bool {
        self.parameters.get("rport").is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_its_branch_and_the_port_for_responses() {
        let source = "192.0.2.1:9".parse().unwrap();
        for (text, port) in [
            ("SIP/2.0/UDP host;branch=b", 5060),
            ("sip / 2.0 / udp\thost : 5070 ; Branch = b", 5070),
            ("SIP/2.0/SCTP [2001:db8::1]:5070;received=2001:db8::2;branch=b", 5070),
            ("SIP/2.0/UDP host;x=\"a,b;rport;branch=c/d\";branch=b", 5060),
            ("SIP/2.0/UDP host:5070;maddr=192.0.2.2;ttl=1;RPORT;branch=b", 9),
        ] {
            let via = Via::parse(text).unwrap();
            assert_eq!(via.branch(), Some("b"), "{text}");
            assert_eq!(via.reply_address(source), SocketAddr::new(source.ip(), port), "{text}");
        }
    }

    #[test]
    fn the_source_is_added_only_where_it_is_needed() {
        let source = "192.0.2.1:9".parse().unwrap();
        for (text, repeated) in [
            ("S/2/U 192.0.2.1 ; branch = b", "S/2/U 192.0.2.1 ; branch = b"),
            ("S/2/U h;x=\";rport\";Received=1", "S/2/U h;x=\";rport\";received=192.0.2.1"),
            ("S/2/U 192.0.2.1;rport;x", "S/2/U 192.0.2.1;x;received=192.0.2.1;rport=9"),
        ] {
            assert_eq!(Via::parse(text).unwrap().with_source(source), repeated);
        }
    }
}
