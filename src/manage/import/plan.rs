//! The write that would make one document as an import wants it.

use std::collections::BTreeMap;

use super::wanted::WantedDocument;
use crate::group::Group;
use crate::roster;
use crate::xml::Document;

pub struct PlannedWrite {
    /// The file, and for a roster the line, that asks for it.
    pub source: String,
    /// Below the XCAP root.
    pub path: String,
    /// That of the document which it replaces. `None` for a new one.
    pub etag: Option<String>,
    pub document: Document,
    pub is_unchanged: bool,
    /// A line such as `update sip:north@police.example "North": 1 member added, 0 changed, …`.
    pub summary: String,
    /// A line for each member who is added (`+`), changed (`~`) or removed (`-`).
    pub member_changes: Vec<String>,
}

impl PlannedWrite {
    /// `stored` is what the server has at `path`, with its ETag.
    pub fn new(
        path: String,
        mut wanted: WantedDocument,
        stored: Option<(Document, String)>,
    ) -> Result<Self, String> {
        let (old, etag) = stored.unzip();
        let document = wanted.build_document(old.as_ref()).map_err(|why| why.to_string())?;
        let is_unchanged = old.as_ref().is_some_and(|old| old.text() == document.text());
        let (path, verb) =
            if old.is_some() { (path, "update") } else { (wanted.path_if_new, "create") };
        let (summary, member_changes) = match Group::of(&document).filter(|_| !is_unchanged) {
            None => (format!("{verb} {path}"), Vec::new()),
            Some(group) => {
                let changes = member_changes(old.as_ref().and_then(Group::of), group);
                (format!("{verb} {}", summary(group, &changes)), changes)
            }
        };
        let source = wanted.source;
        Ok(Self { source, path, etag, document, is_unchanged, summary, member_changes })
    }

    /// Whether the server must be asked if it would take the write. An importer without a role may
    /// have read only a member's view of a group. So even a document that looks unchanged is
    /// checked, and refused if they may not write it.
    pub fn needs_check(&self, importer_has_role: bool) -> bool {
        !self.is_unchanged || !importer_has_role
    }
}

/// Such as `2 created, 1 updated, 5 unchanged`.
pub fn totals(writes: &[PlannedWrite], unchanged: usize) -> String {
    let created = writes.iter().filter(|planned| planned.etag.is_none()).count();
    format!("{created} created, {} updated, {unchanged} unchanged", writes.len() - created)
}

fn summary(group: Group<'_>, member_changes: &[String]) -> String {
    let [added, changed, removed] = ['+', '~', '-']
        .map(|sign| member_changes.iter().filter(|line| line.starts_with(sign)).count());
    let name = group.display_name().map(|name| format!(" \"{name}\"")).unwrap_or_default();
    let (id, plural) = (group.uri(), if added == 1 { "" } else { "s" });
    format!("{id}{name}: {added} member{plural} added, {changed} changed, {removed} removed")
}

fn member_changes(old: Option<Group<'_>>, new: Group<'_>) -> Vec<String> {
    let lines = |group: Option<Group<'_>>| {
        let members = group.into_iter().flat_map(Group::members);
        BTreeMap::from_iter(
            members.map(|member| (member.identity(), roster::member_cells(member).join(" | "))),
        )
    };
    let (before, after) = (lines(old), lines(Some(new)));
    let gone = before.iter().filter(|(who, _)| !after.contains_key(who));
    let present = after.iter().filter_map(|(who, line)| match before.get(who) {
        None => Some(format!("+ {line}")),
        Some(earlier) => (earlier != line).then(|| format!("~ {line}")),
    });
    present.chain(gone.map(|(_, line)| format!("- {line}"))).collect()
}
