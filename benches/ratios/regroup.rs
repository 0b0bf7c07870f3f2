//! How long a formation takes.

use std::time::{Duration, Instant};

use crate::support::fixtures::*;
use crate::support::{Backend, Behaviour, ScriptedPeer, Step};
use crate::{heading, node, percentiles, under};

pub async fn run() {
    heading("Regrouping, 200 times each", &["Case", "99th percentile", "Target"]);
    let members: Vec<String> = (0..50).map(|n| format!("unit-{n}")).collect();
    let local: Vec<String> = (0..100).map(|n| format!("g{n}")).collect();
    let remote: Vec<String> = (0..20).map(|n| format!("sip:g{n}@fire.example")).collect();
    let peer = ScriptedPeer::start().await;
    for (group, step) in remote.iter().flat_map(|group| {
        [(group, Step::Check), (group, Step::Notification), (group, Step::Delete)]
    }) {
        peer.on(step, group, Behaviour::Late(Duration::from_millis(50)));
    }
    for backend in [Backend::Postgres, Backend::Sqlite] {
        let gms = node(backend, &peer.config("")).await;
        let admin = gms.admin();
        for name in &local {
            admin.create(name, &Vec::from_iter(members.iter().map(String::as_str))).await;
        }
        for (case, groups, target) in [
            ("100 local groups of 50", &local, 100.0),
            ("20 groups at a peer that takes 50 ms", &remote, 150.0),
        ] {
            let mut samples = Vec::new();
            for round in 0..200 {
                let name = format!("t{round}");
                let request =
                    regroup(&name, &Vec::from_iter(groups.iter().map(String::as_str)), "");
                let start = Instant::now();
                admin.post(&path(&name), request).await.is(200);
                samples.push(start.elapsed());
                admin.delete(&path(&name)).await.is(200);
            }
            let [median, p99] = percentiles(samples);
            under(&format!("{case}, {backend:?} (median {median:.0} ms)"), p99, target, "ms");
        }
    }
}
