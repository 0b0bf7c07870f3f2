//! Limits, and input that is large, slow or hostile to a careless parser.

use tokio::io::AsyncReadExt;

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

on_both_stores!(
    the_default_limits_hold,
    the_limits_can_be_set,
    slow_headers_and_bodies_get_408,
    doctypes_and_other_encodings_are_refused_by_name,
    a_group_of_50_000_members_works,
    very_many_attributes_and_declarations_work,
    very_many_conditions_are_hidden_from_a_member,
);

/// A group whose deepest element is at `depth`.
fn nested(depth: usize) -> String {
    group_with("north", &[], &("<x:a>".repeat(depth - 2) + &"</x:a>".repeat(depth - 2)))
}

async fn the_default_limits_hold(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.put(&path("north"), nested(64)).await.is(201);
    for depth in [65, 200_000] {
        owner.put(&path("north"), nested(depth)).await.conflict("constraint-failure").says("64");
    }
    owner.put(&path("north"), vec![b' '; (32 << 20) + 1]).await.is(413).says("32.0 MiB");
    let target = |length: usize| format!("{:x<length$}", format!("/xcap-root/{CAPS}?"));
    owner.get(&target(8192)).await.is(200);
    owner.get(&target(8193)).await.is(414).says("8.0 KiB");
    assert_eq!(owner.get(&path("north")).await.body, nested(64));
}

async fn the_limits_can_be_set(backend: Backend) {
    let gms = Gms::with(backend, "[limits]\nbody = '1 KiB'\ndepth = 6\nrequest_target = 300").await;
    let owner = gms.owner();
    let padded = |length: usize| format!("{:length$}", group("north", &[]));
    owner.put(&path("north"), padded(1024)).await.is(201);
    owner.put(&path("north"), padded(1025)).await.is(413).says("limits.body");
    let chunked = format!(
        "Content-Type: {GROUP_TYPE}\r\nTransfer-Encoding: chunked\r\n\r\n401\r\n{}\r\n",
        padded(1025)
    );
    let response = gms.raw(&format!("PUT /xcap-root/{}", path("north")), &chunked).await;
    assert!(response.starts_with("HTTP/1.1 413"), "{response}");

    // An edit cannot build what a whole PUT could not deliver.
    owner.add("north", "a").await.conflict("constraint-failure").says("limits.body");
    owner.put(&path("north"), nested(6)).await.is(200);
    let deeper = node("north", "*[3]/*/*/*/*");
    owner.put(&deeper, "<x:a/>").await.conflict("constraint-failure").says("limits.depth");
    owner.get(&path(&"n".repeat(250))).await.is(414).says("limits.request_target");
}

async fn slow_headers_and_bodies_get_408(backend: Backend) {
    let gms = Gms::with(backend, "[limits]\nheader_timeout = '1s'\nbody_timeout = '300ms'").await;
    let request = format!("PUT /xcap-root/{}", path("north"));
    let unfinished_body =
        format!("Content-Type: {GROUP_TYPE}\r\nContent-Length: 900\r\n\r\n<group");
    for (rest, setting) in [("Content-Ty", "header_timeout"), (&unfinished_body, "body_timeout")] {
        let response = gms.raw(&request, rest).await;
        assert!(response.starts_with("HTTP/1.1 408") && response.contains(setting), "{response}");
    }
    // A connection that is merely idle has no request to answer.
    let mut idle = tokio::net::TcpStream::connect(gms.address()).await.unwrap();
    assert_eq!(idle.read(&mut [0]).await.unwrap(), 0);
    gms.owner().get(&path("north")).await.is(404);
}

async fn doctypes_and_other_encodings_are_refused_by_name(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, good) = (gms.owner(), group("north", &[]));
    let entities = format!("<!DOCTYPE group [<!ENTITY a 'aaaa'><!ENTITY b '&a;&a;'>]>{good}");
    let utf16: Vec<u8> =
        format!("\u{FEFF}{good}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = format!("<?xml version='1.0' encoding='ISO-8859-1'?>{good}");
    for (body, kind, cause) in [
        (entities.as_bytes(), "constraint-failure", "DOCTYPE"),
        (&utf16, "not-utf-8", "UTF-16LE"),
        (latin.as_bytes(), "not-utf-8", "ISO-8859-1"),
        (b"", "not-well-formed", "no element"),
    ] {
        owner.put(&path("north"), body).await.conflict(kind).says(cause);
        owner.post(&path("north"), body).await.conflict(kind).says(cause);
    }
    owner.get(&path("north")).await.is(404);
}

// From here on, anything quadratic would take hours.

async fn a_group_of_50_000_members_works(backend: Backend) {
    let gms = Gms::with(backend, "store.timeout = '60s'").await;
    let owner = gms.owner();
    let names: Vec<String> = (0..50_000).map(|n| format!("m{n}")).collect();
    owner.create("north", &Vec::from_iter(names.iter().map(String::as_str))).await;
    owner.add("north", "last").await.is(201);
    owner.delete(&member_path("north", "m0")).await.is(200);

    let gms = gms.restart().await;
    assert_eq!(owner.at(&gms).get(&by_id("north")).await.attributes("entry", "uri").len(), 50_000);
    assert_eq!(
        gms.user(&uri("last")).get(&by_id("north")).await.attributes("entry", "uri"),
        [uri("last")]
    );
}

async fn very_many_attributes_and_declarations_work(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let many = |item: fn(usize) -> String| (0..40_000).map(item).collect::<String>();
    let attributes = many(|n| format!(" xmlns:p{n}='urn:{n}' p{n}:a='' x:a{n}=''"));
    let long = format!(" xmlns:long='urn:{}'", "n".repeat(1 << 20));
    let body = group_with("north", &[], &many(|n| format!("<p{n}:e/><long:e long:a=''/>")));
    let body = body.replace("<list-service ", &format!("<list-service{attributes}{long} "));
    owner.put(&path("north"), body).await.is(201);
    owner.get(&node("north", "list/namespace::*")).await.is(200).says("xmlns:p39999=");
    owner.add("north", "a").await.is(201);
}

async fn very_many_conditions_are_hidden_from_a_member(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    let ruleset =
        rules(&[(&"<ocp:external-list/>".repeat(50_000), "")]).replace('\n', &" ".repeat(500_000));
    gms.owner().put(&path("north"), group_with("north", &["a"], &ruleset)).await.is(201);
    gms.user(&uri("a")).get(&by_id("north")).await.is(200).says("<cp:ruleset></cp:ruleset>");
}
