//! Faults drawn at random, on three nodes with a primary, a synchronous standby and a partner.
//!
//! `GMS_DRILL_ROUNDS` is the number of faults, and `GMS_DRILL_SEED` picks them. `GMS_DRILL_BINARY`
//! names another build for the nodes to run. `GMS_DRILL_UPGRADE_FROM` names a release that they
//! start on, and leave one at a time before the faults begin.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::listeners::{self, Heard};
use super::{rounds, site_behind_relay};
use crate::support::Behaviour::Status;
use crate::support::fixtures::*;
use crate::support::traffic::{Traffic, seeded};
use crate::support::{
    Client, Cluster, Gms, Relay, ScriptedPeer, Site, Step, eventually, free_port,
};

const ENGINE: &str = "sip:engine@fire.example";

const SETTINGS: &str = "store.timeout = '2s'\nstore.connections = 6\n\
                        subscriptions.interval = '0s'\nsubscriptions.node_timeout = '3s'\n";
const REGROUP_SETTINGS: &str = "timeout = '2s'\nsettle = '1s'\nretry = '50ms'\nmax_retry = '500ms'";

/// Restores are left out, since they lose acknowledged writes by design.
#[derive(Debug, Clone, Copy)]
enum Fault {
    NodeKilled,
    NodeStopped,
    NetworkCut,
    PrimaryKilled,
    PrimaryFrozen,
    StandbyAway,
    AddressLeadsToStandby,
    Failover,
    CommitsMadeAsynchronous,
    PartnersGatewayAnswers(u16),
}

const FAULTS: [Fault; 11] = [
    Fault::NodeKilled,
    Fault::NodeStopped,
    Fault::NetworkCut,
    Fault::PrimaryKilled,
    Fault::PrimaryFrozen,
    Fault::StandbyAway,
    Fault::AddressLeadsToStandby,
    Fault::Failover,
    Fault::CommitsMadeAsynchronous,
    Fault::PartnersGatewayAnswers(404),
    Fault::PartnersGatewayAnswers(502),
];

struct Installation {
    nodes: Vec<Gms>,
    /// A node that is restarted keeps its addresses.
    addresses: Vec<Addresses>,
    site: Site,
    relay: Relay,
    primary: Cluster,
    standby: Cluster,
    partner: ScriptedPeer,
    /// How often something has happened that makes earlier event IDs void.
    new_histories: Arc<AtomicUsize>,
}

#[derive(Clone, Copy)]
struct Addresses {
    http: SocketAddr,
    sip: SocketAddr,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn what_always_holds_survives_random_faults() {
    let older = std::env::var_os("GMS_DRILL_UPGRADE_FROM");
    let mut installation = Installation::start(older.clone()).await;
    let admins = Vec::from_iter(installation.nodes.iter().map(Gms::admin));
    admins[0].create("east", &[]).await;
    let mut traffic = Traffic::start(admins.clone()).await;

    let token = installation.site.succeed(&["token", OWNER]);
    let (http, sip) = installation.addresses.iter().map(|node| (node.http, node.sip)).unzip();
    let (by_sip, by_stream, mut listening) = (Heard::default(), Heard::default(), JoinSet::new());
    let new_histories = installation.new_histories.clone();
    listening.spawn(listeners::subscribe_by_sip(sip, token.clone(), by_sip.clone()));
    listening.spawn(listeners::follow_changes(http, token, new_histories, by_stream.clone()));
    let attempts = Arc::new(AtomicUsize::new(0));
    let dispatcher = tokio::spawn(regroup_with_partner(admins.clone(), attempts.clone()));

    for node in (0..admins.len()).filter(|_| older.is_some()) {
        // Neither release need take the other's event IDs, however often they are shown.
        installation.new_histories.fetch_add(100, SeqCst);
        installation.inflict(Fault::NodeStopped, node, Duration::ZERO).await;
        traffic.flows().await;
    }
    let mut random = seeded(0);
    for round in rounds(4) {
        let (fault, node) =
            (*FAULTS.choose(&mut random).unwrap(), random.random_range(0..admins.len()));
        eprintln!("fault {round}: {fault:?}");
        installation
            .inflict(fault, node, Duration::from_millis(random.random_range(100..3000)))
            .await;
        traffic.flows().await;
        listening.try_join_next().transpose().unwrap();
    }
    dispatcher.abort();
    assert!(dispatcher.await.unwrap_err().is_cancelled());
    traffic.finish().await;

    let admin = &admins[0];
    eventually("both listeners have heard of the last change", async || {
        listening.try_join_next().transpose().unwrap();
        // A stream that has started afresh hears only of what comes later.
        let added = admin.add(listeners::GROUP, &format!("last-{}", rand::random::<u32>())).await;
        sleep(Duration::from_millis(500)).await;
        added.status == 201 && by_sip.is(&added.etag()) && by_stream.is(&added.etag())
    })
    .await;
    admin.cleaned_up().await;
    let mut formed = BTreeSet::new();
    for id in (0..attempts.load(SeqCst)).map(|number| uri(&format!("joint{number}"))) {
        match admin.get(&by_id(&id)).await {
            reply if reply.status == 200 => _ = formed.insert(id),
            reply => _ = reply.is(404),
        }
    }
    assert_eq!(BTreeSet::from_iter(admin.marks("east").await), formed);
    let partners_marks = installation.partner.script().marks.clone();
    assert_eq!(BTreeSet::from_iter(partners_marks.into_iter().map(|(_, id)| id)), formed);
}

/// Forms temporary groups and tears each down a little later, whatever the answers are.
async fn regroup_with_partner(nodes: Vec<Client>, attempts: Arc<AtomicUsize>) {
    for node in nodes.iter().cycle() {
        let name = format!("joint{}", attempts.fetch_add(1, SeqCst));
        let request = regroup(&name, &["east", ENGINE], "");
        _ = node.try_send("POST", &path(&name), Some(GMOP_TYPE), request).await;
        sleep(Duration::from_millis(300)).await;
        _ = node.try_send("DELETE", &path(&name), None, "").await;
    }
}

impl Installation {
    async fn start(binary: Option<OsString>) -> Self {
        let (primary, partner) = (Cluster::new().await, ScriptedPeer::start().await);
        let standby = primary.synchronous_standby().await;
        let settings = format!("{SETTINGS}{}", partner.config(REGROUP_SETTINGS));
        let (relay, site) = site_behind_relay(&primary, &settings).await;
        let address = || SocketAddr::from(([127, 0, 0, 1], free_port()));
        let addresses =
            Vec::from_iter((0..3).map(|_| Addresses { http: address(), sip: address() }));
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
            new_histories: Arc::default(),
        }
    }

    /// Causes the fault, lets it last, and mends it.
    async fn inflict(&mut self, fault: Fault, node: usize, duration: Duration) {
        match fault {
            Fault::NodeKilled | Fault::NodeStopped => {
                if matches!(fault, Fault::NodeStopped) {
                    self.nodes[node].terminate();
                    assert!(self.nodes[node].exit_status().await.success());
                }
                self.nodes[node].kill();
                sleep(duration).await;
                self.nodes[node] = start_node(&self.site, self.addresses[node], None).await;
            }
            Fault::NetworkCut => {
                self.relay.cut();
                sleep(duration).await;
                self.relay.lead_to(&self.primary.socket());
            }
            Fault::PrimaryKilled => {
                // A crash may give out again the IDs of transactions that never reached the disk.
                self.new_histories.fetch_add(1, SeqCst);
                self.primary.kill();
                sleep(duration).await;
                self.primary.start().await;
            }
            Fault::PrimaryFrozen => {
                self.primary.freeze();
                sleep(duration).await;
                self.primary.thaw();
            }
            Fault::StandbyAway => {
                self.standby.stop();
                sleep(duration).await;
                self.standby.start().await;
            }
            Fault::AddressLeadsToStandby => {
                // It still confirms commits, but shows an old state.
                self.standby.sql("SELECT pg_wal_replay_pause()");
                sleep(duration / 2).await;
                self.relay.lead_to(&self.standby.socket());
                sleep(duration / 2).await;
                self.relay.lead_to(&self.primary.socket());
                self.standby.sql("SELECT pg_wal_replay_resume()");
            }
            Fault::Failover => {
                self.new_histories.fetch_add(1, SeqCst);
                self.primary.freeze();
                sleep(duration).await;
                self.standby.promote();
                self.relay.divert_to(&self.standby.socket());
                let new_standby = self.standby.synchronous_standby().await;
                self.primary.kill();
                self.primary = std::mem::replace(&mut self.standby, new_standby);
            }
            Fault::CommitsMadeAsynchronous => {
                self.primary.set("synchronous_commit", "off").await;
                sleep(duration).await;
                self.new_histories.fetch_add(1, SeqCst);
                self.primary.kill();
                self.primary.start().await;
                self.primary.set("synchronous_commit", "on").await;
            }
            Fault::PartnersGatewayAnswers(status) => {
                for step in [Step::Check, Step::Notification, Step::Delete, Step::Read] {
                    self.partner.on(step, ENGINE, Status(status));
                }
                sleep(duration).await;
                self.partner.behave();
            }
        }
    }
}

async fn start_node(site: &Site, addresses: Addresses, binary: Option<OsString>) -> Gms {
    let [http, sip] = [addresses.http, addresses.sip].map(|address| address.to_string());
    let usual = site.command(&["--listen", &http, "--sip-listen", &sip]);
    let binary = binary.or_else(|| std::env::var_os("GMS_DRILL_BINARY"));
    let mut command = Command::new(binary.as_deref().unwrap_or(usual.get_program()));
    command.args(usual.get_args()).current_dir(site.path("")).env_clear();
    command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
    site.start_with(command).await
}
