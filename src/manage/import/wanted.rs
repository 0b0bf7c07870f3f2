//! What an import wants one document to be.

use std::collections::HashMap;

use crate::group::compose::{self, MemberDetails, Settings};
use crate::group::{Group, GroupId, Member};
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
    /// Whether a roster lists its members, even if as none.
    pub is_in_roster: bool,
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
        if !self.is_in_roster {
            return Ok(document);
        }
        let settings =
            Settings { name: self.name.take().map(|(name, _)| name), ..Settings::default() };
        let renamed = compose::with_settings(&document, &settings)?;
        // Rights that were granted to a member by name go with the member.
        let listed = Group::of(&renamed).into_iter().flat_map(Group::members);
        let listed = listed.filter_map(Member::identity);
        let dropped = Vec::from_iter(listed.filter(|who| !self.member_sources.contains_key(who)));
        let remaining = compose::without_members(&renamed, &dropped)?;
        Ok(compose::with_members(&remaining, &self.members, |_| false)?)
    }
}
