//! Whole documents, methods and media types.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

on_both_stores!(
    a_document_is_created_replaced_and_deleted,
    ordinary_spellings_of_xml_are_stored_as_sent,
    unknown_resources_are_404,
    other_methods_are_405_with_allow,
    the_wrong_media_type_is_415_and_names_the_right_one,
    a_subdirectory_is_no_parent,
);

async fn a_document_is_created_replaced_and_deleted(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let first = owner.create("north", &["a"]).await;
    let replacement = group("north", &["b"]);
    let second = owner.put(&path("north"), &replacement).await.is(200);
    assert_eq!(second.body, "");

    let got = owner.get(&path("north")).await.is(200);
    assert_eq!((&got.body, got.etag()), (&replacement, second.etag()));
    assert_eq!(got.header("content-type"), GROUP_TYPE);
    assert_eq!(got.header("cache-control"), "private, no-cache");
    let head = owner.send("HEAD", &path("north"), None, "").await.is(200);
    assert_eq!(head.header("content-length"), replacement.len().to_string());
    assert_eq!((head.etag(), &*head.body), (got.etag(), ""));

    assert!(!owner.delete(&path("north")).await.is(200).headers.contains_key("etag"));
    owner.get(&path("north")).await.is(404);
    owner.delete(&path("north")).await.is(404);
    let third = owner.create("north", &["a"]).await;
    assert!(![first.etag(), second.etag()].contains(&third.etag()));
}

async fn ordinary_spellings_of_xml_are_stored_as_sent(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    owner.create("north", &[]).await;
    let plain = group_with("north", &["a"], &gi("on-network-group-priority", "3"));
    for body in [
        format!("\u{FEFF}<?xml version='1.0' encoding='utf-8'?>{plain}"),
        plain.replace('\n', "\r\n"),
        plain.replace("gi:", "緊急:").replace(":gi=", ":緊急="),
        plain.replace(">3<", "><![CDATA[3]]><"),
        plain.replace(">3<", ">\n &#x33;<!-- three --> <").replace("sip:north", "sip:&#110;orth"),
        plain.replace("<list>", "<display-name>شمال 北 &amp; 🚒</display-name><?keep me?><list>"),
        plain.replace("<entry uri", "<entry x:rank='1' uri").replace("sip:a@", "sip:Ñandú@"),
    ] {
        owner.put(&path("north"), &body).await.is(200);
        assert_eq!(owner.get(&by_id("north")).await.body, body);
        owner.add("north", "new").await.is(201);
        owner.delete(&member_path("north", "new")).await.is(200);
        assert_eq!(owner.get(&by_id("north")).await.body, body);
    }
}

async fn unknown_resources_are_404(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    for (path, cause) in [
        ("/", "XCAP root is /xcap-root/"),
        ("/xcap-rootless/xcap-caps/global/index", "XCAP root"),
        ("", "a document is at"),
        ("pres-rules/global/index", "pres-rules"),
        ("resource-lists/everyone/index", "a document is at"),
        ("resource-lists/users/nobody/index", "no such user"),
        ("resource-lists/users/sip:a@b/", "a document is at"),
        ("xcap-caps/users/sip:a@b/index", "xcap-caps/global/index"),
        (&format!("{GROUPS}/global/north"), "byGroupID"),
        (&path("folder/north"), "no such document"),
        (&node("north", "text()"), "text()"),
    ] {
        admin.get(path).await.is(404).says(cause);
        admin.delete(path).await.is(404);
    }
}

async fn other_methods_are_405_with_allow(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    let index = format!("{GROUPS}/global/index/~~/group/list-service[@uri='{}']", uri("north"));
    for (methods, path, allow) in [
        (&["POST", "PATCH"][..], LISTS, "GET, HEAD, PUT, DELETE"),
        (&["PATCH", "OPTIONS"], &path("north"), "GET, HEAD, PUT, DELETE, POST"),
        (&["POST"], &node("north", "list"), "GET, HEAD, PUT, DELETE"),
        (&["PUT", "DELETE"], &node("north", "namespace::*"), "GET, HEAD"),
        (&["PUT", "DELETE", "POST"], CAPS, "GET, HEAD"),
        (&["PUT", "DELETE"], &directory(OWNER), "GET, HEAD"),
        (&["PUT", "DELETE"], &index, "GET, HEAD"),
    ] {
        for method in methods {
            assert_eq!(admin.send(method, path, None, "").await.is(405).header("allow"), allow);
        }
    }
}

async fn the_wrong_media_type_is_415_and_names_the_right_one(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let body = group("north", &[]);
    for (method, path, expected) in [
        ("PUT", path("north"), GROUP_TYPE),
        ("PUT", LISTS.into(), LISTS_TYPE),
        ("PUT", node("north", "list"), "application/xcap-el+xml"),
        ("PUT", node("north", "@uri"), "application/xcap-att+xml"),
        ("POST", path("north"), GMOP_TYPE),
    ] {
        for sent in [None, Some("application/x-www-form-urlencoded"), Some("application/xml")] {
            owner.send(method, &path, sent, &body).await.is(415).says(expected);
        }
    }
    for coding in ["br", "UTF-8, br", "UTF-16"] {
        owner.with("Content-Encoding", coding).put(&path("north"), &body).await.is(415);
    }
    owner.with("Content-Range", "bytes 0-9/99").put(&path("north"), &body).await.is(400);
    let decorated = Some("Application/VND.OMA.poc.groups+XML ; charset=\"utf-8\"");
    owner.send("PUT", &path("north"), decorated, &body).await.is(201);
    for (member, coding) in
        [("a", "UTF-8"), ("b", "utf8"), ("c", "identity, utf-8"), ("d", "ISO-8859-1")]
    {
        let client = owner.with("Content-Encoding", coding);
        client.put(&path("north"), &body).await.is(200);
        client.add("north", member).await.is(201);
    }
}

async fn a_subdirectory_is_no_parent(backend: Backend) {
    let gms = Gms::start(backend).await;
    let reply = gms.owner().put(&path("folder/north"), group("north", &[])).await;
    let home = format!("{}/xcap-root/{}", gms.origin, path(""));
    assert_eq!(reply.conflict("no-parent").texts("ancestor"), [home]);
}
