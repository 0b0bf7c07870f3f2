//! The DNS look-ups of RFC 3263: from the next hop to the servers to try, in order.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use quick_cache::sync::Cache;

use super::protocol::endpoint::{Endpoint, Transport};
use super::protocol::location::{self, Naptr, NextHop, Srv};
use crate::config::{SetupError, SipConfig};

/// A subscriber chooses the name that we look up. So this limits the records of each kind that we
/// follow, and the servers that we try.
const MAX_RECORDS: usize = 8;

/// The subscriber waits only 32 seconds for its first NOTIFY.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a server that has failed is tried after the others.
const DEMOTION: Duration = Duration::from_secs(300);
const MAX_DEMOTED: usize = 1024;

pub struct Resolver {
    /// `None` on a system without DNS.
    dns: Option<TokioResolver>,
    /// Unless `sip.dns_servers` is set, addresses come from the system, which may know of names
    /// that DNS does not.
    asks_system_for_addresses: bool,
    /// Our UDP socket may only be able to reach its own family.
    prefers_ipv4: bool,
    /// Servers that have failed, and when.
    failures: Cache<Endpoint, Instant>,
}

impl Resolver {
    pub fn new(config: &SipConfig) -> Result<Self, SetupError> {
        let builder = if config.dns_servers.is_empty() {
            TokioResolver::builder_tokio()
                .inspect_err(|error| tracing::warn!("no SRV or NAPTR look-ups for SIP: {error}"))
                .ok()
        } else {
            let servers = config.dns_servers.iter().map(|server| name_server(server.0)).collect();
            let servers = ResolverConfig::from_parts(None, Vec::new(), servers);
            Some(TokioResolver::builder_with_config(servers, TokioRuntimeProvider::default()))
        };
        let dns = builder.map(|mut builder| {
            builder.options_mut().timeout = QUERY_TIMEOUT;
            builder.options_mut().attempts = 1;
            builder.build()
        });
        Ok(Self {
            dns: dns.transpose().map_err(SetupError::other)?,
            asks_system_for_addresses: config.dns_servers.is_empty(),
            prefers_ipv4: config.listen.is_none_or(|listen| listen.ip().to_canonical().is_ipv4()),
            failures: Cache::new(MAX_DEMOTED),
        })
    }

    /// The servers to try, best first. It is empty if none can be found.
    pub async fn locate(&self, hop: &NextHop) -> Vec<Endpoint> {
        let (port, transport) = (hop.port.unwrap_or(hop.transport.default_port()), hop.transport);
        if let Ok(ip) = hop.host.parse::<IpAddr>() {
            return vec![Endpoint { address: SocketAddr::new(ip.to_canonical(), port), transport }];
        }
        // Boxed, so that a NOTIFY to an IP address does not need the memory for the look-ups.
        let looking_up = Box::pin(async {
            if hop.port.is_none()
                && let Some(servers) = self.servers_by_srv(hop).await
            {
                return servers;
            }
            self.addresses(&hop.host, port, transport).await
        });
        let mut servers = looking_up.await;
        servers.truncate(MAX_RECORDS);
        servers.sort_by_cached_key(|server| {
            self.failures.get(server).filter(|at| at.elapsed() < DEMOTION)
        });
        servers
    }

    /// Without this, each NOTIFY would first wait for a dead server to time out.
    pub fn demote(&self, server: Endpoint) {
        self.failures.insert(server, Instant::now());
    }

    /// `None` if there are no SRV records.
    async fn servers_by_srv(&self, hop: &NextHop) -> Option<Vec<Endpoint>> {
        let naptr = if hop.choices.is_empty() { Vec::new() } else { self.naptr(&hop.host).await };
        let services = hop.services(naptr);
        let answers =
            join_all(services.iter().take(MAX_RECORDS).map(|(name, _)| self.srv(name))).await;
        if answers.iter().all(Vec::is_empty) {
            return None;
        }
        let mut lookups = Vec::new();
        for (records, &(_, transport)) in answers.iter().zip(&services) {
            // The host "." says that the service is not offered (RFC 2782).
            let offered = records.iter().filter(|record| record.host != ".");
            lookups
                .extend(offered.map(|record| self.addresses(&record.host, record.port, transport)));
        }
        lookups.truncate(MAX_RECORDS);
        Some(join_all(lookups).await.concat())
    }

    async fn naptr(&self, name: &str) -> Vec<Naptr> {
        let records = self.records(name, RecordType::NAPTR).await.into_iter();
        let convert = |record| match record {
            RData::NAPTR(naptr) => Some(Naptr {
                order: naptr.order,
                preference: naptr.preference,
                flags: String::from_utf8_lossy(&naptr.flags).into_owned(),
                service: String::from_utf8_lossy(&naptr.services).into_owned(),
                replacement: naptr.replacement.to_ascii(),
            }),
            _ => None,
        };
        records.filter_map(convert).collect()
    }

    /// In the order in which to try them.
    async fn srv(&self, name: &str) -> Vec<Srv> {
        let records = self.records(name, RecordType::SRV).await.into_iter();
        let convert = |record| match record {
            RData::SRV(srv) => Some(Srv {
                priority: srv.priority,
                weight: srv.weight,
                host: srv.target.to_ascii(),
                port: srv.port,
            }),
            _ => None,
        };
        location::order(records.filter_map(convert).collect(), |limit| {
            rand::random_range(0..=limit)
        })
    }

    /// A look-up that fails counts as one that finds nothing, so that the next kind is still tried.
    async fn records(&self, name: &str, kind: RecordType) -> Vec<RData> {
        let Some(dns) = &self.dns else { return Vec::new() };
        match dns.lookup(name, kind).await {
            Ok(lookup) => lookup.answers().iter().map(|record| record.data.clone()).collect(),
            Err(error) => {
                tracing::debug!("no {kind} records for {name}: {error}");
                Vec::new()
            }
        }
    }

    async fn addresses(&self, host: &str, port: u16, transport: Transport) -> Vec<Endpoint> {
        let mut ips: Vec<IpAddr> = match &self.dns {
            Some(dns) if !self.asks_system_for_addresses => {
                dns.lookup_ip(host).await.iter().flat_map(|found| found.iter()).collect()
            }
            _ => {
                let found = tokio::net::lookup_host((host, port)).await;
                found.into_iter().flatten().map(|address| address.ip()).collect()
            }
        };
        ips.sort_by_key(|ip| ip.is_ipv4() != self.prefers_ipv4);
        ips.into_iter()
            .map(|ip| Endpoint { address: SocketAddr::new(ip, port), transport })
            .collect()
    }
}

fn name_server(address: SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}
