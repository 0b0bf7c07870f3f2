//! Blocking the identity of a lost radio.

use serde_json::Value::Null;
use serde_json::json;

use crate::identity_server::{Key, key_set};
use crate::keys::{self, Holder};
use crate::readme::shell;
use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Gms, Radio, Site};

on_both_stores!(
    a_block_stops_every_way_in_on_every_node,
    subscriptions_end_and_groups_get_new_keys,
    removal_from_groups_is_undone_byte_for_byte,
    a_group_that_refuses_is_reported_and_can_be_tried_again,
    it_is_for_admins_and_is_in_the_audit_log,
);

const LOST: &str = "sip:lost@police.example";

/// Runs a command against `gms`, as an admin.
fn as_admin(gms: &Gms, args: &[&str]) -> std::process::Output {
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    gms.run(&[args, &["--server", &gms.origin, "--token", &token]].concat(), "")
}

fn succeed(gms: &Gms, args: &[&str]) -> String {
    let output = as_admin(gms, args);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

async fn a_block_stops_every_way_in_on_every_node(backend: Backend) {
    let (issuer, visitor) = (Key::ec("k"), "sip:visitor@fire.example");
    let config = "auth.trusted_proxies = ['127.0.0.1']\n\
        [[auth.issuer]]\nissuer = 'idms'\njwks_file = 'jwks'";
    let site = Site::new(backend, config).await;
    site.write("jwks", key_set(&[&issuer]));
    let (gms, other) = (site.start().await, site.start().await);
    site.write(
        "gms.toml",
        "[[peer]]\nidentity = 'sip:gms@fire.example'\ndomains = ['fire.example']\n\
         xcap_root = 'http://127.0.0.1:1'",
    );
    let with_partner = site.start().await;
    let through_partner =
        with_partner.user("sip:gms@fire.example").with("X-3GPP-Asserted-Identity", visitor);
    let ways_in = [
        other.user(LOST),
        other.bearer(&issuer.sign("idms", json!({"mcptt_id": LOST}))),
        other.bearer(&issuer.sign("idms", json!({"mcptt_id": uri("x"), "mcdata_id": LOST}))),
        other.anonymous().with("X-3GPP-Asserted-Identity", LOST),
    ];
    for client in ways_in.iter().chain([&through_partner]) {
        client.get(CAPS).await.is(200);
    }

    assert_eq!(succeed(&gms, &["block", LOST]), format!("blocked {LOST}\n"));
    for client in &ways_in {
        client.get(CAPS).await.is(403).says("has been blocked");
    }
    other.owner().get(CAPS).await.is(200);
    for blocked in [visitor, "sip:gms@fire.example"] {
        succeed(&gms, &["block", blocked]);
        through_partner.get(CAPS).await.is(403).says(blocked);
        succeed(&gms, &["unblock", blocked]);
        through_partner.get(CAPS).await.is(200);
    }
    succeed(&gms, &["unblock", LOST]);
    for client in &ways_in {
        client.get(CAPS).await.is(200);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl; use tests/run"]
async fn a_block_stops_a_password_and_a_certificate() {
    let authority = Authority::new();
    let site = Site::new(Backend::Sqlite, "auth.digest.file = 'passwords'").await;
    assert!(site.run(&["passwd", LOST], "secret\n").status.success());
    let gms = site.start().await;
    site.write("ca.pem", authority.pem());
    site.write("server.pem", authority.issue("sip:gms@police.example"));
    site.write("gms.toml", format!("{}client_ca = 'ca.pem'", crate::tls::TLS));
    let secure = site.start().await;
    let certificate = reqwest::Identity::from_pem(authority.issue(LOST).as_bytes()).unwrap();
    let certified = secure.anonymous().over(authority.client().identity(certificate));
    let with_password = format!(
        "curl -s -o /dev/null -w '%{{http_code}}' --digest -u lost@police.example:secret \
         {}/xcap-root/{CAPS}",
        gms.origin
    );

    assert_eq!(
        (shell(&gms, &with_password), certified.get(CAPS).await.status),
        ("200".into(), 200)
    );
    succeed(&gms, &["block", LOST]);
    assert_eq!(
        (shell(&gms, &with_password), certified.get(CAPS).await.status),
        ("403".into(), 403)
    );
}

async fn subscriptions_end_and_groups_get_new_keys(backend: Backend) {
    let site = keys::site(backend, "").await;
    let (gms, other) = (site.start().await, site.start().await);
    let admin = gms.admin();
    admin.create("north", &["lost", "stays"]).await;
    admin.create("south", &["stays"]).await;
    admin.regroup("incident", &["north", "south"]).await.is(200);
    let mut lost = Holder::new(&other, "lost", "north").await;
    let mut idle = Radio::new(&other, LOST).await;
    idle.subscribe(&[&by_id("north")]).await;
    let mut out_of_reach = Radio::new(&gms, LOST).await;
    out_of_reach.ask(&[&by_id("north")]).await.is(200);
    out_of_reach.next().await;
    let mut north = Holder::new(&other, "stays", "north").await;
    let mut incident = Holder::new(&gms, "stays", "incident").await;

    admin.api("PUT", &format!("blocks/{LOST}"), Null).await.is(201);
    for holder in [&mut north, &mut incident] {
        let old = holder.gmk();
        holder.new_key("GMK", Some(&old)).await;
    }
    for radio in [&mut lost.radio, &mut idle, &mut out_of_reach] {
        let last = loop {
            let notify = radio.notified().await;
            assert!(!notify.body.contains("<mgktp:GKTP "), "{notify:?}");
            if !notify.state().starts_with("active") {
                break notify;
            }
        };
        assert_eq!(last.state(), "terminated;reason=rejected");
    }
    Radio::new(&gms, LOST).await.ask(&[&by_id("north")]).await.is(403);

    admin.api("DELETE", &format!("blocks/{LOST}"), Null).await.is(200);
    assert_eq!(Holder::new(&other, "lost", "north").await.gmk().id, north.gmk().id);
}

async fn removal_from_groups_is_undone_byte_for_byte(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let detailed = format!(
        "<entry uri='{LOST}'><rl:display-name>Car 9</rl:display-name><!-- spare --><x:radio/></entry>"
    );
    let only_lost = format!("<cp:identity><cp:one id='{LOST}'/></cp:identity>");
    let north = group_with("north", &["a", "lost"], &rules(&[(&only_lost, LIST_RIGHT)]));
    let north = north.replace(&entry("lost"), &detailed);
    owner.put(&path("north"), &north).await.is(201);
    for name in ["south", "deleted", "rejoined"] {
        owner.create(name, &["lost"]).await;
    }

    let printed = succeed(&gms, &["block", LOST, "--remove-from-groups"]);
    assert_eq!(printed.matches("removed from").count(), 4, "{printed}");
    assert_eq!(owner.get(&path("north")).await.attributes("entry", "uri"), [uri("a")]);
    assert!(succeed(&gms, &["block", "--list"]).contains(&uri("south")));
    owner.delete(&path("deleted")).await.is(200);
    owner.create("deleted", &[]).await;
    owner.add("rejoined", "lost").await.is(201);

    let gms = gms.restart().await;
    assert_eq!(succeed(&gms, &["unblock", LOST]).matches("put back").count(), 2);
    let owner = gms.owner();
    assert_eq!(owner.get(&path("north")).await.body, north);
    for (name, members) in [("south", &[LOST][..]), ("deleted", &[]), ("rejoined", &[LOST])] {
        assert_eq!(owner.get(&path(name)).await.attributes("entry", "uri"), members, "{name}");
    }
    assert!(!as_admin(&gms, &["unblock", LOST]).status.success());
}

async fn a_group_that_refuses_is_reported_and_can_be_tried_again(backend: Backend) {
    let gms = Gms::with(backend, "groups.max_members = 1").await;
    let owner = gms.owner();
    owner.create("north", &["lost"]).await;
    succeed(&gms, &["block", LOST, "--remove-from-groups"]);
    owner.add("north", "replacement").await.is(201);

    let output = as_admin(&gms, &["unblock", LOST]);
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && complaint.contains("not put back into sip:north@"));
    gms.user(LOST).get(CAPS).await.is(200);
    owner.delete(&member_path("north", "replacement")).await.is(200);
    assert!(succeed(&gms, &["unblock", LOST]).contains("put back into sip:north@"));
}

async fn it_is_for_admins_and_is_in_the_audit_log(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (admin, block) = (gms.admin(), format!("blocks/{LOST}"));
    for client in [gms.owner(), gms.mcptt_server()] {
        for (method, path) in [("PUT", &*block), ("DELETE", &block), ("GET", "blocks")] {
            client.api(method, path, Null).await.is(403);
        }
    }
    admin.api("PUT", &format!("blocks/{ADMIN}"), Null).await.is(409).says("yourself");
    admin.api("PUT", &block, json!({"remove": true})).await.is(400).says("remove_from_groups");
    let twice = r#"{"remove_from_groups": true, "remove_from_groups": false}"#;
    admin
        .send("PUT", &format!("/api/v1/{block}"), Some("application/json"), twice)
        .await
        .is(400)
        .says("twice");
    assert!(
        String::from_utf8(as_admin(&gms, &["block", LOST]).stderr)
            .unwrap()
            .contains("in none of our")
    );
    admin.api("DELETE", &block, Null).await.is(200);

    let changes = admin.api("GET", "history", Null).await.json()["changes"].take();
    for (entry, action) in [(&changes[0], "unblock"), (&changes[1], "block")] {
        assert_eq!((&entry["action"], &entry["actor"]), (&action.into(), &ADMIN.into()));
        assert_eq!(entry["document"], format!("blocks/users/{LOST}/block"));
    }
    assert_eq!(gms.mcptt_server().api("GET", "history", Null).await.json()["changes"], json!([]));
    admin.api("POST", &format!("history/{}/restore", changes[1]["id"]), Null).await.is(404);
}
