//! Faults drawn at random, under writers, readers, regroups and subscribers.
//!
//! `GMS_DRILL_ROUNDS` is the number of faults, and `GMS_DRILL_SEED` picks them. `GMS_DRILL_BINARY`
//! names another build for the nodes to run. `GMS_DRILL_UPGRADE_FROM` names a release that they
//! start on, and leave one at a time before the faults begin.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::faults::{FAULTS, Fault};
use super::installation::Installation;
use super::{listeners, partner, rounds};
use crate::support::fixtures::*;
use crate::support::traffic::{Traffic, seeded};
use crate::support::{Gms, eventually};

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn what_always_holds_survives_random_faults() {
    let older = std::env::var_os("GMS_DRILL_UPGRADE_FROM");
    let mut installation = Installation::start(older.clone()).await;
    let admins = Vec::from_iter(installation.nodes.iter().map(Gms::admin));
    admins[0].create(partner::EAST, &[]).await;
    let mut traffic = Traffic::start(admins.clone()).await;
    let mut listening = start_listeners(&installation);

    if older.is_some() {
        let dispatcher = installation.partner.start_dispatcher(admins.clone());
        // Neither release need take the other's event IDs.
        installation.era.advance();
        for node in 0..admins.len() {
            installation.suffer(Fault::NodeStopped, node, Duration::ZERO, &mut traffic).await;
        }
        installation.era.advance();
        installation.partner.check_marks(dispatcher, &admins[0]).await;
    }

    // Each pass has every fault once, in a new order.
    let (mut random, start, mut joint_groups) = (seeded(0), Instant::now(), 0);
    for pass in Vec::from_iter(rounds(4)).chunks(FAULTS.len()) {
        let dispatcher = installation.partner.start_dispatcher(admins.clone());
        let mut faults = FAULTS;
        faults.shuffle(&mut random);
        for (round, fault) in pass.iter().zip(faults) {
            let node = random.random_range(0..admins.len());
            // One in four outlasts `store.timeout`.
            let milliseconds = if random.random_ratio(1, 4) { 2000..3500 } else { 50..600 };
            let duration = Duration::from_millis(random.random_range(milliseconds));
            eprintln!("{:.1?}, fault {round}: {fault:?} for {duration:?}", start.elapsed());
            installation.suffer(fault, node, duration, &mut traffic).await;
            listening.try_join_next().transpose().unwrap();
        }
        joint_groups += installation.partner.check_marks(dispatcher, &admins[0]).await;
    }
    let [writes, reads, regroups] = traffic.finish().await;

    let heard = [&installation.heard_by_sip, &installation.heard_by_stream];
    eventually("both listeners have heard of the last change", async || {
        listening.try_join_next().transpose().unwrap();
        // A stream that has started afresh hears only of what comes later.
        let member = format!("last-{}", rand::random::<u32>());
        let added = admins[0].add(listeners::GROUP, &member).await;
        sleep(Duration::from_millis(500)).await;
        added.status == 201 && heard.iter().all(|heard| heard.is(&added.etag()))
    })
    .await;
    eprintln!(
        "checked {writes} writes, {reads} reads, {regroups} regroups, and {joint_groups} groups \
         that faults had left formed with the partner"
    );
}

fn start_listeners(installation: &Installation) -> JoinSet<()> {
    let Installation { site, addresses, era, heard_by_sip, heard_by_stream, .. } = installation;
    let (token, mut tasks) = (site.succeed(&["token", OWNER]), JoinSet::new());
    let (http, sip) = addresses.iter().map(|node| (node.http, node.sip)).unzip();
    tasks.spawn(listeners::subscribe_by_sip(sip, token.clone(), era.clone(), heard_by_sip.clone()));
    tasks.spawn(listeners::follow_changes(http, token, era.clone(), heard_by_stream.clone()));
    tasks
}
