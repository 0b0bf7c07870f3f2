//! `gms import`: read every file, have the server check every result, and only then write.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use encoding_rs::Encoding;
use reqwest::{Method, RequestBuilder};
use walkdir::WalkDir;

use super::remote::{self, Login, Remote, query_value};
use super::{Result, count, printable, progress};
use crate::manage::import::{PlannedWrite, Sources, WantedDocument, totals};
use crate::roster::{ColumnName, Domain, Options};
use crate::usage::Registry;

#[derive(clap::Args)]
#[command(
    after_help = "A roster has the columns group and member, and may have group name, member name, priority, \
    participant type, required and receive only. Each group in it gets exactly the members that it lists."
)]
pub struct Import {
    /// XML documents, rosters (CSV, .xlsx or .ods), or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Check everything and show what would change, member by member, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// For files that are not Unicode, such as windows-1250 [default: windows-1252]
    #[arg(long, value_parser = Options::parse_encoding, value_name = "NAME")]
    encoding: Option<&'static Encoding>,
    /// The sheet to read, if a workbook has several with rosters
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// For IDs that have none: with police.example, tac-1 is sip:tac-1@police.example
    #[arg(long)]
    domain: Option<Domain>,
    /// The group that all rows are for, if the roster has no group column
    #[arg(long, value_name = "ID", conflicts_with = "matrix")]
    group: Option<String>,
    /// What a header stands for, such as "Radio ID=member" or "Notes=ignore"; may be repeated
    #[arg(long = "column", value_name = "HEADER=COLUMN")]
    columns: Vec<ColumnName>,
    /// Read a fleet map: a row for each member, and for each group a column of marks or priorities
    #[arg(long)]
    matrix: bool,
    #[command(flatten)]
    login: Login,
}

impl Import {
    pub async fn run(self) -> Result {
        let Self { encoding, sheet, domain, group, columns, matrix, .. } = self;
        let remote = self.login.connect().await?;
        let defaults = Options::new(remote.me.max_priority);
        let options = Options { encoding, sheet, domain, group, columns, matrix, ..defaults };
        options.check()?;
        let mut sources = Sources::new(remote.me.identity.clone(), options);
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
            let sending = writes
                .iter()
                .map(|planned| send(remote.xcap(Method::PUT, &planned.path), planned, &registry));
            let outcomes = progress::run("writing", sending).await;
            for (planned, outcome) in std::mem::take(&mut writes).into_iter().zip(outcomes) {
                match outcome {
                    Ok(()) => writes.push(planned),
                    Err(why) => faults.push(format!("{}: {why}", planned.source)),
                }
            }
        }
        for planned in &writes {
            writeln!(out, "{}", printable(planned.summary.chars()))?;
            for line in planned.member_changes.iter().filter(|_| self.dry_run) {
                writeln!(out, "  {}", printable(line.chars()))?;
            }
        }
        let dry = if self.dry_run { " (dry run: nothing was written)" } else { "" };
        writeln!(out, "{}{dry}", totals(&writes, unchanged))?;
        if faults.is_empty() {
            Ok(ExitCode::SUCCESS)
        } else {
            Err(report(&faults, "the rest was written"))
        }
    }
}

/// Reads one file, or those in a folder.
fn read_files(path: &Path, sources: &mut Sources) {
    let (mut files, faults_before) = (Vec::new(), sources.faults.len());
    for entry in WalkDir::new(path).follow_links(true).sort_by_file_name() {
        match entry {
            Ok(entry) if entry.file_type().is_dir() => {}
            Ok(entry) => files.push(entry.into_path()),
            Err(error) => sources.faults.push(error.to_string()),
        }
    }
    if path.is_dir() {
        files = sources.importable(files);
    }
    if files.is_empty() && sources.faults.len() == faults_before {
        let why = "the folder has no .xml, .csv, .tsv, .xlsx or .ods files";
        sources.faults.push(format!("{}: {why}", path.display()));
    }
    for file in files {
        let bytes = std::fs::read(&file).map_err(|error| error.to_string());
        if let Err(why) = bytes.and_then(|bytes| sources.add_file(&file, bytes)) {
            sources.faults.push(format!("{}: {why}", file.display()));
        }
    }
}

/// A write that the server has said it would accept. `None` if the document at `path` is as wanted
/// already.
async fn plan(
    remote: &Remote,
    registry: &Registry,
    path: String,
    wanted: WantedDocument,
) -> Result<Option<PlannedWrite>> {
    let stored = remote.get(&path).await?.map(|stored| (stored.document, stored.etag));
    let planned = PlannedWrite::new(path, wanted, stored)?;
    if planned.needs_check(remote.me.role.is_some()) {
        let check = format!("check?document={}", query_value(&planned.path));
        send(remote.api(Method::POST, &check), &planned, registry).await?;
    }
    Ok(Some(planned).filter(|planned| !planned.is_unchanged))
}

async fn send(request: RequestBuilder, planned: &PlannedWrite, registry: &Registry) -> Result<()> {
    let auid = planned.path.split('/').next().unwrap_or_default();
    let mime_type = registry.get(auid).ok_or("its usage is unknown")?.descriptor().mime_type;
    let body = planned.document.text().as_bytes().clone();
    remote::write(request, planned.etag.as_deref(), mime_type, body).await
}

fn report(faults: &[String], consequence: &str) -> Box<dyn std::error::Error> {
    faults.iter().for_each(|fault| eprintln!("{}", printable(fault.chars())));
    format!("{}; {consequence}", count(faults.len(), "error")).into()
}
