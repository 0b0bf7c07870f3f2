//! HTTP Digest.

use md5::Md5;
use sha2::{Digest, Sha256};

use crate::readme::shell;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Radio, Reply, Site, eventually, free_port, text};

const NAME: &str = "dispatch@police.example";

on_both_stores!(
    a_response_counts_once_on_any_node_and_for_one_request,
    passwords_change_while_running,
    a_subscription_ends_with_its_password,
    a_nonce_expires_and_md5_can_be_turned_off,
    sip_has_its_own_order_of_algorithms,
);
on_both_stores!(needs "sipp": sipp_signs_in_with_a_bare_user_name);
on_both_stores!(needs "curl": curl_can_use_each_algorithm, a_bare_user_name_is_a_user_of_the_realm);

async fn site(backend: Backend, more: &str) -> Site {
    let site = Site::new(backend, &format!("[auth.digest]\nfile = 'passwords'\n{more}")).await;
    assert!(site.fail(&["--listen", "127.0.0.1:0"]).contains("gms passwd"));
    assert!(site.run(&["passwd", OWNER], "pässword\n").status.success());
    site
}

pub fn nonce(challenge: &Reply) -> String {
    challenge
        .header("www-authenticate")
        .split("nonce=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .into()
}

/// An `Authorization` value for a GET of the capabilities.
pub fn answer(algorithm: &str, name: &str, password: &str, nonce: &str, count: u32) -> String {
    answer_for("GET", algorithm, name, password, nonce, count)
}

fn answer_for(
    method: &str,
    algorithm: &str,
    name: &str,
    password: &str,
    nonce: &str,
    count: u32,
) -> String {
    let hash = |text: String| match algorithm {
        "MD5" => hex::encode(Md5::digest(text)),
        _ => hex::encode(Sha256::digest(text)),
    };
    let (secret, request) =
        (hash(format!("{name}:gms:{password}")), hash(format!("{method}:/xcap-root/{CAPS}")));
    let response = hash(format!("{secret}:{nonce}:{count:08x}:c:auth:{request}"));
    format!(
        "Digest username=\"{name}\", realm=\"gms\", uri=\"/xcap-root/{CAPS}\", algorithm={algorithm}, \
         nonce=\"{nonce}\", nc={count:08x}, cnonce=\"c\", qop=auth, response=\"{response}\""
    )
}

async fn get(gms: &Gms, authorization: &str) -> Reply {
    gms.anonymous().with("Authorization", authorization).get(CAPS).await
}

async fn a_response_counts_once_on_any_node_and_for_one_request(backend: Backend) {
    let site = site(backend, "").await;
    let first = site.start().await;
    let second =
        site.start_with(site.command(&["--listen", "127.0.0.1:0", "--data-dir", "own"])).await;
    let challenge = first.anonymous().get(CAPS).await.is(401);
    assert_eq!(challenge.headers.get_all("www-authenticate").iter().count(), 3);
    assert!(challenge.header("www-authenticate").contains("algorithm=SHA-256"));
    let nonce = nonce(&challenge);

    for (algorithm, name, count) in [("SHA-256", NAME, 2), ("MD5", OWNER, 1)] {
        let good = answer(algorithm, name, "pässword", &nonce, count);
        let holder = second.anonymous().with("Authorization", &good);
        holder.get(&directory(OWNER)).await.is(401).says("another URI");
        holder.delete(CAPS).await.is(401);
        holder.get(CAPS).await.is(200);
        for node in [&first, &second] {
            assert!(
                get(node, &good).await.is(401).header("www-authenticate").contains("stale=true")
            );
        }
    }
    let wrong = get(&first, &answer("MD5", NAME, "guess", &nonce, 3)).await.is(401);
    assert!(!wrong.header("www-authenticate").contains("stale"));
    assert_eq!(
        get(&first, &answer("MD5", "nobody@x", "", &nonce, 3)).await.is(401).body,
        wrong.body
    );
    let forged = format!("{}{}", &nonce[..16], "0".repeat(nonce.len() - 16));
    get(&first, &answer("MD5", NAME, "pässword", &forged, 1)).await.is(401);
}

async fn passwords_change_while_running(backend: Backend) {
    let gms = site(backend, "").await.start().await;
    let nonce = nonce(&gms.anonymous().get(CAPS).await);
    assert!(gms.run(&["passwd", OWNER], "second").status.success());
    assert!(!std::fs::read_to_string(gms.path("passwords")).unwrap().contains("second"));
    get(&gms, &answer("MD5", NAME, "pässword", &nonce, 1)).await.is(401);
    get(&gms, &answer("MD5", NAME, "second", &nonce, 2)).await.is(200);
    gms.succeed(&["passwd", OWNER, "--delete"]);
    get(&gms, &answer("MD5", NAME, "second", &nonce, 3)).await.is(401);
    assert!(gms.fail(&["passwd", OWNER]).contains("empty"));
    assert!(gms.fail(&["passwd", OWNER, "--delete"]).contains("has no password"));
}

async fn a_subscription_ends_with_its_password(backend: Backend) {
    let gms = site(backend, "[sip]\nlisten = '127.0.0.1:0'").await.start().await;
    let nonce = nonce(&gms.anonymous().get(CAPS).await);
    let authorization = answer_for("SUBSCRIBE", "MD5", NAME, "pässword", &nonce, 1);
    let mut radio = Radio::bound("127.0.0.1", gms.sip_address(), None).await;
    radio.set("Authorization", authorization);
    radio.subscribe(&[LISTS]).await;
    radio.headers.clear();
    radio.subscribe(&[]).await;

    gms.succeed(&["passwd", "--delete", OWNER]);
    eventually("a refresh is refused", async || radio.ask(&[]).await.status() != Some(200)).await;
}

async fn a_nonce_expires_and_md5_can_be_turned_off(backend: Backend) {
    let gms = site(backend, "nonce_lifetime = '1s'\nalgorithms = ['SHA-256']").await.start().await;
    let nonce = nonce(&gms.anonymous().get(CAPS).await);
    get(&gms, &answer("MD5", NAME, "pässword", &nonce, 1)).await.is(401).says("offered");
    let mut count = 1;
    eventually("the nonce expires", async || {
        count += 1;
        get(&gms, &answer("SHA-256", NAME, "pässword", &nonce, count))
            .await
            .body
            .contains("expired")
    })
    .await;
}

async fn curl_can_use_each_algorithm(backend: Backend) {
    for algorithm in ["SHA-256", "MD5"] {
        let gms = site(backend, &format!("algorithms = ['{algorithm}']")).await.start().await;
        let curl = format!("curl -gsS --fail-with-body --digest -u {NAME}:pässword");
        let url = |path: String| format!("'{}/xcap-root/{path}'", gms.origin);
        let script = format!(
            "{curl} -T examples/groups/north.xml -H 'Content-Type: {GROUP_TYPE}' {}\n{curl} {}",
            url(path("north")),
            url(member_path("north", "car-11")
                + "/m:user-priority?xmlns(m=urn:3gpp:ns:mcpttGroupInfo:1.0)"),
        );
        assert_eq!(shell(&gms, &script), "<mcpttgi:user-priority>3</mcpttgi:user-priority>");
    }
}

async fn a_bare_user_name_is_a_user_of_the_realm(backend: Backend) {
    let site = site(backend, "realm = 'Police.Example'").await;
    for user in ["alice", "sip:bob@fire.example"] {
        assert!(site.run(&["passwd", user], "pässword").status.success());
    }
    let gms = site.start().await;
    let me = |name: &str| {
        shell(&gms, &format!("curl -sS --digest -u {name}:pässword {}/api/v1/me", gms.origin))
    };
    assert!(me("dispatch").contains(OWNER));
    assert!(me("alice").contains("sip:alice@police.example"));
    assert!(me("bob").contains("the user name or password is wrong"));
}

async fn sip_has_its_own_order_of_algorithms(backend: Backend) {
    for (settings, expected) in [
        ("", &["MD5", "SHA-256"][..]),
        ("algorithms = ['SHA-256']", &["SHA-256"]),
        ("algorithms = ['SHA-256']\nsip_algorithms = ['MD5']", &["MD5"]),
    ] {
        let gms = site(backend, &format!("{settings}\n[sip]\nlisten = '127.0.0.1:0'"))
            .await
            .start()
            .await;
        let mut radio = Radio::bound("127.0.0.1", gms.sip_address(), None).await;
        let head = radio.ask(&[LISTS]).await.is(401).head;
        let offered = head.split("algorithm=").skip(1).filter_map(|rest| rest.split(',').next());
        assert_eq!(Vec::from_iter(offered), expected);
        let over_http = gms.anonymous().get(CAPS).await;
        assert!(over_http.header("www-authenticate").contains("algorithm=SHA-256"));
        radio.set(
            "Authorization",
            answer_for("SUBSCRIBE", "MD5", NAME, "pässword", &nonce(&over_http), 1),
        );
        radio.ask(&[LISTS]).await.is(if expected.contains(&"MD5") { 200 } else { 401 });
    }
}

async fn sipp_signs_in_with_a_bare_user_name(backend: Backend) {
    let gms = site(backend, "realm = 'police.example'\n[sip]\nlisten = '127.0.0.1:0'")
        .await
        .start()
        .await;
    gms.owner().create("north", &[]).await;
    let mut sipp = std::process::Command::new("sipp");
    sipp.arg(gms.sip_address().to_string()).current_dir(gms.path(""));
    sipp.args(["-sf", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/digest.sipp.xml")]);
    sipp.args(["-au", "dispatch", "-ap", "pässword", "-key", "document", &by_id("north")]);
    sipp.args(
        "-m 1 -nostdin -timeout 60 -timeout_error -i 127.0.0.1 -ci 127.0.0.1 -mi 127.0.0.1"
            .split(' '),
    );
    for port in ["-p", "-mp", "-cp"] {
        sipp.args([port, &free_port().to_string()]);
    }
    let output = sipp.output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
}
