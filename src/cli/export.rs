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
use crate::roster;
use crate::xcap::XcapUri;

#[derive(clap::Args)]
pub struct Export {
    /// A new or empty folder for every document, or FILE.csv for a roster
    path: PathBuf,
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
        let written = match self.path.extension().unwrap_or_default().to_ascii_lowercase().to_str()
        {
            Some("csv") => to_roster(&remote, documents, &self.path).await,
            Some("tsv" | "xls" | "xlsx" | "ods" | "xml") => {
                Err("give a folder, or a .csv file".into())
            }
            _ => to_folder(&remote, documents, &self.path).await,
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

async fn to_roster(remote: &Remote, mut documents: Vec<Listed>, path: &Path) -> Result<String> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    documents.retain(|listed| listed.group.is_some());
    documents.sort_by(|a, b| a.group.cmp(&b.group));
    let reading = documents.iter().map(async |listed| -> Result<Vec<u8>> {
        let stored = remote.get(&listed.document).await?;
        let group = stored.as_ref().and_then(|stored| Group::of(&stored.document));
        Ok(group.map(roster::rows).transpose()?.unwrap_or_default())
    });
    let groups =
        progress::run("exporting", reading).await.into_iter().collect::<Result<Vec<_>>>()?;
    file.write_all(roster::header().as_bytes())?;
    groups.iter().try_for_each(|rows| file.write_all(rows))?;
    file.persist(path)?;
    match groups.iter().filter(|rows| rows.is_empty()).count() {
        0 => Ok(count(groups.len(), "group")),
        empty => Ok(format!(
            "{} (not the {empty} temporary or empty)",
            count(groups.len() - empty, "group")
        )),
    }
}
