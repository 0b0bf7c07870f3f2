//! Elements, attributes and namespace bindings over HTTP. The engine's own tests have the detail.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Reply};

on_both_stores!(
    elements_are_inserted_replaced_in_place_and_deleted,
    attributes_and_bindings_are_served,
    a_body_may_use_a_prefix_that_only_an_ancestor_declares,
    a_selector_that_matches_several_elements_is_404,
    every_spelling_of_a_uri_names_the_same_node,
    bad_selectors_are_400,
    a_conflict_changes_nothing,
);
on_both_stores!(needs "xmllint": every_conflict_report_is_valid);

async fn elements_are_inserted_replaced_in_place_and_deleted(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let created = owner.create("north", &["a", "b"]).await;
    let original = group("north", &["a", "b"]);

    let added = owner.add("north", "c").await.is(201);
    assert_ne!(added.etag(), created.etag());
    let got = owner.get(&member_path("north", "c")).await.is(200);
    assert_eq!((&got.body, got.etag()), (&entry("c"), added.etag()));
    assert_eq!(got.header("content-type"), "application/xcap-el+xml");

    let promoted = format!("<entry uri='{}'>{}</entry>", uri("a"), gi("user-priority", "7"));
    owner.put(&member_path("north", "a"), &promoted).await.is(200);
    let deleted = owner.delete(&member_path("north", "b")).await.is(200);
    let got = owner.get(&path("north")).await;
    assert_eq!(
        got.body,
        original.replace(&entry("a"), &promoted).replace(&entry("b"), &entry("c"))
    );
    assert_eq!(got.etag(), deleted.etag());
    owner.delete(&member_path("north", "b")).await.is(404);
}

async fn attributes_and_bindings_are_served(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.put(LISTS, resource_lists("<list xmlns:v='urn:v'/>")).await.is(201);
    let name = format!("{LISTS}/~~/resource-lists/list/@name");
    owner.get(&name).await.is(404);
    owner.put(&name, "\"crew\"").await.is(201);
    owner.put(&name, "'a &amp; b'").await.is(200);
    let got = owner.get(&name).await.is(200);
    assert_eq!(
        (&*got.body, got.header("content-type")),
        ("'a &amp; b'", "application/xcap-att+xml")
    );
    owner.delete(&name).await.is(200);
    owner.get(&name).await.is(404);

    let got = owner.get(&format!("{LISTS}/~~/resource-lists/list/namespace::*")).await.is(200);
    assert_eq!(
        got.body,
        "<list xmlns=\"urn:ietf:params:xml:ns:resource-lists\" xmlns:v=\"urn:v\"/>"
    );
    assert_eq!(got.header("content-type"), "application/xcap-ns+xml");
}

async fn a_body_may_use_a_prefix_that_only_an_ancestor_declares(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &[]).await;
    let body = gi("on-network-group-priority", "5");
    owner.put(&node("north", "mcpttgi:on-network-group-priority"), &body).await.is(201);
    let bound = "m:on-network-group-priority?xmlns(m=urn:3gpp:ns:mcpttGroupInfo:1.0)";
    assert_eq!(owner.get(&node("north", bound)).await.body, body);
    assert_eq!(owner.get(&path("north")).await.body, group_with("north", &[], &body));
    let overridden = "mcpttgi:on-network-group-priority?xmlns(mcpttgi=urn:other)";
    owner.get(&node("north", overridden)).await.is(404);
}

async fn a_selector_that_matches_several_elements_is_404(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let created = owner.create("north", &["a", "b"]).await;
    for selector in ["list/entry", "list/entry/@uri"] {
        owner.get(&node("north", selector)).await.is(404).says("several");
        owner.delete(&node("north", selector)).await.is(404).says("several");
    }
    assert_eq!(owner.get(&path("north")).await.etag(), created.etag());
}

async fn every_spelling_of_a_uri_names_the_same_node(backend: Backend) {
    let gms = Gms::start(backend).await;
    let member = "sip:a/b@police.example";
    gms.owner().put(&path("north"), group("tel:+4420", &[member, "c"])).await.is(201);
    let step = "group/list-service/list/entry";
    for target in [
        format!("/xcap-root/{}/~~/{step}[@uri=\"{member}\"]", path("north")),
        format!("/xcap-root//{}/~~/{step}%5b@uri=%22{member}%22%5d", by_id("tel:+4420")),
        format!("/xcap-root/{GROUPS}/global/byGroup/tel%3A%2B44-20/%7E%7E/{step}[1]"),
        format!("http://gms/xcap-root/{}/~~/group%2Flist-service%2Flist%2F*%5B1%5D", path("north")),
        format!("/xcap-root/{GROUPS}/users/SIP%3Adispatch%40POLICE.example/north/~~/{step}[1]"),
    ] {
        let response = gms.raw(&format!("GET {target}"), "\r\n").await;
        assert!(response.ends_with(&format!("\r\n\r\n{}", entry(member))), "{target}: {response}");
    }
}

async fn bad_selectors_are_400(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &[]).await;
    for (path, cause) in [
        (node("north", "gi:owner"), "xmlns(gi="),
        (format!("{LISTS}/~~/resource-lists/mcpttgi:owner"), "xmlns(mcpttgi="),
        (node("north", "/list"), "empty step"),
        (node("north", "list?xmlns(a"), "query"),
        (node("north", "list%"), "hex digits"),
        (node("north", "list%FF"), "UTF-8"),
    ] {
        owner.get(&path).await.is(400).says(cause);
        owner.put(&path, "<list/>").await.is(400).says(cause);
    }
}

async fn a_conflict_changes_nothing(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let created = owner.create("north", &["a", "b"]).await;
    conflicts(&owner).await;
    assert_eq!(owner.get(&path("north")).await.etag(), created.etag());
    assert_eq!(owner.get(&directory(OWNER)).await.attributes("entry", "uri").len(), 1);
}

async fn every_conflict_report_is_valid(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &["a", "b"]).await;
    for reply in conflicts(&owner).await {
        assert_valid(&reply.body, "xcap-error");
    }
}

/// One of each kind, many with text that would break a report which did not escape it.
async fn conflicts(owner: &Client) -> Vec<Reply> {
    vec![
        owner.put(&path("north"), "<a></\"<--&\u{1}>").await.conflict("not-well-formed"),
        owner.put(&node("north", "list"), "<list>").await.conflict("not-xml-frag"),
        owner.put(&node("north", "@uri"), "bare").await.conflict("not-xml-att-value"),
        owner.put(&path("north"), b"<a>\xE9</a>").await.conflict("not-utf-8"),
        owner.put(&node("north", "list"), b"<list a='\xE9'/>").await.conflict("not-utf-8"),
        owner.put(&node("north", "@uri"), b"'\xE9'").await.conflict("not-utf-8"),
        owner.add("absent", "a").await.conflict("no-parent"),
        owner.put(&node("north", "*[1]/a/b?xmlns(a=%3C%01)"), "<b/>").await.conflict("no-parent"),
        owner.put(&member_path("north", "c"), entry("d")).await.conflict("cannot-insert"),
        owner.delete(&node("north", "list/entry[1]")).await.conflict("cannot-delete"),
        owner.put(&node("north", "list/b"), "<b/>").await.conflict("schema-validation-error"),
        owner.delete(&node("north", "@uri")).await.conflict("schema-validation-error"),
        owner.put(&path("copy"), group("north", &[])).await.conflict("uniqueness-failure"),
        owner
            .put(&node("north", "list/entry[3]"), entry("mailto:---&amp;--"))
            .await
            .conflict("constraint-failure"),
    ]
}

pub fn assert_valid(document: &str, schema: &str) {
    let schema = format!("{}/schemas/{schema}.xsd", env!("CARGO_MANIFEST_DIR"));
    let mut xmllint = Command::new("xmllint");
    xmllint.args(["--nonet", "--noout", "--schema", &schema, "-"]);
    let child = xmllint.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.as_ref().unwrap().write_all(document.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{document}\n{}", crate::support::text(&output.stderr));
}
