//! Who may see and change what, and that a reduced view gives nothing away.

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Reply, Site};

on_both_stores!(
    every_caller_gets_what_the_table_says_from_every_request,
    a_reduced_view_is_the_same_whoever_else_is_in_the_group,
    rules_decide_who_gets_the_list,
    a_removed_member_loses_access_at_once_on_every_node,
);

fn one(name: &str) -> String {
    format!("<cp:one id='{}'/>", uri(name))
}

fn identity(choices: &str) -> String {
    format!("<cp:identity>{choices}</cp:identity>")
}

/// A group that names its `secrets` in every place where a group can name someone.
fn operation(secrets: &[&str]) -> String {
    let each = |item: fn(&str) -> String| secrets.iter().map(|name| item(name)).collect::<String>();
    let exceptions = each(|name| format!("\n<cp:except id='{}'/>", uri(name)));
    let lists = each(|name| format!("<ocp:entry anc='http://x/{name}'/>"));
    let settings = rules(&[
        (&identity(&(one("trusted") + &each(one))), LIST_RIGHT),
        (&identity(&(each(one) + &one("plain"))), ""),
        (&identity(&format!("<cp:many>{exceptions}</cp:many>")), ""),
        (&format!("<ocp:external-list>{lists}</ocp:external-list>"), ""),
    ]) + &each(|name| format!("<!-- {name} -->"))
        + &format!("<x:copy>{}</x:copy>", each(|name| format!("<rl:entry uri='{}'/>", uri(name))))
        + &format!(
            "<oxe:session-active-policy oxe:must-understand='false'><oxe:required-participants-list>{}\
             </oxe:required-participants-list></oxe:session-active-policy>",
            each(|name| format!("<oxe:entry uri='{}'/>", uri(name)))
        );
    group_with("north", &[secrets, &["trusted", "plain"]].concat(), &settings)
}

/// Sends a request, given as a method and a path, with a body that suits it.
async fn attempt(caller: &Client, method: &str, path: &str) -> Reply {
    match method {
        "PUT" if path.contains("/@") => caller.put(path, format!("'{}'", uri("secret"))).await,
        "PUT" if path.contains("~~") => caller.put(path, entry("secret")).await,
        "PUT" => caller.put(path, operation(&["secret"])).await,
        "POST" => caller.post(path, gmop("get-excluding-memberlist", "")).await,
        _ => caller.send(method, path, None, "").await,
    }
}

async fn every_caller_gets_what_the_table_says_from_every_request(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.create("south", &["plain", "trusted"]).await;
    admin.regroup("incident", &["south"]).await.is(200);
    let callers = [
        admin.clone(),
        gms.owner(),
        gms.mcptt_server(),
        gms.user(&uri("trusted")),
        gms.user(&uri("plain")),
        gms.user(&uri("stranger")),
        gms.anonymous(),
    ];
    let index = format!("{GROUPS}/global/index/~~/group/list-service[@uri='{}']", uri("north"));
    let secret = member_path("north", "secret");
    #[rustfmt::skip]
    let table = [
        //                                                 admin owner server trusted plain stranger nobody
        ("GET",    path("north"),                          [200, 200, 200, 200, 200, 403, 401]),
        ("HEAD",   by_id("north"),                         [200, 200, 200, 200, 200, 403, 401]),
        ("POST",   by_id("north"),                         [200, 200, 200, 200, 200, 403, 401]),
        ("GET",    node("north", "list"),                  [200, 200, 200, 200, 200, 403, 401]),
        ("GET",    member_path("north", "plain"),          [200, 200, 200, 200, 200, 403, 401]),
        ("GET",    secret.clone(),                         [200, 200, 200, 200, 404, 403, 401]),
        ("GET",    member_path("north", "absent"),         [404, 404, 404, 404, 404, 403, 401]),
        ("GET",    node("north", "list/entry[1]/@uri"),    [200, 200, 200, 200, 200, 403, 401]),
        ("GET",    node("north", "list/*[2]"),             [200, 200, 200, 200, 404, 403, 401]),
        ("GET",    node("north", "list/entry"),            [404, 404, 404, 404, 200, 403, 401]),
        ("GET",    format!("{secret}/namespace::*"),       [200, 200, 200, 200, 404, 403, 401]),
        ("GET",    node("north", "cp:ruleset"),            [200, 200, 200, 200, 200, 403, 401]),
        ("GET",    index.clone(),                          [200, 403, 200, 403, 403, 403, 401]),
        ("GET",    format!("{index}/list/entry[1]"),       [200, 403, 200, 403, 403, 403, 401]),
        ("GET",    directory(OWNER),                       [200, 200, 200, 403, 403, 403, 401]),
        ("GET",    path("absent"),                         [404, 404, 404, 403, 403, 403, 401]),
        ("GET",    LISTS.into(),                           [404, 404, 404, 403, 403, 403, 401]),
        ("GET",    by_id("incident"),                      [200, 200, 200, 200, 200, 403, 401]),
        ("PUT",    path("north"),                          [200, 200, 403, 403, 403, 403, 401]),
        ("PUT",    by_id("north"),                         [200, 200, 403, 403, 403, 403, 401]),
        ("PUT",    secret.clone(),                         [200, 200, 403, 403, 403, 403, 401]),
        ("PUT",    node("north", "list/entry[4]"),         [409, 409, 403, 403, 403, 403, 401]),
        ("PUT",    node("north", "list/entry[1]/@uri"),    [200, 200, 403, 403, 403, 403, 401]),
        ("DELETE", secret.clone(),                         [200, 200, 403, 403, 403, 403, 401]),
        ("DELETE", member_path("north", "plain"),          [200, 200, 403, 403, 403, 403, 401]),
        ("DELETE", member_path("north", "absent"),         [404, 404, 403, 403, 403, 403, 401]),
        ("DELETE", by_id("north"),                         [200, 200, 403, 403, 403, 403, 401]),
    ];
    for (method, target, statuses) in table {
        for (column, (caller, status)) in callers.iter().zip(statuses).enumerate() {
            let before = admin.put(&path("north"), operation(&["secret"])).await.etag();
            let reply = attempt(caller, method, &target).await;
            assert_eq!(reply.status, status, "{method} {target}, column {column}: {}", reply.body);
            // An error may repeat the selector that the caller sent.
            let told = reply.body.replace(&format!("entry[@uri=\"{}\"]", uri("secret")), "");
            assert!(column < 4 || !(told.contains("secret") || told.contains("trusted")), "{told}");
            assert!(status < 400 || admin.get(&path("north")).await.etag() == before);
        }
    }
}

async fn a_reduced_view_is_the_same_whoever_else_is_in_the_group(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, plain) = (gms.owner(), gms.user(&uri("plain")));
    let mut views = Vec::new();
    for secrets in [&["one"][..], &["two", "three", "four"]] {
        let etag = owner.put(&path("north"), operation(secrets)).await.etag();
        let view = plain.get(&by_id("north")).await.is(200);
        assert_eq!(
            (view.etag(), view.attributes("entry", "uri")),
            (etag.clone(), vec![uri("plain")])
        );
        plain.with("If-None-Match", etag).get(&by_id("north")).await.is(304);
        // The owner's copy is untouched by it.
        assert_eq!(owner.get(&by_id("north")).await.body, operation(secrets));
        views.push(view.body);
    }
    assert_eq!(views[0], views[1]);
    // It is a valid group in its own right.
    owner.put(&path("north"), &views[0]).await.is(200);
}

async fn rules_decide_who_gets_the_list(backend: Backend) {
    let gms = Gms::start(backend).await;
    let members = ["sip:a@police.example", "sip:b@police.example", "sip:c@fire.example", "tel:+1"];
    let (owner, callers, stranger) =
        (gms.owner(), members.map(|m| gms.user(m)), gms.user(&uri("stranger")));
    let denial = LIST_RIGHT.replace("true", "false");
    let many = |rest: &str| identity(&format!("<cp:many{rest}</cp:many>"));
    let past = "<cp:validity><cp:from>2001-01-01T00:00:00Z</cp:from>\
                <cp:until>2002-01-01T00:00:00Z</cp:until></cp:validity>";
    for (ruleset, expected) in [
        (rules(&[]), "----"),
        (rules(&[("", LIST_RIGHT)]), "YYYY"),
        (rules(&[("", LIST_RIGHT)]).replace("<cp:conditions></cp:conditions>", ""), "YYYY"),
        (rules(&[("<is-list-member/>", LIST_RIGHT)]), "YYYY"),
        (rules(&[("<is-list-member/>", &denial)]), "----"),
        (rules(&[("", &denial), (&identity(&one("b")), LIST_RIGHT), ("", &denial)]), "-Y--"),
        (
            rules(&[(
                &identity(&(one("sip:a@POLICE.example") + &one("B") + &one("tel:+1"))),
                LIST_RIGHT,
            )]),
            "Y--Y",
        ),
        (rules(&[(&many(">"), LIST_RIGHT)]), "YYYY"),
        (rules(&[(&many(" domain='Police.example'>"), LIST_RIGHT)]), "YY--"),
        (
            rules(&[(
                &many(" domain='police.example'><cp:except id='sip:a@police.example'/>"),
                LIST_RIGHT,
            )]),
            "-Y--",
        ),
        (rules(&[(&many("><cp:except domain='police.example'/>"), LIST_RIGHT)]), "--YY"),
        (rules(&[(&many("><cp:except id='sip:a@police.example.;x=1'/>"), LIST_RIGHT)]), "-YYY"),
        (rules(&[(&many("><cp:except id='a@police.example'/>"), LIST_RIGHT)]), "----"),
        (rules(&[(&identity(&one("a")), ""), ("<ocp:other-identity/>", LIST_RIGHT)]), "-YYY"),
        (rules(&[("<is-list-member/>", ""), ("<ocp:other-identity/>", LIST_RIGHT)]), "----"),
        (rules(&[("<is-list-member/><x:on-duty/>", LIST_RIGHT)]), "----"),
        (rules(&[(&identity("<x:rank/>"), LIST_RIGHT)]), "----"),
        (rules(&[(past, LIST_RIGHT), ("<ocp:anonymous-request/>", LIST_RIGHT)]), "----"),
    ] {
        assert!(
            owner.put(&path("north"), group_with("north", &members, &ruleset)).await.status < 300
        );
        let mut seen = String::new();
        for caller in &callers {
            let entries = caller.get(&by_id("north")).await.is(200).attributes("entry", "uri");
            seen.push(if entries.len() == members.len() { 'Y' } else { '-' });
        }
        assert_eq!(seen, expected, "{ruleset}");
        stranger.get(&by_id("north")).await.is(403);
    }
}

async fn a_removed_member_loses_access_at_once_on_every_node(backend: Backend) {
    let site = Site::new(backend, "").await;
    let (first, second) = (site.start().await, site.start().await);
    let (admin, member) = (first.admin(), second.user(&uri("a")));
    admin
        .put(&path("north"), group_with("north", &["a"], &rules(&[("", LIST_RIGHT)])))
        .await
        .is(201);
    admin.regroup("incident", &["north"]).await.is(200);
    let cached = member.with("If-None-Match", "*");
    for name in ["north", "incident"] {
        member.get(&by_id(name)).await.is(200);
    }
    admin.delete(&member_path("north", "a")).await.is(200);
    for name in ["north", "incident"] {
        member.get(&by_id(name)).await.is(403);
        cached.at(&first).get(&by_id(name)).await.is(403);
    }
}
