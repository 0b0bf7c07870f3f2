//! How many subscriptions one subscriber may have, and how many URIs in each.

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, Site, eventually};

on_both_stores!(
    the_oldest_subscription_gives_way_on_any_node,
    a_subscriber_that_cannot_be_told_of_an_end_gives_way_too,
    too_many_uris_and_a_limit_of_zero_are_refused,
);

async fn the_oldest_subscription_gives_way_on_any_node(backend: Backend) {
    let site = Site::new(backend, &format!("{SIP}subscriptions.per_identity = 2")).await;
    let nodes = [site.start().await, site.start().await];
    let mut refreshed = Radio::new(&nodes[1], OWNER).await;
    refreshed.subscribe(&[CAPS]).await;
    let mut oldest = Radio::new(&nodes[0], OWNER).await;
    oldest.subscribe(&[CAPS]).await;

    // Neither someone else's subscription nor a fetch takes a place.
    Radio::new(&nodes[1], ADMIN).await.subscribe(&[CAPS]).await;
    Radio::new(&nodes[1], OWNER).await.with("Expires", "0").subscribe(&[CAPS]).await;
    refreshed.subscribe(&[]).await;

    let mut newest = Radio::new(&nodes[1], OWNER).await;
    newest.subscribe(&[CAPS]).await;
    oldest.ask(&[]).await.is(481);
    let last = oldest.notified().await;
    assert_eq!(last.state(), "terminated;reason=probation;retry-after=60");
    assert!(last.header("Warning").contains("too many subscriptions"));
    for radio in [&mut refreshed, &mut newest] {
        assert!(radio.subscribe(&[]).await.state().starts_with("active"));
    }
}

async fn a_subscriber_that_cannot_be_told_of_an_end_gives_way_too(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}subscriptions.per_identity = 1")).await;
    for _ in 0..3 {
        let mut radio = Radio::new(&gms, OWNER).await;
        radio.ask(&[CAPS]).await.is(200);
        radio.next().await.answer(480);
    }
    let mut sql = gms.sql().await;
    let count = || sqlx::query_scalar::<_, i64>("SELECT count(*) FROM dialogs");
    eventually("one record is left", async || count().fetch_one(&mut sql).await.unwrap() == 1)
        .await;
}

async fn too_many_uris_and_a_limit_of_zero_are_refused(backend: Backend) {
    let config = format!("{SIP}subscriptions.per_identity = 0\nsubscriptions.uris = 2");
    let gms = Gms::with(backend, &config).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.ask(&[CAPS, LISTS, &path("north")]).await.is(413);
    assert!(radio.ask(&[CAPS, LISTS]).await.is(403).header("Warning").contains("0 subscriptions"));
}
