//! `gms block` and `gms unblock`.

use std::process::ExitCode;

use reqwest::Method;
use serde_json::{Value, json};

use super::group::Common;
use super::remote::Condition;
use super::table::{cell, headings};
use super::{Result, printable};
use crate::xcap::{Identity, encode_segment};

#[derive(clap::Args)]
pub struct Block {
    /// Whom to block, such as sip:car-11@police.example
    #[arg(required_unless_present = "list", conflicts_with = "list")]
    identity: Option<Identity>,
    /// Also take it out of all its groups, so that MCPTT servers drop it
    #[arg(long, conflicts_with = "list")]
    remove_from_groups: bool,
    /// List who is blocked
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Unblock {
    identity: Identity,
    #[command(flatten)]
    common: Common,
}

impl Block {
    pub async fn run(self) -> Result {
        let Some(identity) = self.identity else { return list(self.common).await };
        let body = json!({ "remove_from_groups": self.remove_from_groups });
        send(Method::PUT, &identity, Some(body), ["blocked", "removed from"], self.common).await
    }
}

impl Unblock {
    pub async fn run(self) -> Result {
        send(Method::DELETE, &self.identity, None, ["unblocked", "put back into"], self.common)
            .await
    }
}

async fn list(common: Common) -> Result {
    let answer: Value = common.login.connect().await?.json("blocks").await?;
    common.output.print(&answer, |answer| {
        let fields = ["identity", "since", "actor", "removed_from"];
        let rows =
            items(answer, "blocks").map(|block| fields.map(|name| cell(&block[name])).into());
        [headings(&["IDENTITY", "SINCE", "BY", "REMOVED FROM"])].into_iter().chain(rows).collect()
    })
}

/// `verbs` say what is done to the identity, and to each of its groups.
async fn send(
    method: Method,
    identity: &Identity,
    body: Option<Value>,
    verbs: [&str; 2],
    common: Common,
) -> Result {
    let remote = common.login.connect().await?;
    let path = format!("blocks/{}", encode_segment(identity.as_str()));
    let is_block = method == Method::PUT;
    let answer = remote.edit(method, &path, Condition::None, body).await?;
    common.output.print(&answer, |answer| {
        let already = if answer["changed"] == true { "" } else { " already" };
        let groups = items(answer, "groups").map(|group| format!("{} {}", verbs[1], cell(group)));
        let lines = [format!("{} {identity}{already}", verbs[0])].into_iter().chain(groups);
        lines.map(|line| vec![line]).collect()
    })?;
    if is_block && answer["changed"] == true && answer["memberships"] == 0 {
        eprintln!("gms: {identity} is in none of our groups; check how it is spelled");
    }
    let mut status = ExitCode::SUCCESS;
    for failure in items(&answer, "failures") {
        let (group, error) = (cell(&failure["group"]), cell(&failure["error"]));
        eprintln!("gms: not {} {group}: {}", verbs[1], printable(error.chars()));
        status = ExitCode::FAILURE;
    }
    Ok(status)
}

fn items<'a>(answer: &'a Value, list: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    answer[list].as_array().into_iter().flatten()
}
