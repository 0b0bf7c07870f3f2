//! SIP itself: dialogs, refusals, and what happens when a node goes.

mod dns;
mod failures;
mod grammar;
mod ims;
mod limits;
mod lists;
mod moving;
mod partners;
mod sizes;
mod suppression;
mod transports;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::subscriptions::{SIP, step};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, Relay, Site, eventually};

/// A server whose log also tells of each failed NOTIFY and each closed connection.
async fn start_with_debug_log(site: &Site) -> Gms {
    let mut command = site.command(&["--listen", "127.0.0.1:0"]);
    command.env("GMS_LOG", "info,gms::sip=debug");
    site.start_with(command).await
}

on_both_stores!(
    a_subscription_is_refreshed_changed_and_ended,
    a_fetch_gets_one_report_and_an_expiry_a_last_word,
    a_retransmission_makes_no_second_subscription,
    a_failed_notify_ends_the_subscription,
    bad_requests_are_refused_with_their_cause,
    nothing_goes_to_the_contact_of_an_unauthenticated_request,
    a_trusted_proxy_asserts_servers_and_passes_on_clients,
    a_refresh_follows_a_radio_that_has_reconnected,
    what_cannot_be_reported_is_rejected_with_the_cause,
    subscribers_of_a_lost_node_are_told_to_subscribe_again,
);

async fn a_subscription_is_refreshed_changed_and_ended(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    let (north, south) = (owner.create("north", &[]).await, owner.create("south", &[]).await);
    let mut radio = Radio::new(&gms, OWNER)
        .await
        .with("Event", "xcap-diff ; id=7")
        .with("Expires", "4294967295");
    assert!(
        radio.ask(&[&by_id("north")]).await.is(200).header("Expires").parse::<u32>().unwrap()
            <= 86_400
    );
    assert_eq!(radio.notified().await.header("Event"), "xcap-diff;id=7");

    // No token, and no body.
    (radio.token, radio.headers[1].1) = (None, "600".into());
    let refreshed = radio.subscribe(&[]).await;
    assert_eq!(refreshed.state(), "active;expires=600");
    assert_eq!(refreshed.documents(), [step(&by_id("north"), None, Some(&north))]);

    assert_eq!(
        radio.subscribe(&[&by_id("south")]).await.documents(),
        [step(&by_id("south"), None, Some(&south))]
    );
    owner.add("north", "a").await.is(201);
    let edited = owner.add("south", "a").await;
    assert_eq!(
        radio.notified().await.documents(),
        [step(&by_id("south"), Some(&south), Some(&edited))]
    );

    radio.token = Some(gms.succeed(&["token", ADMIN]));
    radio.ask(&[]).await.is(403);
    (radio.token, radio.cseq) = (None, 0);
    radio.set("Via", format!("SIP/2.0/UDP {};branch=z9hG4bKanother", radio.address));
    radio.ask(&[]).await.is(500);
    radio.cseq = 10;
    radio.set("Expires", "0");
    let last = radio.subscribe(&[]).await;
    assert_eq!((last.state(), last.documents().len()), ("terminated;reason=timeout", 1));
    radio.ask(&[]).await.is(481);
}

async fn a_fetch_gets_one_report_and_an_expiry_a_last_word(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let fetched = Radio::new(&gms, OWNER).await.with("Expires", "0").subscribe(&[CAPS]).await;
    assert_eq!((fetched.state(), fetched.documents().len()), ("terminated;reason=timeout", 1));

    let mut radio = Radio::new(&gms, OWNER).await.with("Expires", "2");
    assert!(radio.subscribe(&[CAPS]).await.state().starts_with("active"));
    assert_eq!(radio.notified().await.state(), "terminated;reason=timeout");
    radio.ask(&[]).await.is(481);
}

async fn a_retransmission_makes_no_second_subscription(backend: Backend) {
    let site = Site::new(backend, SIP).await;
    let (gms, other) = (site.start().await, site.start().await);
    let mut radio = Radio::new(&gms, OWNER).await;
    let accepted = radio.ask(&[&path("north")]).await.is(200);
    assert_eq!(radio.repeat().await.head, accepted.head);
    radio.notified().await;

    let mut astray = Radio::new(&other, OWNER).await.over_tcp(&other).await;
    astray.last_request = radio.last_request.clone();
    astray.repeat().await.is(482);
    gms.owner().create("north", &[]).await;
    assert_eq!(radio.notified().await.cseq(), 2);
    let count = sqlx::query_scalar::<_, i64>("SELECT count(*) FROM dialogs");
    assert_eq!(count.fetch_one(&mut gms.sql().await).await.unwrap(), 1);
}

async fn a_failed_notify_ends_the_subscription(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut gone = Radio::new(&gms, OWNER).await;
    gone.ask(&[CAPS]).await.is(200);
    gone.next().await.answer(481);
    eventually("it is dropped", async || gms.log().contains("a subscriber is gone")).await;
    gone.ask(&[]).await.is(481);

    // After another error the subscriber may still be there, but has missed a report.
    let mut troubled = Radio::new(&gms, OWNER).await;
    troubled.ask(&[CAPS]).await.is(200);
    troubled.next().await.answer(500);
    assert_eq!(troubled.notified().await.state(), "terminated;reason=deactivated");
}

async fn bad_requests_are_refused_with_their_cause(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    for (name, value, status, cause) in [
        ("Event", "presence", 489, "xcap-diff"),
        ("Event", "", 489, "xcap-diff"),
        ("Accept", "application/pidf+xml, text/*", 406, "xcap-diff+xml"),
        ("Accept", "application/xcap-diff+xml;q=0", 406, "xcap-diff+xml"),
        ("Accept", "text/plain, Application/*", 200, ""),
        ("Expires", "soon", 400, "Expires"),
        ("Contact", "", 400, "Contact"),
        ("Content-Type", "text/plain", 415, "resource-lists"),
        ("Content-Type", "multipart/mixed", 400, "boundary"),
        ("Content-Type", "Multipart/Mixed; boundary=\"=b\"", 200, ""),
        ("Require", "sec-agree", 420, "extension"),
        ("To", "<sip:gms@police.example>;tag=unknown", 481, "no such"),
    ] {
        let response =
            Radio::new(&gms, OWNER).await.with(name, value).ask(&[CAPS]).await.is(status);
        assert!(response.header("Warning").contains(cause), "{}", response.head);
        assert!(status != 489 || response.header("Allow-Events") == "xcap-diff");
    }

    let mut radio = Radio::new(&gms, OWNER).await;
    for uris in
        [&[][..], &["a<b"], &[&node("north", "namespace::*")], &[&node("north", "unbound:a")]]
    {
        radio.ask(uris).await.is(400);
    }
    radio.request("SUBSCRIBE", LISTS_TYPE, "<html/>").await.is(400);
    radio.request("INVITE", "", "").await.is(405);
    for garbage in [
        "",
        "\r\n\r\n",
        "é\r\n\r\n",
        "SUBSCRIBE sip:[ SIP/2.0\r\nVia: ;;\r\n\r\n",
        "SIP/2.0 200\r\n\r\n",
    ] {
        radio.send(garbage);
    }
    assert_eq!(
        radio.request("OPTIONS", "", "").await.is(200).header("Allow"),
        "SUBSCRIBE, OPTIONS"
    );

    let mut stream = TcpStream::connect(gms.sip_address()).await.unwrap();
    stream.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(stream.read_u16().await.unwrap().to_be_bytes(), *b"\r\n");
    stream
        .write_all(format!("OPTIONS sip:a SIP/2.0\r\nl: {}\r\n\r\n", u64::MAX).as_bytes())
        .await
        .unwrap();
    assert!(stream.read_u8().await.is_err());
}

async fn nothing_goes_to_the_contact_of_an_unauthenticated_request(backend: Backend) {
    let site = Site::new(backend, SIP).await;
    let mut command = site.command(&["--listen", "127.0.0.1:0"]);
    command.env("GMS_LOG", "trace");
    let gms = site.start_with(command).await;
    let bystander = Radio::new(&gms, ADMIN).await;
    let contact = format!("<sip:bystander@{}>", bystander.address);
    for token in [None, Some("forged".to_owned())] {
        let radio =
            Radio::bound("127.0.0.1", gms.sip_address(), token).await.with("Contact", &contact);
        let response =
            radio.with("P-Asserted-Identity", format!("<{OWNER}>")).ask(&[CAPS]).await.is(401);
        assert!(response.header("WWW-Authenticate").starts_with("Bearer"));
    }

    let mut radio = Radio::new(&gms, OWNER).await;
    radio.subscribe(&[CAPS]).await;
    let token = radio.token.take().unwrap();
    radio.set("Contact", &contact);
    assert!(radio.ask(&[]).await.is(401).header("Warning").contains("new address"));
    assert!(bystander.is_undisturbed());

    radio.set("Authorization", format!("Bearer {token}"));
    radio.ask(&[]).await.is(200);
    eventually("an authenticated request moves it", async || !bystander.is_undisturbed()).await;
    assert!(!gms.log().contains(token.rsplit('.').next().unwrap()));
}

async fn a_trusted_proxy_asserts_servers_and_passes_on_clients(backend: Backend) {
    let config = format!(
        "{SIP}[auth]\ntrusted_proxies = ['127.0.0.2']\nservers = ['sip:mcptt@police.example']"
    );
    let gms = Gms::with(backend, &config).await;
    gms.owner().create("north", &[]).await;
    for (token, visible) in [(None, 1), (Some(gms.succeed(&["token", &uri("stranger")])), 0)] {
        let proxy = Radio::bound("127.0.0.2", gms.sip_address(), token).await;
        let mut proxy =
            proxy.with("P-Asserted-Identity", "<tel:+1>, \"MCPTT\" <sip:mcptt@police.example>");
        assert_eq!(proxy.subscribe(&[&by_id("north")]).await.documents().len(), visible);
        proxy.token = None;
        assert_eq!(proxy.subscribe(&[]).await.documents().len(), visible);
    }
}

async fn a_refresh_follows_a_radio_that_has_reconnected(backend: Backend) {
    let site = Site::new(backend, SIP).await;
    let (gms, relay) = (start_with_debug_log(&site).await, Relay::new().await);
    let connect = async || {
        relay.lead_to(&gms.sip_address().to_string());
        TcpStream::connect(("127.0.0.1", relay.port)).await.unwrap()
    };
    let owner = gms.owner();
    owner.create("north", &[]).await;
    let mut radio = Radio::new(&gms, OWNER).await.without_tcp().over(connect().await, "TCP");
    radio.subscribe(&[&by_id("north")]).await;
    let token = radio.token.take();

    relay.cut();
    eventually("gms sees the end", async || gms.log().contains("SIP connection closed")).await;
    radio = radio.over(connect().await, "TCP");
    assert_eq!(radio.subscribe(&[]).await.documents().len(), 1);

    // The old connection ends only after the refresh, with a NOTIFY unanswered.
    let edited = owner.add("north", "a").await;
    radio.next().await;
    radio = radio.over_tcp(&gms).await;
    radio.token = token;
    radio.ask(&[]).await.is(200);
    relay.cut();
    assert_eq!(radio.notified().await.documents(), [step(&by_id("north"), None, Some(&edited))]);
}

async fn what_cannot_be_reported_is_rejected_with_the_cause(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}subscriptions.documents = 130")).await;
    let (owner, long) = (gms.owner(), "%20".repeat(200));
    let lists = resource_lists(&format!("<list name='{}'/>", "x".repeat(50_000)));
    owner.put(LISTS, &lists).await.is(201);
    for n in 0..129 {
        owner.put(&format!("{LISTS}{n}{long}"), resource_lists("")).await.is(201);
    }
    let (all, own) = ("resource-lists/users/", format!("resource-lists/users/{OWNER}/"));
    let mut radio = Radio::new(&gms, OWNER).await;
    assert_eq!(radio.subscribe(&[all, &own]).await.documents().len(), 130);

    let attribute = format!("{LISTS}/~~/resource-lists/list/@name");
    for (uri, cause) in [(all, "too large for UDP"), (&attribute, "attributes are too long")] {
        let notify = Radio::new(&gms, OWNER).await.without_tcp().subscribe(&[uri]).await;
        assert_eq!(notify.state(), "terminated;reason=rejected");
        assert!(notify.header("Warning").contains(cause), "{notify:?}");
    }
}

async fn subscribers_of_a_lost_node_are_told_to_subscribe_again(backend: Backend) {
    let site = Site::new(backend, &format!("{SIP}subscriptions.node_timeout = '2s'")).await;
    for (is_orderly, has_partner) in [(true, false), (false, false), (false, true)] {
        let mut gms = site.start().await;
        let partner = if has_partner { Some(site.start().await) } else { None };
        let mut radio = Radio::new(&gms, OWNER).await;
        radio.subscribe(&[CAPS]).await;
        radio.subscribe(&[]).await;
        if is_orderly {
            gms.terminate()
        } else {
            gms.kill()
        }
        let survivor = match partner {
            None if !is_orderly => Some(site.start().await),
            partner => partner,
        };
        // `notified` checks that the CSeq has risen.
        assert_eq!(radio.notified().await.state(), "terminated;reason=deactivated");
        assert_eq!(gms.exit_status().await.success(), is_orderly);
        let mut sql = site.sql().await;
        let count = || sqlx::query_scalar::<_, i64>("SELECT count(*) FROM dialogs");
        eventually("the record is gone", async || count().fetch_one(&mut sql).await.unwrap() == 0)
            .await;
        drop(survivor);
    }
}
