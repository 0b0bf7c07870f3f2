//! What the soak runs on: three nodes, a primary, a synchronous standby and a partner.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::Command;

use super::listeners::{Era, Heard};
use super::partner::Partner;
use super::site_behind_relay;
use crate::support::{Cluster, Gms, Relay, Site, free_port};

/// Short times, so that brief faults outlast them. The log is pruned, so that dumps stay small.
const SETTINGS: &str = "
    store = { timeout = '2s', connections = 6, retention = '60s' }
    subscriptions = { interval = '0s', node_timeout = '3s' }
    regroup = { timeout = '2s', settle = '3s', retry = '50ms', max_retry = '500ms' }
";

pub struct Installation {
    pub nodes: Vec<Gms>,
    /// A node that is restarted keeps its addresses.
    pub addresses: Vec<Addresses>,
    pub site: Site,
    /// The address at which the nodes look for the database.
    pub relay: Relay,
    pub primary: Cluster,
    pub standby: Cluster,
    pub partner: Partner,
    pub era: Era,
    pub heard_by_sip: Heard,
    pub heard_by_stream: Heard,
}

#[derive(Clone, Copy)]
pub struct Addresses {
    pub http: SocketAddr,
    pub sip: SocketAddr,
}

impl Installation {
    pub async fn start(binary: Option<OsString>) -> Self {
        let (primary, partner) = (Cluster::new().await, Partner::start().await);
        let standby = primary.synchronous_standby().await;
        let (relay, site) = site_behind_relay(&primary, "").await;
        partner.introduce_to(&site, SETTINGS);
        let addresses = Vec::from_iter((0..3).map(|_| Addresses::new()));
        let mut nodes = Vec::new();
        for &node in &addresses {
            nodes.push(start_node(&site, node, binary.clone()).await);
        }
        Self {
            nodes,
            addresses,
            site,
            relay,
            primary,
            standby,
            partner,
            era: Era::default(),
            heard_by_sip: Heard::default(),
            heard_by_stream: Heard::default(),
        }
    }
}

impl Addresses {
    pub fn new() -> Self {
        let address = || SocketAddr::from(([127, 0, 0, 1], free_port()));
        Self { http: address(), sip: address() }
    }
}

pub async fn start_node(site: &Site, addresses: Addresses, binary: Option<OsString>) -> Gms {
    let [http, sip] = [addresses.http, addresses.sip].map(|address| address.to_string());
    let usual = site.command(&["--listen", &http, "--sip-listen", &sip]);
    let binary = binary.or_else(|| std::env::var_os("GMS_DRILL_BINARY"));
    let mut command = Command::new(binary.as_deref().unwrap_or(usual.get_program()));
    command.args(usual.get_args()).current_dir(site.path("")).env_clear();
    command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
    site.start_with(command).await
}
