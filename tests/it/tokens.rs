//! Our own tokens, and identities that a proxy asserts.

use std::os::unix::fs::PermissionsExt;

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site, eventually};

on_both_stores!(
    every_xcap_request_needs_a_good_token,
    roles_come_from_the_token_or_the_settings,
    secrets_stay_private,
    a_revocation_holds_on_every_node,
    the_key_can_be_rotated_while_running,
    an_identity_is_asserted_only_by_a_trusted_proxy,
);

async fn every_xcap_request_needs_a_good_token(backend: Backend) {
    let gms = Gms::start(backend).await;
    for path in [CAPS, &path("north"), "unknown/global/index"] {
        for method in ["GET", "PUT", "DELETE", "POST"] {
            let reply = gms.anonymous().send(method, path, None, "").await.is(401);
            assert_eq!(reply.header("www-authenticate"), "Bearer realm=\"gms\"");
        }
    }
    let (user, admin) =
        (gms.succeed(&["token", OWNER]), gms.succeed(&["token", OWNER, "--role", "admin"]));
    let parts = |token: &str| -> Vec<String> { token.split('.').map(String::from).collect() };
    let (user, admin) = (parts(&user), parts(&admin));
    for token in [
        "garbage".to_owned(),
        gms.succeed(&["token", OWNER, "--data-dir", "another"]),
        format!("{}.{}.{}", user[0], admin[1], user[2]),
        // {"alg":"none"}
        format!("eyJhbGciOiJub25lIn0.{}.", admin[1]),
    ] {
        let reply = gms.bearer(&token).get(CAPS).await.is(401);
        assert!(reply.header("www-authenticate").contains("invalid_token"));
    }
    gms.anonymous().with("Authorization", "Digest username=\"a\"").get(CAPS).await.is(401);

    let brief = gms.bearer(&gms.succeed(&["token", OWNER, "--ttl", "1s"]));
    eventually("the token expires", async || brief.get(CAPS).await.body.contains("expired")).await;
}

async fn roles_come_from_the_token_or_the_settings(backend: Backend) {
    let gms =
        Gms::with(backend, &format!("auth.admins = ['{ADMIN}']\nauth.servers = ['{OWNER}']")).await;
    gms.user("sip:chief@POLICE.example").create("north", &[]).await;
    gms.user("sip:Chief@police.example").get(&path("north")).await.is(403);
    gms.owner().get(&directory(ADMIN)).await.is(200);
    gms.owner().add("north", "a").await.is(403).says("only read");
    gms.bearer(&gms.succeed(&["token", ADMIN, "--role", "server"])).add("north", "a").await.is(403);
}

async fn secrets_stay_private(backend: Backend) {
    let site = Site::new(backend, "").await;
    let mut command = site.command(&["--listen", "127.0.0.1:0"]);
    command.env("GMS_LOG", "trace");
    let gms = site.start_with(command).await;
    let token = gms.succeed(&["token", OWNER]);
    gms.bearer(&token).create("north", &[]).await;
    gms.bearer(&format!("{token}x")).get(&format!("{CAPS}?access_token={token}")).await.is(401);

    let log = gms.log();
    assert!(
        log.contains(&format!("path=/xcap-root/{} caller={OWNER}}}: status=201", path("north")))
    );
    assert!(token.split('.').skip(1).all(|part| !log.contains(part)));
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("gms-data"), mode("gms-data/token.key")), (0o700, 0o600));
    assert!(
        backend == Backend::Postgres || [mode("gms.sqlite"), mode("gms.sqlite-wal")] == [0o600; 2]
    );

    std::fs::set_permissions(site.path("gms-data/token.key"), PermissionsExt::from_mode(0o644))
        .unwrap();
    gms.succeed(&["token", OWNER]);
    assert_eq!(mode("gms-data/token.key"), 0o600);
}

async fn a_revocation_holds_on_every_node(backend: Backend) {
    let site = Site::new(backend, "").await;
    let (first, second) = (site.start().await, site.start().await);
    let [lost, spare, other] = [OWNER, OWNER, ADMIN].map(|user| site.succeed(&["token", user]));
    let statuses = async |node: &Gms| {
        let status = async |token| node.bearer(token).get(CAPS).await.status;
        [status(&lost).await, status(&spare).await, status(&other).await]
    };
    assert_eq!(statuses(&first).await, [200, 200, 200]);
    site.succeed(&["revoke", &lost]);
    assert_eq!([statuses(&first).await, statuses(&second).await], [[401, 200, 200]; 2]);
    site.succeed(&["revoke", OWNER]);
    first.owner().get(CAPS).await.is(200);
    assert_eq!(
        [statuses(&first).await, statuses(&second.restart().await).await],
        [[401, 401, 200]; 2]
    );
    assert!(site.fail(&["revoke", OWNER, "--database", "sqlite:typo"]).contains("no database"));
}

async fn the_key_can_be_rotated_while_running(backend: Backend) {
    let gms = Gms::start(backend).await;
    let mut holders = vec![gms.owner()];
    for (flags, expected) in [
        (&[][..], &[200, 200][..]),
        (&[], &[401, 200, 200]),
        (&["--revoke-all"], &[401, 401, 401, 200]),
    ] {
        gms.succeed(&[&["rotate-key"], flags].concat());
        holders.push(gms.owner());
        for (holder, &status) in holders.iter().zip(expected) {
            holder.get(CAPS).await.is(status);
        }
    }
}

async fn an_identity_is_asserted_only_by_a_trusted_proxy(backend: Backend) {
    let gms = Gms::with(backend, "auth.trusted_proxies = ['127.0.0.2/31']").await;
    gms.owner().create("north", &[]).await;
    let from_proxy = || {
        reqwest::Client::builder().local_address("127.0.0.3".parse::<std::net::IpAddr>().unwrap())
    };
    let (proxy, stranger) = (gms.anonymous().over(from_proxy()), gms.user(&uri("stranger")));
    for header in ["X-3GPP-Asserted-Identity", "X-XCAP-Asserted-Identity"] {
        let claim = format!("\"tel:+1\", \"{OWNER}\"");
        proxy.with(header, &claim).get(&path("north")).await.is(200);
        proxy.with(header, uri("stranger")).get(&path("north")).await.is(403);
        proxy.with(header, "nobody").get(CAPS).await.is(401);
        gms.anonymous()
            .with(header, &claim)
            .with("X-Forwarded-For", "127.0.0.3")
            .get(CAPS)
            .await
            .is(401);
        stranger.with(header, &claim).get(&path("north")).await.is(403);
    }
    proxy.get(CAPS).await.is(401);
    let both =
        proxy.with("X-3GPP-Asserted-Identity", OWNER).with("X-XCAP-Asserted-Identity", ADMIN);
    both.get(CAPS).await.is(401);
}
