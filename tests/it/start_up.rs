//! The requests that real clients make from being switched on to reading their groups, against the
//! example network and with the settings that `docs/radios.md` gives for each.

use serde_json::json;

use crate::identity_server::{Key, key_set};
use crate::readme::{shell, statuses, steps};
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Message, Radio, Reply, Site};

const PAGE: &str = include_str!("../../docs/radios.md");
const ISSUER: &str = "https://id.police.example";
const USER: &str = "sip:car-12@police.example";

on_both_stores!(an_mcop_radio_starts_up, an_openmcx_radio_starts_up_creates_groups_and_regroups);
on_both_stores!(needs "curl": the_page_on_connecting_radios_does_what_it_says);

/// The first settings after this heading on the page.
fn settings_under(heading: &str) -> &'static str {
    let (_, section) = PAGE.split_once(heading).unwrap();
    section.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0
}

/// A server with the example network in it, and the key of its identity server.
async fn network(backend: Backend, client: &str) -> (Gms, Key) {
    let common = settings_under("## 1. Start the server").replace(":5060", ":0");
    let settings = format!("{}{common}jwks_file = 'jwks'", settings_under(client));
    let (site, key) = (Site::new(backend, &settings).await, Key::ec("k"));
    site.write("jwks", key_set(&[&key]));
    let gms = site.start().await;
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/network");
    gms.succeed(&["import", folder, "--server", &gms.origin, "--token", &token]);
    (gms, key)
}

async fn subscribe(gms: &Gms, token: &str, uris: &[String]) -> (Radio, Message) {
    let mut radio = Radio::bound("127.0.0.1", gms.sip_address(), Some(token.into())).await;
    let first = radio.subscribe(&Vec::from_iter(uris.iter().map(String::as_str))).await;
    (radio, first)
}

/// GETs each document that a NOTIFY lists, and checks that it has the ETag that was announced.
async fn fetch_all(client: &Client, root: &str, notify: &Message) -> Vec<Reply> {
    let mut replies = Vec::new();
    for document in notify.documents() {
        let [sel, _, etag] = Vec::from_iter(document.split(' '))[..] else { unreachable!() };
        let reply = client.get(&format!("{root}/{sel}")).await.is(200);
        assert_eq!(reply.etag().trim_matches('"'), etag);
        replies.push(reply);
    }
    replies
}

/// The groups that a profile lists, as URIs below `folder`.
fn groups_in(profile: &Reply, folder: &str) -> Vec<String> {
    let ids = profile.texts("uri-entry").into_iter().filter(|id| id != USER);
    ids.map(|id| format!("{GROUPS}/global/{folder}/{id}")).collect()
}

fn ids_of(groups: &[Reply]) -> Vec<String> {
    groups.iter().flat_map(|group| group.attributes("list-service", "uri")).collect()
}

async fn an_mcop_radio_starts_up(backend: Backend) {
    let (gms, key) = network(backend, "### The MCOP SDK").await;
    // Its UUID is made from hashes, so it has no valid version.
    let device = "ffffffff-c1d2-03e4-0000-00005f6a7b8c";
    let anyone = gms.anonymous();
    let initial =
        anyone.get(&format!("org.3gpp.mcptt.ue-init-config/users/{device}/{device}")).await.is(200);
    assert!(initial.texts("idms-auth-endpoint")[0].starts_with(ISSUER));
    let default_user = initial.attributes("Default-user-profile", "User-ID").concat();
    assert_eq!(initial.attributes("Default-user-profile", "user-profile-index"), ["0"]);
    anyone
        .get(&format!("org.3gpp.mcptt.user-profile/users/{default_user}/mcptt-user-profile.xml"))
        .await
        .is(200);

    let scope = "openid 3gpp:mcptt:ptt_server 3gpp:mcptt:config_management_server \
                 3gpp:mcptt:group_management_server";
    let token = key.sign(ISSUER, json!({"mcptt_id": USER, "scope": scope}));
    let client = gms.bearer(&token);
    let directories = [
        format!("org.3gpp.mcptt.ue-config/users/{device}/"),
        format!("org.3gpp.mcptt.user-profile/users/{USER}/"),
    ];
    // It acts on the first NOTIFY alone.
    let (_configuration, first) = subscribe(&gms, &token, &directories).await;
    let [ue, profile] = &fetch_all(&client, "/xcap-root", &first).await[..] else {
        panic!("{first:?}")
    };
    assert_eq!(ue.texts("name"), ["All radios"]);
    assert_eq!(profile.texts("MissionCriticalOrganization"), ["Police"]);
    client.get(SERVICE_CONFIG).await.is(200);

    let (mut radio, first) = subscribe(&gms, &token, &groups_in(profile, "byGroup")).await;
    assert_eq!(
        ids_of(&fetch_all(&client, "/xcap-root", &first).await),
        [uri("patrol"), uri("traffic")]
    );
    let priority =
        format!("{}/~~/group/list-service/mcpttgi:on-network-group-priority", by_id("patrol"));
    gms.admin()
        .put(&priority, "<mcpttgi:on-network-group-priority>7</mcpttgi:on-network-group-priority>")
        .await
        .is(200);
    let changed = fetch_all(&client, "/xcap-root", &radio.notified().await).await;
    assert_eq!(changed[0].texts("on-network-group-priority"), ["7"]);
}

async fn an_openmcx_radio_starts_up_creates_groups_and_regroups(backend: Backend) {
    let (gms, key) = network(backend, "### openMCX").await;
    let device = "7b1c6f0e-3d52-4a8e-9c41-0f6a2d9e5b17";
    // It puts a slash after the root, even if that ends in one.
    let root = "/xcap-root/";
    gms.anonymous()
        .get(&format!("{root}/org.3gpp.mcptt.ue-init-config/users/sip:{device}/{device}"))
        .await
        .is(200);

    let scope = "openid 3gpp:mc:ptt_service 3gpp:mc:ptt_config_management_service \
                 3gpp:mc:ptt_group_management_service";
    let token = key.sign(ISSUER, json!({"mcptt_id": USER, "scope": scope}));
    let client = gms.bearer(&token);
    let documents = [
        format!("org.3gpp.mcptt.ue-config/users/{USER}/urn:uuid:{device}"),
        format!("org.3gpp.mcptt.user-profile/users/{USER}/mcptt-user-profile-1.xml"),
        SERVICE_CONFIG.into(),
    ];
    let (mut configuration, first) = subscribe(&gms, &token, &documents).await;
    let [service, ue, profile] = &fetch_all(&client, root, &first).await[..] else {
        panic!("{first:?}")
    };
    assert_eq!(service.texts("resource-priority-namespace"), ["mcpttp"; 3]);
    assert_eq!(ue.texts("name"), ["Command vehicle"]);
    // It refreshes with neither a body nor a token.
    configuration.token = None;
    assert_eq!(configuration.subscribe(&[]).await.documents(), first.documents());

    let (_groups, first) = subscribe(&gms, &token, &groups_in(profile, "byGroupID")).await;
    assert_eq!(ids_of(&fetch_all(&client, root, &first).await), [uri("patrol"), uri("traffic")]);

    let dispatcher = gms.bearer(&key.sign(ISSUER, json!({"scope": scope})));
    dispatcher.put(&path("squad"), group_of("squad", &list(&[USER]))).await.is(201);
    let request = regroup("incident", &["squad", "patrol"], "").replace(SERVICES, "");
    dispatcher.post(&path("incident"), request).await.is(200);
    client.get(&by_id("incident")).await.is(200);
}

async fn the_page_on_connecting_radios_does_what_it_says(backend: Backend) {
    let (blocks, promised) = steps(PAGE);
    let output = shell(&Gms::start(backend).await, &blocks.concat());
    assert_eq!(statuses(&output), promised);
    assert!(
        output.contains("10 created") && output.contains("<list-service uri=\"sip:patrol@"),
        "{output}"
    );
}
