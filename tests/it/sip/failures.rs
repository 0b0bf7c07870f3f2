//! When a NOTIFY fails, the subscriber gets it later or is told that its subscription has ended.

use super::start_with_debug_log;
use crate::subscriptions::{SIP, step};
use crate::support::fixtures::*;
use crate::support::radio::answer_to;
use crate::support::{Backend, Gms, Radio, Relay, Site, eventually};

on_both_stores!(
    a_change_is_delivered_when_the_proxy_is_back,
    a_notify_is_repeated_after_retry_after,
    a_subscriber_that_was_out_of_reach_is_told_when_it_is_back,
    a_failure_that_would_repeat_puts_the_subscriber_on_probation,
    a_retired_key_makes_the_subscriber_subscribe_again,
);

async fn a_change_is_delivered_when_the_proxy_is_back(backend: Backend) {
    let gms = start_with_debug_log(&Site::new(backend, SIP).await).await;
    let (owner, proxy) = (gms.owner(), Relay::new().await);
    let created = owner.create("north", &[]).await;
    let route = format!("<sip:127.0.0.1:{};transport=tcp;lr>", proxy.port);
    let mut radio = Radio::new(&gms, OWNER).await.with("Record-Route", route);
    proxy.lead_to(&radio.address.to_string());
    radio.subscribe(&[&by_id("north")]).await;
    let first = owner.add("north", "a").await;
    let outstanding = radio.next().await;
    assert_eq!(outstanding.documents(), [step(&by_id("north"), Some(&created), Some(&first))]);

    proxy.cut();
    let second = owner.add("north", "b").await;
    eventually("it fails twice", async || gms.log().matches("a NOTIFY has failed").count() > 1)
        .await;
    proxy.lead_to(&radio.address.to_string());
    assert_eq!(radio.notified().await.body, outstanding.body);
    assert_eq!(
        radio.notified().await.documents(),
        [step(&by_id("north"), Some(&first), Some(&second))]
    );
}

async fn a_notify_is_repeated_after_retry_after(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.ask(&[CAPS]).await.is(200);
    let refused = radio.next().await;
    radio.send(&answer_to(&refused.head, 503).replacen("\r\n", "\r\nRetry-After: 1\r\n", 1));
    let repeated = radio.notified().await;
    assert!(repeated.state().starts_with("active"));
    assert_eq!(repeated.body, refused.body);
}

async fn a_subscriber_that_was_out_of_reach_is_told_when_it_is_back(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    radio.ask(&[CAPS]).await.is(200);
    radio.next().await.answer(408);
    radio.next().await.answer(480);
    let unanswered = radio.next().await;
    assert_eq!(unanswered.state(), "terminated;reason=deactivated");

    // Even the loss of the node does not end the attempts.
    let _gms = gms.restart().await;
    radio.next().await.answer(480);
    assert_eq!(radio.notified().await.state(), "terminated;reason=deactivated");
}

async fn a_failure_that_would_repeat_puts_the_subscriber_on_probation(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    for status in [413, 513, 415] {
        let mut radio = Radio::new(&gms, OWNER).await;
        radio.ask(&[CAPS]).await.is(200);
        radio.next().await.answer(status);
        let last = radio.notified().await;
        assert_eq!(last.state(), "terminated;reason=probation;retry-after=60");
        assert!(last.header("Warning").contains(&status.to_string()), "{}", last.head);
    }
}

async fn a_retired_key_makes_the_subscriber_subscribe_again(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (old_token, mut radio) = (gms.owner(), Radio::new(&gms, OWNER).await);
    radio.subscribe(&[&by_id("north")]).await;
    gms.write("gms-data/token.key", "ab".repeat(32));
    eventually("the key is retired", async || old_token.get(CAPS).await.status == 401).await;
    gms.owner().create("north", &[]).await;
    let last = radio.notified().await;
    assert_eq!((last.state(), &*last.body), ("terminated;reason=deactivated", ""));
    assert!(last.header("Warning").contains("key"), "{}", last.head);
}
