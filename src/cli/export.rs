//! `gms export`: documents as files, or groups as a roster. Only the user who runs it can read what
//! it writes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tempfile::NamedTempFile;

use super::remote::{Login, Remote};
use super::{Result, count, folder_of, progress};
use crate::auth::create_folder;
use crate::group::Group;
use crate::roster::{self, ExportedGroup, Format};
use crate::xcap::XcapUri;

#[derive(clap::Args)]
pub struct Export {
    /// A new or empty folder for every document, or a .csv, .xlsx or .ods file for a roster
    path: PathBuf,
    /// Write the roster as a fleet map: a row for each member, and a column for each group
    #[arg(long)]
    matrix: bool,
    #[command(flatten)]
    login: Login,
}

#[derive(Deserialize)]
struct Listed {
    document: String,
    group: Option<String>,
}

impl Export {
    pub async fn run(self) -> Result {
        let remote = self.login.connect().await?;
        let documents = remote.all_pages("documents?limit=1000", "documents").await?;
        let extension = self.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let written = match Format::of_extension(&extension) {
            Some(format) => to_roster(&remote, documents, &self.path, format, self.matrix).await,
            None if self.matrix => Err("a fleet map needs a .csv, .xlsx or .ods file".into()),
            None if ["tsv", "xls", "xml"].contains(&&*extension) => {
                Err("give a folder, or a .csv, .xlsx or .ods file".into())
            }
            None => to_folder(&remote, documents, &self.path).await,
        };
        let path = self.path.display();
        let written = written.map_err(|why| format!("{path}: {why}"))?;
        writeln!(io::stdout(), "wrote {written} to {path}")?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Saves each document in a file whose path below `folder` is its XCAP path.
async fn to_folder(remote: &Remote, documents: Vec<Listed>, folder: &Path) -> Result<String> {
    // A file left from an earlier export would bring a deleted group back.
    if folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err("the folder is not empty".into());
    }
    create_folder(folder)?;
    let saving = documents.iter().map(async |listed| {
        // Parsing refuses a path that would lead out of the folder.
        let path = XcapUri::parse(&listed.document, "")?.document.to_string();
        let Some(stored) = remote.get(&path).await? else { return Ok(0) };
        // File names are percent-decoded, since an encoded non-ASCII name could be too long for the
        // file system. But `%` and `/` must stay encoded, so they are first encoded twice.
        let protected = path.replace("%25", "%2525").replace("%2F", "%252F");
        let file = folder.join(&*percent_decode_str(&protected).decode_utf8()?);
        create_folder(folder_of(&file))?;
        std::fs::write(file, stored.document.text().as_bytes())
            .map_err(|why| format!("{path}: {why}"))?;
        Ok(1)
    });
    let saved = progress::run("exporting", saving).await.into_iter().sum::<Result<usize>>()?;
    Ok(count(saved, "document"))
}

async fn to_roster(
    remote: &Remote,
    mut documents: Vec<Listed>,
    path: &Path,
    format: Format,
    matrix: bool,
) -> Result<String> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    documents.retain(|listed| listed.group.is_some());
    let reading = documents.iter().map(async |listed| -> Result<Option<ExportedGroup>> {
        let stored = remote.get(&listed.document).await?;
        Ok(stored.and_then(|stored| ExportedGroup::of(Group::of(&stored.document)?)))
    });
    let read = progress::run("exporting", reading).await.into_iter().collect::<Result<Vec<_>>>()?;
    // A list has no row for a group without members, but a fleet map has a column.
    let groups = Vec::from_iter(read.into_iter().flatten().filter(|g| matrix || !g.is_empty()));
    let (written, left_out) = (count(groups.len(), "group"), documents.len() - groups.len());
    file.write_all(&roster::write(groups, format, matrix)?)?;
    file.persist(path)?;
    Ok(match (left_out, matrix) {
        (0, _) => written,
        (_, true) => format!("{written} (not the {left_out} temporary)"),
        (_, false) => format!("{written} (not the {left_out} temporary or empty)"),
    })
}
