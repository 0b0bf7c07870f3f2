//! `gms rekey` and `gms keys`.

use std::io::{self, Write};
use std::process::ExitCode;

use reqwest::Method;
use serde::Deserialize;

use super::Result;
use super::open_keys::Open;
use super::remote::{Condition, Login};
use crate::group::GroupId;
use crate::xcap::encode_segment;

#[derive(clap::Args)]
pub struct Rekey {
    /// The group's ID
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    group: Option<GroupId>,
    /// Replace the keys of every group
    #[arg(long)]
    all: bool,
    /// The file storage.key is lost: store the new keys under a new one
    #[arg(long, conflicts_with = "group")]
    new_storage_key: bool,
    #[command(flatten)]
    login: Login,
}

#[derive(clap::Subcommand)]
pub enum Keys {
    /// List the IDs and times of a group's keys
    Show(Show),
    /// Verify and open key messages as a radio would, and print the keys. This is for labs
    Open(Open),
}

#[derive(clap::Args)]
pub struct Show {
    /// The group's ID
    group: GroupId,
    #[command(flatten)]
    login: Login,
}

#[derive(Deserialize)]
struct Listing {
    keys: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
    r#type: String,
    activation: String,
    expiry: Option<String>,
}

impl Rekey {
    pub async fn run(self) -> Result {
        let remote = self.login.connect().await?;
        let Some(group) = self.group else {
            let path = format!("rekey?new_storage_key={}", self.new_storage_key);
            remote.edit(Method::POST, &path, Condition::None, None).await?;
            writeln!(io::stdout(), "every group gets new keys")?;
            return Ok(ExitCode::SUCCESS);
        };
        let path = format!("groups/{}/rekey", encode_segment(group.as_str()));
        let answer = remote.edit(Method::POST, &path, Condition::None, None).await;
        print(&group, serde_json::from_value(answer.map_err(|why| format!("{group}: {why}"))?)?)
    }
}

impl Keys {
    pub async fn run(self) -> Result {
        match self {
            Self::Open(command) => command.run(),
            Self::Show(Show { group, login }) => {
                let path = format!("groups/{}/keys", encode_segment(group.as_str()));
                let listing = login.connect().await?.json(&path).await;
                print(&group, listing.map_err(|why| format!("{group}: {why}"))?)
            }
        }
    }
}

fn print(group: &GroupId, listing: Listing) -> Result {
    if listing.keys.is_empty() {
        writeln!(io::stdout(), "{group} has no keys")?;
    }
    for Listed { id, r#type, activation, expiry } in listing.keys {
        let until = expiry.map(|expiry| format!(" until {expiry}")).unwrap_or_default();
        let times = format!("from {activation}{until}").replace(".000Z", "Z");
        writeln!(io::stdout(), "{type} {id} of {group}, {times}")?;
    }
    Ok(ExitCode::SUCCESS)
}
