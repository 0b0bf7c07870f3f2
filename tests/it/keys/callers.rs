//! Every kind of caller, against every route that could lead to a key.

use serde_json::json;

use super::*;
use crate::identity_server::{Key, key_set};
use crate::support::radio::subscribe_body;

on_both_stores!(only_members_get_a_gmk_and_only_by_sip);

const PARTNER: &str = "sip:gms@fire.example";

/// The kinds of key that a subscription to one entry yields, or the status that refuses it.
async fn by_sip(gms: &Gms, token: Option<&str>, entry: &str, secrets: &mut Vec<Gktp>) -> String {
    let mut radio = Radio::bound("127.0.0.1", gms.sip_address(), token.map(String::from)).await;
    let (kind, body) = subscribe_body(&[entry], token);
    match radio.request("SUBSCRIBE", &kind, &body).await.status().unwrap() {
        200 => {
            let keys = keys_in(&radio.notified().await).unwrap_or_default();
            secrets.extend(keys.iter().cloned());
            let places = keys.iter().map(|key| key.place.replace(&uri("incident"), "regrouped"));
            Vec::from_iter(places).join(", ")
        }
        status => status.to_string(),
    }
}

async fn only_members_get_a_gmk_and_only_by_sip(backend: Backend) {
    let more = format!(
        "[[auth.issuer]]\nissuer = 'idms'\njwks_file = 'jwks'\naudience = 'gms'\n\
         [[peer]]\nidentity = '{PARTNER}'\ndomains = ['fire.example']\nxcap_root = 'http://127.0.0.1:1'"
    );
    let (site, issuer) = (site(backend, &more).await, Key::ec("k"));
    site.write("jwks", key_set(&[&issuer]));
    let gms = site.start().await;
    let (owner, admin) = (gms.owner(), gms.admin());
    let members = ["member", "video", "listed-admin", "former"];
    owner.put(&path("north"), group_with("north", &members, MULTICAST)).await.is(201);
    owner.create("south", &["sibling"]).await;
    let request = regroup("incident", &["north", "south"], MULTICAST);
    admin.post(&path("incident"), request).await.is(200);
    owner.delete(&member_path("north", "former")).await.is(200);

    let own = |args: &[&str]| Some(gms.succeed(&[&["token"], args].concat()));
    let outside = |claims| Some(issuer.sign("idms", claims));
    let all = "GMK, GMK regrouped, MKFC, MKFC regrouped";
    let (gmks, mkfcs) = ("GMK, GMK regrouped", "MKFC, MKFC regrouped");
    let (as_member, refused) = ([all, gmks, mkfcs, "GMK, MKFC"], ["403"; 4]);
    let wrong_scope = "3gpp:mc:ptt_config_management_service";
    // What the four entries below yield, then the statuses of listing keys and of the two rekeys.
    let callers = [
        (own(&[&uri("member")]), as_member, [200, 403, 403]),
        (
            outside(json!({"mcptt_id": uri("voice"), "mcvideo_id": uri("video")})),
            as_member,
            [200, 403, 403],
        ),
        (own(&[&uri("sibling")]), ["403", "403", "403", "GMK, MKFC"], [403; 3]),
        (own(&[&uri("former")]), refused, [403; 3]),
        (own(&[&uri("stranger")]), refused, [403; 3]),
        // A temporary group's list may name its constituents, which does not make them users.
        (own(&[&uri("north")]), refused, [403; 3]),
        (outside(json!({"mcptt_id": uri("member"), "scope": wrong_scope})), [""; 4], [403; 3]),
        // It owns no constituent of the temporary group.
        (own(&[PARTNER]), refused, [403; 3]),
        (own(&[SERVER, "--role", "server"]), [mkfcs, "", mkfcs, "MKFC"], [200, 403, 403]),
        (None, ["401"; 4], [401; 3]),
        (own(&[OWNER]), refused, [200, 200, 403]),
        (own(&[ADMIN, "--role", "admin"]), refused, [200, 200, 204]),
        (own(&[&uri("listed-admin"), "--role", "admin"]), as_member, [200, 200, 204]),
    ];
    let entries = [
        keys_of("north"),
        part_of("north", "/mgktp:GMK-GKTPs"),
        part_of("north", "/mgktp:MKFC-GKTPs"),
        keys_of("incident"),
    ];
    let (north, mut sent, mut answers) = (uri("north"), Vec::new(), String::new());
    let document = format!("org.3gpp.MCPTT-GKTP/global/byGroupID/{north}");
    for (row, (token, expected, statuses)) in callers.into_iter().enumerate() {
        for (entry, expected) in entries.iter().zip(expected) {
            let found = by_sip(&gms, token.as_deref(), entry, &mut sent).await;
            assert_eq!(found, expected, "row {row}, {entry}");
        }
        for collection in ["", "org.3gpp.MCPTT-GKTP/", "org.3gpp.MCPTT-GKTP/global/byGroupID/"] {
            let found = by_sip(&gms, token.as_deref(), collection, &mut sent).await;
            assert!(!found.contains("GMK") && !found.contains("MKFC"), "row {row}: {found}");
        }
        let client = token.as_deref().map_or(gms.anonymous(), |token| gms.bearer(token));
        for path in [&document, &entries[0]] {
            for method in ["GET", "PUT", "POST", "DELETE"] {
                let status = client.send(method, path, Some(GMOP_TYPE), "").await.status;
                assert_eq!(status, if token.is_some() { 404 } else { 401 }, "row {row}: {method}");
            }
        }
        let replies = [
            client.get(&format!("/api/v1/groups/{north}/keys")).await,
            post(&client, &format!("groups/{north}/rekey")).await,
            post(&client, "rekey").await,
        ];
        assert_eq!(replies.each_ref().map(|reply| reply.status), statuses, "row {row}");
        answers.extend(replies.map(|reply| reply.body));
    }

    for path in ["history", "documents", "refusals", "temporary-groups", &format!("groups/{north}")]
    {
        answers += &admin.get(&format!("/api/v1/{path}")).await.is(200).body;
    }
    answers += &(admin.get(&by_id("north")).await.body + &admin.get("/metrics").await.body);
    answers += &gms.log();
    for message in &sent[..4] {
        assert!(!answers.contains(&message.open(&gms, "member").key));
    }
    assert!(sent.iter().all(|message| !answers.contains(&message.hex[400..460])));
}
