//! `gms import`: read every file, have the server check every result, and only then write.

mod sources;
mod text;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use bytes::Bytes;
use encoding_rs::Encoding;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;

use self::sources::{Sources, Wish};
use super::remote::{self, Login, Remote};
use super::{Result, count, printable, progress, roster};
use crate::group::Group;
use crate::group::draft::{self, Settings};
use crate::usage::Registry;
use crate::xml::Document;

#[derive(clap::Args)]
#[command(
    after_help = "A roster has the columns group and member, and may have group name, member name, priority, \
    participant type, required and receive only. Each group in it gets exactly the members that it lists."
)]
pub struct Import {
    /// XML documents, CSV rosters, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Check everything and show what would change, member by member, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// For files that are not Unicode, such as windows-1250 [default: windows-1252]
    #[arg(long, value_parser = encoding, value_name = "NAME")]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    login: Login,
}

/// One write, which the server has said that it would accept.
struct Step {
    source: String,
    path: String,
    /// `None` for a new document.
    etag: Option<String>,
    mime_type: &'static str,
    body: Bytes,
    summary: String,
    member_changes: Vec<String>,
}

impl Import {
    pub async fn run(self) -> Result {
        let remote = self.login.connect().await?;
        let Sources { wishes, mut faults, notes, registry, .. } =
            Sources::read(&self.paths, &remote.me, self.encoding);
        notes.iter().for_each(|note| eprintln!("{}", printable(note.chars())));
        let total = wishes.len();
        let planning = wishes.into_iter().map(async |(path, wish)| {
            let source = wish.source.clone();
            plan(&remote, &registry, path, wish).await.map_err(|why| format!("{source}: {why}"))
        });
        let mut steps = Vec::new();
        for outcome in progress::run("checking", planning).await {
            match outcome {
                Ok(step) => steps.extend(step),
                Err(fault) => faults.push(fault),
            }
        }
        if !faults.is_empty() {
            return Err(report(&faults, "nothing was written"));
        }

        let (mut out, unchanged) = (io::stdout().lock(), total - steps.len());
        if !self.dry_run {
            let mut outcomes =
                progress::run("writing", steps.iter().map(|step| step.take(&remote)))
                    .await
                    .into_iter();
            steps.retain(|step| {
                let fault = outcomes.next().and_then(|outcome| outcome.err());
                faults.extend(fault.as_ref().map(|why| format!("{}: {why}", step.source)));
                fault.is_none()
            });
        }
        for step in &steps {
            let details = step.member_changes.iter().filter(|_| self.dry_run);
            for line in [&step.summary].into_iter().chain(details) {
                writeln!(out, "{}", printable(line.chars()))?;
            }
        }
        let created = steps.iter().filter(|step| step.etag.is_none()).count();
        let (updated, dry) = (
            steps.len() - created,
            if self.dry_run { " (dry run: nothing was written)" } else { "" },
        );
        writeln!(out, "{created} created, {updated} updated, {unchanged} unchanged{dry}")?;
        if faults.is_empty() {
            Ok(ExitCode::SUCCESS)
        } else {
            Err(report(&faults, "the rest was written"))
        }
    }
}

impl Step {
    async fn take(&self, remote: &Remote) -> Result<()> {
        remote::write(
            remote.xcap(Method::PUT, &self.path),
            self.etag.as_deref(),
            self.mime_type,
            self.body.clone(),
        )
        .await
    }
}

/// `None` if the document at `path` is as wished already.
async fn plan(
    remote: &Remote,
    registry: &Registry,
    path: String,
    mut wish: Wish,
) -> Result<Option<Step>> {
    let (old, etag) = remote.get(&path).await?.map(|stored| (stored.document, stored.etag)).unzip();
    let new = realise(&mut wish, old.as_ref())?;
    // Without a role, what looks the same may be only a member's view of the group.
    let is_same = old.as_ref().is_some_and(|old| old.text() == new.text());
    if is_same && remote.me.role.is_some() {
        return Ok(None);
    }
    let (path, verb) = if old.is_some() { (path, "update") } else { (wish.home, "create") };
    let usage =
        path.split('/').next().and_then(|auid| registry.get(auid)).ok_or("its usage is unknown")?;
    let (mime_type, body) = (usage.descriptor().mime_type, new.text().as_bytes().clone());
    let check = format!("check?document={}", utf8_percent_encode(&path, NON_ALPHANUMERIC));
    remote::write(remote.api(Method::POST, &check), etag.as_deref(), mime_type, body.clone())
        .await?;

    if is_same {
        return Ok(None);
    }
    let (summary, member_changes) = match Group::of(&new) {
        None => (format!("{verb} {path}"), Vec::new()),
        Some(group) => {
            let changes = member_changes(old.as_ref().and_then(Group::of), group);
            let [added, changed, removed] = ["  +", "  ~", "  -"]
                .map(|sign| changes.iter().filter(|line| line.starts_with(sign)).count());
            let name = group.display_name().map(|name| format!(" \"{name}\"")).unwrap_or_default();
            (
                format!(
                    "{verb} {}{name}: {} added, {changed} changed, {removed} removed",
                    group.uri(),
                    count(added, "member")
                ),
                changes,
            )
        }
    };
    Ok(Some(Step { source: wish.source, path, etag, mime_type, body, summary, member_changes }))
}

/// A roster applies to the group's XML file if there is one, and otherwise to what is stored.
fn realise(wish: &mut Wish, old: Option<&Document>) -> Result<Document> {
    let document = match (wish.document.take(), &wish.group, old) {
        (Some(document), None, _) => return Ok(document),
        (Some(document), Some(_), _) => draft::with_marks_of(&document, old)?,
        (None, _, Some(old)) => old.clone(),
        (None, id, None) => draft::new_group(id.as_ref().ok_or("it names no group")?)?,
    };
    if wish.members.is_empty() {
        return Ok(document);
    }
    let settings = Settings { name: wish.name.take().map(|(name, _)| name), ..Settings::default() };
    Ok(draft::with_members(&draft::with_settings(&document, &settings)?, &wish.members, |_| false)?)
}

fn member_changes(old: Option<Group<'_>>, new: Group<'_>) -> Vec<String> {
    let lines = |group: Option<Group<'_>>| {
        let members = group.into_iter().flat_map(Group::members);
        BTreeMap::from_iter(members.map(|member| {
            (member.identity(), roster::cells(&Default::default(), member)[2..].join(" | "))
        }))
    };
    let (before, after) = (lines(old), lines(Some(new)));
    let gone = before
        .iter()
        .filter(|(who, _)| !after.contains_key(who))
        .map(|(_, line)| format!("  - {line}"));
    let present = after.iter().filter_map(|(who, line)| match before.get(who) {
        None => Some(format!("  + {line}")),
        Some(earlier) => (earlier != line).then(|| format!("  ~ {line}")),
    });
    present.chain(gone).collect()
}

fn report(faults: &[String], consequence: &str) -> Box<dyn std::error::Error> {
    faults.iter().for_each(|fault| eprintln!("{}", printable(fault.chars())));
    format!("{}; {consequence}", count(faults.len(), "error")).into()
}

fn encoding(label: &str) -> std::result::Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("no encoding has that name")
}
