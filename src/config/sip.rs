//! `[sip]` and `[subscriptions]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use crate::xcap::Identity;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SipConfig {
    pub listen: Option<SocketAddr>,
    pub tls_listen: Option<SocketAddr>,
    pub advertise: Option<Advertised>,
    pub max_notify_size: Option<ByteSize>,
    pub ioi: Option<Ioi>,
    pub dns_servers: Vec<DnsServer>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Advertised {
    pub host: String,
    pub port: Option<u16>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct DnsServer(pub SocketAddr);

/// The inter-operator identifier that names our network in `P-Charging-Vector`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Ioi(pub String);

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SubscriptionsConfig {
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
    #[serde(with = "humantime_serde")]
    pub max_expires: Duration,
    #[serde(with = "humantime_serde")]
    pub node_timeout: Duration,
    pub per_identity: usize,
    pub per_server: usize,
    pub uris: usize,
    pub documents: usize,
}

impl Default for SubscriptionsConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            max_expires: Duration::from_secs(24 * 3600),
            node_timeout: Duration::from_secs(4),
            per_identity: 64,
            per_server: 10_000,
            uris: 256,
            documents: 10_000,
        }
    }
}

impl TryFrom<String> for Advertised {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let uri = format!("sip:{text}")
            .parse::<Identity>()
            .ok()
            .filter(|_| !text.contains(['@', ';', '?']));
        let host = uri
            .as_ref()
            .and_then(Identity::domain)
            .ok_or("this must be a host, with or without a port")?;
        Ok(Self {
            host: host.to_owned(),
            port: text.rsplit_once(':').and_then(|(_, port)| port.parse().ok()),
        })
    }
}

impl TryFrom<String> for Ioi {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_plain = |c: char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        if text.is_empty() || !text.chars().all(is_plain) {
            return Err("this must be ASCII without quotes, such as police.example");
        }
        Ok(Self(text))
    }
}

impl TryFrom<String> for DnsServer {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let on_usual_port = text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 53));
        let address = on_usual_port.or_else(|_| text.parse());
        address.map(Self).map_err(|_| "this must be an IP address, with or without a port")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dns_server_is_an_address_whose_port_is_53_unless_given() {
        let config: SipConfig = toml::from_str("dns_servers = ['::1', '127.0.0.1:5353']").unwrap();
        assert_eq!(
            Vec::from_iter(config.dns_servers.iter().map(|server| server.0.port())),
            [53, 5353]
        );
        assert!(toml::from_str::<SipConfig>("dns_servers = ['dns.example']").is_err());
    }

    #[test]
    fn an_ioi_cannot_break_out_of_its_header() {
        for ioi in ["", "a\"b", "a\r\nb"] {
            assert!(Ioi::try_from(ioi.to_owned()).is_err(), "{ioi:?}");
        }
    }
}
