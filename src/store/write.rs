//! What a commit consists of.

use std::sync::Arc;

use super::cleanups::{RemoteMarks, Reservation};
use super::version::Version;
use crate::group::GroupId;
use crate::xcap::{self, ETag, Identity};
use crate::xml::Splice;

pub struct Commit {
    pub actor: Identity,
    pub action: Action,
    /// The node selector of the request, for the record.
    pub node: Option<String>,
    pub writes: Vec<Write>,
    pub quota: Option<Quota>,
    /// Cancelled by the commit, which fails if a clean-up has begun.
    pub reservation: Option<Reservation>,
    /// Recorded by the commit.
    pub cleanups: Option<RemoteMarks>,
}

#[derive(Debug, Clone, Copy)]
pub enum Action {
    Put,
    Delete,
    Regroup,
    Ungroup,
}

/// The most that one owner may store. Only a commit that adds to a total is held to its limit.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub documents: Option<u64>,
    pub bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// Another commit came first. Read again and retry.
    Overtaken,
    ReservationLost,
    TooManyDocuments(u64),
    TooManyBytes(u64),
}

/// The step from one version of a document to the next. Making one compares the two, which
/// takes a while if they are large.
pub struct Write {
    pub(super) old: Option<Arc<Version>>,
    pub(super) new: Option<Arc<Version>>,
    /// The new version, or else the old.
    pub(super) latest: Arc<Version>,
    pub(super) splice: Splice,
    pub(super) patch: Option<String>,
    pub(super) joined: Vec<String>,
    pub(super) left: Vec<String>,
}

impl Commit {
    pub fn new(actor: &Identity, action: Action, writes: Vec<Write>) -> Self {
        let actor = actor.clone();
        Self { actor, action, node: None, writes, quota: None, reservation: None, cleanups: None }
    }

    /// The ETag that the first write gives its document.
    pub fn etag(&self) -> Option<ETag> {
        Some(self.writes.first()?.new.as_ref()?.etag.clone())
    }

    /// Whether it only changes the text and members of existing documents, so that nothing but a
    /// changed ETag can make it fail.
    pub(super) fn can_be_batched(&self) -> bool {
        let only_revises = |write: &Write| {
            matches!(write.regroupings(), [old, new] if old == new)
                && write.is_revision()
                && !write.changes_aliases()
        };
        self.writes.iter().all(only_revises)
            && self.quota.is_none_or(|quota| quota.bytes.is_none())
            && (self.reservation.is_none() && self.cleanups.is_none())
    }

    /// The ID of the group that the commit creates.
    pub(super) fn claimed_id(&self) -> Option<&GroupId> {
        self.writes.iter().find(|write| write.old.is_none())?.latest.index.group_id.as_ref()
    }
}

impl Write {
    /// `splice` is given for an edit of one node.
    pub fn put(old: Option<Arc<Version>>, new: Arc<Version>, splice: Option<Splice>) -> Self {
        let edit = old.as_ref().zip(splice.as_ref());
        let patch =
            edit.and_then(|(old, splice)| xcap::patch(&old.document, &new.document, splice));
        let splice = splice.unwrap_or_else(|| Splice::between(text(old.as_deref()), new.text()));
        let joined = members_only_in(Some(&new), old.as_deref());
        let left = members_only_in(old.as_deref(), Some(&new));
        Self { old, new: Some(new.clone()), latest: new, splice, patch, joined, left }
    }

    pub fn delete(old: Arc<Version>) -> Self {
        let splice = Splice::remove(0..old.text().len());
        let mut left = members_only_in(Some(&old), None);
        left.extend(old.index.constituents.iter().map(GroupId::to_string));
        Self {
            old: Some(old.clone()),
            new: None,
            latest: old,
            splice,
            patch: None,
            joined: Vec::new(),
            left,
        }
    }

    pub fn new_version(&self) -> Option<&Arc<Version>> {
        self.new.as_ref()
    }

    pub(super) fn is_revision(&self) -> bool {
        self.old.is_some() && self.new.is_some()
    }

    pub(super) fn changes_aliases(&self) -> bool {
        let [old, new] = [&self.old, &self.new]
            .map(|version| version.as_ref().map_or(&[][..], |v| &v.index.aliases));
        old != new
    }

    /// Before and after.
    pub(super) fn regroupings(&self) -> [&[GroupId]; 2] {
        [&self.old, &self.new]
            .map(|version| version.as_ref().map_or(&[][..], |v| &v.index.regroupings))
    }
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Delete => "delete",
            Self::Regroup => "regroup",
            Self::Ungroup => "ungroup",
        }
    }
}

fn text(version: Option<&Version>) -> &str {
    version.map_or("", Version::text)
}

fn members_only_in(this: Option<&Version>, other: Option<&Version>) -> Vec<String> {
    let members = this.into_iter().flat_map(|version| version.index.members.keys());
    let is_new = |member: &&Identity| other.is_none_or(|v| !v.index.members.contains_key(member));
    let mut members: Vec<String> = members.filter(is_new).map(Identity::to_string).collect();
    // An index takes sorted keys fastest.
    members.sort_unstable();
    members
}
