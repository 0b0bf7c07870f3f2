//! `gms group` and `gms member`.

use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, text};

on_both_stores!(a_group_is_managed_from_the_command_line, long_lists_come_whole_and_in_order);

/// Runs a command line as the owner. Returns its status and all that it printed.
fn run(gms: &Gms, line: &str) -> (i32, String) {
    let mut command = gms.command(&Vec::from_iter(line.split(' ')));
    command.env("GMS_SERVER", &gms.origin).env("GMS_TOKEN", gms.succeed(&["token", OWNER]));
    let output = command.output().unwrap();
    (output.status.code().unwrap(), text(&output.stdout) + &text(&output.stderr))
}

#[track_caller]
fn assert_says(gms: &Gms, line: &str, status: i32, words: &str) {
    let (code, output) = run(gms, line);
    let squeezed = Vec::from_iter(output.split_whitespace()).join(" ");
    assert!(code == status && squeezed.contains(words), "{line} gave {code}: {output}");
}

fn json_of(gms: &Gms, line: &str) -> Value {
    serde_json::from_str(&run(gms, &format!("{line} --json")).1).unwrap()
}

async fn a_group_is_managed_from_the_command_line(backend: Backend) {
    let gms = Gms::start(backend).await;
    let [north, a, b] = ["north", "a", "b"].map(uri);
    let says = |line: String, status, words| assert_says(&gms, &line, status, words);
    says(
        format!("group create {north} --name Nörth --priority 3 hang_timer=90s"),
        0,
        "hang_timer PT1M30S",
    );
    says(format!("group create {north}"), 1, "exists already");
    says(format!("group set {north} priority=9"), 1, "settings.priority is 9");
    says(format!("group set {north} hang_time=1"), 2, "the nearest name is hang_timer");
    says(format!("group set {north} --if-match stale --name X"), 1, "does not have that ETag");
    says(format!("group set {a} --name X"), 1, "there is no group");
    let changed = json_of(&gms, &format!("group set {north} hang_timer= --withdraw join-handling"));
    assert_eq!(changed, json_of(&gms, &format!("group show {north}")));
    assert_eq!(
        json!([
            changed["name"],
            changed["settings"]["hang_timer"],
            changed["rights"]["join-handling"]
        ]),
        json!(["Nörth", null, false])
    );

    says(format!("member add {north} --required {a} {b} --priority 2"), 0, "2 added, 0 changed");
    says(
        format!("member set {north} {b} --name 指令 --required=no --grant join-handling"),
        0,
        "1 changed",
    );
    assert_eq!(
        run(&gms, &format!("member list {north}")).1,
        "MEMBER                NAME  PRIORITY  TYPE  REQUIRED  RECEIVE ONLY  FURTHER RIGHTS\n\
         sip:a@police.example        2               yes       no\n\
         sip:b@police.example  指令  2               no        no            join-handling\n"
    );
    says(format!("member remove {north} {a} {north}"), 1, "is not a member");
    says(
        format!("member remove {north} {a}"),
        0,
        "1 removed; sip:north@police.example has 1 member",
    );
    says(format!("group list --member {b}"), 0, "sip:north@police.example Nörth 1 sip:dispatch");
    assert_eq!(json_of(&gms, &format!("group list --member {a}")), json!({"groups": []}));
    says(format!("group delete {north}"), 0, "deleted");
    gms.owner().get(&by_id("north")).await.is(404);
}

async fn long_lists_come_whole_and_in_order(backend: Backend) {
    let gms = Gms::start(backend).await;
    let crowd = Vec::from_iter((0..2001).map(|n| format!("unit-{n}")));
    gms.owner().create("tac-10", &Vec::from_iter(crowd.iter().map(String::as_str))).await;
    gms.owner().create("tac-2", &[]).await;
    let members = json_of(&gms, &format!("member list {}", uri("tac-10")));
    assert_eq!(members["members"][2000]["uri"], uri("unit-2000"));
    assert_eq!(members["total"], 2001);
    assert_eq!(json_of(&gms, "group list")["groups"][0]["id"], uri("tac-2"));
}
