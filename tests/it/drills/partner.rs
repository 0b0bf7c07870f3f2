//! The soak's partner, a server on SQLite, and a dispatcher who regroups with it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use tokio::task::JoinHandle;

use super::installation::{Addresses, start_node};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Relay, Site, eventually};

/// The constituents of every joint group: ours, and the partner's.
pub const EAST: &str = "east";
const ENGINE: &str = "sip:engine@fire.example";

const SETTINGS: &str = "
    identity = 'sip:gms@fire.example'
    [[peer]]
    domains = ['police.example']
    identity = 'sip:gms@police.example'
    may_regroup = ['*']
    xcap_root = 'http://127.0.0.1:GATEWAY/xcap-root'
";

pub struct Partner {
    pub gms: Gms,
    addresses: Addresses,
    admin: Client,
    gateway: Relay,
    joint: Arc<JointGroups>,
}

/// They are numbered in the order of their formation.
#[derive(Default)]
struct JointGroups {
    attempts: AtomicUsize,
    /// Those that were being formed or torn down in the time that a restore has undone. A restore
    /// does not reach the partner, so its marks for these may be wrong.
    undone: Mutex<BTreeSet<String>>,
    must_stop: AtomicBool,
}

/// Forms joint groups and tears each down a little later, whatever the answers are.
pub struct Dispatcher {
    first: usize,
    task: JoinHandle<()>,
}

impl Partner {
    pub async fn start() -> Self {
        let (addresses, gateway) = (Addresses::new(), Relay::new().await);
        // It never calls us, but a peer must have an address.
        let settings = SETTINGS.replace("GATEWAY", &gateway.port.to_string());
        let gms = start_node(&Site::new(Backend::Sqlite, &settings).await, addresses, None).await;
        gateway.lead_to(gms.address());
        let admin = gms.admin();
        admin.put(&path("engine"), group(ENGINE, &[])).await.is(201);
        Self { gms, addresses, admin, gateway, joint: Arc::default() }
    }

    /// Gives `site` its `settings`, and this partner.
    pub fn introduce_to(&self, site: &Site, settings: &str) {
        site.write("token", self.gms.succeed(&["token", "sip:gms@police.example"]));
        let settings = format!(
            "identity = 'sip:gms@police.example'\n{settings}\n[[peer]]\ndomains = ['fire.example']\n\
             identity = 'sip:gms@fire.example'\ntoken_file = 'token'\n\
             xcap_root = 'http://127.0.0.1:{}/xcap-root'",
            self.gateway.port
        );
        site.write("gms.toml", settings);
    }

    /// Kills the server for a while, during which its gateway answers everything with `status`.
    pub async fn restart(&mut self, status: u16, duration: Duration) {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        self.gms.kill();
        self.gateway.lead_to(&listener.local_addr().unwrap().to_string());
        let answer = async move || StatusCode::from_u16(status).unwrap();
        let serving = axum::serve(listener, axum::Router::new().fallback(answer)).into_future();
        tokio::time::timeout(duration, serving).await.unwrap_err();
        self.gms = start_node(&self.gms.site, self.addresses, None).await;
        self.gateway.lead_to(self.gms.address());
    }

    /// The number of the joint group that the dispatcher is working on.
    pub fn current_group(&self) -> usize {
        self.joint.attempts.load(SeqCst).saturating_sub(1)
    }

    /// A restore has undone what the dispatcher did from the group numbered `first` until now.
    pub fn note_undone(&self, first: usize) {
        self.joint.undone.lock().unwrap().extend((first..=self.current_group()).map(joint_id));
    }

    pub fn start_dispatcher(&self, nodes: Vec<Client>) -> Dispatcher {
        let (joint, first) = (self.joint.clone(), self.joint.attempts.load(SeqCst));
        joint.must_stop.store(false, SeqCst);
        let task = tokio::spawn(async move {
            for node in nodes.iter().cycle().take_while(|_| !joint.must_stop.load(SeqCst)) {
                let id = joint_id(joint.attempts.fetch_add(1, SeqCst));
                let request = regroup(&id, &[EAST, ENGINE], "");
                _ = node.try_send("POST", &path(&id), Some(GMOP_TYPE), request).await;
                tokio::time::sleep(Duration::from_millis(300)).await;
                _ = node.try_send("DELETE", &path(&id), None, "").await;
            }
        });
        Dispatcher { first, task }
    }

    /// Stops the dispatcher. Once the clean-ups have ended, both constituents must have the marks
    /// of just the groups that exist. Then removes them all, and returns how many there were.
    pub async fn check_marks(&self, dispatcher: Dispatcher, admin: &Client) -> usize {
        self.joint.must_stop.store(true, SeqCst);
        dispatcher.task.await.unwrap();
        cleaned_up(admin).await;
        let mut formed = BTreeSet::new();
        for id in (dispatcher.first..=self.current_group()).map(joint_id) {
            match answer(admin, "GET", &by_id(&id)).await {
                reply if reply.status == 200 => _ = formed.insert(id),
                reply => _ = reply.is(404),
            }
        }
        let ours = answer(admin, "GET", &by_id(EAST)).await.is(200);
        let ours = ours.attributes("on-network-regrouped", "temporary-MCPTT-group-ID");
        assert_eq!(BTreeSet::from_iter(ours), formed);
        let theirs = BTreeSet::from_iter(self.admin.marks(ENGINE).await);
        let undone = std::mem::take(&mut *self.joint.undone.lock().unwrap());
        assert_eq!(&theirs - &undone, &formed - &undone, "the partner's marks are wrong");

        for id in &theirs - &formed {
            let mark =
                format!("mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID=%22{id}%22]");
            self.admin.delete(&node("engine", &mark)).await.is(200);
        }
        for id in &formed {
            let status = answer(admin, "DELETE", &path(id)).await.status;
            assert!(matches!(status, 200 | 404), "{id}: {status}");
        }
        cleaned_up(admin).await;
        assert_eq!(self.admin.marks(ENGINE).await, [""; 0]);
        formed.len()
    }
}

fn joint_id(number: usize) -> String {
    uri(&format!("joint{number}"))
}

async fn cleaned_up(admin: &Client) {
    eventually("no clean-up is left", async || {
        answer(admin, "GET", "/api/v1/cleanups").await.is(200).json()["cleanups"][0].is_null()
    })
    .await;
}

/// Asks again after a 503, which a busy machine can cause at any time.
async fn answer(admin: &Client, method: &str, path: &str) -> crate::support::Reply {
    let mut last = None;
    eventually("it answers", async || {
        last.insert(admin.send(method, path, None, "").await).status != 503
    })
    .await;
    last.unwrap()
}
