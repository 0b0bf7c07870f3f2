//! `gms member`: listing, adding, changing and removing a group's members through the API.

use reqwest::Method;
use serde_json::{Value, json};

use super::group::{Common, RightFlags, Version, granted, group_path};
use super::remote::Remote;
use super::table::{cell, headings};
use super::{Result, count};
use crate::group::GroupId;
use crate::group::settings::Kind;
use crate::xcap::Identity;

/// How often a list is read again because the group changed between two of its pages.
const ATTEMPTS: usize = 5;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the members of a group
    List {
        group: GroupId,
        #[command(flatten)]
        common: Common,
    },
    /// Add members, or change those who are there, in one commit
    #[command(visible_alias = "set")]
    Add {
        group: GroupId,
        #[arg(required = true, value_name = "IDENTITY")]
        members: Vec<Identity>,
        #[command(flatten)]
        details: Details,
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        common: Common,
    },
    /// Remove members, in one commit
    Remove {
        group: GroupId,
        #[arg(required = true, value_name = "IDENTITY")]
        members: Vec<Identity>,
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        common: Common,
    },
}

/// What is left out stays as it is, and an empty value removes it.
#[derive(clap::Args)]
pub struct Details {
    /// The member's display name
    #[arg(long)]
    name: Option<String>,
    /// The member's priority; a higher value wins
    #[arg(long, value_parser = |text: &str| Kind::Priority.parse(text))]
    priority: Option<Value>,
    /// Such as dispatcher or "first responder"
    #[arg(long, value_name = "TEXT")]
    participant_type: Option<String>,
    /// Whether a call waits for this member
    #[arg(long, value_name = "yes|no", value_parser = yes_or_no)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "yes")]
    required: Option<Value>,
    /// Whether this member only listens
    #[arg(long, value_name = "yes|no", value_parser = yes_or_no)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "yes")]
    receive_only: Option<Value>,
    #[command(flatten)]
    rights: RightFlags,
}

impl Command {
    pub async fn run(self) -> Result {
        match self {
            Self::List { group, common } => {
                let remote = common.login.connect().await?;
                let overview: Value = remote.json(&group_path(&group)).await?;
                if overview["member_count"].is_null() && overview["temporary"] == false {
                    eprintln!("you may not see the other members");
                }
                let members = all_members(&remote, &group).await?;
                common.output.print(&members, |members| rows(members, &overview["rights"]))
            }
            Self::Add { group, members, details, version, common } => {
                let members = members.iter().map(|member| details.to_json(member));
                let body = json!({ "members": members.collect::<Result<Value>>()? });
                change(&group, body, version, common).await
            }
            Self::Remove { group, members, version, common } => {
                change(&group, json!({ "remove": members }), version, common).await
            }
        }
    }
}

impl Details {
    fn to_json(&self, member: &Identity) -> Result<Value> {
        let fields = [
            ("uri", Some(member.as_str().into())),
            ("name", self.name.clone().map(Value::from)),
            ("priority", self.priority.clone()),
            ("participant_type", self.participant_type.clone().map(Value::from)),
            ("required", self.required.clone()),
            ("receive_only", self.receive_only.clone()),
            ("rights", Some(self.rights.to_json()?)),
        ];
        Ok(fields.into_iter().filter_map(|(field, value)| Some((field, value?))).collect())
    }
}

async fn change(group: &GroupId, body: Value, version: Version, common: Common) -> Result {
    let (remote, path) = (common.login.connect().await?, format!("{}/members", group_path(group)));
    let answer = remote.edit(Method::PATCH, &path, version.into(), Some(body)).await?;
    common.output.print(&answer, |answer| {
        let [added, changed, removed, total] = ["added", "changed", "removed", "total"]
            .map(|field| answer[field].as_u64().unwrap_or_default() as usize);
        let total = count(total, "member");
        vec![vec![format!(
            "{added} added, {changed} changed, {removed} removed; {group} has {total}"
        )]]
    })
}

/// The pages of one version of the list, joined.
async fn all_members(remote: &Remote, group: &GroupId) -> Result<Value> {
    let (mut members, mut etag, mut attempts) = (Vec::new(), Value::Null, 0);
    while attempts < ATTEMPTS {
        let path = format!("{}/members?limit=1000&offset={}", group_path(group), members.len());
        let page: Value = remote.json(&path).await?;
        if !members.is_empty() && page["etag"] != etag {
            members.clear();
            attempts += 1;
            continue;
        }
        etag = page["etag"].clone();
        let listed = page["members"].as_array().cloned().unwrap_or_default();
        let is_last = listed.is_empty() || page["total"] == members.len() + listed.len();
        members.extend(listed);
        if is_last {
            return Ok(json!({ "etag": etag, "total": members.len(), "members": members }));
        }
    }
    Err(format!("{group} keeps changing while its members are read; try again").into())
}

fn rows(answer: &Value, rights_of_all: &Value) -> Vec<Vec<String>> {
    let row = |member: &Value| {
        let fields = ["uri", "name", "priority", "participant_type", "required", "receive_only"];
        let further = granted(&member["rights"]).filter(|&right| rights_of_all[right] != true);
        let further = Vec::from_iter(further).join(", ");
        fields.iter().map(|field| cell(&member[field])).chain([further]).collect()
    };
    let titles =
        ["MEMBER", "NAME", "PRIORITY", "TYPE", "REQUIRED", "RECEIVE ONLY", "FURTHER RIGHTS"];
    let members = answer["members"].as_array().into_iter().flatten();
    [headings(&titles)].into_iter().chain(members.map(row)).collect()
}

fn yes_or_no(text: &str) -> std::result::Result<Value, String> {
    Kind::Flag.parse(text)
}
