//! The URIs that name users, servers and groups.

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::xml::syntax::excerpt;

/// Short enough that a database can index a path that contains it.
const MAX_LENGTH: usize = 512;

/// The SIP URI parameters that are part of an identity. In comparing URIs, RFC 3261 19.1.4 ignores
/// any other parameter that only one of them has.
const SIGNIFICANT_PARAMETERS: [&str; 5] = ["maddr", "method", "transport", "ttl", "user"];

/// A `sip:`, `sips:` or `tel:` URI in canonical form, so that equal identities are equal strings.
/// Scheme, host and parameters lose their case; the user keeps it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Identity(Box<str>);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("\"{text}\" is not a sip:, sips: or tel: URI: {reason}")]
pub struct InvalidIdentity {
    text: String,
    reason: &'static str,
}

impl Identity {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The host, without a port. A `tel:` URI has none.
    pub fn domain(&self) -> Option<&str> {
        let address = self.0.strip_prefix("sip:").or_else(|| self.0.strip_prefix("sips:"))?;
        let host_port = address.rsplit('@').next()?.split(';').next()?;
        Some(split_port(host_port).0)
    }

    /// The user part or the number. A URI that is only a host has none.
    pub fn user(&self) -> Option<&str> {
        match self.0.split_once(':')? {
            ("tel", number) => number.split(';').next(),
            (_, address) => Some(address.split_once('@')?.0),
        }
    }
}

impl FromStr for Identity {
    type Err = InvalidIdentity;

    fn from_str(text: &str) -> Result<Self, InvalidIdentity> {
        if is_already_canonical(text) {
            return Ok(Self(text.into()));
        }
        match canonical(text) {
            Ok(canonical) => Ok(Self(canonical.into())),
            Err(reason) => Err(InvalidIdentity { text: excerpt(text), reason }),
        }
    }
}

impl TryFrom<String> for Identity {
    type Error = InvalidIdentity;

    fn try_from(text: String) -> Result<Self, InvalidIdentity> {
        text.parse()
    }
}

impl AsRef<str> for Identity {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

type Reason = &'static str;

/// A fast path for the usual `sip:user@host`. `false` means only that it must be parsed in full.
fn is_already_canonical(text: &str) -> bool {
    let Some((user, host)) = text.strip_prefix("sip:").and_then(|rest| rest.split_once('@')) else {
        return false;
    };
    let is_label = |label: &[u8]| {
        !label.is_empty()
            && label.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    (text.len() <= MAX_LENGTH && !user.is_empty())
        && user
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b'+'))
        && host.as_bytes().split(|&byte| byte == b'.').all(is_label)
}

fn canonical(text: &str) -> Result<String, Reason> {
    let (scheme, rest) = text.split_once(':').ok_or("it has no scheme")?;
    let mut uri = format!("{}:", scheme.to_ascii_lowercase());
    let parameters = match uri.as_str() {
        "sip:" | "sips:" => push_address(&mut uri, rest)?,
        "tel:" => push_number(&mut uri, rest)?,
        _ => return Err("it has another scheme"),
    };
    push_parameters(&mut uri, parameters)?;
    if uri.len() > MAX_LENGTH {
        return Err("it is longer than 512 bytes");
    }
    Ok(uri)
}

/// Appends `user@host:port` (RFC 3261 25.1) and returns the parameters.
fn push_address<'a>(uri: &mut String, text: &'a str) -> Result<Option<&'a str>, Reason> {
    let (user, rest) = text.split_once('@').map_or((None, text), |(user, rest)| (Some(user), rest));
    if let Some(user) = user {
        push_escaped(uri, user, "&=+$,;?/:")?;
        uri.push('@');
    }
    let (rest, headers) = split_at(rest, '?');
    if let Some(headers) = headers {
        // Headers are no part of an identity, so they are checked and then dropped.
        push_escaped(&mut String::new(), headers, "[]/?:+$=&")?;
    }
    let (host_port, parameters) = split_at(rest, ';');
    let (host, port) = split_port(host_port);
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => host.strip_suffix('.').unwrap_or(host).split('.').all(|label| {
            !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        }),
    };
    if !is_host || port.is_some_and(|port| port.starts_with('+') || port.parse::<u16>().is_err()) {
        return Err("its host or port is missing or malformed");
    }
    uri.push_str(&host.trim_end_matches('.').to_ascii_lowercase());
    uri.extend(port.map(|port| format!(":{port}")));
    Ok(parameters)
}

/// Appends a number without its visual separators (RFC 3966 4) and returns the parameters. A
/// name such as `g102` is no number, but is in use as a group ID.
fn push_number<'a>(uri: &mut String, text: &'a str) -> Result<Option<&'a str>, Reason> {
    let (raw, parameters) = split_at(text, ';');
    let mut number = String::new();
    push_escaped(&mut number, raw, "+#")?;
    number.make_ascii_lowercase();
    if !number.contains(char::is_alphabetic) {
        number.retain(|c| !"-.()".contains(c));
    }
    if matches!(number.as_str(), "" | "+") {
        return Err("it has no number");
    }
    uri.push_str(&number);
    Ok(parameters)
}

fn push_parameters(uri: &mut String, parameters: Option<&str>) -> Result<(), Reason> {
    let mut sorted = Vec::new();
    for parameter in parameters.into_iter().flat_map(|text| text.split(';')) {
        let mut canonical = String::from(";");
        push_escaped(&mut canonical, parameter, "[]/:&+$=")?;
        sorted.push(canonical.to_ascii_lowercase());
    }
    sorted.retain(|parameter| {
        let name = parameter[1..].split('=').next().unwrap_or_default();
        uri.starts_with("tel:") || SIGNIFICANT_PARAMETERS.contains(&name)
    });
    sorted.sort_unstable();
    uri.extend(sorted);
    Ok(())
}

/// Appends `text` with unreserved characters unescaped and characters beyond ASCII escaped.
/// Of the other characters, only those in `allowed` may stand raw.
fn push_escaped(uri: &mut String, text: &str, allowed: &str) -> Result<(), Reason> {
    if text.is_empty() {
        return Err("a part of it is empty");
    }
    if text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err("it contains white space or a control character");
    }
    let mut bytes = text.bytes();
    while let Some(raw) = bytes.next() {
        let byte = match raw {
            b'%' => {
                let mut digit = || char::from(bytes.next()?).to_digit(16);
                let (high, low) = digit().zip(digit()).ok_or("it has a bad percent-escape")?;
                (high * 16 + low) as u8
            }
            _ => raw,
        };
        let unreserved = byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte);
        if unreserved || allowed.as_bytes().contains(&raw) {
            uri.push(byte.into());
        } else if raw == b'%' || !raw.is_ascii() {
            _ = write!(uri, "%{byte:02X}");
        } else {
            return Err("it contains a character that must be percent-encoded");
        }
    }
    Ok(())
}

fn split_at(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(head, tail)| (head, Some(tail)))
}

fn split_port(host_port: &str) -> (&str, Option<&str>) {
    match host_port.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, Some(port)),
        _ => (host_port, None),
    }
}

#[cfg(test)]
mod tests {
    use super::Identity;

    #[test]
    fn spellings_of_one_identity_are_equal() {
        for (text, canonical) in [
            ("SIP:Alice@Police.EXAMPLE", "sip:Alice@police.example"),
            ("sip:%61lice%2f1@x", "sip:alice%2F1@x"),
            ("sip:a@x.;User=Phone;lr;ttl=1?subject=hi", "sip:a@x;ttl=1;user=phone"),
            ("sips:é@[::1]:5061", "sips:%C3%A9@[::1]:5061"),
            ("sip:gms.example", "sip:gms.example"),
            ("tel:+44-20-(7946).0000", "tel:+442079460000"),
            ("tel:G-102", "tel:g-102"),
            ("tel:%47102", "tel:g102"),
            ("tel:1%2D2", "tel:12"),
        ] {
            assert_eq!(text.parse::<Identity>().unwrap().as_str(), canonical);
            assert_eq!(canonical.parse::<Identity>().unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn malformed_uris_are_refused() {
        let long = format!("sip:{}@x", "a".repeat(512));
        for text in [
            "",
            "alice",
            "mailto:a@x",
            "sip:",
            "sip:@x",
            "sip:a@",
            "sip:a b@x",
            "sip:a@x@y",
            "sip:a@x:port",
            "sip:a%@x",
            "sip:<a>@x",
            "sip:a@x;",
            "sip:a@x..y",
            "tel:",
            "tel:+",
            "tel:--",
            "tel:1 2",
            &long,
        ] {
            assert!(text.parse::<Identity>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_domain_is_the_host_alone() {
        for (text, domain) in [
            ("sip:a;b@x.example:5060;lr", Some("x.example")),
            ("sip:[::1]", Some("[::1]")),
            ("tel:+1;phone-context=x.example", None),
        ] {
            assert_eq!(text.parse::<Identity>().unwrap().domain(), domain);
        }
    }

    proptest::proptest! {
        #[test]
        fn the_short_cut_changes_nothing(text in "sip:[aZ1_.+%-]{0,3}@[aZ1._-]{0,4}") {
            let parsed = text.parse::<Identity>().ok().map(|identity| identity.to_string());
            assert_eq!(parsed, super::canonical(&text).ok());
        }
    }
}
