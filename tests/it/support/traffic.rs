use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use super::fixtures::*;
use super::{Client, Reply, eventually};

const GROUPS: [&str; 2] = ["north", "south"];

/// Writers, readers and a dispatcher at work on two groups, who check all that they are told.
pub struct Traffic {
    history: Arc<History>,
    tasks: JoinSet<()>,
}

#[derive(Default)]
struct History {
    nodes: Vec<Client>,
    /// For each group, the members that it is known to have: by a write's answer, or by a read.
    known: [Mutex<HashSet<String>>; 2],
    attempted_regroups: AtomicUsize,
    /// Temporary groups whose tear-down was acknowledged.
    torn_down: Mutex<HashSet<String>>,
    /// Successful writes, reads and regroups.
    successes: [AtomicUsize; 3],
    is_over: AtomicBool,
}

/// `GMS_DRILL_SEED` picks another sequence of nodes and faults.
pub fn seeded(stream: u64) -> StdRng {
    let seed = std::env::var("GMS_DRILL_SEED").map_or(1, |seed| seed.parse().unwrap());
    StdRng::seed_from_u64(seed * 100 + stream)
}

impl Traffic {
    /// `nodes` holds an admin's client for each.
    pub async fn start(nodes: Vec<Client>) -> Self {
        for group in GROUPS {
            nodes[0].create(group, &[]).await;
        }
        let (history, mut tasks) =
            (Arc::new(History { nodes, ..History::default() }), JoinSet::new());
        for actor in 1..=6 {
            let (history, mut random) = (history.clone(), seeded(actor));
            tasks.spawn(async move {
                for turn in (0..).take_while(|_| !history.is_over.load(SeqCst)) {
                    let (kind, outcome) = match actor {
                        1..=3 => (0, history.write(&mut random, format!("m{actor}-{turn}")).await),
                        4..=5 => (1, history.read(&mut random).await),
                        _ => (2, history.regroup(&mut random).await),
                    };
                    history.successes[kind].fetch_add(outcome.is_some().into(), SeqCst);
                    tokio::time::sleep(Duration::from_millis(random.random_range(5..40))).await;
                }
            });
        }
        let mut traffic = Self { history, tasks };
        traffic.flows().await;
        traffic
    }

    /// Waits until every kind of request has succeeded several times more.
    pub async fn flows(&mut self) {
        let counts = || self.history.successes.each_ref().map(|count| count.load(SeqCst));
        let before = counts();
        eventually("requests succeed", async || {
            self.tasks.try_join_next().transpose().unwrap();
            counts().into_iter().zip(before).all(|(now, before)| now >= before + 3)
        })
        .await;
    }

    /// Stops, and checks the state that is left.
    pub async fn finish(mut self) {
        self.flows().await;
        self.history.is_over.store(true, SeqCst);
        self.tasks.join_all().await;
        let (history, admin) = (&self.history, &self.history.nodes[0]);
        eventually("it is ready", async || history.read(&mut seeded(0)).await.is_some()).await;
        let mut formed = HashSet::new();
        for number in 0..history.attempted_regroups.load(SeqCst) {
            let id = uri(&format!("t{number}"));
            match admin.get(&by_id(&id)).await {
                reply if reply.status == 200 => _ = formed.insert(id),
                reply => _ = reply.is(404),
            }
        }
        for group in 0..GROUPS.len() {
            assert_eq!(history.marks(&mut seeded(0), group).await.unwrap(), formed);
        }
    }
}

impl History {
    async fn write(&self, random: &mut StdRng, member: String) -> Option<()> {
        let group = random.random_range(0..GROUPS.len());
        let path = member_path(GROUPS[group], &member);
        self.ask(random, "PUT", &path, Some("application/xcap-el+xml"), &entry(&member))
            .await?
            .is(201);
        self.known[group].lock().unwrap().insert(uri(&member));
        Some(())
    }

    /// No ID is used twice. So a mark that is on one group before and after was in force between.
    async fn read(&self, random: &mut StdRng) -> Option<()> {
        let first = random.random_range(0..GROUPS.len());
        let before = self.marks(random, first).await?;
        let other = self.marks(random, 1 - first).await?;
        let mut statuses = Vec::new();
        for id in &before {
            statuses.push((id, self.send(random, "GET", &by_id(id)).await?.status));
        }
        let after = self.marks(random, first).await?;
        for (id, status) in statuses.into_iter().filter(|(id, _)| after.contains(*id)) {
            assert!(status == 200 && other.contains(id), "{id} was half-formed");
        }
        Some(())
    }

    async fn regroup(&self, random: &mut StdRng) -> Option<()> {
        let name = format!("t{}", self.attempted_regroups.fetch_add(1, SeqCst));
        let (path, request) = (path(&name), regroup(&name, &GROUPS, ""));
        self.ask(random, "POST", &path, Some(GMOP_TYPE), &request).await?.is(200);
        assert!(self.marks(random, 0).await?.contains(&uri(&name)), "{name} was lost");
        self.send(random, "DELETE", &path).await?.is(200);
        self.torn_down.lock().unwrap().insert(uri(&name));
        Some(())
    }

    /// Reads a group, which must be at least as new as all that was known beforehand.
    async fn marks(&self, random: &mut StdRng, group: usize) -> Option<HashSet<String>> {
        let known = self.known[group].lock().unwrap().clone();
        let torn_down = self.torn_down.lock().unwrap().clone();
        let reply = self.send(random, "GET", &by_id(GROUPS[group])).await?.is(200);
        let members = HashSet::from_iter(reply.attributes("entry", "uri"));
        let marks = HashSet::from_iter(
            reply.attributes("on-network-regrouped", "temporary-MCPTT-group-ID"),
        );
        assert_eq!(known.difference(&members).next(), None, "a write is lost, or a read stale");
        assert_eq!(torn_down.intersection(&marks).next(), None, "a mark has come back");
        self.known[group].lock().unwrap().extend(members);
        Some(marks)
    }

    async fn send(&self, random: &mut StdRng, method: &str, path: &str) -> Option<Reply> {
        self.ask(random, method, path, None, "").await
    }

    /// Any node that is up. `None` if the outcome is unknown.
    async fn ask(
        &self,
        random: &mut StdRng,
        method: &str,
        path: &str,
        kind: Option<&str>,
        body: &str,
    ) -> Option<Reply> {
        let first = random.random_range(0..self.nodes.len());
        for node in [first, (first + 1) % self.nodes.len()] {
            match self.nodes[node].try_send(method, path, kind, body).await {
                Err(error) if error.is_connect() => {}
                reply => return reply.ok().filter(|reply| reply.status != 503),
            }
        }
        None
    }
}
