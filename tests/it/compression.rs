//! gzip, in answers and in requests.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use serde_json::json;

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Radio, Reply, text};

on_both_stores!(
    a_group_takes_a_fifth_and_is_compressed_once_for_each_version,
    accept_encoding_chooses_the_coding,
    the_etag_is_the_same_in_every_coding,
    each_caller_gets_its_own_view,
    a_body_may_come_in_gzip,
    a_bad_gzip_body_is_refused_with_its_cause,
    a_body_is_limited_by_its_inflated_size,
);

/// A group of 50 members, `unit-0` and so on, of about 10 KB.
fn fifty(settings: &str) -> String {
    let entry = |n: u64| {
        let name = format!("Patrol {:06x}", n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40);
        let details = gi("user-priority", "3") + &gi("participant-type", "unit");
        let uri = uri(&format!("unit-{n}"));
        format!("<entry uri=\"{uri}\"><rl:display-name>{name}</rl:display-name>{details}</entry>\n")
    };
    let entries: String = (0..50).map(entry).collect();
    group_of("north", &format!("<list>{entries}</list>{SERVICES}{settings}"))
}

fn gzip(plain: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// A GET whose answer must be in gzip. Returns it inflated, and the number of bytes that came.
async fn get_gzip(client: &Client, path: &str) -> (Reply, usize) {
    let response = client.with("Accept-Encoding", "gzip").open(&format!("/xcap-root/{path}")).await;
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let sent = response.bytes().await.unwrap();
    let (mut decoder, mut body) = (GzDecoder::new(&sent[..]), String::new());
    decoder.read_to_string(&mut body).unwrap_or_else(|_| panic!("{status}: {}", text(&sent)));
    assert!(decoder.into_inner().is_empty());
    let reply = Reply { status, headers, body }.is(200);
    assert_eq!(reply.header("content-encoding"), "gzip");
    (reply, sent.len())
}

async fn compressions(gms: &Gms) -> u32 {
    let metrics = gms.anonymous().get("/metrics").await.body;
    let count = metrics.lines().find_map(|line| line.strip_prefix("gms_compressions_total "));
    count.unwrap().parse().unwrap()
}

async fn a_group_takes_a_fifth_and_is_compressed_once_for_each_version(backend: Backend) {
    let (gms, group) = (Gms::start(backend).await, fifty(""));
    let (owner, server) = (gms.owner(), gms.mcptt_server());
    owner.put(&path("north"), &group).await.is(201);
    for (client, path) in [(&owner, path("north")), (&server, by_id("north"))] {
        let (reply, size) = get_gzip(client, &path).await;
        assert_eq!((&*reply.body, reply.header("content-type")), (&*group, GROUP_TYPE));
        assert!(size * 5 <= group.len(), "{size} of {}", group.len());
    }
    assert_eq!(compressions(&gms).await, 1);

    let list = node("north", "list");
    assert_eq!(get_gzip(&owner, &list).await.0.body, owner.get(&list).await.body);
    owner.add("north", "newcomer").await.is(201);
    get_gzip(&owner, &path("north")).await.0.says("newcomer");
    assert_eq!(compressions(&gms).await, 3);

    let large = resource_lists(&" ".repeat(1_000_000));
    owner.put(LISTS, &large).await.is(201);
    assert!(get_gzip(&owner, LISTS).await.0.body == large);
}

async fn accept_encoding_chooses_the_coding(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.put(&path("north"), fifty("")).await.is(201);
    let is_gzip = async |accepted: &str, path: &str| {
        let reply = owner.with("Accept-Encoding", accepted).get(path).await.is(200);
        assert_eq!(reply.header("vary"), "Accept-Encoding");
        reply.headers.contains_key("content-encoding")
    };
    for accepted in [
        "GZIP",
        "x-gzip",
        "br, deflate , gzip ; Q=0.001",
        "*",
        "gzip, *;q=0",
        "identity;q=0.5, gzip;q=0.5",
        "identity;q=0, *",
    ] {
        assert!(is_gzip(accepted, &path("north")).await, "{accepted}");
    }
    for accepted in [
        "",
        "br",
        "identity",
        "gzip;q=0",
        "gzip;q=0.000, *",
        "*;q=0",
        "gzip;q=0.5, identity",
        "gzip;q=0.5, *",
        "gzip;q=NaN",
    ] {
        assert!(!is_gzip(accepted, &path("north")).await, "{accepted}");
    }
    let short = node("north", "@uri");
    assert!(!is_gzip("gzip", &short).await);
    assert!(is_gzip("gzip, identity;q=0", &short).await);
}

async fn the_etag_is_the_same_in_every_coding(backend: Backend) {
    let gms = Gms::with(backend, "sip.listen = '127.0.0.1:0'").await;
    let owner = gms.owner().with("Accept-Encoding", "gzip");
    let written = owner.put(&path("north"), fifty("")).await.is(201);
    let (read, size) = get_gzip(&owner, &path("north")).await;
    assert_eq!(read.etag(), written.etag());
    let notify = Radio::new(&gms, OWNER).await.subscribe(&[&by_id("north")]).await;
    assert!(notify.body.contains(&format!("new-etag={}", read.etag())), "{}", notify.body);

    let head = owner.send("HEAD", &path("north"), None, "").await.is(200);
    for name in ["etag", "vary", "content-encoding", "content-length"] {
        assert_eq!(head.header(name), read.header(name));
    }
    assert_eq!(head.header("content-length"), size.to_string());
    for client in [&owner, &gms.owner()] {
        let same = client.with("If-None-Match", read.etag()).get(&path("north")).await.is(304);
        assert_eq!((same.etag(), same.header("vary")), (read.etag(), "Accept-Encoding"));
    }
    let conditional = owner.with("If-Match", read.etag());
    conditional.add("north", "first").await.is(201);
    conditional.add("north", "second").await.is(412);
}

async fn each_caller_gets_its_own_view(backend: Backend) {
    let gms = Gms::start(backend).await;
    let only = |member| format!("<cp:identity><cp:one id='{}'/></cp:identity>", uri(member));
    let may_join = "<join-handling>true</join-handling>";
    let group = fifty(&rules(&[(&only("unit-1"), may_join), (&only("unit-2"), LIST_RIGHT)]));
    let owner = gms.owner();
    owner.put(&path("north"), &group).await.is(201);
    for whole_reader in [owner, gms.user(&uri("unit-2"))] {
        assert_eq!(get_gzip(&whole_reader, &by_id("north")).await.0.body, group);
    }
    for member in ["unit-1", "unit-3", "unit-4", "unit-5", "unit-1"] {
        let client = gms.user(&uri(member));
        let (view, _) = get_gzip(&client, &by_id("north")).await;
        assert_eq!(view.attributes("entry", "uri"), [uri(member)]);
        assert_eq!(view.attributes("one", "id").len(), usize::from(member == "unit-1"));
        assert_eq!(view.body, client.get(&by_id("north")).await.body);
        // A selector runs on the parsed view.
        let (root, _) = get_gzip(&client, &format!("{}/~~/group", by_id("north"))).await;
        assert_eq!(root.body, view.body.trim_end());
    }
    // The whole; what precedes the list; what follows it, with and without a rule; and four roots.
    assert_eq!(compressions(&gms).await, 1 + 1 + 2 + 4);
    gms.user(&uri("stranger")).with("Accept-Encoding", "gzip").get(&by_id("north")).await.is(403);
}

async fn a_body_may_come_in_gzip(backend: Backend) {
    let (gms, group) = (Gms::start(backend).await, fifty(""));
    let admin = gms.admin().with("Content-Encoding", "gzip");
    admin.put(&path("north"), gzip(&group)).await.is(201);
    assert_eq!(admin.get(&path("north")).await.body, group);
    let in_two_members = [gzip(&group[..100]), gzip(&group[100..])].concat();
    admin
        .with("Content-Encoding", "UTF-8, X-GZIP")
        .put(&path("north"), in_two_members)
        .await
        .is(200);
    assert_eq!(admin.get(&path("north")).await.body, group);
    admin.put(&member_path("north", "a"), gzip(entry("a"))).await.is(201);

    let check = format!("/api/v1/check?document={}", path("south"));
    admin.send("POST", &check, None, gzip(group_with("south", &[], ""))).await.is(204);
    let (route, name) = (format!("/api/v1/groups/{}", uri("north")), json!({"name": "Nord"}));
    admin.send("PATCH", &route, Some("application/json"), gzip(name.to_string())).await.is(200);
    admin.get(&path("north")).await.says("Nord");
    admin.post(&path("incident"), gzip(regroup("incident", &["north"], ""))).await.is(200);
    assert_eq!(admin.marks("north").await, [uri("incident")]);
}

async fn a_bad_gzip_body_is_refused_with_its_cause(backend: Backend) {
    let (gms, good) = (Gms::start(backend).await, gzip(fifty("")));
    let owner = gms.owner().with("Content-Encoding", "gzip");
    let with_wrong_byte = |at: usize| {
        let mut body = good.clone();
        body[at] ^= 0xff;
        body
    };
    for (body, cause) in [
        (fifty("").into_bytes(), "is not gzip"),
        (good[..5].to_vec(), "cut short"),
        (good[..good.len() / 2].to_vec(), "cut short"),
        (good[..good.len() - 1].to_vec(), "cut short"),
        (with_wrong_byte(2), "corrupt"),
        (with_wrong_byte(12), "corrupt"),
        (with_wrong_byte(good.len() - 6), "corrupt"),
        ([&good[..], b"\n"].concat(), "after the end"),
        (gzip("").repeat(2000), "members"),
    ] {
        owner.put(&path("north"), body).await.is(400).says(cause);
    }
    let route = format!("/api/v1/groups/{}", uri("north"));
    for coding in ["br", "deflate", "gzip, gzip"] {
        let client = owner.with("Content-Encoding", coding);
        for reply in [
            client.put(&path("north"), &good).await,
            client.send("PUT", &route, Some("application/json"), &good).await,
        ] {
            assert_eq!(reply.is(415).says("Content-Encoding").header("accept-encoding"), "gzip");
        }
    }
    owner.get(&path("north")).await.is(404);
}

async fn a_body_is_limited_by_its_inflated_size(backend: Backend) {
    let gms = Gms::with(backend, "[limits]\nbody = '1 MiB'\nuploads = '1 MiB'").await;
    let owner = gms.owner().with("Content-Encoding", "gzip");
    let of_size = |size: usize| gzip(resource_lists(&" ".repeat(size - resource_lists("").len())));
    owner.put(LISTS, of_size((1 << 20) + 1)).await.is(413).says("limits.body");
    owner.put(LISTS, of_size(1 << 20)).await.is(201);

    let headers = format!(
        "Content-Type: {LISTS_TYPE}\r\nContent-Length: 600000\r\nExpect: 100-continue\r\n\r\n"
    );
    let mut unfinished = gms.begin(&format!("PUT /xcap-root/{LISTS}"), &headers).await;
    // The interim answer shows that its memory has been reserved.
    tokio::io::AsyncReadExt::read_exact(&mut unfinished, &mut [0; 25]).await.unwrap();
    owner.put(LISTS, of_size(600_000)).await.is(503).says("limits.uploads");
    owner.put(LISTS, of_size(200_000)).await.is(200);
}
