//! Which members have a group's latest document and key.

use serde_json::Value::{self, Null};
use serde_json::json;

use crate::keys::{self, Holder, keys_of};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Radio, eventually};

on_both_stores!(
    each_member_is_up_to_date_behind_or_not_subscribed_across_nodes,
    a_temporary_group_counts_its_constituents_members,
    it_is_for_those_who_may_see_the_list,
    a_node_that_does_not_answer_is_reported,
);

async fn roll_call(client: &Client, group: &str) -> Value {
    client.api("GET", &format!("groups/{}/roll-call", uri(group)), Null).await.is(200).json()
}

/// Waits until the members' statuses, for the document and for the key, are these.
async fn becomes(client: &Client, group: &str, expected: &[[&str; 2]]) {
    eventually(&format!("the roll call is {expected:?}"), async || {
        let answer = roll_call(client, group).await;
        let members = answer["members"].as_array().unwrap().iter();
        json!(Vec::from_iter(members.map(|member| [&member["document"], &member["key"]])))
            == json!(expected)
    })
    .await;
}

const HAS: &str = "up-to-date";
const BEHIND: &str = "behind";
const ABSENT: &str = "not-subscribed";

async fn each_member_is_up_to_date_behind_or_not_subscribed_across_nodes(backend: Backend) {
    let site = keys::site(backend, "").await;
    let (gms, other) = (site.start().await, site.start().await);
    let owner = gms.owner();
    owner.create("north", &["quick", "slow", "off", "leaves"]).await;
    owner.create("south", &["slow"]).await;
    let mut quick = Radio::new(&gms, &uri("quick")).await;
    quick.subscribe(&[&format!("{GROUPS}/global/byGroupID/")]).await;
    let mut slow = Radio::new(&other, &uri("slow")).await;
    slow.subscribe(&[&by_id("north"), &by_id("south")]).await;
    // It would not hear of a change to the members.
    let only_services = format!("{}/~~/group/list-service/oxe:supported-services", by_id("north"));
    let mut off = Radio::new(&gms, &uri("off")).await;
    off.subscribe(&[&only_services]).await;
    let mut slow_keys = Holder::new(&other, "slow", "north").await;
    becomes(&owner, "north", &[[HAS, ABSENT], [HAS, HAS], [ABSENT; 2], [ABSENT; 2]]).await;

    owner.delete(&member_path("north", "leaves")).await.is(200);
    quick.notified().await;
    let unanswered = [slow.next().await, slow_keys.radio.next().await];
    becomes(&owner, "north", &[[HAS, ABSENT], [BEHIND, BEHIND], [ABSENT; 2]]).await;
    becomes(&owner, "south", &[[HAS, ABSENT]]).await;
    let route = format!("groups/{}/roll-call?status=behind", uri("north"));
    let behind = owner.api("GET", &route, Null).await.json();
    assert_eq!(behind["members"][0]["uri"], uri("slow"));
    assert_eq!(behind["document"], json!({"up_to_date": 1, "behind": 1, "not_subscribed": 1}));

    unanswered[0].answer(200);
    becomes(&owner, "north", &[[HAS, ABSENT], [HAS, BEHIND], [ABSENT; 2]]).await;
    unanswered[1].answer(200);
    slow.with("Expires", "0").subscribe(&[]).await;
    becomes(&owner, "north", &[[HAS, ABSENT], [ABSENT, HAS], [ABSENT; 2]]).await;
}

async fn a_temporary_group_counts_its_constituents_members(backend: Backend) {
    let gms = keys::site(backend, "").await.start().await;
    let admin = gms.admin();
    admin.create("north", &["a", "both"]).await;
    admin.create("south", &["b", "both"]).await;
    let (mut a, mut b) = (Radio::new(&gms, &uri("a")).await, Radio::new(&gms, &uri("b")).await);
    a.subscribe(&[&by_id("north")]).await;
    b.subscribe(&[&keys_of("south")]).await;

    admin.regroup("incident", &["north", "south"]).await.is(200);
    let status_of = async |user: &str| {
        let answer = roll_call(&admin, "incident").await;
        assert_eq!(answer["members"].as_array().unwrap().len(), 3);
        let member = answer["members"].as_array().unwrap().iter().find(|m| m["uri"] == uri(user));
        json!([member.unwrap()["document"], member.unwrap()["key"]])
    };
    let unanswered = [a.next().await, b.next().await];
    assert_eq!(status_of("a").await, json!([BEHIND, ABSENT]));
    assert_eq!(status_of("b").await, json!([ABSENT, BEHIND]));
    unanswered.iter().for_each(|notify| notify.answer(200));
    eventually("both have heard", async || {
        (status_of("a").await, status_of("b").await) == (json!([HAS, ABSENT]), json!([ABSENT, HAS]))
    })
    .await;
}

async fn it_is_for_those_who_may_see_the_list(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    let open = group_with("open", &["a"], &rules(&[("", LIST_RIGHT)]));
    admin.put(&path("open"), open).await.is(201);
    admin.create("closed", &["a", "b"]).await;
    admin.regroup("incident", &["open", "closed"]).await.is(200);

    let seen = roll_call(&gms.user(&uri("a")), "incident").await;
    assert_eq!(
        seen["members"],
        json!([{"uri": uri("a"), "name": null, "document": ABSENT, "key": null}])
    );
    assert_eq!((&seen["groups_left_out"], &seen["key"]), (&json!([uri("closed")]), &Null));
    for (user, group, status) in [
        ("a", "open", 200),
        ("a", "closed", 403),
        ("b", "incident", 403),
        ("stranger", "open", 403),
        ("a", "unknown", 404),
    ] {
        let route = format!("groups/{}/roll-call", uri(group));
        gms.user(&uri(user)).api("GET", &route, Null).await.is(status);
    }
}

async fn a_node_that_does_not_answer_is_reported(backend: Backend) {
    let config = "sip.listen = '127.0.0.1:0'\nsubscriptions.node_timeout = '1h'";
    let gms = Gms::with(backend, config).await;
    gms.owner().create("north", &["a"]).await;
    gms.site.start().await.kill();
    eventually("just one is silent", async || {
        roll_call(&gms.owner(), "north").await["silent_nodes"] == 1
    })
    .await;
}
