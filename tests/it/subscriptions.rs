//! What subscribers are told.

use futures_util::future::join_all;

use crate::nodes::assert_valid;
use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Message, Radio, Reply, Site};

pub const SIP: &str = "sip.listen = '127.0.0.1:0'\nsubscriptions.interval = '0s'\n";

on_both_stores!(
    a_document_is_followed_by_any_uri_from_before_it_exists,
    elements_and_attributes_come_with_their_content,
    collections_hold_what_the_subscriber_may_read,
    every_usage_can_be_subscribed_to,
    no_change_that_races_with_a_subscription_is_lost,
    changes_are_merged_while_a_notify_is_outstanding,
    patches_reproduce_the_document,
    patches_are_withheld_if_large_or_not_for_the_subscribers_eyes,
    access_is_decided_again_at_each_change,
    a_subscription_ends_with_its_token,
    a_write_on_any_node_reaches_every_node,
);
on_both_stores!(needs "xmllint": reports_are_valid);

/// A line of [`Message::documents`].
pub fn step(sel: &str, previous: Option<&Reply>, new: Option<&Reply>) -> String {
    let etag =
        |reply: Option<&Reply>| reply.map_or("-".into(), |reply| reply.etag().replace('"', ""));
    format!("{sel} {} {}", etag(previous), etag(new))
}

async fn a_document_is_followed_by_any_uri_from_before_it_exists(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    let mut uris = [
        path("north"),
        by_id("north"),
        format!("{GROUPS}/global/byGroup/sip%3anorth%40POLICE.example"),
        format!("https://gms.example/xcap-root/{}", path("north")),
        format!("/xcap-root/{}", by_id("north")),
    ];
    uris.sort();
    let mut radio = Radio::new(&gms, OWNER).await;
    let strangers = ["unknown/global/index", "http://gms.example/elsewhere/x"];
    let first =
        radio.subscribe(&Vec::from_iter(uris.iter().map(String::as_str).chain(strangers))).await;
    assert!(
        first.documents().is_empty()
            && first.body.contains(&format!("xcap-root=\"{}/xcap-root/\"", gms.origin))
    );
    assert_eq!(
        [first.state(), first.header("Content-Type")],
        ["active;expires=3600", "application/xcap-diff+xml"]
    );

    let all = |previous, new| uris.each_ref().map(|uri| step(uri, previous, new));
    let created = owner.create("north", &[]).await;
    assert_eq!(radio.notified().await.documents(), all(None, Some(&created)));
    owner.create("south", &[]).await;
    let edited = owner.add("north", "a").await;
    let notify = radio.notified().await;
    assert_eq!(notify.documents(), all(Some(&created), Some(&edited)));
    assert!(!notify.body.contains("entry"), "patches were not asked for");
    owner.delete(&path("north")).await.is(200);
    assert_eq!(radio.notified().await.documents(), all(Some(&edited), None));
}

async fn elements_and_attributes_come_with_their_content(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    owner.create("north", &["a&amp;b"]).await;
    let priority =
        node("north", "m:on-network-group-priority?xmlns(m=urn:3gpp:ns:mcpttGroupInfo:1.0)");
    let first_uri = node("north", "list/entry%5b1%5d/@uri");
    let mut radio = Radio::new(&gms, OWNER).await;
    let first = radio.subscribe(&[&priority, &first_uri]).await.body;
    assert!(first.contains(&format!(
        "<attribute sel=\"{first_uri}\" exists=\"true\">sip:a&amp;b@police.example<"
    )));
    assert!(!first.contains("<element"));

    // This changes the document, but neither node.
    owner.add("north", "c").await.is(201);
    owner.put(&priority, gi("on-network-group-priority", "5")).await.is(201);
    let notify = radio.notified().await;
    let diff = roxmltree::Document::parse(&notify.body).unwrap();
    let [element] = Vec::from_iter(diff.root_element().children().filter(|n| n.is_element()))
        .try_into()
        .unwrap();
    let content = element.first_child().unwrap();
    assert_eq!((element.attribute("sel"), content.text()), (Some(&*priority), Some("5")));
    assert!(content.has_tag_name(("urn:3gpp:ns:mcpttGroupInfo:1.0", "on-network-group-priority")));

    owner.delete(&path("north")).await.is(200);
    let gone = radio.notified().await.body;
    assert!(gone.contains(&format!("<element sel=\"{priority}\" exists=\"false\"/>")), "{gone}");
    assert!(gone.contains(&format!("<attribute sel=\"{first_uri}\" exists=\"false\"/>")));
}

async fn collections_hold_what_the_subscriber_may_read(backend: Backend) {
    let gms = Gms::with(backend, &format!("{SIP}subscriptions.documents = 3")).await;
    let admin = gms.admin();
    let north = admin.create("north", &["a"]).await;
    admin.create("south", &["b"]).await;
    let incident = admin.regroup("incident", &["south"]).await.is(200);
    let south = admin.get(&path("south")).await;
    let (by_ids, home) = (format!("{GROUPS}/global/byGroupID/"), path(""));
    let [north_line, south_line, incident_line] =
        [("north", &north), ("south", &south), ("incident", &incident)]
            .map(|(name, reply)| step(&path(name), None, Some(reply)));
    for (user, collections, expected) in [
        (
            OWNER,
            &[&*home, &path("north")][..],
            vec![incident_line.clone(), north_line.clone(), south_line.clone()],
        ),
        ("sip:a@police.example", &["/xcap-root/"], vec![north_line]),
        ("sip:b@police.example", &[&format!("{GROUPS}/")], vec![incident_line, south_line]),
        ("sip:a@police.example", &[&by_ids], vec![step(&by_id("north"), None, Some(&north))]),
        ("sip:c@police.example", &[&home, "resource-lists/"], vec![]),
    ] {
        assert_eq!(
            Radio::new(&gms, user).await.subscribe(collections).await.documents(),
            expected,
            "{user}"
        );
    }

    let mut radio = Radio::new(&gms, &uri("c")).await;
    radio.subscribe(&[&by_ids]).await;
    admin.create("other", &["a"]).await;
    let joined = admin.add("north", "c").await;
    assert_eq!(radio.notified().await.documents(), [step(&by_id("north"), None, Some(&joined))]);

    let too_many = Radio::new(&gms, OWNER).await.subscribe(&[&home]).await;
    assert_eq!(too_many.state(), "terminated;reason=rejected");
    assert!(too_many.header("Warning").contains("subscriptions.documents"));
}

async fn every_usage_can_be_subscribed_to(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let admin = gms.admin();
    let ue = format!("org.3gpp.mcptt.ue-config/users/{OWNER}/radio");
    let mut radio = Radio::new(&gms, OWNER).await;
    let mut listing = admin.get(&directory(OWNER)).await;
    let first = radio.subscribe(&[LISTS, &ue, &profile_path(0), &directory(OWNER), CAPS]).await;
    assert_eq!(
        first.documents(),
        [
            step(&directory(OWNER), None, Some(&listing)),
            step(CAPS, None, Some(&admin.get(CAPS).await))
        ]
    );
    for (path, body) in [
        (LISTS, resource_lists("")),
        (&ue, include_str!("../../examples/configuration/ue-configuration.xml").into()),
        (&profile_path(0), profile(0, true, &[])),
    ] {
        let stored = admin.put(path, body).await.is(201);
        let previous = std::mem::replace(&mut listing, admin.get(&directory(OWNER)).await);
        let told = radio.notified().await.documents();
        assert!(told.contains(&step(path, None, Some(&stored))), "{told:?}");
        assert!(
            told.contains(&step(&directory(OWNER), Some(&previous), Some(&listing))),
            "{told:?}"
        );
    }
}

/// Reads reports on one document until it is at `last`, checking that their ETags chain.
async fn follow(radio: &mut Radio, first: Message, last: &Reply) {
    let (mut known, mut notify) = ("-".to_owned(), first);
    loop {
        for line in notify.documents() {
            let [_, previous, new] = Vec::from_iter(line.split(' ')).try_into().unwrap();
            assert_eq!(previous, std::mem::replace(&mut known, new.into()));
        }
        if last.etag().contains(&known) {
            return;
        }
        notify = radio.notified().await;
    }
}

async fn no_change_that_races_with_a_subscription_is_lost(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let (owner, token) = (gms.owner(), gms.succeed(&["token", OWNER]));
    for name in (0..25).map(|round| format!("g{round}")) {
        owner.create(&name, &[]).await;
        let (mut radio, uri) =
            (Radio::bound("127.0.0.1", gms.sip_address(), Some(token.clone())).await, by_id(&name));
        let uris = [uri.as_str()];
        let (first, last) = tokio::join!(radio.subscribe(&uris), owner.add(&name, "a"));
        follow(&mut radio, first, &last).await;
    }
}

async fn changes_are_merged_while_a_notify_is_outstanding(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    owner.create("north", &[]).await;
    let (mut dead, mut live) = (Radio::new(&gms, OWNER).await, Radio::new(&gms, OWNER).await);
    dead.subscribe(&[&by_id("north")]).await;
    let first = live.subscribe(&[&by_id("north")]).await;
    let unanswered = owner.add("north", "first").await;
    let outstanding = dead.next().await;

    join_all((0..20).map(async |n| owner.add("north", &format!("m{n}")).await.is(201))).await;
    let last = owner.get(&path("north")).await;
    follow(&mut live, first, &last).await;
    assert_eq!(dead.next_or_repeat().await.head, outstanding.head);

    outstanding.answer(200);
    assert_eq!(
        dead.notified().await.documents(),
        [step(&by_id("north"), Some(&unanswered), Some(&last))]
    );
}

/// Applies one RFC 5261 operation to the text of a document.
fn apply(text: &str, operation: roxmltree::Node) -> String {
    let document = roxmltree::Document::parse(text).unwrap();
    let sel = operation.attribute("sel").unwrap();
    let (steps, attribute) =
        sel.split_once("/@").map_or((sel, None), |(steps, name)| (steps, Some(name)));
    let target = steps.split('/').skip(1).fold(document.root_element(), |parent, step| {
        let position: usize = step.trim_matches(['*', '[', ']']).parse().unwrap();
        parent.children().filter(|node| node.is_element()).nth(position - 1).unwrap()
    });
    let content = operation
        .first_element_child()
        .map_or("", |node| &operation.document().input_text()[node.range()]);
    let quoted = format!("\"{}\"", operation.text().unwrap_or_default().replace('&', "&amp;"));
    let (span, source) = (target.range(), &text[target.range()]);
    let (range, replacement) = match (
        operation.tag_name().name(),
        attribute,
        operation.attribute("pos").or(operation.attribute("type")),
    ) {
        (verb, Some(name), _) => {
            let found = match name.split_once(':') {
                Some((prefix, local)) => target
                    .attribute_node((operation.lookup_namespace_uri(Some(prefix)).unwrap(), local)),
                None => target.attribute_node(name),
            };
            let found = found.unwrap();
            let value = found.range_value().start - 1..found.range().end;
            if verb == "remove" {
                (found.range().start - 1..found.range().end, String::new())
            } else {
                (value, quoted)
            }
        }
        ("add", _, Some("after")) => (span.end..span.end, content.into()),
        ("add", _, Some("before")) => (span.start..span.start, content.into()),
        ("add", _, Some(name)) => {
            let at = target.attributes().next_back().unwrap().range().end;
            (at..at, format!(" {}={quoted}", &name[1..]))
        }
        ("add", _, None) if source.ends_with("/>") => {
            (span.end - 2..span.end, format!(">{content}</{}>", target.tag_name().name()))
        }
        ("add", _, None) => (
            span.start + source.rfind("</").unwrap()..span.start + source.rfind("</").unwrap(),
            content.into(),
        ),
        _ => (span, content.into()),
    };
    let mut patched = text.to_owned();
    patched.replace_range(range, &replacement);
    patched
}

/// A subscriber's copy of one document.
struct Copy {
    text: String,
    etag: String,
}

impl Copy {
    async fn of(client: &Client, path: &str) -> Self {
        let reply = client.get(path).await.is(200);
        Self { etag: reply.etag().replace('"', ""), text: reply.body }
    }

    /// Returns `false` if a step has no patch.
    fn patch(&mut self, notify: &Message) -> bool {
        let diff = roxmltree::Document::parse(&notify.body).unwrap();
        diff.root_element().children().filter(|node| node.is_element()).all(|document| {
            assert_eq!(document.attribute("previous-etag"), Some(&*self.etag));
            self.etag = document.attribute("new-etag").unwrap().into();
            let operation = document.first_element_child();
            operation.inspect(|&operation| self.text = apply(&self.text, operation)).is_some()
        })
    }
}

async fn patching(gms: &Gms, user: &str) -> Radio {
    let mut radio =
        Radio::new(gms, user).await.with("Event", "xcap-diff;diff-processing=xcap-patching");
    radio.subscribe(&[&by_id("north")]).await;
    radio
}

/// Edits of every kind. `then` runs after each.
async fn edit_in_every_way(admin: &Client, mut then: impl AsyncFnMut()) {
    let (a, note) = (
        member_path("north", "a"),
        format!("{}/@v:note?xmlns(v=urn:example:vendor)", member_path("north", "a")),
    );
    for (path, body) in [
        (member_path("north", "c"), Some(entry("c"))),
        (node("north", "list/entry[1][@uri='tel:1']"), Some(entry("tel:1"))),
        (format!("{a}/mcpttgi:user-priority"), Some(gi("user-priority", "2"))),
        (format!("{a}/mcpttgi:user-priority"), Some(gi("user-priority", "<!-- top -->7"))),
        (
            node("north", "mcpttgi:owner"),
            Some("<d:owner xmlns:d='urn:3gpp:ns:mcpttGroupInfo:1.0'>é</d:owner>".into()),
        ),
        (note.clone(), Some("\"a&amp;b\"".into())),
        (note.clone(), Some("\"c\"".into())),
        (note, None),
        (node("north", "list/entry[1]/@uri"), Some("\"tel:2\"".into())),
        (member_path("north", "b"), None),
    ] {
        let reply = match body {
            Some(body) => admin.put(&path, body).await,
            None => admin.delete(&path).await,
        };
        assert!(reply.status < 300, "{}", reply.body);
        then().await;
    }
    admin.regroup("incident", &["north"]).await.is(200);
    then().await;
    admin.delete(&path("incident")).await.is(200);
    then().await;
}

async fn patches_reproduce_the_document(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let admin = gms.admin();
    admin.create("north", &["a", "b"]).await;
    let (mut prompt, mut slow) = (patching(&gms, OWNER).await, patching(&gms, OWNER).await);
    let (mut copy, mut late_copy) =
        (Copy::of(&admin, &path("north")).await, Copy::of(&admin, &path("north")).await);
    edit_in_every_way(&admin, async || {
        assert!(copy.patch(&prompt.notified().await));
        assert_eq!(copy.text, admin.get(&path("north")).await.body);
    })
    .await;
    // The first is outstanding all along, so the second has all the other steps.
    assert!(late_copy.patch(&slow.notified().await) && late_copy.patch(&slow.notified().await));
    assert_eq!((late_copy.text, late_copy.etag), (copy.text, copy.etag));
}

async fn reports_are_valid(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let admin = gms.admin();
    admin.create("north", &["a", "b"]).await;
    let mut radio = patching(&gms, OWNER).await;
    let uris = [by_id("north"), member_path("north", "b"), node("north", "list/entry[1]/@uri")];
    assert_valid(&radio.subscribe(&uris.each_ref().map(String::as_str)).await.body, "xcap-diff");
    edit_in_every_way(&admin, async || assert_valid(&radio.notified().await.body, "xcap-diff"))
        .await;
}

async fn patches_are_withheld_if_large_or_not_for_the_subscribers_eyes(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let owner = gms.owner();
    let granted = rules(&[(
        "<cp:identity><cp:one id='sip:trusted@police.example'/></cp:identity>",
        LIST_RIGHT,
    )]);
    owner.put(&path("north"), group_with("north", &["plain", "trusted"], &granted)).await.is(201);
    let (mut plain, mut trusted) =
        (patching(&gms, &uri("plain")).await, patching(&gms, &uri("trusted")).await);
    owner.add("north", "secret").await.is(201);
    assert!(!plain.notified().await.body.contains("secret"));
    let outstanding = trusted.next().await;
    assert!(outstanding.body.contains("sip:secret@"));

    // Between two reports, a member comes and goes while the right is suspended.
    let ruleset = node("north", "cp:ruleset");
    owner.put(&ruleset, rules(&[])).await.is(200);
    owner.add("north", "fleeting").await.is(201);
    owner.delete(&member_path("north", "fleeting")).await.is(200);
    owner.put(&ruleset, &granted).await.is(200);
    outstanding.answer(200);
    let merged = trusted.notified().await;
    assert!(merged.documents().len() == 1 && !merged.body.contains("fleeting"));

    let mut copy = Copy::of(&owner, &path("north")).await;
    owner.put(&node("north", "mcpttgi:owner"), gi("owner", &"long ".repeat(4000))).await.is(201);
    assert!(!copy.patch(&trusted.notified().await));
    let mut copy = Copy::of(&owner, &path("north")).await;
    owner.add("north", "next").await.is(201);
    assert!(copy.patch(&trusted.notified().await));
}

async fn access_is_decided_again_at_each_change(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let admin = gms.admin();
    admin.create("north", &["secret"]).await;
    let incident = admin.regroup("incident", &["north"]).await.is(200);
    let mut radio = Radio::new(&gms, &uri("a")).await;
    let (group, temporary) = (by_id("north"), path("incident"));
    let first = radio
        .subscribe(&[&group, &temporary, &node("north", "list"), &member_path("north", "secret")])
        .await;
    assert!(!first.body.contains("sel="));

    let joined = admin.add("north", "a").await;
    let notify = radio.notified().await;
    assert_eq!(
        notify.documents(),
        [step(&group, None, Some(&joined)), step(&temporary, None, Some(&incident))]
    );
    assert!(
        notify.body.contains(&entry("a")) && !notify.body.contains("secret"),
        "{}",
        notify.body
    );

    admin.delete(&member_path("north", "a")).await.is(200);
    let notify = radio.notified().await;
    assert_eq!(
        notify.documents(),
        [step(&group, Some(&joined), None), step(&temporary, Some(&incident), None)]
    );
    assert!(notify.body.contains("exists=\"false\""));
}

async fn a_subscription_ends_with_its_token(backend: Backend) {
    let gms = Gms::with(backend, SIP).await;
    let mut brief = Radio::new(&gms, OWNER).await;
    brief.token = Some(gms.succeed(&["token", OWNER, "--ttl", "4s"]));
    assert!(
        brief.ask(&[&path("north")]).await.is(200).header("Expires").parse::<u32>().unwrap() <= 4
    );
    while brief.notified().await.state() != "terminated;reason=timeout" {}

    let mut revoked = Radio::new(&gms, OWNER).await;
    revoked.subscribe(&[&path("north")]).await;
    gms.succeed(&["revoke", OWNER]);
    gms.admin().create("north", &[]).await;
    let last = revoked.notified().await;
    assert_eq!((last.state(), &*last.body), ("terminated;reason=rejected", ""));
}

async fn a_write_on_any_node_reaches_every_node(backend: Backend) {
    let site = Site::new(backend, SIP).await;
    let nodes = [site.start().await, site.start().await];
    let owner = nodes[0].owner();
    owner.create("north", &[]).await;
    let mut radios = [patching(&nodes[0], OWNER).await, patching(&nodes[1], OWNER).await];
    let mut copies =
        [Copy::of(&owner, &path("north")).await, Copy::of(&owner, &path("north")).await];
    join_all(
        (0..24).map(async |n| owner.at(&nodes[n % 2]).add("north", &format!("m{n}")).await.is(201)),
    )
    .await;
    let last = Copy::of(&owner, &path("north")).await;
    for (radio, copy) in radios.iter_mut().zip(&mut copies) {
        while copy.etag != last.etag {
            assert!(copy.patch(&radio.notified().await));
        }
        assert_eq!(copy.text, last.text);
    }
}
