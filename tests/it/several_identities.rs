//! A token whose `mcptt_id`, `mcvideo_id` and `mcdata_id` differ is each of them.

use serde_json::json;

use crate::identity_server::{Key, key_set, with_issuer};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio};

on_both_stores!(
    the_holder_is_a_member_under_each,
    the_holder_owns_and_may_do_what_each_does,
    the_holder_hears_of_the_groups_of_each,
);

/// A server, and a token for `voice`, `video` and the owner of the fixtures.
async fn with_token(backend: Backend) -> (Gms, String) {
    let key = Key::ec("k");
    let gms = with_issuer(backend, key_set(&[&key]), "[sip]\nlisten = '127.0.0.1:0'").await;
    let ids = json!({"mcptt_id": uri("voice"), "mcvideo_id": uri("video"), "mcdata_id": OWNER});
    (gms, key.sign("idms", ids))
}

fn in_admins_tree(name: &str) -> String {
    format!("{GROUPS}/users/{ADMIN}/{name}")
}

async fn the_holder_is_a_member_under_each(backend: Backend) {
    let (gms, token) = with_token(backend).await;
    let (admin, holder) = (gms.admin(), gms.bearer(&token));
    let only_video = format!("<cp:identity><cp:one id='{}'/></cp:identity>", uri("video"));
    for (name, members, settings) in [
        ("cameras", &["other", "video"][..], String::new()),
        ("both", &["video", "other", "voice"], String::new()),
        ("open", &["voice", "video", "other"], rules(&[(&only_video, LIST_RIGHT)])),
        // The right goes to an ID that is not in the list.
        ("closed", &["voice", "other"], rules(&[(&only_video, LIST_RIGHT)])),
        ("theirs", &["other"], String::new()),
    ] {
        admin.put(&in_admins_tree(name), group_with(name, members, &settings)).await.is(201);
    }
    admin.post(&in_admins_tree("t"), regroup("t", &["cameras"], "")).await.is(200);

    // A view that was made for one of the IDs alone is not the holder's.
    let seen = gms.user(&uri("voice")).get(&by_id("both")).await.attributes("entry", "uri");
    assert_eq!(seen, [uri("voice")]);
    for (name, expected) in [
        ("cameras", &["video"][..]),
        ("both", &["video", "voice"]),
        ("open", &["voice", "video", "other"]),
        ("closed", &["voice"]),
        ("t", &[]),
    ] {
        let seen = holder.get(&by_id(name)).await.is(200).attributes("entry", "uri");
        assert_eq!(seen, Vec::from_iter(expected.iter().map(|member| uri(member))));
    }
    holder.get(&by_id("theirs")).await.is(403);
    holder.get(&format!("/api/v1/groups/{}/rights/{}", uri("cameras"), uri("video"))).await.is(200);
    for (query, count) in [(String::new(), 5), (format!("member={}", uri("video")), 4)] {
        let found = holder.get(&format!("/api/v1/groups?{query}")).await.is(200).json();
        assert_eq!(found["groups"].as_array().unwrap().len(), count, "{found}");
    }
}

async fn the_holder_owns_and_may_do_what_each_does(backend: Backend) {
    let (gms, token) = with_token(backend).await;
    let holder = gms.bearer(&token);
    holder.create("north", &[]).await;
    holder.get("/api/v1/documents").await.says("/north");
    holder.get("/api/v1/history").await.says("/north").says(&uri("voice"));
    holder.regroup("incident", &["north"]).await.is(403);
    gms.admin().put(&profile_path(1), profile(1, true, &["allow-regroup"])).await.is(201);
    holder.regroup("incident", &["north"]).await.is(200);
}

async fn the_holder_hears_of_the_groups_of_each(backend: Backend) {
    let (gms, token) = with_token(backend).await;
    let (admin, place) = (gms.admin(), in_admins_tree("cameras"));
    admin.put(&place, group("cameras", &["video"])).await.is(201);
    let mut radio = Radio::bound("127.0.0.1", gms.sip_address(), Some(token)).await;
    let first = radio.subscribe(&[&format!("{GROUPS}/global/byGroupID/")]).await;
    assert!(first.documents()[0].starts_with(&by_id("cameras")), "{first:?}");
    admin.put(&place, group("cameras", &[])).await.is(200);
    assert!(radio.notified().await.documents()[0].ends_with(" -"));
}
