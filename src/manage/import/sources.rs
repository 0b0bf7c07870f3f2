//! Collects what the files of an import say about each document.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use super::wanted::WantedDocument;
use crate::group::names::GROUPS_AUID;
use crate::group::{Group, GroupId, Policy};
use crate::roster::{self, Options, Roster, Row};
use crate::usage::{Descriptor, Home, Registry, Settings};
use crate::xcap::{Identity, XcapUri, encode_segment};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{self, Document};

pub struct Sources {
    /// By the XCAP path at which the server may have each already.
    pub wanted: BTreeMap<String, WantedDocument>,
    pub faults: Vec<String>,
    pub notes: Vec<String>,
    /// Only for the names and places of documents. The server does the validating.
    pub registry: Registry,
    /// The file that has each alias.
    alias_sources: HashMap<String, String>,
    /// In whose tree a new document goes, unless it names another.
    importer: Identity,
    options: Options,
}

impl Sources {
    pub fn new(importer: Identity, options: Options) -> Self {
        Self {
            wanted: BTreeMap::new(),
            faults: Vec::new(),
            notes: Vec::new(),
            registry: Registry::new(Settings { groups: Policy::default(), default_user: None }),
            alias_sources: HashMap::new(),
            importer,
            options,
        }
    }

    /// Which of the files that were found in a folder are meant to be imported. Workbooks count
    /// only if there is nothing else, since they are often the originals of the other files.
    pub fn importable(&mut self, found: Vec<PathBuf>) -> Vec<PathBuf> {
        let has_extension = |path: &Path, extensions: &[&str]| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
            // Excel keeps a file that starts with `~$` beside a workbook that is open.
            !name.starts_with('.')
                && !name.starts_with("~$")
                && extensions.iter().any(|e| extension == *e)
        };
        let (plain, mut others): (Vec<_>, Vec<_>) = found.into_iter().partition(|path| {
            self.exported_path(path).is_some() || has_extension(path, &["xml", "csv", "tsv"])
        });
        others.retain(|path| has_extension(path, &["xlsx", "ods"]));
        if plain.is_empty() {
            return others;
        }
        let note = |path: &PathBuf| format!("{}: left out; to import it, name it", path.display());
        self.notes.extend(others.iter().map(note));
        plain
    }

    /// The XCAP path of a file that lies where `gms export` would put it: the last four parts of
    /// its path (`AUID/users/XUI/name`), or the last three (`AUID/global/name`).
    fn exported_path(&self, path: &Path) -> Option<String> {
        // The path is made absolute, since the import may be run from inside the exported folder.
        let path = std::path::absolute(path).ok()?;
        let parts = Vec::from_iter(path.iter().map(|part| part.to_string_lossy()));
        [4, 3].into_iter().find_map(|length| {
            let uri =
                XcapUri::parse(&parts[parts.len().checked_sub(length)?..].join("/"), "").ok()?;
            self.registry.get(&uri.document.auid).map(|_| uri.document.to_string())
        })
    }

    /// Takes an XML document or a roster. A fault in one row goes to [`Self::faults`].
    pub fn add_file(&mut self, path: &Path, bytes: Vec<u8>) -> Result<(), String> {
        if roster::is_workbook(&bytes) {
            self.add_roster(path, roster::read_workbook(&bytes, &self.options)?);
            return Ok(());
        }
        let (text, is_guess) = roster::decode(&bytes, self.options.encoding)?;
        self.notes.extend(is_guess.then(|| {
            format!("{}: read as Windows-1252; --encoding names another", path.display())
        }));
        match text.trim_start().chars().next() {
            None => return Err("the file is empty".into()),
            // A UTF-8 file is taken byte for byte, even its byte-order mark, so that an export
            // imports back unchanged.
            Some('<') if !path.extension().is_some_and(|e| e.eq_ignore_ascii_case("csv")) => {
                let text = match xml::decode(bytes.into()) {
                    Ok(original) => original,
                    Err(_) => xml::declare_utf8(text).into(),
                };
                self.read_xml(path, text)?;
            }
            Some(_) => self.add_roster(path, roster::read_text(&text, &self.options)),
        }
        Ok(())
    }

    fn read_xml(&mut self, path: &Path, text: bytestring::ByteString) -> Result<(), String> {
        let document = Document::parse(text, usize::MAX).map_err(|error| error.to_string())?;
        let (source, place) = (path.display().to_string(), self.exported_path(path));
        let wanted = match Group::of(&document) {
            Some(group) if group.is_temporary() => {
                self.notes.push(format!(
                    "{source}: left out, since only a regroup forms a temporary group"
                ));
                return Ok(());
            }
            Some(group) => self
                .group(group.uri().parse().map_err(|why| format!("the group ID {why}"))?, &source),
            None => {
                let home = place.clone().map_or_else(|| self.default_path(path, &document), Ok)?;
                self.claim_aliases(&home, &document, &source)?;
                self.wanted.entry(home.clone()).or_insert(WantedDocument {
                    source: source.clone(),
                    path_if_new: home,
                    ..WantedDocument::default()
                })
            }
        };
        if wanted.document.replace(document).is_some() {
            return Err(format!("it is the same document as {}", wanted.source));
        }
        wanted.source = source;
        if let Some(place) = place {
            wanted.path_if_new = place;
        }
        Ok(())
    }

    /// The XCAP path for any other file: in the tree of the user whom the document names, or else
    /// where its usage keeps such documents.
    fn default_path(&mut self, path: &Path, document: &Document) -> Result<String, String> {
        let root = document.root();
        let Descriptor { auid, home, .. } = self
            .registry
            .descriptors()
            .find(|d| d.home != Home::Generated && d.root.local == root.name().local)
            .ok_or(format!(
                "<{}> is not a document that the server stores",
                excerpt(root.qname())
            ))?;
        let name = match (root.value_of("user-profile-index"), home) {
            (_, Home::Global { name }) => name.to_string(),
            (Some(index), _) => format!("mcptt-user-profile-{}.xml", trim(&index)),
            (None, _) if *auid == GROUPS_AUID => "group".into(),
            (None, _) => path.file_name().unwrap_or_default().to_string_lossy().into(),
        };
        let tree = match (root.value_of("XUI-URI"), home) {
            (_, Home::Global { .. }) | (None, Home::Radio { imported_as_master: true }) => {
                "global".into()
            }
            (Some(user), _) => format!("users/{}", encode_segment(trim(&user))),
            (None, _) => format!("users/{}", encode_segment(self.importer.as_str())),
        };
        if root.value_of("XUI-URI").is_none()
            && *home == (Home::Radio { imported_as_master: false })
        {
            self.notes.push(format!(
                "{}: it goes in your own tree; to make it a master, put it in a folder {auid}/global",
                path.display()
            ));
        }
        Ok(format!("{auid}/{tree}/{}", encode_segment(&name)))
    }

    /// Refuses two masters for the same radios. The server would not notice before the writing has
    /// begun, since it checks each file only against what is stored.
    fn claim_aliases(
        &mut self,
        home: &str,
        document: &Document,
        source: &str,
    ) -> Result<(), String> {
        let selector = XcapUri::parse(home, "").map_err(|why| why.to_string())?.document;
        let usage = self.registry.get(&selector.auid);
        for alias in usage.map(|usage| usage.index(&selector, document).aliases).unwrap_or_default()
        {
            if let Some(first) = self.alias_sources.insert(alias.name, source.into()) {
                return Err(format!("{first} is {} already", alias.meaning));
            }
        }
        Ok(())
    }

    fn add_roster(&mut self, path: &Path, mut roster: Roster) {
        let sheet = roster.sheet.map(|sheet| format!("[{}]", excerpt(&sheet))).unwrap_or_default();
        let file = format!("{}{sheet}", path.display());
        for (line, id) in roster.groups {
            self.group(id, &format!("{file}:{line}")).is_in_roster = true;
        }
        self.notes.extend(roster.notes.iter().map(|note| format!("{file}: {note}")));
        for row in roster.rows {
            let line = row.line;
            if let Err(why) = self.add_row(row, format!("{file}:{line}")) {
                roster.faults.push((line, why));
            }
        }
        roster.faults.sort();
        self.faults.extend(roster.faults.iter().map(|(line, why)| format!("{file}:{line}: {why}")));
    }

    fn add_row(&mut self, row: Row, source: String) -> Result<(), String> {
        let wanted = self.group(row.group, &source);
        wanted.is_in_roster = true;
        if let Some(first) = wanted.member_sources.get(&row.member) {
            return Err(format!("{} is in this group already, at {first}", row.member));
        }
        wanted.member_sources.insert(row.member.clone(), source.clone());
        wanted.members.push((row.member, row.details));
        if row.group_name.is_empty() {
            return Ok(());
        }
        match wanted.name.get_or_insert((row.group_name.clone(), source)) {
            (name, _) if *name == row.group_name => Ok(()),
            (name, first) => Err(format!("the group is named \"{}\" at {first}", excerpt(name))),
        }
    }

    fn group(&mut self, id: GroupId, source: &str) -> &mut WantedDocument {
        self.wanted.entry(id.global_path()).or_insert_with(|| WantedDocument {
            source: source.into(),
            path_if_new: id.path_for(&self.importer),
            group: Some(id),
            ..WantedDocument::default()
        })
    }
}
