//! Requests per second against Kamailio and nginx, each in turn, in one run.

use crate::rivals::{Kamailio, Nginx};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms};
use crate::wrk::{Load, Request, setting};
use crate::{heading, node, radios, verdict};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Get,
    Conditional,
    ElementGet,
    ElementPut,
    /// The body differs from the stored document in one member.
    DocumentPut,
    /// It differs before the root element, so that nothing of the stored document can be reused.
    UnlikePut,
}

impl Kind {
    fn is_write(self) -> bool {
        matches!(self, Self::ElementPut | Self::DocumentPut | Self::UnlikePut)
    }
}

#[derive(Clone, Copy)]
struct Size {
    members: usize,
    documents: usize,
    /// The shorter the rounds, the less the machine's speed changes within one.
    rounds: usize,
    seconds: usize,
    /// The share of nginx's figure to reach, in GETs of a whole group.
    nginx_target: f64,
}

const SMALL: Size =
    Size { members: 50, documents: 256, rounds: 15, seconds: 1, nginx_target: 0.65 };
const LARGE: Size = Size { members: 5000, documents: 64, rounds: 5, seconds: 3, nginx_target: 0.5 };

/// With the multiple of Kamailio's figure to reach.
const CASES: [(&str, Size, Kind, f64); 10] = [
    ("GET, 50 members", SMALL, Kind::Get, 12.0),
    ("Conditional GET, 50", SMALL, Kind::Conditional, 3.0),
    ("Element GET, 50", SMALL, Kind::ElementGet, 10.0),
    ("Element PUT, 50", SMALL, Kind::ElementPut, 2.5),
    ("Document PUT, 50", SMALL, Kind::DocumentPut, 2.0),
    ("GET, 5,000 members", LARGE, Kind::Get, 10.0),
    ("Element GET, 5,000", LARGE, Kind::ElementGet, 100.0),
    ("Element PUT, 5,000", LARGE, Kind::ElementPut, 4.0),
    ("Document PUT, 5,000", LARGE, Kind::DocumentPut, 4.0),
    ("Unlike document PUT, 5,000", LARGE, Kind::UnlikePut, 4.0),
];

const USUAL_NOTE: &str = "Patrol unit:";

/// One server's documents of one usage, as one caller uses them.
#[derive(Clone)]
struct Subject {
    origin: String,
    token: Option<String>,
    is_group: bool,
}

impl Subject {
    fn of(gms: &Gms, user: &str, is_group: bool) -> Self {
        Self { origin: gms.origin.clone(), token: Some(gms.succeed(&["token", user])), is_group }
    }

    fn client(&self) -> Client {
        let client = Client::new(&self.origin);
        self.token
            .iter()
            .fold(client, |client, token| client.with("Authorization", format!("Bearer {token}")))
    }

    fn path(&self, size: Size, document: usize) -> String {
        let auid = if self.is_group { GROUPS } else { "resource-lists" };
        format!("{auid}/users/{OWNER}/d{}-{document}", size.members)
    }

    /// The member in the middle of the list.
    fn member_path(&self, size: Size, document: usize) -> String {
        let list = if self.is_group { "group/list-service/list" } else { "resource-lists/list" };
        format!(
            "{}/~~/{list}/entry%5b@uri=%22{}%22%5d",
            self.path(size, document),
            member(size.members / 2)
        )
    }

    fn entry(&self, number: usize, note: &str) -> String {
        if self.is_group { group_entry(number, note) } else { list_entry(number, note) }
    }

    fn body(&self, size: Size, document: usize, note: &str) -> String {
        let entry = |number| {
            self.entry(number, if number == size.members / 2 { note } else { USUAL_NOTE }) + "\n"
        };
        let entries: String = (0..size.members).map(entry).collect();
        match self.is_group {
            true => group_around(&format!("g{}-{document}", size.members), &entries),
            false => {
                let lists = resource_lists(&format!("<list>\n{entries}</list>"));
                format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{lists}\n")
            }
        }
    }

    async fn fill(&self, size: Size) {
        let client = self.client();
        for document in 0..size.documents {
            let reply = client
                .put(&self.path(size, document), self.body(size, document, "000000000000"))
                .await;
            assert!(reply.status < 300, "{reply:?}");
        }
    }

    /// Makes each read once, and checks its answer.
    async fn load(&self, size: Size, kind: Kind) -> Load {
        let is_write = kind.is_write();
        // The requests under way at the end are not counted, which matters if each takes a second.
        let stretch = if is_write && size.members == LARGE.members { 3 } else { 1 };
        let mut load = Load {
            origin: self.origin.clone(),
            method: if is_write { "PUT" } else { "GET" },
            seconds: stretch * setting("BENCH_SECONDS", size.seconds),
            ..Load::default()
        };
        let client = self.client();
        for document in 0..size.documents {
            let is_element = matches!(kind, Kind::ElementGet | Kind::ElementPut);
            let path = if is_element {
                self.member_path(size, document)
            } else {
                self.path(size, document)
            };
            let mut request = Request { path: format!("/xcap-root/{path}"), ..Request::default() };
            request.headers.extend(
                self.token.iter().map(|token| ("Authorization", format!("Bearer {token}"))),
            );
            match kind {
                Kind::Get | Kind::ElementGet => {
                    let length =
                        client.get(&path).await.is(200).says(&member(size.members / 2)).body.len();
                    load.answer_size =
                        if document == 0 { length } else { length.min(load.answer_size) };
                }
                Kind::Conditional => {
                    let etag = client.get(&path).await.etag();
                    client.with("If-None-Match", &etag).get(&path).await.is(304);
                    request.headers.push(("If-None-Match", etag));
                }
                Kind::ElementPut => {
                    request.headers.push(("Content-Type", "application/xcap-el+xml".into()));
                    request.body = self.entry(size.members / 2, "SERIAL");
                }
                Kind::DocumentPut | Kind::UnlikePut => {
                    request.headers.push((
                        "Content-Type",
                        if self.is_group { GROUP_TYPE } else { LISTS_TYPE }.into(),
                    ));
                    request.body = if kind == Kind::UnlikePut {
                        let root = if self.is_group { "<group " } else { "<resource-lists " };
                        let body = self.body(size, document, USUAL_NOTE);
                        body.replacen(root, &format!("<!-- SERIAL -->{root}"), 1)
                    } else {
                        self.body(size, document, "SERIAL")
                    };
                }
            }
            load.requests.push(request);
        }
        load
    }

    /// The documents' ETags. No member may have been lost.
    async fn versions(&self, size: Size) -> Vec<String> {
        let (client, mut etags) = (self.client(), Vec::new());
        for document in 0..size.documents {
            let reply = client.get(&self.path(size, document)).await.is(200);
            assert_eq!(reply.body.matches("<entry ").count(), size.members);
            etags.push(reply.header("etag").to_owned());
        }
        etags
    }
}

pub fn member(number: usize) -> String {
    uri(&format!("unit-{number:05}"))
}

/// Digits that differ from member to member, as names do.
fn noise(number: usize) -> u64 {
    (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// About 200 bytes.
fn group_entry(number: usize, note: &str) -> String {
    let name = format!("<rl:display-name>{note} {:06x}</rl:display-name>", noise(number) >> 40);
    let details = gi("user-priority", "3") + &gi("participant-type", "unit");
    format!("<entry uri=\"{}\">{name}{details}</entry>", member(number))
}

/// About 200 bytes too.
fn list_entry(number: usize, note: &str) -> String {
    format!(
        "<entry uri=\"{}\"><display-name xml:lang=\"en\">{note} {:016x}, of the northern division's \
         second watch, reached by radio or by telephone</display-name></entry>",
        member(number),
        noise(number)
    )
}

/// A group whose members may not see each other.
fn group_around(name: &str, entries: &str) -> String {
    let rules = rules(&[("<is-list-member/>", "<join-handling>true</join-handling>")]);
    group_of(name, &format!("<list>\n{entries}</list>{SERVICES}{rules}"))
}

pub fn group_document(name: &str, members: impl IntoIterator<Item = usize>) -> String {
    let entry = |number| group_entry(number, USUAL_NOTE) + "\n";
    group_around(name, &String::from_iter(members.into_iter().map(entry)))
}

pub async fn run() {
    let only = std::env::var("BENCH_ONLY").unwrap_or_default();
    if CASES.iter().any(|case| case.0.contains(&only)) {
        against_rivals(&only).await;
    }
    if "30,000 radios".contains(&only) {
        radios::run().await;
    }
    if "gzip".contains(&only) {
        bytes_with_gzip().await;
    }
}

async fn against_rivals(only: &str) {
    let (kamailio, nginx) = (Kamailio::start(), Nginx::start().await);
    let columns = [
        "Request",
        "Kamailio",
        "gms",
        "× Kamailio",
        "Groups",
        "nginx",
        "Groups × nginx",
        "A member's view",
        "SQLite",
    ];
    heading("Requests per second", &columns);

    for (name, size, kind, target) in CASES.into_iter().filter(|case| case.0.contains(only)) {
        // New nodes for each case, or their logs would grow to gigabytes.
        let postgres = node(Backend::Postgres, "").await;
        let sqlite = node(Backend::Sqlite, "").await;
        let writers = [
            Subject { origin: kamailio.origin.clone(), token: None, is_group: false },
            Subject::of(&postgres, OWNER, false),
            Subject::of(&postgres, OWNER, true),
            Subject::of(&sqlite, OWNER, false),
        ];
        let is_write = kind.is_write();
        let mut loads = Vec::new();
        for subject in &writers {
            subject.fill(size).await;
            loads.push(subject.load(size, kind).await);
        }
        if !is_write {
            loads.push(
                Subject::of(&postgres, &member(size.members / 2), true).load(size, kind).await,
            );
        }
        if kind == Kind::Get {
            let publish = |document| {
                let name = format!("{}-{document}.xml", size.members);
                nginx.publish(&name, &writers[2].body(size, document, "000000000000"));
                Request { path: format!("/{name}"), ..Request::default() }
            };
            loads.push(Load {
                origin: nginx.origin.clone(),
                requests: (0..size.documents).map(publish).collect(),
                ..loads[2].clone()
            });
        }

        let mut rates = vec![Vec::new(); loads.len()];
        for _ in 0..setting("BENCH_ROUNDS", size.rounds) {
            for (index, load) in loads.iter().enumerate() {
                if !is_write {
                    rates[index].push(load.run());
                    continue;
                }
                let before = writers[index].versions(size).await;
                rates[index].push(load.run());
                // This also waits out the requests that wrk left behind.
                let after = writers[index].versions(size).await;
                let changed = before.iter().zip(after).filter(|(before, after)| *before != after);
                assert!(changed.count() >= size.documents / 4, "{} wrote too little", load.origin);
            }
        }
        let [theirs, ours, groups, sqlite] = std::array::from_fn(|index| &rates[index]);
        let (view, nginx) = (rates.get(4), rates.get(5));
        println!(
            "| {name} | {:.0} | {:.0} | {} | {} | {} | {} | {} | {:.0} |",
            median(theirs),
            median(ours),
            ratio(ours, theirs, target),
            ratio(groups, ours, 0.7),
            nginx.map(|nginx| format!("{:.0}", median(nginx))).unwrap_or_default(),
            nginx.map(|nginx| ratio(groups, nginx, size.nginx_target)).unwrap_or_default(),
            view.map(|view| ratio(view, ours, 0.7)).unwrap_or_default(),
            median(sqlite),
        );
    }
}

async fn bytes_with_gzip() {
    let (gms, group) =
        (node(Backend::Postgres, "").await, group_document("north", 0..SMALL.members));
    gms.owner().put(&path("north"), &group).await.is(201);
    let columns = ["Plain", "With gzip", "Share"];
    heading("Bytes in the body of a GET of a 50-member group", &columns);
    let size = async |coding| {
        let reader = gms.owner().with("Accept-Encoding", coding);
        let answer = reader.open(&format!("/xcap-root/{}", by_id("north"))).await;
        answer.error_for_status().unwrap().bytes().await.unwrap().len()
    };
    let (plain, gzip) = (size("identity").await, size("gzip").await);
    let share = gzip as f64 / plain as f64;
    println!("| {plain} | {gzip} | {share:.3} (0.2: {}) |", verdict(share <= 0.2));
}

/// The median of the rounds' ratios, beside its target.
pub fn ratio(of: &[f64], to: &[f64], target: f64) -> String {
    let ratio = median(&Vec::from_iter(of.iter().zip(to).map(|(of, to)| of / to)));
    format!("{ratio:.2} ({target}: {})", verdict(ratio >= target))
}

pub fn median(figures: &[f64]) -> f64 {
    let mut figures = figures.to_vec();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
