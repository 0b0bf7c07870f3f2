//! A refresh from a new address is followed or challenged, never just accepted.

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio};

on_both_stores!(
    a_trusted_proxy_proves_a_radio_by_the_identity_that_it_asserted_before,
    a_notify_on_a_dead_connection_does_not_hold_up_the_new_one,
);

async fn a_trusted_proxy_proves_a_radio_by_the_identity_that_it_asserted_before(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}auth.trusted_proxies = ['127.0.0.2']")).await;
    let token = gms.succeed(&["token", OWNER]);
    let mut proxy = Radio::bound("127.0.0.2", gms.sip_address(), Some(token)).await;
    proxy.set("Record-Route", format!("<sip:{};lr>", proxy.address));
    proxy.set("P-Asserted-Identity", "<sip:+15551234@ims.example>, <tel:+15551234>");
    proxy.subscribe(&[CAPS]).await;

    proxy.token = None;
    proxy.set("Contact", "<sip:moved@127.0.0.1:9>");
    proxy.set("P-Asserted-Identity", "<sip:other@ims.example>");
    proxy.ask(&[]).await.is(401);
    proxy.set("P-Asserted-Identity", "\"Car 11\" <sip:+15551234@IMS.example>");
    assert!(proxy.subscribe(&[]).await.head.starts_with("NOTIFY sip:moved@127.0.0.1:9 "));
}

async fn a_notify_on_a_dead_connection_does_not_hold_up_the_new_one(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await.without_tcp().over_tcp(&gms).await;
    radio.ask(&[CAPS]).await.is(200);
    let on_old_connection = radio.next().await;

    radio.token = None;
    radio = radio.over_tcp(&gms).await;
    radio.ask(&[]).await.is(200);
    // If the server still waited for this answer, it would end the subscription.
    let on_new_connection = radio.next().await;
    on_old_connection.answer(481);
    on_new_connection.answer(200);
    assert!(radio.subscribe(&[]).await.state().starts_with("active"));
}
