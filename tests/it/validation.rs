//! Every fault of a group document, strict and lenient, by whole PUT, by edit and by `gms check`.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, text};

on_both_stores!(
    strict_validation_refuses_every_fault,
    lenient_validation_stores_what_other_software_writes,
    the_highest_priority_can_be_set,
    groups_for_video_and_data_are_stored,
);

#[derive(Clone, Copy, PartialEq)]
enum Refused {
    Always,
    WhenStrict,
    Never,
}

const SCHEMA: &str = "schema-validation-error";
const CONSTRAINT: &str = "constraint-failure";

/// The content of `list-service`, when it is refused, the report, and words of the message.
fn faults() -> Vec<(String, Refused, &'static str, &'static str)> {
    use Refused::*;
    let setting = |content: &str| format!("{SERVICES}{content}");
    let value = |name, text| setting(&gi(name, text));
    let in_entry =
        |content: &str| format!("<list><entry uri='tel:1'>{content}</entry></list>{SERVICES}");
    let address = |pdn, address| {
        setting(
            &(gi("off-network-PDN-type", pdn) + &gi("off-network-IP-multicast-address", address)),
        )
    };
    let action =
        "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";
    let far = "2147483647-12-31T24:00:00Z";
    let far_future =
        format!("<cp:validity><cp:from>{far}</cp:from><cp:until>{far}</cp:until></cp:validity>");
    let rule = |conditions, actions| setting(&rules(&[(conditions, actions)]));
    vec![
        (value("protect-media", "yes"), Always, SCHEMA, "protect-media"),
        (setting(&list(&[])), Always, SCHEMA, "list"),
        (rule("", "<cp:join-handling>true</cp:join-handling>"), Always, SCHEMA, "join-handling"),
        (in_entry(&gi("user-priority", "256")), Always, SCHEMA, "groups.max_priority"),
        (value("on-network-group-priority", "-1"), Always, SCHEMA, "on-network-group-priority"),
        (list(&["mailto:a@b"]) + SERVICES, Always, CONSTRAINT, "URI syntax error"),
        (list(&["a", "sip:a@POLICE.example"]) + SERVICES, Always, CONSTRAINT, "Duplicate entry"),
        (list(&["a"]), WhenStrict, CONSTRAINT, "supported-services"),
        (SERVICES.replace("icsi.mcptt", "icsi.other"), WhenStrict, CONSTRAINT, "enabler"),
        (
            SERVICES.replace("<gi:mcptt-speech/>", "<oxe:audio/>"),
            WhenStrict,
            CONSTRAINT,
            "mcptt-speech",
        ),
        (setting(&gi("owner", "a").repeat(2)), WhenStrict, CONSTRAINT, "only once"),
        (setting(SERVICES), WhenStrict, CONSTRAINT, "only once"),
        (in_entry(&gi("user-priority", "1").repeat(2)), WhenStrict, CONSTRAINT, "only once"),
        (rule("", &LIST_RIGHT.repeat(2)), WhenStrict, CONSTRAINT, "only once"),
        (value("user-priority", "1"), WhenStrict, CONSTRAINT, "belongs in"),
        (
            setting("<rl:list><rl:entry uri='tel:1'/></rl:list>"),
            WhenStrict,
            CONSTRAINT,
            "a group's is in",
        ),
        (
            setting("<oxe:allow-expelling>1</oxe:allow-expelling>"),
            WhenStrict,
            CONSTRAINT,
            "belongs in",
        ),
        (
            rule("", LIST_RIGHT).replace("cp:actions", "cp:transformations"),
            WhenStrict,
            CONSTRAINT,
            "belongs in",
        ),
        (rule("<cp:identity><cp:one id='a@b'/></cp:identity>", ""), Never, "", "matches nobody"),
        (value("on-network-max-participant-count", &"9".repeat(1001)), Always, SCHEMA, "too long"),
        (rule(&far_future, ""), Always, SCHEMA, "too long"),
        (value("encoding", ""), WhenStrict, CONSTRAINT, "no meaning"),
        (setting(LIST_RIGHT), WhenStrict, CONSTRAINT, "belongs in"),
        (in_entry("<gi:on-network-disabled/>"), WhenStrict, CONSTRAINT, "belongs in"),
        (in_entry("<display-name>A</display-name>"), WhenStrict, CONSTRAINT, "resource-lists"),
        (in_entry("<participant-type>A</participant-type>"), WhenStrict, SCHEMA, "mcpttGroupInfo"),
        (value("on-network-hangtimer", "PT3S"), WhenStrict, SCHEMA, "on-network-hang-timer"),
        (value("on-network-encryption", "false"), WhenStrict, SCHEMA, "nearest name"),
        (value("disabled", ""), WhenStrict, SCHEMA, "on-network-disabled"),
        (value("temporary", ""), WhenStrict, SCHEMA, "on-network-temporary"),
        (value("group-priority", "9"), WhenStrict, SCHEMA, "a higher value now wins"),
        (value("ProSe-relay-service-code", "01"), WhenStrict, SCHEMA, "off-network-ProSe-relay"),
        (value("group-key-transport-payload", ""), WhenStrict, SCHEMA, "withdrawn"),
        (in_entry("<gi:required/>"), WhenStrict, SCHEMA, "on-network-required"),
        (in_entry(&gi("off-network-user-info-id", "01")), WhenStrict, SCHEMA, "withdrawn"),
        (setting("<x:a gi:b=''/>"), WhenStrict, SCHEMA, "not an attribute"),
        (value("off-network-PDN-type", "ipv4"), WhenStrict, CONSTRAINT, "not IPv4 or IPv6"),
        (address("IPv4", "239.1.1"), WhenStrict, CONSTRAINT, "not an IP address"),
        (address("IPv4", "10.1.1.1"), WhenStrict, CONSTRAINT, "not multicast"),
        (address("IPv6", "FF02:0::1"), WhenStrict, CONSTRAINT, "write ff02::1"),
        (address("IPv4", "ff02::1"), WhenStrict, CONSTRAINT, "but the PDN type is IPv4"),
        (value(action, "give up"), WhenStrict, CONSTRAINT, "proceed or abandon"),
        (
            rule("<is-list-member/><ocp:other-identity/>", ""),
            WhenStrict,
            CONSTRAINT,
            "Complex rules are not allowed",
        ),
        (address("IPv6", "ff02::1"), Never, "", "cannot be used off-network"),
        (value("off-network-ProSe-layer-2-group-id", "0102"), Never, "", "3 octets"),
        (value("off-network-ProSe-relay-service-code", "01020304"), Never, "", "3 octets"),
        (value("on-network-invite-members", "true"), Never, "", "maximum-duration"),
        (format!("<list><external anchor='http://x/'/></list>{SERVICES}"), Never, "", "external"),
        (setting("<x:new oxe:must-understand='true'/>"), Never, "", "must-understand"),
    ]
}

async fn try_every_fault(gms: &Gms, is_refused: impl Fn(Refused) -> bool) {
    let owner = gms.owner();
    owner.create("north", &[]).await;
    let element_path = format!("{}/~~/group/list-service", path("north"));
    for (content, when, kind, words) in faults() {
        let document = group_of("north", &content);
        let element = format!("<list-service uri='{}'>{content}</list-service>", uri("north"));
        for reply in
            [owner.put(&path("north"), &document).await, owner.put(&element_path, element).await]
        {
            assert_eq!(
                reply.status,
                if is_refused(when) { 409 } else { 200 },
                "{content}\n{}",
                reply.body
            );
            if is_refused(when) {
                reply.conflict(kind).says(words).says("line ");
            }
        }
        let checked = gms.run(&["check", "-"], &document);
        let (output, label) =
            (text(&checked.stdout), if is_refused(when) { ": error: " } else { ": warning: " });
        assert!(
            output.lines().any(|line| line.contains(label) && line.contains(words)),
            "{output}"
        );
        assert_eq!(checked.status.success(), !is_refused(when), "{output}");
    }

    // Where clients compare the phrase, it has nothing added.
    let second = format!("<list-service uri='{}'/>", uri("south"));
    owner.put(&path("north"), group("north", &["a"])).await.is(200);
    for (reply, phrase) in [
        (
            owner.put(&format!("{element_path}[2]"), second).await,
            "No more than one list-service element allowed",
        ),
        (owner.put(&node("north", "list/entry[2]"), entry("a")).await, "Duplicate entry"),
        (owner.put(&node("north", "list/entry/@uri"), "'a'").await, "URI syntax error"),
    ] {
        assert_eq!(reply.says("<!-- line ").attributes(CONSTRAINT, "phrase"), [phrase]);
    }
    let removal = owner.delete(&node("north", "oxe:supported-services")).await;
    removal.is(if is_refused(Refused::WhenStrict) { 409 } else { 200 });
}

async fn strict_validation_refuses_every_fault(backend: Backend) {
    try_every_fault(&Gms::start(backend).await, |when| when != Refused::Never).await;
}

async fn lenient_validation_stores_what_other_software_writes(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    try_every_fault(&gms, |when| when == Refused::Always).await;
    // A sloppy temporary group, too.
    gms.admin().create("south", &[]).await;
    gms.admin().post(&path("t"), regroup("t", &["south"], "").replace(SERVICES, "")).await.is(200);
}

async fn the_highest_priority_can_be_set(backend: Backend) {
    for (config, highest) in
        [("", 7), ("groups.validation = 'lenient'", 255), ("groups.max_priority = 15", 15)]
    {
        let gms = Gms::with(backend, config).await;
        let owner = gms.owner();
        owner.create("north", &["a"]).await;
        for (parent, name) in [
            ("list/entry/", "user-priority"),
            ("list/entry/", "user-reception-priority"),
            ("", "on-network-group-priority"),
            ("", "mcvideo-on-network-group-priority"),
            ("", "mcdata-on-network-group-priority"),
        ] {
            let path = node("north", &format!("{parent}mcpttgi:{name}"));
            owner.put(&path, gi(name, &highest.to_string())).await.is(201);
            let reply = owner.put(&path, gi(name, &format!(" +0{}", highest + 1))).await;
            reply.conflict(SCHEMA).says("groups.max_priority");
        }
    }
}

async fn groups_for_video_and_data_are_stored(backend: Backend) {
    let gms = Gms::start(backend).await;
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/all-services.xml");
    gms.admin().put(&path("all"), std::fs::read(fixture).unwrap()).await.is(201);
    assert_eq!(gms.succeed(&["check", fixture]), "1 file: 0 errors, 0 warnings");
}
