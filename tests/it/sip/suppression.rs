//! `Suppress-If-Match`: a subscriber is not sent a state that it has already.

use crate::subscriptions::{SIP, step};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, Site};

on_both_stores!(
    a_refresh_with_nothing_new_gets_no_notify,
    a_new_dialog_on_any_node_is_spared_a_state_that_it_has,
);

async fn a_refresh_with_nothing_new_gets_no_notify(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (owner, north) = (gms.owner(), by_id("north"));
    let created = owner.create("north", &[]).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    let first = radio.subscribe(&[&north, CAPS]).await;

    radio.set("Suppress-If-Match", first.header("SIP-ETag"));
    radio.set("Expires", "600");
    assert_eq!(radio.ask(&[CAPS, &north]).await.is(204).header("Expires"), "600");
    let edited = owner.add("north", "a").await;
    let change = radio.notified().await;
    assert_eq!(change.documents(), [step(&north, Some(&created), Some(&edited))]);
    assert!(change.state().strip_prefix("active;expires=").unwrap().parse::<u32>().unwrap() <= 600);

    radio.set("Suppress-If-Match", change.header("SIP-ETag"));
    radio.ask(&[]).await.is(204);
    radio.set("Suppress-If-Match", first.header("SIP-ETag"));
    let outdated = radio.subscribe(&[]).await;
    assert_eq!(outdated.documents().len(), 2);

    radio.set("Suppress-If-Match", outdated.header("SIP-ETag"));
    let other_list = radio.subscribe(&[&north]).await;
    assert_eq!(other_list.documents(), [step(&north, None, Some(&edited))]);

    radio.set("Suppress-If-Match", "*");
    radio.ask(&[]).await.is(204);
    let last = radio.with("Expires", "0").subscribe(&[]).await;
    assert_eq!((last.state(), &*last.body), ("terminated;reason=timeout", ""));
}

async fn a_new_dialog_on_any_node_is_spared_a_state_that_it_has(backend: Backend) {
    let site = Site::new(backend, &format!("{SIP}http.origin = 'https://gms.example'")).await;
    let (gms, other) = (site.start().await, site.start().await);
    let (owner, north) = (gms.owner(), by_id("north"));
    let created = owner.create("north", &[]).await;
    let first = Radio::new(&gms, OWNER).await.subscribe(&[&north]).await;
    let tag = first.header("SIP-ETag");
    let returning = async || Radio::new(&other, OWNER).await.with("Suppress-If-Match", tag);

    let mut radio = returning().await;
    let spared = radio.subscribe(&[&north]).await;
    assert_eq!(
        [spared.header("SIP-ETag"), spared.header("Content-Type"), &spared.body],
        [tag, "", ""]
    );
    let edited = owner.add("north", "a").await;
    assert_eq!(radio.notified().await.documents(), [step(&north, Some(&created), Some(&edited))]);
    assert_eq!(
        returning().await.subscribe(&[&north]).await.documents(),
        [step(&north, None, Some(&edited))]
    );
}
