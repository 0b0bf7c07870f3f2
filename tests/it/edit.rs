//! Changing groups, members and rights by JSON.

use futures_util::future::join_all;
use serde_json::Value::Null;
use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms};

const NORTH: &str = include_str!("../../examples/groups/north.xml");
const SEE_LIST: &str = "on-network-allow-getting-member-list";

on_both_stores!(
    a_group_is_created_changed_and_deleted,
    an_edit_changes_only_the_bytes_that_it_must,
    every_setting_reaches_its_element_in_any_prefixes,
    a_fault_is_named_by_its_field_and_nothing_is_written,
    members_change_one_at_a_time_or_in_one_commit,
    rights_are_given_to_all_or_to_one,
    a_right_is_withdrawn_from_one_without_touching_the_rest,
    every_edit_takes_if_match_and_needs_the_right_to_write,
    racing_edits_are_all_kept,
    temporary_groups_are_formed_and_torn_down,
);

fn route(group: &str) -> String {
    format!("groups/{}", uri(group))
}

fn member_route(group: &str, member: &str) -> String {
    format!("{}/members/{}", route(group), uri(member))
}

async fn xml_of(client: &Client, group: &str) -> String {
    client.get(&by_id(group)).await.is(200).body
}

async fn rights_of(client: &Client, member: &str) -> Vec<String> {
    let path = format!("{}/rights/{}", route("north"), uri(member));
    let answer = client.api("GET", &path, Null).await.is(200).json();
    let grants = answer["rights"].as_array().unwrap().iter();
    // The member's own `rights` come from an index, and the list from evaluating each rule.
    assert!(
        grants
            .clone()
            .all(|g| answer["member"]["rights"][g["right"].as_str().unwrap()] == g["granted"])
    );
    grants.filter(|g| g["granted"] == true).map(|g| g["right"].as_str().unwrap().into()).collect()
}

async fn a_group_is_created_changed_and_deleted(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, north) = (gms.owner(), route("north"));
    owner.api("PATCH", &north, json!({})).await.is(404).says("there is no group");
    let body = json!({"name": "North & <east>", "settings": {"priority": 3}});
    let created = owner.api("PUT", &north, body).await.is(201);
    assert_eq!(created.json(), owner.api("GET", &north, Null).await.json());
    let stored = owner.get(&by_id("north")).await;
    assert_eq!(stored.etag(), created.etag());
    assert_eq!(stored.texts("display-name"), ["North & <east>"]);

    let changed = owner.api("PUT", &north, json!({"name": null})).await.is(200).json();
    assert_eq!([&changed["name"], &changed["settings"]["priority"]], [&Null, &json!(3)]);
    owner.with("If-None-Match", "*").api("PUT", &north, Null).await.is(412);
    owner.api("DELETE", &north, Null).await.is(204);
    owner.api("DELETE", &north, Null).await.is(404);
    let history = owner.api("GET", "history", Null).await.json();
    assert_eq!(history["changes"].as_array().unwrap().len(), 3);

    // The name that a new group would get is in use for another.
    owner.put(&path(&uri("west")), group("south", &[])).await.is(201);
    owner.api("PUT", &route("west"), json!({"name": "West"})).await.is(409).says("holds the group");
    assert_eq!(xml_of(&owner, "south").await, group("south", &[]));
}

async fn an_edit_changes_only_the_bytes_that_it_must(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, north) = (gms.owner(), route("north"));
    owner.put(&path("north"), NORTH).await.is(201);
    let body = json!({"name": "North", "settings": {"priority": 5}});
    owner.api("PUT", &north, body).await.is(200);
    let expected =
        NORTH.replace("North patrol", "North").replace("group-priority>3", "group-priority>5");
    assert_eq!(xml_of(&owner, "north").await, expected);

    let all_services = include_str!("../fixtures/all-services.xml");
    gms.admin().put(&path("all"), all_services).await.is(201);
    for group in owner.api("GET", "groups", Null).await.json()["groups"].as_array().unwrap() {
        let id = group["id"].as_str().unwrap();
        let before = xml_of(&owner, id).await;
        for (method, path) in [("PUT", route(id)), ("PATCH", route(id) + "/members")] {
            let answer = owner.api("GET", &path, Null).await.json();
            owner.api(method, &path, answer).await.is(200);
        }
        assert_eq!(xml_of(&owner, id).await, before, "sending back what GET gave");
    }
}

async fn every_setting_reaches_its_element_in_any_prefixes(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.bearer(&gms.succeed(&["token", OWNER, "--role", "admin"]));
    let texts = "organisation owner Police
        hang_timer on-network-hang-timer PT1S
        maximum_duration on-network-maximum-duration PT2S
        emergency_timeout on-network-in-progress-emergency-state-cancellation-timeout PT3S
        imminent_peril_timeout on-network-in-progress-imminent-peril-state-cancellation-timeout PT4S
        acknowledgement_timeout on-network-timeout-for-acknowledgement-of-required-members PT5S
        timeout_action on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members proceed
        priority on-network-group-priority 1
        group_hierarchy_level level-within-group-hierarchy 2
        user_hierarchy_level level-within-user-hierarchy 3
        max_participants on-network-max-participant-count 4
        minimum_to_start on-network-minimum-number-to-start 5
        protect_media protect-media false
        protect_floor_control protect-floor-control-signalling false
        off_network_layer_2_id off-network-ProSe-layer-2-group-id 0A0B0C
        off_network_pdn_type off-network-PDN-type IPv4
        off_network_multicast_address off-network-IP-multicast-address 239.1.1.1
        off_network_relay_service_code off-network-ProSe-relay-service-code 0D0E0F
        off_network_hang_timer off-network-hang-timer PT6S
        off_network_maximum_duration off-network-maximum-duration PT7S
        off_network_emergency_timeout off-network-in-progress-emergency-state-cancellation-timeout PT8S
        off_network_imminent_peril_timeout off-network-in-progress-imminent-peril-state-cancellation-timeout PT9S
        off_network_signalling_pppp off-network-ProSe-signalling-PPPP 01
        off_network_media_pppp off-network-ProSe-media-PPPP 02
        off_network_emergency_signalling_pppp off-network-ProSe-emergency-call-signalling-PPPP 03
        off_network_emergency_media_pppp off-network-ProSe-emergency-call-media-PPPP 04
        off_network_imminent_peril_signalling_pppp off-network-ProSe-imminent-peril-call-signalling-PPPP 05
        off_network_imminent_peril_media_pppp off-network-ProSe-imminent-peril-call-media-PPPP 06";
    let rows = Vec::from_iter(texts.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    let mut settings = json!({
        "services": ["mcptt", "mcvideo", "mcdata"], "call_model": "pre-arranged", "disabled": true,
        "multicast_floor_control": true, "voice_encodings": ["EVS", "AMR-WB"],
    });
    for row in &rows {
        settings[row[0]] = serde_json::from_str(row[2]).unwrap_or_else(|_| row[2].into());
    }
    // The MCPTT namespace is not in scope, and its usual prefix means something else.
    let awkward = format!(
        "<l:group xmlns:l='urn:oma:xml:poc:list-service' xmlns:mcpttgi='urn:example:other'>\
         <l:list-service uri='{}'>{}</l:list-service></l:group>",
        uri("awkward"),
        SERVICES
            .replacen('>', " xmlns:oxe='urn:oma:xml:xdm:extensions'>", 1)
            .replace("<gi:mcptt-speech", "<mcptt-speech xmlns='urn:3gpp:ns:mcpttGroupInfo:1.0'")
    );
    for (name, original) in [("plain", group("plain", &[])), ("awkward", awkward)] {
        owner.put(&path(name), &original).await.is(201);
        let answer =
            owner.api("PATCH", &route(name), json!({ "settings": settings })).await.is(200);
        let mut expected = settings.clone();
        (expected["mcptt"], expected["off_network"]) = (json!(true), json!(true));
        assert_eq!(answer.json()["settings"], expected);
        assert_eq!(answer.json()["warnings"], json!([]));
        let stored = owner.get(&by_id(name)).await;
        rows.iter().for_each(|row| assert_eq!(stored.texts(row[1]), [row[2]]));
        assert_eq!(stored.texts("on-network-invite-members"), ["true"]);
        assert_eq!(stored.attributes("encoding", "name"), ["EVS", "AMR-WB"]);
        stored.says("on-network-disabled").says("require-multicast").says("mcvideo-video-media");

        let codecs = json!({"settings": {"voice_encodings": ["AMR-WB", "AMR", "EVS"]}});
        owner.api("PATCH", &route(name), codecs).await.is(200);
        let stored = owner.get(&by_id(name)).await;
        assert_eq!(stored.attributes("encoding", "name"), ["AMR-WB", "AMR", "EVS"]);
        let nulls = Value::from_iter(settings.as_object().unwrap().keys().map(|key| (key, Null)));
        owner.api("PATCH", &route(name), json!({ "settings": nulls })).await.is(200);
        assert_eq!(xml_of(&owner, name).await, original);

        let rights = json!({"rights": {SEE_LIST: true}});
        let member = owner.api("PUT", &member_route(name, "a"), rights).await.is(201).json();
        assert_eq!(member["rights"][SEE_LIST], true);
    }
}

async fn a_fault_is_named_by_its_field_and_nothing_is_written(backend: Backend) {
    let gms = Gms::with(backend, "domains = ['police.example']\ngroups.max_members = 4").await;
    let (owner, north) = (gms.owner(), route("north"));
    let etag = owner.put(&path("north"), NORTH).await.is(201).etag();
    let refused = async |method, path: &str, body: Value, status, words: &str| {
        let answer = owner.api(method, path, body).await.is(status).json();
        let message = answer["error"].as_str().unwrap();
        assert!(message.starts_with(words) && !message.contains("line "), "{message}");
    };
    for (body, status, words) in [
        (json!({"nmae": "x"}), 400, "nmae: there is no such field; the nearest name is name"),
        (json!({"priority": 1}), 400, "priority: there is no such field; it belongs in settings"),
        (json!({"rights": {"talk": true}}), 400, "rights.talk: there is no such field"),
        (json!({"members": []}), 400, "members: send them to"),
        (json!({"name": "a\u{0}b"}), 400, "name: it has a control character"),
        (json!([]), 400, "the body: it must be a JSON object"),
        (json!({"id": uri("south")}), 409, "id: the group ID cannot change"),
        (json!({"owner": ADMIN}), 409, "owner cannot be set"),
    ] {
        refused("PUT", &north, body, status, words).await;
    }
    for (field, value, status, words) in [
        ("prority", json!(1), 400, ": there is no such field; the nearest name is priority"),
        ("priority", json!("high"), 400, ": \"high\" is not a whole number"),
        ("call_model", json!("party"), 400, ": \"party\" is not chat or pre-arranged"),
        ("priority", json!(9), 409, " is 9, above the highest, 7"),
        ("priority", json!(-1), 409, ": -1 is out of range"),
        ("minimum_to_start", json!(70_000), 409, ": 70000 is out of range"),
        ("hang_timer", json!("soon"), 409, ": \"soon\" is not a duration"),
        ("off_network_media_pppp", json!("1"), 409, ": \"1\" is not text with an even number"),
        ("off_network_multicast_address", json!("10.0.0.1"), 409, ": the multicast address"),
        ("voice_encodings", json!(["AMR/8000"]), 409, ": \"AMR/8000\" is not an rtpmap"),
        ("services", json!([]), 409, " needs at least one of"),
        ("off_network", json!(true), 409, " cannot be set"),
    ] {
        let body = json!({"name": "Changed", "settings": {field: value}});
        refused("PATCH", &north, body, status, &format!("settings.{field}{words}")).await;
    }
    let [a, b] = ["a", "b"].map(uri);
    for (body, status, words) in [
        (
            json!({"members": [{"uri": a}, {"uri": b, "nam": 1}]}),
            400,
            "members[1].nam: there is no",
        ),
        (json!({"members": [{"name": "A"}]}), 400, "members[0]: it has no uri"),
        (json!({"members": [{"uri": "a"}]}), 409, "members[0].uri: URI syntax error"),
        (json!({"members": [{"uri": a}, {"uri": a}]}), 409, "Duplicate entry: sip:a@"),
        (
            json!({"members": [{"uri": a, "priority": 8}]}),
            409,
            "sip:a@police.example: priority is 8",
        ),
        (
            json!({"members": [{"uri": a}, {"uri": b}]}),
            409,
            "sip:b@police.example: a group has at most 4",
        ),
        (
            json!({"members": [{"uri": a}], "remove": [b]}),
            409,
            "remove: sip:b@police.example is not a",
        ),
    ] {
        refused("PATCH", &format!("{north}/members"), body, status, words).await;
    }
    refused("PUT", &member_route("north", "a"), json!({"uri": b}), 400, "uri: it differs").await;
    refused("PUT", "groups/sip:x@fire.example", Null, 409, "id: the group ID sip:x@fire").await;
    let level = json!({"settings": {"group_hierarchy_level": 1}});
    refused("PUT", &north, level, 403, "this takes <allow-create-group-broadcast-group>").await;
    let north = format!("/api/v1/{north}");
    owner
        .send("PUT", &north, Some("application/json"), "{\"name\":")
        .await
        .is(400)
        .says("not JSON");
    owner.send("PUT", &north, Some("text/plain"), "{}").await.is(415).says("application/json");
    assert_eq!(owner.get(&path("north")).await.etag(), etag);
    owner.api("GET", "refusals", Null).await.says("above the highest");
}

async fn members_change_one_at_a_time_or_in_one_commit(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, k9) = (gms.owner(), member_route("north", "k9"));
    owner.api("PUT", &k9, Null).await.is(404);
    owner.put(&path("north"), NORTH).await.is(201);
    owner
        .api("PUT", &k9, json!({"name": "Dog unit", "priority": 2, "required": true}))
        .await
        .is(201);
    let changed =
        owner.api("PUT", &k9, json!({"priority": null, "receive_only": true})).await.is(200);
    let member = changed.json();
    assert_eq!(
        json!([member["name"], member["priority"], member["required"], member["receive_only"]]),
        json!(["Dog unit", null, true, true])
    );
    assert_eq!(owner.api("GET", &k9, Null).await.json(), member);
    let removed = owner.api("DELETE", &k9, Null).await.is(204);
    assert_eq!(owner.get(&path("north")).await.etag(), removed.etag());
    assert_eq!(xml_of(&owner, "north").await, NORTH);
    owner.api("DELETE", &k9, Null).await.is(404).says("is not a member");

    let newcomer = |n| json!({"uri": uri(&format!("unit-{n}")), "rights": {SEE_LIST: true}});
    let mut members = Vec::from_iter((0..3000).map(newcomer));
    members.extend([
        json!({"uri": uri("car-11"), "priority": 4}),
        json!({"uri": OWNER, "priority": 7}),
    ]);
    let body = json!({"members": members, "remove": [uri("car-12")]});
    let done = owner.api("PATCH", &(route("north") + "/members"), body).await.is(200).json();
    let counts = ["added", "changed", "removed", "total"].map(|field| done[field].clone());
    assert_eq!(counts, [3000, 1, 1, 3002]);
    let last = &owner.api("GET", "history", Null).await.json()["changes"][0];
    assert_eq!(format!("\"{}\"", last["previous_etag"].as_str().unwrap()), removed.etag());
}

async fn rights_are_given_to_all_or_to_one(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, car, north) = (gms.owner(), gms.user(&uri("car-11")), route("north"));
    owner.put(&path("north"), NORTH).await.is(201);
    let sees_others = async || xml_of(&car, "north").await.contains("car-12");
    let set = async |path: &str, right: &str, is_granted| {
        owner.api("PUT", path, json!({"rights": {right: is_granted}})).await
    };
    for path in [&member_route("north", "car-11"), &north] {
        assert!(!sees_others().await);
        set(path, SEE_LIST, true).await.is(200);
        assert!(sees_others().await);
        assert_eq!(rights_of(&owner, "car-12").await.contains(&SEE_LIST.into()), *path == north);
        set(path, SEE_LIST, false).await.is(200);
        assert_eq!(xml_of(&owner, "north").await, NORTH);
    }
    set(&member_route("north", "car-11"), "join-handling", false)
        .await
        .is(409)
        .says("rights.join-handling: all members have it");

    // Someone who is removed does not get their own rights back by being added again.
    set(&member_route("north", "k9"), SEE_LIST, true).await.is(201);
    owner.api("DELETE", &member_route("north", "k9"), Null).await.is(204);
    assert_eq!(xml_of(&owner, "north").await, NORTH);
    // A member learns neither that others are there, nor their rights.
    car.api("GET", &member_route("north", "car-12"), Null).await.is(404);
    assert!(!car.api("GET", &(north + "/members"), Null).await.body.contains("dispatch@"));
}

async fn a_right_is_withdrawn_from_one_without_touching_the_rest(backend: Backend) {
    let gms = Gms::start(backend).await;
    let owner = gms.owner();
    let store = async |conditions: &str| {
        let actions = format!("<join-handling>true</join-handling>{LIST_RIGHT}<x:vendor/>");
        let group = group_with("north", &["a", "b"], &rules(&[(conditions, &actions)]));
        owner.put(&path("north"), group).await;
    };
    let withdraw = async |member| {
        owner.api("PUT", &member_route("north", member), json!({"rights": {SEE_LIST: false}})).await
    };
    store(&format!(
        "<cp:identity><cp:one id='{}'/><cp:one id='{}'/></cp:identity>",
        uri("a"),
        uri("b")
    ))
    .await;
    withdraw("a").await.is(200);
    assert_eq!(rights_of(&owner, "a").await, ["join-handling"]);
    assert_eq!(rights_of(&owner, "b").await, ["join-handling", SEE_LIST]);
    assert_eq!(xml_of(&owner, "north").await.matches("<x:vendor/>").count(), 2);
    withdraw("b").await.is(200);
    assert_eq!(rights_of(&owner, "b").await, ["join-handling"]);

    store("<cp:identity><cp:many domain='police.example'/></cp:identity>").await;
    withdraw("a").await.is(409).says("the rule \\\"r0\\\" grants it");
    store("<ocp:other-identity/>").await;
    for path in [route("north"), member_route("north", "a")] {
        let grant = json!({"rights": {"allow-imminent-peril-call": true}});
        owner.api("PUT", &path, grant).await.is(409).says("other-identity");
    }
    assert_eq!(rights_of(&owner, "a").await, ["join-handling", SEE_LIST]);
}

async fn every_edit_takes_if_match_and_needs_the_right_to_write(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, admin) = (gms.owner(), gms.admin());
    let others = [gms.user(&uri("a")), gms.user(&uri("stranger")), gms.mcptt_server()];
    owner.create("north", &["a", "b"]).await;
    owner.create("south", &["a"]).await;
    admin.regroup("incident", &["south"]).await.is(200);
    for (method, path, group) in [
        ("PUT", route("north"), "north"),
        ("PATCH", route("north"), "north"),
        ("PUT", member_route("north", "b"), "north"),
        ("PATCH", route("north") + "/members", "north"),
        ("DELETE", member_route("north", "b"), "north"),
        ("DELETE", route("north"), "north"),
        ("DELETE", format!("temporary-groups/{}", uri("incident")), "incident"),
    ] {
        gms.anonymous().api(method, &path, Null).await.is(401);
        for other in &others {
            other.api(method, &path, Null).await.is(403);
        }
        owner.with("If-Match", "\"stale\"").api(method, &path, Null).await.is(412);
        let etag = owner.api("GET", &route(group), Null).await.etag();
        let status = if method == "DELETE" { 204 } else { 200 };
        owner.with("If-Match", etag).api(method, &path, Null).await.is(status);
    }
    others[0].api("DELETE", &member_route("south", "absent"), Null).await.is(403);
    owner.with("If-Match", "*").api("PUT", &route("north"), Null).await.is(412);
}

async fn racing_edits_are_all_kept(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, north) = (gms.owner(), route("north"));
    let creations = join_all((0..8).map(|_| owner.api("PUT", &north, Null))).await;
    let mut statuses = Vec::from_iter(creations.iter().map(|reply| reply.status));
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 200, 200, 200, 200, 201]);

    let paths = Vec::from_iter((0..40).map(|n| member_route("north", &format!("unit-{}", n / 2))));
    let replies = join_all(paths.iter().map(|path| owner.api("PUT", path, Null))).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 20);
    assert_eq!(owner.api("GET", &north, Null).await.json()["member_count"], 20);
}

async fn temporary_groups_are_formed_and_torn_down(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, admin) = (gms.owner(), gms.admin());
    owner.create("north", &["a"]).await;
    let request = |priority| json!({"id": uri("fire"), "name": "Fire", "constituents": [uri("north")], "settings": {"priority": priority}});
    owner.api("POST", "temporary-groups", request(5)).await.is(403).says("may not regroup");
    admin.api("POST", "temporary-groups", request(9)).await.is(409).says("settings.priority is 9");
    admin
        .api("POST", "temporary-groups", json!({"id": uri("fire")}))
        .await
        .is(409)
        .says("constituents:");
    let formed = admin.api("POST", "temporary-groups", request(5)).await.is(201);
    assert_eq!(admin.get(formed.header("location")).await.json(), formed.json());
    assert_eq!(owner.marks("north").await, [uri("fire")]);
    admin.api("POST", "temporary-groups", request(5)).await.is(409);

    let priority = json!({"settings": {"priority": 1}});
    admin
        .api("PATCH", &route("fire"), priority)
        .await
        .is(409)
        .says("marks repeat settings.priority");
    admin.api("PATCH", &route("fire"), json!({"name": "Big fire"})).await.is(200);
    admin.api("PUT", &member_route("fire", "a"), Null).await.is(409);
    owner.api("DELETE", &route("north"), Null).await.is(409).says("tear that down first");
    let tear_down =
        async |name| admin.api("DELETE", &format!("temporary-groups/{}", uri(name)), Null).await;
    tear_down("north").await.is(404).says("not a temporary group");
    tear_down("fire").await.is(204);
    assert_eq!(owner.marks("north").await.len(), 0);
}
