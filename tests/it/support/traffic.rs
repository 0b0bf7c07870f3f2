//! Requests that go on during a drill, and the checks on their answers.
//!
//! Members and temporary groups are each added once and removed once, and no name is used twice.
//! So the times of those two writes say, for any read, whether it must or must not show the name.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::RwLock;
use tokio::task::JoinSet;

use super::fixtures::*;
use super::{Client, Reply, eventually};

const GROUPS: [&str; 2] = ["north", "south"];

/// A writer that has added more members than this removes its oldest.
const MEMBERS_PER_WRITER: usize = 8;

/// A name that has been absent for this long is forgotten. No read may show a forgotten name.
const MEMORY: Duration = Duration::from_secs(120);

/// Writers, readers and a dispatcher at work on two groups, who check all that they are told.
pub struct Traffic {
    history: Arc<History>,
    tasks: JoinSet<()>,
}

#[derive(Default)]
struct History {
    nodes: Vec<Client>,
    /// By URI.
    items: Mutex<HashMap<String, Item>>,
    /// Each actor holds this for reading while it takes a turn.
    turns: RwLock<()>,
    /// Successful writes, reads and regroups.
    successes: [AtomicUsize; 3],
    is_over: AtomicBool,
}

/// A member or a temporary group.
struct Item {
    actor: u64,
    /// The member's group. A temporary group has none, and marks both.
    group: Option<usize>,
    addition_sent: Instant,
    /// When the addition was first known to be done: by its answer, or by a read.
    added: Option<Instant>,
    removal_sent: Option<Instant>,
    removed: Option<Instant>,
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
                    tokio::time::sleep(Duration::from_millis(random.random_range(5..80))).await;
                    let _turn = history.turns.read().await;
                    let (kind, outcome) = match actor {
                        1..=3 => (0, history.write(&mut random, actor, turn).await),
                        4..=5 => (1, history.read(&mut random).await),
                        _ => (2, history.regroup(&mut random, actor, turn).await),
                    };
                    history.successes[kind].fetch_add(outcome.is_some().into(), SeqCst);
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
        let mut items = self.history.items.lock().unwrap();
        items.retain(|_, item| item.absent_since().is_none_or(|since| since.elapsed() < MEMORY));
    }

    /// From now on, expects the state of a copy of the database that was taken during `copying`.
    /// All that was done before it must be there, and nothing that was sent after it. Call this
    /// while no node can reach a database.
    pub async fn rewind_to(&self, copying: Range<Instant>) {
        let _between_turns = self.history.turns.write().await;
        for item in self.history.items.lock().unwrap().values_mut() {
            item.added.take_if(|at| *at >= copying.start);
            item.removed.take_if(|at| *at >= copying.start);
            item.removal_sent.take_if(|at| *at > copying.end);
            if item.addition_sent > copying.end {
                item.removed = Some(Instant::now());
            }
        }
    }

    /// Stops, and checks the state that is left. Returns the numbers of successful writes, reads
    /// and regroups.
    pub async fn finish(mut self) -> [usize; 3] {
        self.flows().await;
        self.history.is_over.store(true, SeqCst);
        self.tasks.join_all().await;
        let (history, admin) = (&self.history, &self.history.nodes[0]);
        eventually("it is ready", async || history.read(&mut seeded(0)).await.is_some()).await;
        let mut formed = HashSet::new();
        for id in history.ids(|item| item.group.is_none()) {
            match admin.get(&by_id(&id)).await {
                reply if reply.status == 200 => _ = formed.insert(id),
                reply => _ = reply.is(404),
            }
        }
        for group in 0..GROUPS.len() {
            assert_eq!(history.marks(&mut seeded(0), group).await.unwrap(), formed);
        }
        history.successes.each_ref().map(|count| count.load(SeqCst))
    }
}

impl Item {
    fn absent_since(&self) -> Option<Instant> {
        self.removed.or(self.added.is_none().then_some(self.addition_sent))
    }

    /// Checks a read that began at `start` and has just ended, and learns from it.
    fn check(&mut self, id: &str, is_shown: bool, start: Instant) {
        let is_before_read = |at: Option<Instant>| at.is_some_and(|at| at < start);
        if is_shown {
            assert!(!is_before_read(self.removed), "{id} has come back, or a read is stale");
            self.added.get_or_insert_with(Instant::now);
        } else if is_before_read(self.added) {
            assert!(self.removal_sent.is_some(), "{id} is lost, or a read is stale");
            self.removed.get_or_insert_with(Instant::now);
        }
    }
}

impl History {
    async fn write(&self, random: &mut StdRng, actor: u64, turn: u64) -> Option<()> {
        if let [oldest, others @ ..] = &self.added_by(actor)[..]
            && others.len() >= MEMBERS_PER_WRITER
        {
            return self.remove(random, oldest).await;
        }
        let (id, group) = (uri(&format!("m{actor}-{turn}")), random.random_range(0..GROUPS.len()));
        let path = member_path(GROUPS[group], &id);
        self.note_addition(&id, actor, Some(group));
        self.ask(random, "PUT", &path, Some("application/xcap-el+xml"), &entry(&id)).await?.is(201);
        self.with_item(&id, |item| _ = item.added.get_or_insert_with(Instant::now));
        Some(())
    }

    /// A mark that is on one group before and after was in force between.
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

    /// Forms a temporary group. Then tears it down, with any that earlier faults have left.
    async fn regroup(&self, random: &mut StdRng, actor: u64, turn: u64) -> Option<()> {
        let id = uri(&format!("t{turn}"));
        self.note_addition(&id, actor, None);
        self.ask(random, "POST", &path(&id), Some(GMOP_TYPE), &regroup(&id, &GROUPS, ""))
            .await?
            .is(200);
        self.with_item(&id, |item| _ = item.added.get_or_insert_with(Instant::now));
        self.marks(random, 0).await?;
        for id in self.added_by(actor) {
            self.remove(random, &id).await?;
        }
        Some(())
    }

    async fn remove(&self, random: &mut StdRng, id: &str) -> Option<()> {
        let (group, is_repeat) = self.with_item(id, |item| {
            let is_repeat = item.removal_sent.is_some();
            item.removal_sent.get_or_insert_with(Instant::now);
            (item.group, is_repeat)
        });
        let path = group.map_or_else(|| path(id), |group| member_path(GROUPS[group], id));
        let reply = self.send(random, "DELETE", &path).await?;
        assert!(reply.status == 200 || (reply.status == 404 && is_repeat), "{id}: {reply:?}");
        self.with_item(id, |item| _ = item.removed.get_or_insert_with(Instant::now));
        Some(())
    }

    /// Reads a group, which must be at least as new as all that was known beforehand.
    async fn marks(&self, random: &mut StdRng, group: usize) -> Option<HashSet<String>> {
        let start = Instant::now();
        let reply = self.send(random, "GET", &by_id(GROUPS[group])).await?.is(200);
        let marks = HashSet::from_iter(
            reply.attributes("on-network-regrouped", "temporary-MCPTT-group-ID"),
        );
        let mut shown = Vec::from_iter(marks.iter().cloned());
        shown.extend(reply.attributes("entry", "uri"));
        let mut items = self.items.lock().unwrap();
        for (id, item) in items.iter_mut().filter(|(_, item)| item.group != Some(1 - group)) {
            item.check(id, shown.contains(id), start);
        }
        // Another part of a drill may add members of its own.
        for id in shown.iter().filter(|id| id.starts_with("sip:m") || marks.contains(*id)) {
            assert!(items.contains_key(id), "{id} has come back after a long time");
        }
        Some(marks)
    }

    fn note_addition(&self, id: &str, actor: u64, group: Option<usize>) {
        let addition_sent = Instant::now();
        let item =
            Item { actor, group, addition_sent, added: None, removal_sent: None, removed: None };
        self.items.lock().unwrap().insert(id.into(), item);
    }

    fn with_item<T>(&self, id: &str, change: impl FnOnce(&mut Item) -> T) -> T {
        change(self.items.lock().unwrap().get_mut(id).unwrap())
    }

    /// What is known to have been added, and not known to have been removed.
    fn added_by(&self, actor: u64) -> Vec<String> {
        self.ids(|item| item.actor == actor && item.absent_since().is_none())
    }

    /// The oldest comes first.
    fn ids(&self, is_wanted: impl Fn(&Item) -> bool) -> Vec<String> {
        let items = self.items.lock().unwrap();
        let mut wanted = Vec::from_iter(items.iter().filter(|(_, item)| is_wanted(item)));
        wanted.sort_unstable_by_key(|(_, item)| item.addition_sent);
        wanted.into_iter().map(|(id, _)| id.clone()).collect()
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
