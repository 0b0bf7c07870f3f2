//! What a commit consists of.

use std::sync::Arc;

use bytestring::ByteString;

use super::cleanups::{RemoteMarks, Reservation};
use super::edits::Layout;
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

/// The way from one stored version of a document to the next. Making one compares the two, which
/// takes a while if they are large.
pub struct Write {
    pub(super) old: Option<Arc<Version>>,
    pub(super) new: Option<Arc<Version>>,
    /// The new version, or else the old.
    pub(super) latest: Arc<Version>,
    /// The steps of other requests that [share the commit](Commit::after), in order.
    pub(super) earlier_steps: Vec<(Request, Step)>,
    pub(super) step: Step,
    /// Someone who has left and then joined again is in both.
    pub(super) joined: Vec<String>,
    pub(super) left: Vec<String>,
    /// How the new text is to be stored.
    pub(super) layout: Layout,
}

/// What one request does to one document. Each has its own entry in the history.
pub(super) struct Step {
    pub previous_etag: Option<ETag>,
    pub new_etag: Option<ETag>,
    pub splice: Splice,
    pub removed: ByteString,
    pub patch: Option<String>,
    /// Whether nothing changes but the list of members.
    pub is_in_list: bool,
    /// Those who join or leave, one to a line.
    pub affected: String,
}

/// The same fields as in a [`Commit`].
pub(super) struct Request {
    pub actor: Identity,
    pub action: Action,
    pub node: Option<String>,
}

impl Commit {
    pub fn new(actor: &Identity, action: Action, writes: Vec<Write>) -> Self {
        let actor = actor.clone();
        Self { actor, action, node: None, writes, quota: None, reservation: None, cleanups: None }
    }

    /// What the first write makes of its document.
    pub fn new_version(&self) -> Option<&Arc<Version>> {
        self.writes.first()?.new_version()
    }

    pub fn etag(&self) -> Option<ETag> {
        Some(self.new_version()?.etag.clone())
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

    /// Whether it may be on either side of [`Self::after`].
    pub fn can_be_shared(&self) -> bool {
        let is_small = |step: &Step| step.splice.text.len() + step.removed.len() <= Version::LARGE;
        matches!(&self.writes[..], [only] if is_small(&only.step)) && self.can_be_batched()
    }

    /// One commit for both. This one revises the version that `earlier` makes.
    pub fn after(mut self, earlier: Self) -> Self {
        let Self { actor, action, node, mut writes, .. } = earlier;
        if let Some((write, earlier)) = self.writes.first_mut().zip(writes.pop()) {
            write.start_with(Request { actor, action, node }, earlier);
        }
        self
    }

    /// The actions of all the requests that share it.
    pub(super) fn actions(&self) -> impl Iterator<Item = Action> {
        let earlier = self.writes.iter().flat_map(|write| &write.earlier_steps);
        earlier.map(|(request, _)| request.action).chain([self.action])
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
        Self::new(None, new, splice, joined, Vec::new())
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
            None => {
                let (earlier, later) = (|| before.all(&old.document), || after.all(&new.document));
                (
                    identities(not_in_same_place(later(), earlier()), Some(&old)),
                    identities(not_in_same_place(earlier(), later()), Some(&new)),
                )
            }
        };
        Self::new(Some(old), new, splice, joined, left)
    }

    /// The same for an edit of one node, which subscribers can be sent as a patch.
    pub fn edit_node(old: Arc<Version>, new: Arc<Version>, splice: Splice) -> Self {
        let patch = xcap::patch(&old.document, &new.document, &splice);
        let list = &old.index.member_span;
        let is_in_list =
            patch.is_some() && list.start <= splice.range.start && splice.range.end <= list.end;
        let write = Self::revise(old, new, splice);
        Self { step: Step { patch, is_in_list, ..write.step }, ..write }
    }

    pub fn delete(old: Arc<Version>) -> Self {
        let splice = Splice::remove(0..old.text().len());
        let mut left = identities(old.index.members.all(&old.document), None);
        left.extend(old.index.constituents.iter().map(GroupId::to_string));
        let write = Self::new(Some(old.clone()), old, splice, Vec::new(), left);
        Self { new: None, step: Step { new_etag: None, ..write.step }, ..write }
    }

    fn new(
        old: Option<Arc<Version>>,
        new: Arc<Version>,
        splice: Splice,
        joined: Vec<String>,
        left: Vec<String>,
    ) -> Self {
        let old_text = old.as_ref().map(|old| old.document.text());
        let removed = old_text.map(|text| text.slice_ref(&text[splice.range.clone()]));
        let step = Step {
            previous_etag: old.as_ref().map(|old| old.etag.clone()),
            new_etag: Some(new.etag.clone()),
            splice,
            removed: removed.unwrap_or_default(),
            patch: None,
            is_in_list: false,
            affected: match old {
                Some(_) => [&joined[..], &left].concat().join("\n"),
                None => String::new(),
            },
        };
        let (earlier_steps, layout) = (Vec::new(), Layout::Whole);
        Self { old, new: Some(new.clone()), latest: new, earlier_steps, step, joined, left, layout }
    }

    /// Takes in the write that made this one's old version.
    fn start_with(&mut self, request: Request, earlier: Self) {
        let Self { old, mut earlier_steps, step, joined, left, .. } = earlier;
        // A copy, so that the version in between need not stay in memory.
        self.step.removed = self.step.removed.to_string().into();
        earlier_steps.push((request, step));
        (self.old, self.earlier_steps) = (old, earlier_steps);
        self.joined.extend(joined.into_iter().filter(|who| self.left.binary_search(who).is_err()));
        self.left.extend(left);
    }

    pub(super) fn splices(&self) -> impl Iterator<Item = &Splice> {
        let earlier = self.earlier_steps.iter().map(|(_, step)| step);
        earlier.chain([&self.step]).map(|step| &step.splice)
    }

    /// `None` if there is no old version, or if it did not come from the store.
    pub(super) fn old_layout(&self) -> Option<Layout> {
        self.old.as_ref()?.layout.get().copied()
    }

    /// Has it stored as edits, if that pays.
    pub(super) fn prefer_edits(&mut self) {
        if let (Some(old), Some(_), Some(layout)) = (&self.old, &self.new, self.old_layout()) {
            self.layout = layout.after(old.text().len(), self.splices());
        }
    }

    /// Roughly how many bytes of text the database has to write.
    pub(super) fn size(&self) -> usize {
        match (self.old_layout(), self.layout) {
            (Some(Layout::Edited { .. }), Layout::Edited { .. }) => {
                self.splices().map(|splice| splice.text.len() + splice.range.len()).sum()
            }
            _ => self.latest.text().len(),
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

/// Leaves out those who are at the same position in `others`, which is much quicker to see than
/// whether they are there at all.
fn not_in_same_place<'a>(
    members: impl Iterator<Item = Member<'a>>,
    mut others: impl Iterator<Item = Member<'a>>,
) -> impl Iterator<Item = Member<'a>> {
    let uri = |member: Member<'a>| member.element().value_of("uri");
    members.filter(move |&member| others.next().map(uri) != Some(uri(member)))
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
