//! Reports that are too large for the way to their subscriber.

use crate::subscriptions::{SIP, step};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio};

on_both_stores!(
    a_refused_patch_is_replaced_by_its_etags,
    changes_are_split_to_fit_but_the_whole_state_is_not,
);

async fn a_refused_patch_is_replaced_by_its_etags(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    let created = owner.create("north", &[]).await;
    let mut radio =
        Radio::new(&gms, OWNER).await.with("Event", "xcap-diff;diff-processing=xcap-patching");
    radio.subscribe(&[&by_id("north")]).await;
    let edited = owner.add("north", "newcomer").await;
    let patch = radio.next().await;
    assert!(patch.body.contains("newcomer"));
    patch.answer(413);

    let brief = radio.notified().await;
    assert_eq!(brief.documents(), [step(&by_id("north"), Some(&created), Some(&edited))]);
    assert!(!brief.body.contains("newcomer"));
}

async fn changes_are_split_to_fit_but_the_whole_state_is_not(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}sip.max_notify_size = '2 KiB'")).await;
    let owner = gms.owner();
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.ask(&[&path("")]).await.is(200);
    let outstanding = radio.next().await;
    let mut untold = Vec::new();
    for name in (0..30).map(|n| format!("group-{n}")) {
        untold.push(step(&path(&name), None, Some(&owner.create(&name, &[]).await)));
    }
    outstanding.answer(200);
    while !untold.is_empty() {
        let notify = radio.notified().await;
        assert!(notify.head.len() + notify.body.len() <= 2048);
        for told in notify.documents() {
            untold.remove(untold.iter().position(|line| *line == told).unwrap());
        }
    }

    let last = radio.subscribe(&[]).await;
    assert_eq!(last.state(), "terminated;reason=probation;retry-after=60");
    assert!(last.header("Warning").contains("sip.max_notify_size"), "{}", last.head);

    let mut capable =
        Radio::new(&gms, OWNER).await.without_tcp().with("Accept-Encoding", "br, gzip");
    let compressed = capable.subscribe(&[&path("")]).await;
    assert!(compressed.state().starts_with("active"));
    assert_eq!(compressed.header("Content-Encoding"), "gzip");
}
