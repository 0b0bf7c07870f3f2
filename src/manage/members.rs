//! Adding, changing and removing members, one or many in a commit.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use super::Manager;
use super::overview::{Membership, no_such_member};
use super::revision::Revision;
use crate::auth::Caller;
use crate::group::compose::{self, MemberDetails};
use crate::group::{Grants, Group, GroupId, Member, Right, refusal};
use crate::offload::offload;
use crate::service::{Access, Error};
use crate::xcap::{Conflict, ETag, Identity, Preconditions};
use crate::xml::{self, Document};

pub struct MemberChanges {
    /// Members to add, or to change if they are there.
    pub put: Vec<(Identity, MemberDetails)>,
    pub remove: Vec<Identity>,
}

#[derive(Serialize)]
pub struct MembersChanged {
    pub etag: String,
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    /// How many members the group has now.
    pub total: usize,
}

pub struct SavedMember {
    pub member: Membership,
    pub etag: ETag,
    pub added: bool,
}

impl Manager {
    /// Adds a member, or changes one who is there.
    pub async fn put_member(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        identity: Identity,
        details: MemberDetails,
    ) -> Result<SavedMember, Error> {
        let changes = MemberChanges { put: vec![(identity.clone(), details)], remove: Vec::new() };
        let Revision { before, after, etag, .. } =
            self.revise_members(caller, id, preconditions, changes).await?;
        offload(after.text().len(), move || {
            let member = Membership::find(&after, &identity).ok_or_else(Error::no_document)?;
            Ok(SavedMember { member, etag, added: Membership::find(&before, &identity).is_none() })
        })
        .await
    }

    /// Returns the group's new ETag.
    pub async fn remove_member(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        identity: Identity,
    ) -> Result<ETag, Error> {
        let (target, absent) = (self.group_target(caller, id)?, identity.clone());
        let changes = MemberChanges { put: Vec::new(), remove: vec![identity] };
        let refusal = match self.revise_members(caller, id, preconditions, changes).await {
            Ok(revision) => return Ok(revision.etag),
            Err(conflict @ Error::Conflict(_)) => conflict,
            Err(error) => return Err(error),
        };
        // Among many changes, an absent member is a conflict. By itself, it is not found.
        let (version, _) = self.service.version_and_visibility(caller, &target).await?;
        let is_absent = target.access(caller, version.owner.as_ref()) == Access::Write
            && version.member(&absent).is_none();
        Err(if is_absent { no_such_member(&absent) } else { refusal })
    }

    /// Makes all of the changes in one commit, or none.
    pub async fn change_members(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        changes: MemberChanges,
    ) -> Result<MembersChanged, Error> {
        let revision = self.revise_members(caller, id, preconditions, changes).await?;
        offload(revision.after.text().len(), move || count_changes(&revision))
            .await
            .ok_or_else(Error::no_document)
    }

    async fn revise_members(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        changes: MemberChanges,
    ) -> Result<Revision, Error> {
        changes.check_each_is_named_once()?;
        let target = self.group_target(caller, id)?;
        self.revise(caller, id, &target, preconditions, move |group| changes.apply(group)).await
    }
}

impl MemberChanges {
    fn check_each_is_named_once(&self) -> Result<(), Conflict> {
        let mut seen = HashSet::new();
        let mut named = self.put.iter().map(|(who, _)| who).chain(&self.remove);
        match named.find(|&who| !seen.insert(who)) {
            Some(who) => {
                Err(Conflict::constraint(format!("Duplicate entry: {who} is named twice")))
            }
            None => Ok(()),
        }
    }

    /// Removing someone who is not there is refused. A slip in the ID of a lost radio must not look
    /// like success.
    fn apply(&self, document: &Document) -> Result<Document, xml::Error> {
        if let Some(group) = Group::of(document).filter(|_| !self.remove.is_empty()) {
            let present = members_by_identity(group);
            if let Some(absent) = self.remove.iter().find(|who| !present.contains_key(who)) {
                let why = format!("remove: {absent} is not a member of this group");
                return Err(refusal(group.element(), why));
            }
        }
        let remaining = compose::without_members(document, &self.remove)?;
        match self.put.is_empty() {
            true => Ok(remaining),
            false => compose::with_members(&remaining, &self.put, |_| true),
        }
    }
}

fn count_changes(revision: &Revision) -> Option<MembersChanged> {
    let (before, after) = (Group::of(&revision.before)?, Group::of(&revision.after)?);
    let (old, new) = (members_by_identity(before), members_by_identity(after));
    let (old_grants, new_grants) = (Grants::of(before), Grants::of(after));
    let has_changed = |&(who, member): &(&Identity, &Member<'_>)| {
        let differs =
            |&right| old_grants.member_has(who, right) != new_grants.member_has(who, right);
        old.get(who).is_some_and(|earlier| {
            earlier.element().source() != member.element().source()
                || Right::ALL.iter().any(differs)
        })
    };
    Some(MembersChanged {
        etag: revision.etag.as_str().into(),
        added: new.keys().filter(|who| !old.contains_key(who)).count(),
        changed: new.iter().filter(has_changed).count(),
        removed: old.keys().filter(|who| !new.contains_key(who)).count(),
        total: new.len(),
    })
}

fn members_by_identity(group: Group<'_>) -> HashMap<Identity, Member<'_>> {
    group.members().filter_map(|member| Some((member.identity()?, member))).collect()
}
