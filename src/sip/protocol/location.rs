//! The rules for finding the servers behind a SIP URI (RFC 3263 section 4), without the look-ups.

use super::endpoint::Transport;
use super::uri::{HostPort, SipUri};

/// What the URI of the next hop says about where a request goes.
#[derive(Debug, PartialEq, Eq)]
pub struct NextHop {
    /// A name or an IP address.
    pub host: String,
    /// With a port, there are no NAPTR or SRV look-ups.
    pub port: Option<u16>,
    /// The transport to use unless DNS offers another one.
    pub transport: Transport,
    /// The transports that DNS may choose from. If there are none, `transport` is settled.
    pub choices: &'static [Transport],
    /// The name that a TLS certificate must have. It is the URI's own, never one from DNS.
    pub tls_name: String,
}

pub struct Naptr {
    pub order: u16,
    pub preference: u16,
    pub flags: String,
    pub service: String,
    pub replacement: String,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Srv {
    pub priority: u16,
    pub weight: u16,
    pub host: String,
    pub port: u16,
}

/// A name at which to look for SRV records, and the transport that they are for.
pub type Service = (String, Transport);

impl NextHop {
    /// `used` is how the subscriber reached us, where that must decide: TLS is never given up, and
    /// TCP only if the URI asks for something else.
    pub fn new(uri: &SipUri<'_>, used: Transport) -> Self {
        let asks_for =
            |name| uri.parameter("transport").is_some_and(|t| t.eq_ignore_ascii_case(name));
        let (transport, choices): (_, &[_]) = if uri.is_sips || used == Transport::Tls {
            let is_named = uri.parameter("transport").is_some();
            (Transport::Tls, if is_named { &[] } else { &[Transport::Tls] })
        } else if asks_for("tls") {
            (Transport::Tls, &[])
        } else if asks_for("udp") {
            (Transport::Udp, &[])
        } else if asks_for("tcp") || used == Transport::Tcp {
            (Transport::Tcp, &[])
        } else {
            (Transport::Udp, &[Transport::Udp, Transport::Tcp, Transport::Tls])
        };
        let HostPort { host, port } = uri.host_port;
        let maddr = uri.parameter("maddr").and_then(HostPort::parse);
        let target = maddr.map_or(host, |maddr| maddr.host);
        Self { host: target.to_owned(), port, transport, choices, tls_name: host.to_owned() }
    }

    /// The services to look up, best first, given the NAPTR records of the host.
    pub fn services(&self, mut records: Vec<Naptr>) -> Vec<Service> {
        records.sort_by_key(|record| (record.order, record.preference));
        let offered = Vec::from_iter(records.into_iter().filter_map(|record| {
            let transport = match record.service.to_ascii_uppercase().as_str() {
                "SIP+D2U" => Transport::Udp,
                "SIP+D2T" => Transport::Tcp,
                "SIPS+D2T" => Transport::Tls,
                _ => return None,
            };
            let is_usable =
                record.flags.eq_ignore_ascii_case("s") && self.choices.contains(&transport);
            is_usable.then_some((record.replacement, transport))
        }));
        if !offered.is_empty() {
            return offered;
        }
        let also_tcp = self.choices.contains(&Transport::Tcp).then_some(Transport::Tcp);
        let service = |transport| {
            let prefix = match transport {
                Transport::Udp => "_sip._udp",
                Transport::Tcp => "_sip._tcp",
                Transport::Tls => "_sips._tcp",
            };
            (format!("{prefix}.{}", self.host), transport)
        };
        [self.transport].into_iter().chain(also_tcp).map(service).collect()
    }
}

/// Puts SRV records in the order in which to try them: by priority, and within one priority by a
/// weighted draw (RFC 2782). `random_up_to` gives a number from 0 to its argument, inclusive.
pub fn order(mut records: Vec<Srv>, mut random_up_to: impl FnMut(u32) -> u32) -> Vec<Srv> {
    // A record of weight 0 goes first, which gives it a small chance of being drawn.
    records.sort_by_key(|record| (record.priority, record.weight));
    for next in 0..records.len() {
        let priority = records[next].priority;
        let rivals = records[next..].iter().take_while(|record| record.priority == priority);
        let mut sum = 0;
        let running_sums = Vec::from_iter(rivals.map(|record| {
            sum += u32::from(record.weight);
            sum
        }));
        let draw = random_up_to(sum);
        let drawn = running_sums.iter().position(|&sum| sum >= draw).unwrap_or(0);
        records[next..=next + drawn].rotate_right(1);
    }
    records
}

#[cfg(test)]
mod tests {
    use super::*;
    use Transport::{Tcp, Tls, Udp};

    fn hop(uri: &str, used: Transport) -> NextHop {
        NextHop::new(&SipUri::parse(uri).unwrap(), used)
    }

    fn service_names(hop: &NextHop, records: Vec<Naptr>) -> Vec<String> {
        hop.services(records).into_iter().map(|(name, _)| name).collect()
    }

    #[test]
    fn without_naptr_records_the_uri_and_the_dialog_decide() {
        for (uri, used, expected) in [
            ("sip:a", Udp, &["_sip._udp.a", "_sip._tcp.a"][..]),
            ("sip:a;transport=TCP", Udp, &["_sip._tcp.a"]),
            ("sip:a", Tcp, &["_sip._tcp.a"]),
            ("sip:a;transport=udp", Tcp, &["_sip._udp.a"]),
            ("sip:a;transport=udp", Tls, &["_sips._tcp.a"]),
            ("sips:a;transport=tcp;maddr=b", Udp, &["_sips._tcp.b"]),
        ] {
            let hop = hop(uri, used);
            assert_eq!(service_names(&hop, Vec::new()), expected, "{uri}");
            assert_eq!(hop.tls_name, "a");
        }
    }

    #[test]
    fn naptr_records_are_taken_in_order_and_never_weaken_tls() {
        let records = || {
            let records = [
                (2, 1, "s", "SIP+D2U", "udp"),
                (1, 2, "S", "sip+d2t", "tcp"),
                (1, 1, "s", "SIPS+D2T", "tls"),
                (0, 0, "s", "SIP+D2S", "sctp"),
                (0, 0, "u", "SIP+D2U", "uri"),
            ];
            Vec::from(records.map(|(order, preference, flags, service, name)| Naptr {
                order,
                preference,
                flags: flags.into(),
                service: service.into(),
                replacement: name.into(),
            }))
        };
        assert_eq!(service_names(&hop("sip:a", Udp), records()), ["tls", "tcp", "udp"]);
        assert_eq!(service_names(&hop("sips:a", Udp), records()), ["tls"]);
    }

    #[test]
    fn weight_decides_only_within_one_priority() {
        for (draw, expected) in [(0, [3, 2, 4, 1]), (10, [2, 4, 3, 1]), (11, [4, 2, 3, 1])] {
            let records =
                [(2, 99, 1), (1, 10, 2), (1, 0, 3), (1, 30, 4)].map(|(priority, weight, port)| {
                    Srv { priority, weight, host: String::new(), port }
                });
            let ordered = order(records.into(), |limit| limit.min(draw));
            assert_eq!(Vec::from_iter(ordered.iter().map(|record| record.port)), expected);
        }
    }
}
