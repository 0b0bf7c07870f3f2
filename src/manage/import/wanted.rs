//! What an import wants one document to be, and how that differs from what is stored.

use std::collections::{BTreeMap, HashMap};

use crate::group::compose::{self, MemberDetails, Settings};
use crate::group::{Group, GroupId};
use crate::roster;
use crate::xcap::Identity;
use crate::xml::Document;

#[derive(Default)]
pub struct WantedDocument {
    /// The file, and for a roster the line, that first mentioned it.
    pub source: String,
    pub group: Option<GroupId>,
    /// The XCAP path at which it is created, if the server does not have it yet.
    pub path_if_new: String,
    pub document: Option<Document>,
    /// A group's name, with its source.
    pub name: Option<(String, String)>,
    pub members: Vec<(Identity, MemberDetails)>,
    pub(super) member_sources: HashMap<Identity, String>,
}

impl WantedDocument {
    /// A roster applies to the group's XML file if there is one, and otherwise to what is `stored`.
    pub fn build_document(
        &mut self,
        stored: Option<&Document>,
    ) -> Result<Document, Box<dyn std::error::Error>> {
        let document = match (self.document.take(), &self.group, stored) {
            (Some(document), None, _) => return Ok(document),
            (Some(document), Some(_), _) => compose::with_marks_of(&document, stored)?,
            (None, _, Some(stored)) => stored.clone(),
            (None, id, None) => compose::new_group(id.as_ref().ok_or("it names no group")?)?,
        };
        if self.members.is_empty() {
            return Ok(document);
        }
        let settings =
            Settings { name: self.name.take().map(|(name, _)| name), ..Settings::default() };
        let renamed = compose::with_settings(&document, &settings)?;
        Ok(compose::with_members(&renamed, &self.members, |_| false)?)
    }
}

/// A line for each member who is added (`+`), changed (`~`) or removed (`-`).
pub fn member_changes(old: Option<Group<'_>>, new: Group<'_>) -> Vec<String> {
    let lines = |group: Option<Group<'_>>| {
        let members = group.into_iter().flat_map(Group::members);
        BTreeMap::from_iter(
            members.map(|member| (member.identity(), roster::member_cells(member).join(" | "))),
        )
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
