//! SIP URIs (RFC 3261 19.1), and the addresses that carry them in headers such as `Contact`.
//!
//! These types only point into the text that a peer sent. To send a URI back, we send that text.

use std::net::{IpAddr, Ipv6Addr};

use percent_encoding::percent_decode_str;

use super::syntax::{Parameters, number, split_parameters, split_unquoted};

/// The value of `From`, `To`, `Contact`, `Record-Route` or `P-Asserted-Identity`.
pub struct Address<'a> {
    /// Of any scheme.
    pub uri: &'a str,
    pub parameters: Parameters<'a>,
}

/// A `sip:` or `sips:` URI.
pub struct SipUri<'a> {
    pub is_sips: bool,
    pub host_port: HostPort<'a>,
    /// From the scheme to the port.
    base: &'a str,
    /// Each parameter with the `;` before it.
    parameters: &'a str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HostPort<'a> {
    /// An IPv6 address has no brackets here.
    pub host: &'a str,
    pub port: Option<u16>,
}

impl<'a> Address<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let display_name = split_unquoted(text, '<').next()?;
        let (uri, parameters) = match text[display_name.len()..].strip_prefix('<') {
            Some(bracketed) => {
                let (uri, rest) = bracketed.split_once('>')?;
                (uri.trim(), split_parameters(rest).1)
            }
            // Without brackets, all parameters belong to the header (RFC 3261 20.10).
            None => split_parameters(text),
        };
        uri.contains(':').then_some(Self { uri, parameters })
    }
}

impl<'a> SipUri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let is_sips = scheme.eq_ignore_ascii_case("sips");
        // Any of these would let the URI break out of the line in which we repeat it.
        let is_delimiter = |c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c);
        if !(is_sips || scheme.eq_ignore_ascii_case("sip")) || text.contains(is_delimiter) {
            return None;
        }
        // The user part may contain `;` and `?`, so they only count after it.
        let after_user = rest.split_once('@').map_or(rest, |(_, after)| after);
        let before_headers = after_user.split_once('?').map_or(after_user, |(before, _)| before);
        let (host_port, parameters) =
            before_headers.split_at(before_headers.find(';').unwrap_or(before_headers.len()));
        let base = &text[..text.len() - after_user.len() + host_port.len()];
        Some(Self { is_sips, host_port: HostPort::parse(host_port)?, base, parameters })
    }

    /// The value is empty for a parameter that has only a name.
    pub fn parameter(&self, wanted: &str) -> Option<&'a str> {
        let found = self.parameters.split(';').find(|text| is_named(text, wanted))?;
        Some(found.split_once('=').map_or("", |(_, value)| value))
    }

    /// The URI without the parts that a request line may not have (RFC 3261 table 1).
    pub fn for_request_line(&self) -> String {
        let parameters =
            self.parameters.split(';').skip(1).filter(|text| !is_named(text, "method"));
        Vec::from_iter([self.base].into_iter().chain(parameters)).join(";")
    }
}

impl<'a> HostPort<'a> {
    /// White space around the colon is allowed, as `Via` allows it.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (host, rest) = match text.strip_prefix('[') {
            Some(bracketed) => {
                bracketed.split_once(']').filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())?
            }
            None => {
                let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
                text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()))
            }
        };
        let port = match rest.trim() {
            "" => None,
            rest => Some(number(rest.strip_prefix(':')?.trim())?.try_into().ok()?),
        };
        (!host.is_empty()).then_some(Self { host, port })
    }

    /// `None` if the host is a name.
    pub fn ip(&self) -> Option<IpAddr> {
        Some(self.host.parse::<IpAddr>().ok()?.to_canonical())
    }
}

/// The name of a URI parameter may be in any case, and escaped.
fn is_named(parameter: &str, wanted: &str) -> bool {
    let name = parameter.split_once('=').map_or(parameter, |(name, _)| name);
    percent_decode_str(name).map(|byte| byte.to_ascii_lowercase()).eq(wanted.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_gives_its_uri_and_tag() {
        for (text, uri) in [
            ("<sip:one@host>;tag=1", "sip:one@host"),
            ("sip:one@host;tag=1", "sip:one@host"),
            ("sip:one@host ; TAG = 1", "sip:one@host"),
            ("Car Eleven<sip:one@host;tag=2> ;tag=1", "sip:one@host;tag=2"),
            ("\"Car <11>\" <sip:one@host>;tag=1", "sip:one@host"),
            (r#""A \"<sip:b>;tag=2\\"<sip:one@host>;tag=1"#, "sip:one@host"),
            ("\"Löschzug\" <tel:+1;phone-context=x>;tag=1", "tel:+1;phone-context=x"),
            ("\"\" <urn:service:sos>;x=\";tag=2\";tag=1", "urn:service:sos"),
            ("sip:one@host;+sip.instance=\"<urn:uuid:1>\";tag=1", "sip:one@host"),
            ("<sip:one@host>;+sip.instance=\"<urn:uuid:1>\";tag=1", "sip:one@host"),
        ] {
            let address = Address::parse(text).unwrap();
            assert_eq!((address.uri, address.parameters.get("tag")), (uri, Some("1")), "{text}");
        }
        for text in ["", "*", "<sip:one@host", "\"Car\""] {
            assert!(Address::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn every_form_of_uri_gives_its_host_and_is_repeated_exactly() {
        for (text, host, port) in [
            ("sip:host", "host", None),
            ("SIP:Host.Example.:05060", "Host.Example.", Some(5060)),
            ("sips:%2B15551234@host;transport=udp", "host", None),
            ("sip:+1;phone-context=a?b/c,d&e=$@192.0.2.1:1;user=phone", "192.0.2.1", Some(1)),
            ("sip:user:p&s=s@host", "host", None),
            ("sip:user:@host", "host", None),
            ("sip:[2001:db8::1]", "2001:db8::1", None),
            ("sip:a@[::ffff:192.0.2.1]:5070;maddr=[::1];ttl=1", "::ffff:192.0.2.1", Some(5070)),
            ("sip:host;lr=on;ftag=a%3Bb;x=[/:&+$]", "host", None),
        ] {
            let uri = SipUri::parse(text).unwrap();
            assert_eq!((uri.host_port, &*uri.for_request_line()), (HostPort { host, port }, text));
        }
    }

    #[test]
    fn a_malformed_uri_is_refused() {
        for text in
            ["tel:+1", "sip:", "sip:a@", "sip:[", "sip:[a]", "sip:h:65536", "sip:h:", "sip:a b@h"]
        {
            assert!(SipUri::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn parameters_are_those_after_the_host() {
        let uri = SipUri::parse("sip:a;transport=tls@h;%6Cr;Transport=TCP;method=X?ttl=1").unwrap();
        let found = ["lr", "transport", "ttl"].map(|name| uri.parameter(name));
        assert_eq!(found, [Some(""), Some("TCP"), None]);
        assert_eq!(uri.for_request_line(), "sip:a;transport=tls@h;%6Cr;Transport=TCP");
    }
}
