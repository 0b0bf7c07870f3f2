//! `gms regroup` and `gms ungroup`.

use std::io::{self, Write};
use std::process::ExitCode;

use reqwest::Method;

use super::remote::{self, Login, Remote};
use super::{Result, count, progress};
use crate::gmop;
use crate::group::compose::{self, Settings};
use crate::group::names::GMOP_TYPES;
use crate::group::{Group, GroupId, Service, Services};

#[derive(clap::Args)]
pub struct Regroup {
    /// The new temporary group's ID, such as sip:incident@police.example
    id: GroupId,
    /// The groups to combine, ours or a partner's
    #[arg(required = true, value_name = "GROUP")]
    groups: Vec<GroupId>,
    /// Its display name
    #[arg(long)]
    name: Option<String>,
    /// Its priority; a higher value wins
    #[arg(long)]
    priority: Option<u8>,
    /// What it is for; may be repeated [default: mcptt, unless the groups share only others]
    #[arg(long = "service", value_name = "mcptt|mcvideo|mcdata")]
    services: Vec<Service>,
    #[command(flatten)]
    login: Login,
}

#[derive(clap::Args)]
pub struct Ungroup {
    /// The temporary group's ID
    id: GroupId,
    #[command(flatten)]
    login: Login,
}

impl Regroup {
    pub async fn run(self) -> Result {
        let Self { id, groups, name, priority, services, login } = self;
        let remote = login.connect().await?;
        let mut settings = Settings { name, ..Settings::default() };
        if let Some(priority) = priority {
            settings.set_text("priority", &priority.to_string())?;
        }
        let services = match services.is_empty() {
            true => services_suited_to(&remote, &groups).await,
            false => Services::from_iter(services),
        };
        let group = compose::new_temporary_group(&id, &groups, &services, &settings)?;
        let request = gmop::request("group-regroup-creation", group.root().source());
        let post = remote.xcap(Method::POST, &id.path_for(&remote.me.identity));
        remote::write(post, None, GMOP_TYPES[0], request.into())
            .await
            .map_err(|why| format!("{id}: {why}"))?;
        writeln!(io::stdout(), "formed {id} from {}", count(groups.len(), "group"))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// A dispatcher need not be able to read every group. The server checks them all in any case.
async fn services_suited_to(remote: &Remote, groups: &[GroupId]) -> Services {
    let reading = groups.iter().map(|id| remote.get_without_members(id));
    let readable = Vec::from_iter(progress::run("reading", reading).await.into_iter().flatten());
    Services::suited_to(readable.iter().filter_map(Group::of))
}

impl Ungroup {
    pub async fn run(self) -> Result {
        let (remote, id) = (self.login.connect().await?, self.id);
        let stored =
            remote.get(&id.global_path()).await?.ok_or(format!("there is no group {id}"))?;
        if !Group::of(&stored.document).is_some_and(Group::is_temporary) {
            return Err(format!("{id} is not a temporary group, and was left alone").into());
        }
        let delete = remote.xcap(Method::DELETE, &id.global_path());
        remote::write(delete, Some(&stored.etag), GMOP_TYPES[0], Default::default()).await?;
        writeln!(io::stdout(), "tore down {id}")?;
        Ok(ExitCode::SUCCESS)
    }
}
