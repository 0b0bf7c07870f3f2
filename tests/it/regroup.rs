//! GMOP within one server.

use futures_util::future::join_all;

use crate::concurrency::{Cluster, count};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms};

pub const REQUESTORS: &str = "regroup.requestors = ['sip:dispatch@police.example']";

on_both_stores!(
    a_temporary_group_is_formed_and_torn_down,
    a_hundred_groups_are_marked_and_released_together,
    only_requestors_and_admins_regroup,
    an_unfit_constituent_stops_the_whole_formation,
    a_bad_request_forms_nothing,
    only_gmop_touches_marks,
    a_failed_commit_leaves_no_mark_and_removes_none,
    racing_formations_edits_and_tear_downs_stay_consistent,
    tighter_rules_do_not_stop_a_tear_down,
    tighter_rules_do_not_freeze_a_group_for_its_mark,
    the_list_can_be_left_out,
    a_temporary_group_and_all_its_constituents_share_a_service,
    a_temporary_group_must_offer_a_service_and_keep_it,
    a_group_that_names_no_service_counts_as_mcptt,
    the_command_finds_the_service_that_the_groups_share,
);

async fn with_groups(backend: Backend) -> Gms {
    let gms = Gms::with(backend, REQUESTORS).await;
    for name in ["north", "south"] {
        gms.owner().create(name, &["a"]).await;
    }
    gms
}

async fn a_temporary_group_is_formed_and_torn_down(backend: Backend) {
    let gms = with_groups(backend).await;
    let dispatcher = gms.owner();
    let settings = gi("require-multicast-floor-control-signalling", "")
        + &gi("protect-media", "false")
        + &gi("on-network-group-priority", "6");
    // The group inherits this prefix from the request, and must not lose it.
    let declaration = " xmlns:gi=\"urn:3gpp:ns:mcpttGroupInfo:1.0\"";
    let request = regroup("incident", &["north", "south"], &settings).replace(declaration, "");
    let request = request.replace("<request>", &format!("<request{declaration}>"));
    let old_type = "application/g.3gpp.GMOP+xml";
    let formed = dispatcher.send("POST", &path("incident"), Some(old_type), request).await.is(200);
    assert_eq!(formed.header("content-type"), old_type);
    assert_eq!(formed.texts("temporary-group-document-ETag"), [formed.etag()]);
    dispatcher.regroup("second", &["north"]).await.is(200);

    let gms = gms.restart().await;
    let dispatcher = dispatcher.at(&gms);
    assert_eq!(dispatcher.get(&by_id("incident")).await.is(200).etag(), formed.etag());
    let south = dispatcher.get(&path("south")).await;
    assert_eq!(
        south.attributes("on-network-regrouped", "temporary-MCPTT-group-requestor"),
        [OWNER]
    );
    assert_eq!(south.texts("constituent-MCPTT-group-ID"), [uri("north"), uri("south")]);
    assert_eq!(south.texts("on-network-group-priority"), ["6"]);
    assert_eq!(south.texts("protect-media"), ["false"]);
    gms.write("marked.xml", &south.body);
    gms.succeed(&["check", "marked.xml"]);
    south.says("require-multicast-floor-control-signalling");
    assert_eq!(dispatcher.marks("north").await, [uri("incident"), uri("second")]);

    dispatcher.delete(&by_id("incident")).await.is(200);
    dispatcher.get(&path("incident")).await.is(404);
    assert_eq!(dispatcher.marks("north").await, [uri("second")]);
    assert_eq!(dispatcher.get(&path("south")).await.body, group("south", &["a"]));
    dispatcher.regroup("incident", &["south"]).await.is(200);
}

/// So many go to several cores, and to the database in several statements.
async fn a_hundred_groups_are_marked_and_released_together(backend: Backend) {
    let gms = Gms::start(backend).await;
    let names = Vec::from_iter((0..100).map(|n| format!("g{n}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let bulk = format!("<!--{}-->", "x".repeat(100_000));
    let document = |name| group_with(name, &["a"], if name == "g50" { &bulk } else { "" });
    let admin = gms.admin();
    for name in &names {
        admin.put(&path(name), document(name)).await.is(201);
    }
    admin.regroup("incident", &names).await.is(200);

    let gms = gms.restart().await;
    let admin = admin.at(&gms);
    for name in &names {
        assert_eq!(admin.marks(name).await, [uri("incident")]);
    }
    admin.delete(&path("incident")).await.is(200);
    for name in &names {
        assert_eq!(admin.get(&path(name)).await.body, document(name));
    }
    let changes = admin.get("/api/v1/history?limit=500").await.is(200).json();
    assert_eq!(changes["changes"].as_array().unwrap().len(), 100 + 101 + 101);
}

async fn only_requestors_and_admins_regroup(backend: Backend) {
    let gms = with_groups(backend).await;
    let request = regroup("incident", &["north"], "");
    let own_tree = format!("{GROUPS}/users/{}/incident", uri("a"));
    gms.user(&uri("a")).post(&own_tree, &request).await.is(403).says("may not regroup");
    gms.owner().post(&own_tree, &request).await.is(403).says("may not write");
    gms.mcptt_server().regroup("incident", &["north"]).await.is(403);
    gms.admin().regroup("incident", &["north"]).await.is(200);
    gms.user(&uri("a")).delete(&by_id("incident")).await.is(403);
}

async fn an_unfit_constituent_stops_the_whole_formation(backend: Backend) {
    let gms = with_groups(backend).await;
    let dispatcher = gms.owner();
    dispatcher.regroup("temporary", &["south"]).await.is(200);
    let data = "<oxe:supported-services><oxe:service \
                enabler='urn:urn-7:3gpp-service.ims.icsi.mcdata'/></oxe:supported-services>";
    for (name, body) in [
        ("disabled", group_with("disabled", &[], "<gi:on-network-disabled/>")),
        ("future", group_with("future", &[], "<x:new oxe:must-understand='true'/>")),
        ("data", group_of("data", data)),
    ] {
        dispatcher.put(&path(name), body).await.is(201);
    }
    for (name, why) in [
        ("absent", "no such group"),
        ("disabled", "is disabled"),
        ("future", "must be understood"),
        ("data", "not an MCPTT group"),
        ("temporary", "temporary group itself"),
    ] {
        dispatcher.regroup("incident", &["north", name]).await.is(403).says(&uri(name)).says(why);
    }
    dispatcher.get(&path("incident")).await.is(404);
    assert!(dispatcher.marks("north").await.is_empty());
}

async fn a_bad_request_forms_nothing(backend: Backend) {
    let gms = Gms::with(backend, &format!("{REQUESTORS}\nregroup.max_constituents = 2")).await;
    let dispatcher = gms.owner();
    dispatcher.create("north", &[]).await;
    let good = regroup("incident", &["north"], "");
    let with_list = good.replace(SERVICES, &(list(&["north", "a"]) + SERVICES));
    for (body, kind, cause) in [
        (regroup("incident", &[], ""), "constraint-failure", "at least one"),
        (regroup("incident", &["north", "north"], ""), "constraint-failure", "twice"),
        (regroup("incident", &["north", "incident"], ""), "constraint-failure", "its own"),
        (regroup("incident", &["north", "b", "c"], ""), "constraint-failure", "max_constituents"),
        (regroup("incident", &["north", "mailto:a@b"], ""), "constraint-failure", "mailto"),
        (regroup("incident", &["north"], &mark("x", &[])), "constraint-failure", "cannot have"),
        (with_list, "constraint-failure", "names its constituents"),
        (good.replace(SERVICES, ""), "constraint-failure", "supported-services"),
        (
            gmop("group-regroup-creation", &group("incident", &[])),
            "constraint-failure",
            "exactly one",
        ),
        (gmop("group-regroup-creation", ""), "schema-validation-error", "group"),
        (gmop("unheard-of", ""), "constraint-failure", "one of"),
        (group("incident", &[]), "schema-validation-error", "root element"),
        (regroup("north", &["other"], ""), "uniqueness-failure", "alt-value"),
    ] {
        dispatcher.post(&path("incident"), body).await.conflict(kind).says(cause);
    }
    dispatcher.post(&path("north"), &good).await.conflict("constraint-failure").says("already");
    dispatcher.post(&by_id("incident"), &good).await.conflict("no-parent");
    dispatcher.with("If-Match", "*").post(&path("incident"), &good).await.is(412);
    dispatcher.get(&path("incident")).await.is(404);
    assert!(dispatcher.marks("north").await.is_empty());
}

async fn only_gmop_touches_marks(backend: Backend) {
    let gms = with_groups(backend).await;
    let admin = gms.admin();
    admin.regroup("incident", &["north"]).await.is(200);
    let marked = admin.get(&path("north")).await.body;
    let temporary = gi("on-network-temporary", &constituents(&["south"]));
    let priority = gi("on-network-group-priority", "1");
    let requestor = node("north", "mcpttgi:on-network-regrouped/@temporary-MCPTT-group-requestor");
    for (reply, cause) in [
        (admin.put(&path("north"), group("north", &["a"])).await, "on-network-regrouped"),
        (admin.put(&requestor, "'sip:other@x'").await, "GMOP"),
        (admin.put(&node("south", "mcpttgi:on-network-regrouped"), mark("x", &[])).await, "GMOP"),
        (admin.put(&path("new"), group_with("new", &[], &mark("x", &[]))).await, "GMOP"),
        (admin.put(&path("new"), group_with("new", &[], &temporary)).await, "on-network-temporary"),
        (admin.put(&node("incident", "mcpttgi:on-network-temporary"), &temporary).await, "GMOP"),
        (admin.delete(&node("incident", "mcpttgi:on-network-temporary")).await, "GMOP"),
        (
            admin.put(&node("incident", "mcpttgi:on-network-group-priority"), priority).await,
            "marks",
        ),
        (admin.delete(&path("north")).await, "regrouped into sip:incident"),
    ] {
        reply.is(409).says(cause);
    }

    // However a mark is selected, deleting it is forbidden.
    let by_its_id =
        format!("mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID='{}']", uri("incident"));
    for selector in ["mcpttgi:on-network-regrouped", "*[3]", &by_its_id] {
        for caller in [&admin, &gms.owner()] {
            caller.delete(&node("north", selector)).await.is(403).says("GMOP");
        }
    }

    // A client may write a mark back in its own spelling, and edit around it.
    let respelled =
        marked.replace("mcpttgi:", "m:").replace(":mcpttgi=", ":m=").replace("><m:", ">\n <m:");
    admin.put(&path("north"), respelled).await.is(200);
    admin.add("north", "b").await.is(201);
    admin.delete(&path("incident")).await.is(200);
    admin.delete(&path("north")).await.is(200);
}

async fn a_failed_commit_leaves_no_mark_and_removes_none(backend: Backend) {
    let gms = with_groups(backend).await;
    let dispatcher = gms.owner();
    dispatcher.regroup("first", &["north", "south"]).await.is(200);
    // South is written after north and after the deletion of the temporary group.
    let sabotage = match backend {
        Backend::Sqlite => {
            "CREATE TRIGGER fail BEFORE INSERT ON changes WHEN new.path LIKE '%south'
             BEGIN SELECT RAISE(FAIL, 'sabotage'); END"
        }
        Backend::Postgres => "ALTER TABLE changes ADD CHECK (path NOT LIKE '%south') NOT VALID",
    };
    sqlx::raw_sql(sabotage).execute(&mut gms.sql().await).await.unwrap();

    dispatcher.regroup("second", &["north", "south"]).await.is(503);
    dispatcher.delete(&path("first")).await.is(503);
    dispatcher.get(&path("first")).await.is(200);
    dispatcher.get(&path("second")).await.is(404);
    for name in ["north", "south"] {
        assert_eq!(dispatcher.marks(name).await, [uri("first")]);
    }
}

async fn racing_formations_edits_and_tear_downs_stay_consistent(backend: Backend) {
    let cluster = Cluster::start(backend, REQUESTORS).await;
    let names = ["g0", "g1", "g2"];
    for name in names {
        cluster.via(0).create(name, &[]).await;
    }
    let same_id =
        async |n| cluster.via(n).post(&path(&format!("d{n}")), regroup("one", &names, "")).await;
    let replies = join_all((0..8).map(same_id)).await;
    assert_eq!((count(&replies, 200), count(&replies, 409)), (1, 7));

    join_all((0..12).map(async |n| {
        let (client, name) = (cluster.via(n), format!("t{n}"));
        client.regroup(&name, &[names[(n + 1) % 3], names[n % 3]]).await.is(200);
        client.add(names[n % 3], &format!("m{n}")).await.is(201);
        cluster.via(n + 1).delete(&path(&name)).await.is(200);
    }))
    .await;
    for name in names {
        assert_eq!(cluster.via(0).marks(name).await, [uri("one")]);
        assert_eq!(cluster.via(1).get(&path(name)).await.attributes("entry", "uri").len(), 4);
    }
}

async fn tighter_rules_do_not_stop_a_tear_down(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    let loose = group_with("north", &[], &gi("on-network-group-priority", "200"));
    gms.admin().put(&path("north"), &loose).await.is(201);
    gms.admin().regroup("incident", &["north"]).await.is(200);
    gms.write("gms.toml", "");
    let gms = gms.restart().await;
    gms.admin().delete(&path("incident")).await.is(200);
    assert_eq!(gms.admin().get(&path("north")).await.body, loose);
}

async fn tighter_rules_do_not_freeze_a_group_for_its_mark(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    let high = gi("on-network-group-priority", "200");
    gms.owner().create("north", &[]).await;
    gms.admin().post(&path("incident"), regroup("incident", &["north"], &high)).await.is(200);
    gms.write("gms.toml", "");
    let gms = gms.restart().await;
    let owner = gms.owner();
    for member in ["a", "b"] {
        owner.add("north", member).await.is(201);
    }
    let marked = owner.get(&path("north")).await.body;
    owner.put(&path("north"), &marked).await.is(200);
    owner.put(&path("north"), marked.replace(">200<", ">201<")).await.is(409).says("only GMOP");
    let own = marked.replace("</list-service>", &format!("{high}</list-service>"));
    owner.put(&path("north"), own).await.is(409).says("groups.max_priority");
}

async fn the_list_can_be_left_out(backend: Backend) {
    let gms = with_groups(backend).await;
    let (owner, request) = (gms.owner(), gmop("get-excluding-memberlist", ""));
    let whole = owner.get(&path("north")).await;
    for address in [path("north"), by_id("north")] {
        let reply = owner.post(&address, &request).await.is(200);
        assert_eq!((reply.header("content-type"), reply.etag()), (GROUP_TYPE, whole.etag()));
        assert_eq!(reply.body, whole.body.replace(&format!("\n{}", list(&["a"])), ""));
    }
    owner.post(&by_id("absent"), &request).await.is(404);
}

/// Groups that are named after their services.
async fn with_a_group_for_each_service(backend: Backend) -> Gms {
    let gms = Gms::with(backend, REQUESTORS).await;
    for name in ["mcptt", "mcvideo", "mcdata.sds", "mcdata.fd", "mcptt+mcvideo"] {
        gms.owner().put(&path(name), group_of(name, &services(name))).await.is(201);
    }
    gms
}

async fn a_temporary_group_and_all_its_constituents_share_a_service(backend: Backend) {
    let gms = with_a_group_for_each_service(backend).await;
    let dispatcher = gms.owner();
    for (offered, names, unfit) in [
        ("mcvideo", &["mcvideo", "mcptt+mcvideo"][..], None),
        ("mcdata", &["mcdata.sds", "mcdata.fd"], None),
        ("mcptt+mcvideo", &["mcptt+mcvideo", "mcvideo"], None),
        ("mcvideo", &["mcptt"], Some("not an MCVideo group")),
        ("mcptt+mcdata", &["mcvideo"], Some("not an MCPTT or MCData group")),
        ("mcptt+mcvideo", &["mcptt", "mcvideo"], Some("not an MCPTT group")),
    ] {
        let reply = dispatcher.post(&path("t"), regroup_for(offered, "t", names)).await;
        match unfit {
            Some(why) => _ = reply.is(403).says(why).says(&uri(names[names.len() - 1])),
            None => {
                reply.is(200);
                assert_eq!(dispatcher.marks(names[1]).await, [uri("t")]);
                dispatcher.delete(&path("t")).await.is(200);
            }
        }
        assert!(dispatcher.marks(names[0]).await.is_empty());
    }
}

async fn a_temporary_group_must_offer_a_service_and_keep_it(backend: Backend) {
    let gms = with_groups(backend).await;
    let (dispatcher, unknown) = (gms.owner(), "<x:new oxe:must-understand='true'/>");
    let request = regroup("incident", &["north"], unknown);
    dispatcher.post(&path("incident"), request).await.is(409).says("x:new&gt; must be understood");
    dispatcher.regroup("incident", &["north"]).await.is(200);
    let list = node("incident", "oxe:supported-services");
    dispatcher.put(&list, services("mcvideo")).await.is(409).says("stop offering MCPTT");
    dispatcher.put(&node("incident", "*[3]"), unknown).await.is(409).says("must be understood");
    let constituents_list = node("north", "oxe:supported-services");
    dispatcher
        .put(&constituents_list, services("mcdata"))
        .await
        .is(409)
        .says("stop offering MCPTT");
    dispatcher.put(&list, services("mcptt+mcvideo")).await.is(200);
}

async fn a_group_that_names_no_service_counts_as_mcptt(backend: Backend) {
    let gms = Gms::with(backend, "groups.validation = 'lenient'").await;
    let admin = gms.admin();
    admin.put(&path("north"), group_of("north", &list(&["a"]))).await.is(201);
    admin.put(&path("south"), group_of("south", &services("other"))).await.is(201);
    let request = regroup_for("mcvideo", "incident", &["north"]);
    admin.post(&path("incident"), request).await.is(403).says("it is for MCPTT");
    let request = regroup("incident", &["north", "south"], "").replace(SERVICES, "");
    admin.post(&path("incident"), request).await.is(200);
}

async fn the_command_finds_the_service_that_the_groups_share(backend: Backend) {
    let gms = with_a_group_for_each_service(backend).await;
    let token = gms.succeed(&["token", OWNER]);
    let [video, both] = ["mcvideo", "mcptt+mcvideo"].map(uri);
    for (name, more, expected) in [
        ("first", &[&*video][..], "mcvideo"),
        ("second", &[], "mcptt"),
        ("third", &["--service", "MCVideo"], "mcvideo"),
    ] {
        let usual = ["regroup", "--server", &gms.origin, "--token", &token, &uri(name), &both];
        gms.succeed(&[&usual, more].concat());
        let enablers = gms.owner().get(&by_id(name)).await.attributes("service", "enabler");
        assert_eq!(enablers, [format!("urn:urn-7:3gpp-service.ims.icsi.{expected}")]);
    }
}
