//! What a commit consists of.

use std::sync::Arc;

use super::cleanups::{RemoteMarks, Reservation};
use super::version::Version;
use crate::group::{GroupId, Member};
use crate::xcap::{self, ETag, Identity};
use crate::xml::{Difference, Splice};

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
    pub fn create(new: Arc<Version>) -> Self {
        let splice = Splice::insert(0, new.text());
        let joined = identities(new.index.members.all(&new.document), None);
        let (patch, left) = (None, Vec::new());
        Self { old: None, new: Some(new.clone()), latest: new, splice, patch, joined, left }
    }

    /// `splice` turns the text of `old` into that of `new`.
    pub fn revise(old: Arc<Version>, new: Arc<Version>, splice: Splice) -> Self {
        let (before, after) = (&old.index.members, &new.index.members);
        let difference = Difference::of(&old.document, &new.document, &splice);
        let (joined, left) = match difference.filter(|d| before.has_same_list(after, d)) {
            Some(difference) => (
                identities(after.among(&new.document, difference.added()), Some(&old)),
                identities(before.among(&old.document, difference.removed()), Some(&new)),
            ),
            None => (
                identities(after.all(&new.document), Some(&old)),
                identities(before.all(&old.document), Some(&new)),
            ),
        };
        Self {
            old: Some(old),
            new: Some(new.clone()),
            latest: new,
            splice,
            patch: None,
            joined,
            left,
        }
    }

    /// The same for an edit of one node, which subscribers can be sent as a patch.
    pub fn edit_node(old: Arc<Version>, new: Arc<Version>, splice: Splice) -> Self {
        let patch = xcap::patch(&old.document, &new.document, &splice);
        Self { patch, ..Self::revise(old, new, splice) }
    }

    pub fn delete(old: Arc<Version>) -> Self {
        let splice = Splice::remove(0..old.text().len());
        let mut left = identities(old.index.members.all(&old.document), None);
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

/// Each once, and without those who are in `except`.
fn identities<'a>(
    members: impl Iterator<Item = Member<'a>>,
    except: Option<&Version>,
) -> Vec<String> {
    let identities = members.filter_map(Member::identity);
    let identities = identities.filter(|who| except.is_none_or(|v| v.member(who).is_none()));
    let mut identities = Vec::from_iter(identities.map(|who| who.to_string()));
    // An index takes sorted keys fastest.
    identities.sort_unstable();
    identities.dedup();
    identities
}
