//! `gms import`: read every file, have the server check every result, and only then write.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bytes::Bytes;
use encoding_rs::Encoding;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use walkdir::WalkDir;

use super::remote::{self, Login, Remote};
use super::{Result, count, printable, progress};
use crate::group::Group;
use crate::manage::import::{Sources, WantedDocument, member_changes};
use crate::usage::Registry;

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
struct PlannedWrite {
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
        let mut sources =
            Sources::new(remote.me.identity.clone(), remote.me.max_priority, self.encoding);
        self.paths.iter().for_each(|path| read_files(path, &mut sources));
        let Sources { wanted, mut faults, notes, registry, .. } = sources;
        notes.iter().for_each(|note| eprintln!("{}", printable(note.chars())));
        let total = wanted.len();
        let planning = wanted.into_iter().map(async |(path, wanted)| {
            let source = wanted.source.clone();
            plan(&remote, &registry, path, wanted).await.map_err(|why| format!("{source}: {why}"))
        });
        let mut writes = Vec::new();
        for outcome in progress::run("checking", planning).await {
            match outcome {
                Ok(planned) => writes.extend(planned),
                Err(fault) => faults.push(fault),
            }
        }
        if !faults.is_empty() {
            return Err(report(&faults, "nothing was written"));
        }

        let (mut out, unchanged) = (io::stdout().lock(), total - writes.len());
        if !self.dry_run {
            let sending = writes.iter().map(|planned| planned.send(&remote));
            let outcomes = progress::run("writing", sending).await;
            for (planned, outcome) in std::mem::take(&mut writes).into_iter().zip(outcomes) {
                match outcome {
                    Ok(()) => writes.push(planned),
                    Err(why) => faults.push(format!("{}: {why}", planned.source)),
                }
            }
        }
        for planned in &writes {
            let details = planned.member_changes.iter().filter(|_| self.dry_run);
            for line in [&planned.summary].into_iter().chain(details) {
                writeln!(out, "{}", printable(line.chars()))?;
            }
        }
        let created = writes.iter().filter(|planned| planned.etag.is_none()).count();
        let updated = writes.len() - created;
        let dry = if self.dry_run { " (dry run: nothing was written)" } else { "" };
        writeln!(out, "{created} created, {updated} updated, {unchanged} unchanged{dry}")?;
        if faults.is_empty() {
            Ok(ExitCode::SUCCESS)
        } else {
            Err(report(&faults, "the rest was written"))
        }
    }
}

impl PlannedWrite {
    async fn send(&self, remote: &Remote) -> Result<()> {
        remote::write(
            remote.xcap(Method::PUT, &self.path),
            self.etag.as_deref(),
            self.mime_type,
            self.body.clone(),
        )
        .await
    }
}

/// Reads one file, or those in a folder.
fn read_files(path: &Path, sources: &mut Sources) {
    let mut files = 0;
    for entry in WalkDir::new(path).follow_links(true).sort_by_file_name() {
        let outcome = match &entry {
            Ok(entry) if entry.file_type().is_dir() => continue,
            Ok(entry) if entry.depth() > 0 && !sources.is_importable(entry.path()) => continue,
            Ok(entry) => std::fs::read(entry.path())
                .map_err(|error| error.to_string())
                .and_then(|bytes| sources.add_file(entry.path(), bytes))
                .map_err(|why| format!("{}: {why}", entry.path().display())),
            Err(error) => Err(error.to_string()),
        };
        sources.faults.extend(outcome.err());
        files += 1;
    }
    if files == 0 {
        sources
            .faults
            .push(format!("{}: the folder has no .xml, .csv or .tsv files", path.display()));
    }
}

/// `None` if the document at `path` is as wanted already.
async fn plan(
    remote: &Remote,
    registry: &Registry,
    path: String,
    mut wanted: WantedDocument,
) -> Result<Option<PlannedWrite>> {
    let (old, etag) = remote.get(&path).await?.map(|stored| (stored.document, stored.etag)).unzip();
    let new = wanted.build_document(old.as_ref())?;
    // An importer without a role may have read only a member's view of the group. So even a
    // document that looks unchanged goes to the server's check, which refuses one who may not write
    // it.
    let is_same = old.as_ref().is_some_and(|old| old.text() == new.text());
    if is_same && remote.me.role.is_some() {
        return Ok(None);
    }
    let (path, verb) =
        if old.is_some() { (path, "update") } else { (wanted.path_if_new, "create") };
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
            let (id, added) = (group.uri(), count(added, "member"));
            let summary =
                format!("{verb} {id}{name}: {added} added, {changed} changed, {removed} removed");
            (summary, changes)
        }
    };
    Ok(Some(PlannedWrite {
        source: wanted.source,
        path,
        etag,
        mime_type,
        body,
        summary,
        member_changes,
    }))
}

fn report(faults: &[String], consequence: &str) -> Box<dyn std::error::Error> {
    faults.iter().for_each(|fault| eprintln!("{}", printable(fault.chars())));
    format!("{}; {consequence}", count(faults.len(), "error")).into()
}

fn encoding(label: &str) -> std::result::Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("no encoding has that name")
}
