//! Every fault of a group document, strict and lenient, by whole PUT, by edit and by `gms check`.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, text};

on_both_stores!(
    strict_validation_refuses_every_fault,
    lenient_validation_stores_what_other_software_writes,
    the_highest_priority_can_be_set,
    groups_for_video_and_data_are_stored,
    what_any_ext_holds_is_stored_without_complaint,
    leniency_is_suggested_only_where_it_would_help,
    a_stored_encoding_name_does_not_block_other_edits,
);

#[derive(Clone, Copy, PartialEq)]
enum Refused {
    Always,
    WhenStrict,
    Never,
}

const SCHEMA: &str = "schema-validation-error";
const CONSTRAINT: &str = "constraint-failure";

fn encodings(list: &str, names: &[&str]) -> String {
    gi(list, &String::from_iter(names.iter().map(|name| format!("<gi:encoding name='{name}'/>"))))
}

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
    let encoding = |list, name| setting(&encodings(list, &[name]));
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
        (value("protect-meda", "true"), WhenStrict, SCHEMA, "protect-media"),
        (value("Protect-Media", "true"), WhenStrict, SCHEMA, "protect-media"),
        (value("portect_media", "true"), WhenStrict, SCHEMA, "protect-media"),
        (value("ownr", "a"), WhenStrict, SCHEMA, "owner"),
        (value("ruleset", ""), WhenStrict, SCHEMA, "ns:common-policy"),
        (setting("<oxe:org-code/>"), WhenStrict, SCHEMA, "not an element"),
        (value("org-code", "1"), Never, "", "mcpttGroupInfo:1.0, so it is ignored"),
        (value("on-network-encryption", "false"), Never, "", "so it is ignored"),
        (value("hang-time", &gi("protect-meda", "")), Never, "", "so it is ignored"),
        (in_entry(&gi("call-sign", "A")), Never, "", "so it is ignored"),
        (encoding("preferred-voice-encodings", ""), WhenStrict, CONSTRAINT, "rtpmap"),
        (encoding("preferred-voice-encodings", "AMR WB/16000"), WhenStrict, CONSTRAINT, "rtpmap"),
        (encoding("mcvideo-preferred-audio-encodings", "EVS "), WhenStrict, CONSTRAINT, "rtpmap"),
        (
            encoding("mcvideo-preferred-video-encodings", "H264/90000"),
            WhenStrict,
            CONSTRAINT,
            "rtpmap",
        ),
        (value("on-network-group-priority", "8"), WhenStrict, SCHEMA, "groups.max_priority"),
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
                let reply = reply.conflict(kind).says(words).says("line ");
                assert_eq!(
                    reply.body.contains("lenient"),
                    when == Refused::WhenStrict,
                    "{content}"
                );
            }
        }
        let checked = gms.run(&["check", "-"], &document);
        let (output, label) =
            (text(&checked.stdout), if is_refused(when) { ": error: " } else { ": warning: " });
        // Lenient validation has nothing to say of a priority up to 255.
        let is_silent = words == "groups.max_priority" && !is_refused(when);
        assert_ne!(
            output.lines().any(|line| line.contains(label) && line.contains(words)),
            is_silent,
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
        ] {
            let path = node("north", &format!("{parent}mcpttgi:{name}"));
            owner.put(&path, gi(name, &highest.to_string())).await.is(201);
            let reply = owner.put(&path, gi(name, &format!(" +0{}", highest + 1))).await;
            let reply = reply.conflict(SCHEMA).says("groups.max_priority");
            assert_eq!(reply.body.contains("lenient"), config.is_empty());
        }
        for name in ["mcvideo-on-network-group-priority", "mcdata-on-network-group-priority"] {
            let path = node("north", &format!("mcpttgi:{name}"));
            owner.put(&path, gi(name, "255")).await.is(201);
            owner.put(&path, gi(name, "256")).await.conflict(SCHEMA);
        }
    }
}

async fn groups_for_video_and_data_are_stored(backend: Backend) {
    let gms = Gms::start(backend).await;
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/all-services.xml");
    gms.admin().put(&path("all"), std::fs::read(fixture).unwrap()).await.is(201);
    assert_eq!(gms.succeed(&["check", fixture]), "1 file: 0 errors, 0 warnings");
}

async fn what_any_ext_holds_is_stored_without_complaint(backend: Backend) {
    let gms = Gms::start(backend).await;
    let later = gi(
        "anyExt",
        "<gi:future gi:a=''><oxe:b/><gi:user-priority>900</gi:user-priority></gi:future><gi:protect-meda/><gi:disabled/>",
    );
    let in_encodings =
        gi("preferred-voice-encodings", &format!("<gi:encoding name='EVS'/>{later}"));
    let in_rule = rules(&[("", &later)]);
    let content = format!(
        "<list><entry uri='tel:1'>{later}</entry></list>{SERVICES}{in_encodings}{in_rule}{later}\
         <T100 xmlns='urn:3gpp:mcptt:mcpttUEinitConfig:1.0'><b/></T100>"
    );
    let profile = profile(1, false, &[]).replace(
        "</Status>",
        "</Status><anyExt><Future><allow-regroup>3</allow-regroup></Future><Statu/></anyExt>",
    );
    for (path, body) in [(path("north"), group_of("north", &content)), (profile_path(1), profile)] {
        gms.admin().put(&path, &body).await.is(201);
        assert_eq!(text(&gms.run(&["check", "-"], &body).stdout), "1 file: 0 errors, 0 warnings\n");
    }
}

async fn leniency_is_suggested_only_where_it_would_help(backend: Backend) {
    let gms = Gms::start(backend).await;
    let both = group_with("north", &["a", "a"], &gi("protect-meda", "true"));
    let reply = gms.owner().put(&path("north"), both).await.is(409).says("Duplicate entry");
    assert!(!reply.body.contains("lenient"), "{}", reply.body);
}

async fn a_stored_encoding_name_does_not_block_other_edits(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    let with = |names| group_with("north", &["a"], &encodings("preferred-voice-encodings", names));
    gms.owner().put(&path("north"), with(&["AMR WB/16000"])).await.is(201);
    gms.write("gms.toml", "");
    let gms = gms.restart().await;
    let owner = gms.owner();
    for member in ["b", "c"] {
        owner.add("north", member).await.is(201);
    }
    owner.put(&path("north"), with(&["EVS", "AMR WB/16000"])).await.is(200);
    for names in [&["AMR WB/16000", "AMR WB/16000"][..], &["AMR WB/8000"]] {
        owner.put(&path("north"), with(names)).await.conflict(CONSTRAINT).says("rtpmap");
    }
    owner.put(&path("north"), with(&["AMR-WB"])).await.is(200);
    owner.put(&path("north"), with(&["AMR WB/16000"])).await.conflict(CONSTRAINT);
    owner.post("/api/v1/history/1/restore", "").await.is(200);
    assert_eq!(owner.get(&path("north")).await.body, with(&["AMR WB/16000"]));
}
