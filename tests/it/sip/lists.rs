//! What a subscriber is told about the list that it sent.

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Message, Radio};

on_both_stores!(an_entry_that_can_never_match_is_named);

fn warnings(response: &Message) -> Vec<&str> {
    let values = response.head.lines().filter_map(|line| line.strip_prefix("Warning: 399 gms "));
    values.map(|value| value.trim_matches('"')).collect()
}

async fn an_entry_that_can_never_match_is_named(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut radio = Radio::new(&gms, OWNER).await;
    let possible = [CAPS, &by_id("not-yet"), "/xcap-root/", "resource-lists/users/"];
    assert_eq!(warnings(&radio.ask(&possible).await.is(200)), [""; 0]);

    let no_group_id = format!("{GROUPS}/global/index/~~/group/list-service[@uri='x']");
    let impossible = [
        "unknown/global/index",
        "unknown/users/",
        "http://gms.example/elsewhere/x",
        "resource-lists/users/sip:a@b/folder/",
        &no_group_id,
    ];
    for uri in impossible {
        let response = radio.ask(&[CAPS, uri]).await.is(200);
        let [warning] = &warnings(&response)[..] else { panic!("{response:?}") };
        assert!(warning.starts_with(&format!("this entry can never match: {uri} (")), "{warning}");
    }
    assert_eq!(
        warnings(&radio.ask(&impossible).await.is(200))[3],
        "2 more entries can never match"
    );

    for (list, words) in [("<list/>", "no entries"), ("<list><list/></list>", "nested lists")] {
        let response = radio.request("SUBSCRIBE", LISTS_TYPE, &resource_lists(list)).await.is(200);
        assert!(response.header("Warning").contains(words), "{}", response.head);
    }
}
