//! How soon a group's members have a new key, and what that costs everyone else.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::fixtures::*;
use crate::support::radio::{answer_to, subscribe_body};
use crate::support::{Backend, Client, Gms, Site};
use crate::{heading, memory, percentiles, under};

const LARGE_GROUP: usize = 10_000;
const CONSTITUENTS: usize = 10;
const MEMBERS_OF_EACH: usize = 50;
const AT_INCIDENT: usize = CONSTITUENTS * MEMBERS_OF_EACH;

const SETTINGS: &str = "identity = 'sip:gms@police.example'\nsip.listen = '127.0.0.1:0'\n\
    auth.trusted_proxies = ['127.0.0.1']\n\
    [keys]\ninit_file = 'kms-init.xml'\nkeyprov_file = 'kms-keyprov.xml'";

pub async fn run() {
    heading("Group keys, on PostgreSQL", &["Case", "Figure", "Target"]);
    let site = Site::new(Backend::Postgres, SETTINGS).await;
    site.succeed(&["lab-kms", "sip:gms@police.example"]);
    let gms = site.start().await;
    let admin = gms.admin();

    let names = Vec::from_iter((0..CONSTITUENTS).map(|number| format!("unit-{number}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let mut incident = Proxy::connect(&gms).await;
    for name in &names {
        incident.subscribe_members(&admin, name, MEMBERS_OF_EACH).await;
    }
    let mut regroup = async |name: &str| {
        let began = Instant::now();
        admin.regroup(name, &names).await.is(200);
        incident.hear(&uri(name), AT_INCIDENT).await;
        began.elapsed().as_secs_f64()
    };
    under(
        "Regroup of 500 subscribed members, until all have the key",
        regroup("first").await,
        2.0,
        "s",
    );

    let mut fleet = Proxy::connect(&gms).await;
    fleet.subscribe_members(&admin, "fleet", LARGE_GROUP).await;
    let mut rekey = async || {
        let (began, route) = (Instant::now(), format!("groups/{}/rekey", uri("fleet")));
        admin.api("POST", &route, serde_json::Value::Null).await.is(200);
        fleet.hear("<mgktp:GKTP ", LARGE_GROUP).await;
        began.elapsed().as_secs_f64()
    };
    let before = memory(&gms, "VmRSS");
    let (mut reads, mut peak) = (Vec::new(), before);
    let seconds = tokio::select! {
        seconds = rekey() => seconds,
        () = keep_reading(&gms, &admin, &mut reads, &mut peak) => unreachable!(),
    };
    under("Rekey of 10,000 subscribed members, until all have the key", seconds, 30.0, "s");
    under("A small read meanwhile, 99th percentile", percentiles(reads)[1], 20.0, "ms");
    under(
        "Growth of memory meanwhile, for each member",
        (peak - before) / LARGE_GROUP as f64,
        1.0,
        "KiB",
    );

    let regroup_amid_rekey = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        regroup("second").await
    };
    let (_, seconds) = tokio::join!(rekey(), regroup_amid_rekey);
    under("The same regroup, during such a rekey", seconds, 2.0, "s");
}

/// Starts a read every 10 ms. One that starts late is timed from when it was due.
async fn keep_reading(gms: &Gms, client: &Client, reads: &mut Vec<Duration>, peak: &mut f64) {
    let mut ticks = tokio::time::interval(Duration::from_millis(10));
    loop {
        let due = ticks.tick().await;
        client.get(&by_id("unit-0")).await.is(200);
        reads.push(due.elapsed());
        *peak = peak.max(memory(gms, "VmRSS"));
    }
}

/// One TCP connection that carries many radios' dialogs, and asserts their identities.
struct Proxy(BufReader<TcpStream>);

impl Proxy {
    async fn connect(gms: &Gms) -> Self {
        let stream = TcpStream::connect(gms.sip_address()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// Makes a group, and subscribes each member to its keys.
    async fn subscribe_members(&mut self, admin: &Client, group: &str, count: usize) {
        let members = Vec::from_iter((0..count).map(|number| format!("{group}-{number}")));
        admin.create(group, &Vec::from_iter(members.iter().map(String::as_str))).await;
        let entry = format!(
            "org.3gpp.MCPTT-GKTP/global/byGroupID/{}/~~/group/list-service/mgktp:GKTPs",
            uri(group)
        );
        let (kind, body) = subscribe_body(&[&entry], None);
        let own = self.0.get_ref().local_addr().unwrap();
        for some_members in members.chunks(10) {
            for member in some_members {
                let request = format!(
                    "SUBSCRIBE sip:gms@police.example SIP/2.0\r\n\
                     Via: SIP/2.0/TCP {own};branch=z9hG4bK{member}\r\n\
                     From: <{0}>;tag=1\r\nP-Asserted-Identity: <{0}>\r\n\
                     To: <sip:gms@police.example>\r\nCall-ID: {member}\r\nCSeq: 1 SUBSCRIBE\r\n\
                     Contact: <sip:{member}@{own};transport=tcp>\r\nEvent: xcap-diff\r\n\
                     Content-Type: {kind}\r\nContent-Length: {1}\r\n\r\n{body}",
                    uri(member),
                    body.len()
                );
                self.0.write_all(request.as_bytes()).await.unwrap();
            }
            self.hear("<mgktp:GKTP ", some_members.len()).await;
        }
    }

    /// Answers NOTIFYs until `count` dialogs have had one whose body contains `words`.
    async fn hear(&mut self, words: &str, count: usize) {
        let mut heard = HashSet::new();
        while heard.len() < count {
            let (head, body) =
                tokio::time::timeout(Duration::from_secs(60), self.next()).await.unwrap();
            if !head.starts_with("NOTIFY") {
                assert!(head.starts_with("SIP/2.0 200"), "{head}");
                continue;
            }
            self.0.write_all(answer_to(&head, 200).as_bytes()).await.unwrap();
            if body.contains(words) {
                heard.insert(header(&head, "Call-ID: ").to_owned());
            }
        }
    }

    async fn next(&mut self) -> (String, String) {
        let (mut head, mut body) = (String::new(), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert!(self.0.read_line(&mut head).await.unwrap() > 0);
        }
        let length = header(&head, "Content-Length: ").parse().unwrap();
        (&mut self.0).take(length).read_to_string(&mut body).await.unwrap();
        (head, body)
    }
}

fn header<'a>(head: &'a str, start: &str) -> &'a str {
    head.lines().find_map(|line| line.strip_prefix(start)).unwrap()
}
