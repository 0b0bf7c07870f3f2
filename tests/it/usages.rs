//! Resource lists, capabilities and the directory.

use crate::nodes::assert_valid;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

on_both_stores!(
    resource_lists_have_unique_keys_within_each_parent,
    resource_lists_check_their_schema_and_references,
    global_resource_lists_are_for_all_to_read_and_admins_to_write,
    the_capabilities_list_what_is_served,
    the_directory_follows_a_users_documents,
);
on_both_stores!(needs "xmllint": generated_documents_are_valid);

async fn resource_lists_have_unique_keys_within_each_parent(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    for (element, attribute, value) in [
        ("list", "name", "crew"),
        ("entry", "uri", "mailto:a@b"),
        ("entry-ref", "ref", "resource-lists/users/sip:a@b/index"),
        ("external", "anchor", "http://xcap.example/x"),
    ] {
        let item = format!("<{element} {attribute}='{value}'/>");
        let other_case = item.replace(value, &value.to_uppercase().replace("SIP:", ""));
        let distinct = format!("<list>{item}{other_case}</list><list>{item}</list>");
        assert!(owner.put(LISTS, resource_lists(&distinct)).await.status < 300);

        let reply =
            owner.put(&format!("{LISTS}/~~/resource-lists/list[2]/{element}[2]"), &item).await;
        let field = format!("resource-lists/list%5B2%5D/{element}%5B2%5D/@{attribute}");
        assert_eq!(reply.conflict("uniqueness-failure").attributes("exists", "field"), [field]);
    }
    let twins = resource_lists("<list name='a'/><list name='a'/>");
    owner.put(LISTS, twins).await.conflict("uniqueness-failure");
}

async fn resource_lists_check_their_schema_and_references(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let undeclared = "<g:nonsense xmlns:g='urn:3gpp:ns:mcpttGroupInfo:1.0'/>";
    for (content, kind) in [
        ("<entry/>", "schema-validation-error"),
        (undeclared, "schema-validation-error"),
        ("<entry-ref ref='/absolute'/>", "constraint-failure"),
        ("<entry-ref ref='http://xcap.example/x'/>", "constraint-failure"),
        ("<external anchor='relative/x'/>", "constraint-failure"),
        ("<external anchor='ftp://xcap.example/x'/>", "constraint-failure"),
    ] {
        owner.put(LISTS, resource_lists(&format!("<list>{content}</list>"))).await.conflict(kind);
    }
    let wrong_root = owner.put(LISTS, group("north", &[])).await;
    wrong_root.conflict("schema-validation-error").says("root element");
    owner.put(LISTS, resource_lists("<list><v:any xmlns:v='urn:v' v:b='c'/></list>")).await.is(201);
}

async fn global_resource_lists_are_for_all_to_read_and_admins_to_write(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (path, body) = ("resource-lists/global/index", resource_lists(""));
    gms.owner().put(path, &body).await.is(403);
    gms.admin().put(path, &body).await.is(201);
    assert_eq!(gms.owner().get(path).await.body, body);
    gms.owner().delete(path).await.is(403);
}

async fn the_capabilities_list_what_is_served(backend: Backend) {
    let gms = Gms::start(backend).await;
    let caps = gms.owner().get(CAPS).await.is(200);
    assert_eq!(caps.header("content-type"), "application/xcap-caps+xml");
    for auid in ["xcap-caps", GROUPS, "resource-lists", "org.openmobilealliance.xcap-directory"] {
        assert!(caps.texts("auid").contains(&auid.into()), "{auid}");
    }
    for namespace in ["urn:ietf:params:xml:ns:xcap-caps", "urn:3gpp:ns:mcpttGroupInfo:1.0"] {
        assert!(caps.texts("namespace").contains(&namespace.into()), "{namespace}");
    }
    let first = gms.owner().get(&format!("{CAPS}/~~/xcap-caps/auids/auid[1]")).await;
    assert_eq!(first.body, format!("<auid>{GROUPS}</auid>"));
}

async fn the_directory_follows_a_users_documents(backend: Backend) {
    let gms = Gms::with(backend, "http.origin = 'https://gms.example'").await;
    let owner = gms.owner();
    let empty = owner.get(&directory(OWNER)).await.is(200);
    assert_eq!(empty.header("content-type"), "application/vnd.oma.xcap-directory+xml");
    let stored = owner.put(&path("a%20&%20b"), group("north", &[])).await.is(201);
    owner.put(LISTS, resource_lists("")).await.is(201);
    gms.admin().put(&format!("{GROUPS}/users/{ADMIN}/other"), group("other", &[])).await.is(201);

    let listing = owner.get(&directory(OWNER)).await;
    assert_ne!(listing.etag(), empty.etag());
    let uris =
        [&path("a%20&%20b"), LISTS].map(|path| format!("https://gms.example/xcap-root/{path}"));
    assert_eq!(listing.attributes("entry", "uri"), uris);
    let folder = format!("{}/~~/xcap-directory/folder[@auid='{GROUPS}']", directory(OWNER));
    let folder = owner.get(&folder).await.is(200);
    assert_eq!(folder.attributes("entry", "etag"), [stored.etag().trim_matches('"')]);
    assert_eq!(folder.attributes("entry", "size"), [group("north", &[]).len().to_string()]);
}

async fn generated_documents_are_valid(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.create("north", &[]).await;
    assert_valid(&admin.get(CAPS).await.body, "xcap-caps");
    assert_valid(&admin.get(&directory(OWNER)).await.body, "xcap-directory");
    assert_valid(&admin.regroup("incident", &["north"]).await.is(200).body, "mcptt-gmop");
    assert_valid(&admin.get(&path("north")).await.body, "mcptt-gmop");
    assert_valid(&admin.get(&path("incident")).await.body, "mcptt-gmop");
}
