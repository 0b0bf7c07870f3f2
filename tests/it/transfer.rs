//! The commands that move data in and out: import, export, backup and copy; and regroup.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site, text};

const ROSTER: &str = include_str!("../../examples/roster.csv");
const NORTH: &str = include_str!("../../examples/groups/north.xml");

on_both_stores!(
    a_roster_creates_groups_and_exports_as_it_came,
    a_roster_sets_members_and_keeps_the_rest,
    every_bad_row_is_named_and_nothing_is_written,
    files_are_read_as_people_save_them,
    an_export_imports_into_another_server,
    groups_are_combined_and_released_by_their_ids,
);

/// Runs a command as the owner, with an admin's rights. Returns its status and all that it printed.
pub fn run(gms: &Gms, args: &[&str]) -> (i32, String) {
    let token = gms.succeed(&["token", OWNER, "--role", "admin"]);
    let output = gms.run(&[args, &["--server", &gms.origin, "--token", &token]].concat(), "");
    (output.status.code().unwrap(), text(&output.stdout) + &text(&output.stderr))
}

#[track_caller]
pub fn assert_says(gms: &Gms, args: &[&str], status: i32, words: &str) -> String {
    let (code, output) = run(gms, args);
    assert!(code == status && output.contains(words), "{args:?} gave {code}: {output}");
    output
}

async fn a_roster_creates_groups_and_exports_as_it_came(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.write("in.csv", ROSTER);
    assert_says(
        &gms,
        &["import", "in.csv", "--dry-run"],
        0,
        "  + sip:boat-1@police.example | Launch Skúa | 4 |",
    );
    gms.owner().get(&by_id("harbour")).await.is(404);
    assert_says(&gms, &["import", "in.csv"], 0, "2 created, 0 updated, 0 unchanged");
    gms.user(&uri("quay")).get(&by_id("harbour")).await.is(200).says("on-network-recvonly");
    assert_says(&gms, &["import", "in.csv"], 0, "0 created, 0 updated, 2 unchanged");
    assert_says(&gms, &["export", "out.csv"], 0, "2 groups");
    assert_eq!(std::fs::read_to_string(gms.path("out.csv")).unwrap(), format!("\u{FEFF}{ROSTER}"));

    let names =
        ["=1+1", "'@x", "-", "'quoted'", "\"Q\"", " two\n lines ", "\u{FFFD}\u{92}\u{200B}"];
    let entry = |(n, name)| {
        format!("<entry uri='tel:+{n}'><rl:display-name>{name}</rl:display-name></entry>")
    };
    let list: String = names.into_iter().enumerate().map(entry).collect();
    gms.owner()
        .put(&path("odd"), group_of("odd", &format!("<list>{list}</list>{SERVICES}")))
        .await
        .is(201);
    assert_says(&gms, &["export", "out.csv"], 0, "3 groups");
    assert!(std::fs::read_to_string(gms.path("out.csv")).unwrap().contains(",'=1+1,"));
    assert_says(&gms, &["import", "out.csv"], 0, "0 updated, 3 unchanged");
}

async fn a_roster_sets_members_and_keeps_the_rest(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    admin.put(&path("north"), NORTH).await.is(201);
    admin.regroup("incident", &["north"]).await.is(200);
    let before = admin.get(&path("north")).await.body;
    let rows = [("dispatch", 7), ("car-11", 5), ("car-13", 1)]
        .map(|(who, priority)| format!("{},{},{priority}\n", uri("north"), uri(who)));
    gms.write("in.csv", "group,member,priority\n".to_owned() + &rows.concat());
    assert_says(&gms, &["import", "in.csv"], 0, "1 member added, 1 changed, 1 removed");

    let (start, end) =
        (before.find("<entry uri=\"sip:car-12").unwrap(), before.find("\n    </list>").unwrap());
    let new = "<entry uri=\"sip:car-13@police.example\"><mcpttgi:user-priority>1</mcpttgi:user-priority></entry>";
    let expected =
        [&before[..start].replace("user-priority>3", "user-priority>5"), new, &before[end..]]
            .concat();
    assert_eq!(admin.get(&path("north")).await.body, expected);

    // This is all that a member sees of the list.
    gms.write("in.csv", "group,member,priority\n".to_owned() + &rows[1]);
    let token = gms.succeed(&["token", &uri("car-11")]);
    assert!(
        gms.fail(&["import", "in.csv", "--server", &gms.origin, "--token", &token])
            .contains("may not write")
    );
}

async fn every_bad_row_is_named_and_nothing_is_written(backend: Backend) {
    let gms = Gms::with(backend, "domains = ['police.example']").await;
    let rows = [
        ("sip:good@police.example,sip:a@b,1,yes,A", ""),
        ("north,sip:a@b", "group: \"north\" is not"),
        (
            "sip:g@police.example,,8,perhaps",
            "member: it is empty; priority: \"8\" is not a whole number from 0 to 7; required",
        ),
        ("", ""),
        ("sip:good@police.example,sip:a@B", "sip:a@b is in this group already, at in.csv:2"),
        ("sip:good@police.example,sip:c@b,,,B", "the group is named \"A\""),
        ("sip:good@police.example,sip:d@b,,,A,more", "cell 6 has no header"),
        ("sip:g@fire.example,sip:a@b", "the group ID sip:g@fire.example is not in police.example"),
        (
            "sip:good@police.example,sip:e@b,,,\"A\r\nsip:good@police.example,sip:f@b",
            "a quote on this line is not closed",
        ),
    ];
    gms.write(
        "in.csv",
        format!(
            "group,member,priority,required,group name\r\n{}",
            rows.map(|row| row.0).join("\r\n")
        ),
    );
    gms.write("bad.xml", NORTH.replace(">3<", ">9<"));
    let output = assert_says(
        &gms,
        &["import", "in.csv", "bad.xml", "absent"],
        1,
        "9 errors; nothing was written",
    );
    for (index, (_, why)) in rows.iter().enumerate().filter(|(_, row)| !row.1.is_empty()) {
        assert!(output.contains(&format!("in.csv:{}: {why}", index + 2)), "{why} in {output}");
    }
    assert!(output.contains("bad.xml: line 17"), "{output}");
    gms.owner().get(&by_id("good")).await.is(404);
    assert!(
        gms.fail(&["import", "in.csv", "--server", &gms.origin, "--token", "x"]).contains("(401)")
    );
}

async fn files_are_read_as_people_save_them(backend: Backend) {
    let gms = Gms::start(backend).await;
    let plan = |bytes: &[u8]| {
        gms.write("in", bytes);
        run(&gms, &["import", "in", "--dry-run"]).1
    };
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let latin = |text: &str| Vec::from_iter(text.chars().map(|c| c as u8));
    let separated = |by: &str| ROSTER.replace(',', by).replace(&format!("office{by}"), "office,");
    let clean = plan(ROSTER.as_bytes());
    for variant in [
        format!("\u{FEFF}{ROSTER}").into_bytes(),
        utf16(&format!("\u{FEFF}{}", separated("\t"))),
        utf16(&format!("Список\n{ROSTER}")),
        ROSTER.replace("quay@", "quay\u{200B}@").into_bytes(),
        ROSTER.replace(",7", ",7.00E+00").replace(",4", ",4E+00").into_bytes(),
        latin(&separated(";")),
        format!("Talkgroups, spring\r\r{}", ROSTER.replace('\n', "\r,,,\r")).into_bytes(),
        ROSTER
            .replace("group name,member,", " Group_Name ,MEMBER,")
            .replace(",sip", ", sip")
            .into_bytes(),
        ROSTER
            .replace(",yes,", ",X,")
            .replace(",yes", ",TRUE")
            .replace(",no", ",")
            .replace(",7", ",7.0")
            .into_bytes(),
    ] {
        assert!(plan(&variant).starts_with(&clean), "{}", text(&variant));
    }
    for (bytes, cause) in [
        ([ROSTER.as_bytes(), b"\xE9"].concat(), "line 8 is not UTF-8"),
        (b"group,member,member name\nsip:g@a,sip:a@a,\xCF\xEE\xF1\xF2".to_vec(), "--encoding"),
        (ROSTER.replace("priority", "priorty").into_bytes(), "misspells \"priority\""),
        (ROSTER.replace(',', "|").into_bytes(), "no row has the headers"),
        (b"PK\x03\x04".to_vec(), "save the roster as CSV"),
        (Vec::new(), "the file is empty"),
        (
            format!("{ROSTER}member,group\nsip:a@a,sip:g@a\n").into_bytes(),
            "in:8: these headers differ",
        ),
        (format!("sip:g@a,sip:a@a\n{ROSTER}").into_bytes(), "in:1: this row is above"),
        (
            b"group,member,member name\nsip:g@a,sip:a@a,\"Big\" Al".to_vec(),
            "member name: text follows",
        ),
        (b"group,member,,\nsip:g@a,sip:a@a,sip:b@a,\n".to_vec(), "cell 3 has no header"),
        (ROSTER.as_bytes()[..ROSTER.len() - 12].to_vec(), "ends in the middle"),
    ] {
        assert!(plan(&bytes).contains(cause), "{cause}");
    }

    for cell in ["Al \"Big\"", "\"Al \"\"Big\"\"\"", "\"Al \"\"Big\"\"\"  "] {
        let roster = format!("group,member,member name,note\nsip:g@a,sip:a@a,{cell},\"a\" b\n");
        assert!(plan(roster.as_bytes()).contains("sip:a@a | Al \"Big\" |"), "{cell}");
    }

    let accented = NORTH.replace("North", "Nörth");
    for bytes in [
        latin(&accented.replace("UTF-8", "ISO-8859-1")),
        utf16(&accented.replace("UTF-8", "UTF-16")),
    ] {
        gms.write("in.xml", bytes);
        assert_says(&gms, &["import", "in.xml"], 0, "0 updated");
        assert_eq!(gms.owner().get(&by_id("north")).await.body, accented);
    }
}

async fn an_export_imports_into_another_server(backend: Backend) {
    let (gms, other) = (Gms::start(backend).await, Gms::start(backend).await);
    let documents = [
        (path("north"), NORTH.to_owned()),
        (
            format!("{GROUPS}/users/{ADMIN}/a%20b%2F%252F{}.xml", "é".repeat(60)),
            format!("\u{FEFF}{}", group("south", &[])),
        ),
        (LISTS.to_owned(), resource_lists("")),
        (profile_path(1), profile(1, false, &[])),
    ];
    for (path, body) in &documents {
        gms.admin().put(path, body).await.is(201);
    }
    gms.admin().regroup("incident", &["north"]).await.is(200);
    let folder = gms.path("out").display().to_string();
    assert_says(&gms, &["export", &folder], 0, "5 documents");
    assert_says(&gms, &["export", &folder], 1, "not empty");
    assert_says(&gms, &["import", &folder], 0, "0 updated, 4 unchanged");
    assert_says(&other, &["import", &folder], 0, "4 created");
    for (path, body) in &documents {
        assert_eq!(other.admin().get(path).await.body, *body);
    }
}

async fn groups_are_combined_and_released_by_their_ids(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, [incident, north, absent]) =
        (gms.owner(), ["incident", "north", "absent"].map(uri));
    owner.create("north", &[]).await;
    assert_says(&gms, &["regroup", &incident, &north, &absent], 1, "no such group");
    assert_says(&gms, &["regroup", &incident, "north"], 2, "not a sip:");
    assert_says(&gms, &["regroup", &incident, &north, "--priority", "5"], 0, "from 1 group");
    owner.get(&path("north")).await.says(&incident).says("priority>5<");
    assert_says(&gms, &["ungroup", &north], 1, "not a temporary group");
    assert_says(&gms, &["ungroup", &incident], 0, "tore down");
    assert_eq!(owner.marks("north").await.len(), 0);
    gms.succeed(&["ready", "--server", &gms.origin]);
    assert!(gms.succeed(&["completions", "bash"]).contains("--dry-run"));
}

/// A server with a temporary group and some history, and all that an admin can read of that.
async fn busy_sqlite() -> (Gms, Vec<String>) {
    let gms = Gms::start(Backend::Sqlite).await;
    let admin = gms.admin();
    admin.create("north", &["é"]).await;
    admin.put(LISTS, resource_lists(&" ".repeat(1 << 20))).await.is(201);
    admin.add("north", "b").await.is(201);
    admin.regroup("incident", &["north"]).await.is(200);
    admin.delete(&path("north")).await.is(409);
    let state = state(&gms).await;
    (gms, state)
}

async fn state(gms: &Gms) -> Vec<String> {
    let (admin, mut state) = (gms.admin(), Vec::new());
    for path in [
        "documents",
        "history",
        "history/1/document",
        "refusals",
        "temporary-groups",
        "groups?member=sip:b@police.example",
    ] {
        state.push(admin.get(&format!("/api/v1/{path}")).await.is(200).body);
    }
    state
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_of_a_running_store_can_be_served() {
    let ((gms, before), site) = (busy_sqlite().await, Site::new(Backend::Sqlite, "").await);
    let file = site.path("gms.sqlite").display().to_string();
    assert!(site.fail(&["backup", "x"]).contains("there is no database"));
    gms.succeed(&["backup", &file]);
    assert!(gms.fail(&["backup", &file]).contains("exists"));
    assert_eq!(state(&site.start().await).await, before);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_copy_to_postgres_keeps_etags_history_and_temporary_groups() {
    let ((gms, before), site) = (busy_sqlite().await, Site::new(Backend::Postgres, "").await);
    assert!(gms.succeed(&["copy", "--to", &site.database]).contains("3 documents"));
    assert!(gms.fail(&["copy", "--to", &site.database]).contains("in use"));
    let copy = site.start().await;
    assert_eq!(state(&copy).await, before);
    copy.admin().delete(&path("incident")).await.is(200);
    copy.admin().create("south", &[]).await;

    let tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE '%sql%'";
    let tables: Vec<String> =
        sqlx::query_scalar(tables).fetch_all(&mut gms.sql().await).await.unwrap();
    assert_eq!(tables.len(), 21, "decide whether `gms copy` takes each of {tables:?}");
}
