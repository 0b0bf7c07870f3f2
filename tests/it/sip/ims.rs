//! What an IMS core expects of an application server.

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Message, Radio};

on_both_stores!(only_a_trusted_proxy_is_told_our_identity_and_operator);

async fn only_a_trusted_proxy_is_told_our_identity_and_operator(backend: Backend) {
    let config = format!(
        "{SIP}identity = 'sip:gms@police.example'\nsip.ioi = 'police.example'\n\
         auth.trusted_proxies = ['127.0.0.2']"
    );
    let gms = Gms::with(backend, &config).await;
    let vector = "icid-value=\"a1\";orig-ioi=ims.example";
    let proxy_at = async |host| {
        let token = gms.succeed(&["token", OWNER]);
        Radio::bound(host, gms.sip_address(), Some(token)).await.with("P-Charging-Vector", vector)
    };
    let headers = |message: Message| {
        ["P-Asserted-Identity", "P-Charging-Vector"].map(|name| message.header(name).to_owned())
    };

    let mut trusted = proxy_at("127.0.0.2").await;
    let returned = format!("{vector};term-ioi=police.example");
    assert_eq!(headers(trusted.ask(&[]).await.is(400))[1], returned);
    assert_eq!(
        headers(trusted.ask(&[CAPS]).await.is(200)),
        ["<sip:gms@police.example>", &returned]
    );
    assert_eq!(
        headers(trusted.notified().await),
        ["<sip:gms@police.example>", "icid-value=\"a1\";orig-ioi=police.example"]
    );

    let mut other = proxy_at("127.0.0.1").await;
    assert_eq!(headers(other.ask(&[CAPS]).await.is(200)), ["", vector]);
    assert_eq!(headers(other.notified().await), ["", ""]);
}
