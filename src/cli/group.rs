//! `gms group`: listing, showing, creating, changing and deleting groups through the API.

use reqwest::Method;
use serde_json::{Map, Value, json};

use super::Result;
use super::remote::{Condition, Login, query_value};
use super::table::{Output, cell, headings};
use crate::group::settings::{Setting, as_text};
use crate::group::{GroupId, Right};
use crate::manage::fields::advice_on_unknown;
use crate::manage::name_order;
use crate::xcap::{Identity, encode_segment};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the groups that you may read
    List {
        /// Only those with this text in their name or ID
        text: Option<String>,
        /// Only those that this user is in
        #[arg(long, value_name = "IDENTITY")]
        member: Option<Identity>,
        #[command(flatten)]
        common: Common,
    },
    /// Show a group's settings, its members' rights and its warnings
    Show {
        id: GroupId,
        #[command(flatten)]
        common: Common,
    },
    /// Create a group, whose members may start and join calls
    #[command(after_long_help = settings_help())]
    Create {
        /// Such as sip:north@police.example
        id: GroupId,
        #[command(flatten)]
        changes: Changes,
        #[command(flatten)]
        common: Common,
    },
    /// Change a group's name, its settings, or the rights of all its members
    #[command(after_long_help = settings_help())]
    Set {
        id: GroupId,
        #[command(flatten)]
        changes: Changes,
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        common: Common,
    },
    /// Delete a group; it can be restored from its history
    Delete {
        id: GroupId,
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub login: Login,
}

#[derive(clap::Args)]
pub struct Version {
    /// Fail unless the group still has this ETag
    #[arg(long, value_name = "ETAG")]
    if_match: Option<String>,
}

#[derive(clap::Args)]
pub struct Changes {
    /// Such as hang_timer=30s; an empty value puts the default back. --help lists the settings
    #[arg(value_name = "SETTING=VALUE", value_parser = setting)]
    settings: Vec<(&'static str, Value)>,
    /// Its display name
    #[arg(long)]
    name: Option<String>,
    /// Its priority; a higher value wins
    #[arg(long)]
    priority: Option<u8>,
    #[command(flatten)]
    rights: RightFlags,
}

#[derive(clap::Args)]
pub struct RightFlags {
    /// Grant a right; may be repeated
    #[arg(long, value_name = "RIGHT", value_parser = Right::ALL.map(Right::name))]
    grant: Vec<String>,
    /// Withdraw a right; may be repeated
    #[arg(long, value_name = "RIGHT", value_parser = Right::ALL.map(Right::name), hide_possible_values = true)]
    withdraw: Vec<String>,
}

impl Command {
    pub async fn run(self) -> Result {
        match self {
            Self::List { text, member, common } => list(text, member, common).await,
            Self::Show { id, common } => {
                let group = common.login.connect().await?.json(&group_path(&id)).await?;
                common.output.print(&group, details)
            }
            Self::Create { id, changes, common } => {
                save(Method::PUT, &id, Condition::IsNew, changes, common).await
            }
            Self::Set { id, changes, version, common } => {
                save(Method::PATCH, &id, version.into(), changes, common).await
            }
            Self::Delete { id, version, common } => {
                let remote = common.login.connect().await?;
                remote.edit(Method::DELETE, &group_path(&id), version.into(), None).await?;
                let answer = json!({ "deleted": id.as_str() });
                common.output.print(&answer, |_| vec![vec![format!("deleted {id}")]])
            }
        }
    }
}

impl From<Version> for Condition {
    fn from(version: Version) -> Self {
        version.if_match.map_or(Self::None, Self::HasEtag)
    }
}

impl RightFlags {
    pub fn to_json(&self) -> Result<Value> {
        if let Some(right) = self.grant.iter().find(|right| self.withdraw.contains(right)) {
            return Err(format!("{right} is both granted and withdrawn").into());
        }
        let granted = self.grant.iter().map(|right| (right, true));
        Ok(granted.chain(self.withdraw.iter().map(|right| (right, false))).collect())
    }
}

pub fn group_path(id: &GroupId) -> String {
    format!("groups/{}", encode_segment(id.as_str()))
}

/// The names of the rights that are true in a `rights` object.
pub fn granted(rights: &Value) -> impl Iterator<Item = &'static str> {
    Right::ALL.into_iter().map(Right::name).filter(|&name| rights[name] == true)
}

async fn list(text: Option<String>, member: Option<Identity>, common: Common) -> Result {
    let remote = common.login.connect().await?;
    let mut query = format!("groups?limit=1000&q={}", query_value(&text.unwrap_or_default()));
    query.extend(member.map(|member| format!("&member={}", query_value(member.as_str()))));
    let mut groups: Vec<Value> = remote.all_pages(&query, "groups").await?;
    groups.sort_by_cached_key(|group| {
        name_order(&cell(&group["id"]), &group["name"].as_str().map(String::from))
    });
    let row = |group: &Value| {
        let state = ["temporary", "regrouped"].into_iter().find(|&state| group[state] == true);
        let cells = ["id", "name", "member_count", "owner"].map(|field| cell(&group[field]));
        cells.into_iter().chain(state.map(String::from)).collect()
    };
    let titles = headings(&["ID", "NAME", "MEMBERS", "OWNER", "STATE"]);
    let rows = |_: &Value| [titles].into_iter().chain(groups.iter().map(row)).collect();
    common.output.print(&json!({ "groups": groups }), rows)
}

async fn save(
    method: Method,
    id: &GroupId,
    condition: Condition,
    changes: Changes,
    common: Common,
) -> Result {
    let priority = changes.priority.map(|priority| ("priority", priority.into()));
    let settings = changes.settings.into_iter().chain(priority);
    let settings = Map::from_iter(settings.map(|(field, value)| (field.to_owned(), value)));
    let mut body = json!({ "settings": settings, "rights": changes.rights.to_json()? });
    if let Some(name) = changes.name {
        body["name"] = name.into();
    }
    let remote = common.login.connect().await?;
    let group = remote.edit(method, &group_path(id), condition, Some(body)).await?;
    common.output.print(&group, details)
}

/// A line for each field that has a value.
fn details(group: &Value) -> Vec<Vec<String>> {
    let facts = ["id", "name", "owner", "etag", "member_count", "constituents", "regrouped_into"];
    let facts = facts.map(|field| (field, cell(&group[field])));
    let settings = Setting::ALL.iter().map(|setting| setting.field).chain(["off_network"]);
    let settings = settings.map(|field| (field, cell(&group["settings"][field])));
    let rights = granted(&group["rights"]).map(|right| ("all members may", right.to_owned()));
    let warnings = group["warnings"].as_array().into_iter().flatten();
    let lines = facts.into_iter().chain(settings).chain(rights);
    let lines = lines.chain(warnings.map(|warning| ("warning", as_text(warning))));
    lines
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| vec![name.into(), value])
        .collect()
}

fn setting(argument: &str) -> std::result::Result<(&'static str, Value), String> {
    let (field, text) = argument.split_once('=').ok_or("write it as SETTING=VALUE")?;
    let setting = Setting::named(&field.trim().replace('-', "_")).ok_or_else(|| {
        let known = Vec::from_iter(Setting::ALL.iter().map(|setting| setting.field));
        format!("there is no such setting; {}", advice_on_unknown(field, &known))
    })?;
    Ok((setting.field, setting.kind.parse(text)?))
}

fn settings_help() -> String {
    let line =
        |s: &Setting| format!("\n  {}\n          {}: {}", s.field, s.label, s.kind.expected());
    "Settings:".to_owned() + &String::from_iter(Setting::ALL.iter().map(line))
}
