//! Optional parts of a usage, for documents that have members and rules of their own. So far only
//! groups need them.

use std::ops::Range;

use super::index::Index;
use super::privilege::Privilege;
use crate::group::GroupId;
use crate::xcap::{Conflict, Identity};
use crate::xml::{Document, Element, Splice};

/// For documents that themselves say who else may read them. `viewer` is all the identities of
/// one caller, who is not the owner and has no role.
pub trait Sharing: Send + Sync {
    fn share(&self, viewer: &[Identity], document: &Document, index: &Index) -> Share;

    /// The cuts that leave what [`Share::Part`] discloses.
    fn redact(&self, viewer: &[Identity], document: &Document, index: &Index) -> Vec<Splice>;
}

/// How much of a document a viewer may read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Share {
    Nothing,
    Whole,
    Part,
    /// A part, if the viewer is a member of one of these groups. Only the store can tell.
    PartIfMemberOf(Vec<GroupId>),
}

/// For documents that even their owner may not create or change at will.
pub trait WriteRules: Send + Sync {
    /// Whether anyone may create a document under this XUI, and then owns it.
    fn is_shared_tree(&self, xui: &Identity) -> bool;

    /// `creator` is all the identities of a caller who is no admin.
    fn may_create(&self, creator: &[Identity]) -> bool;

    /// The ID that a new document asks for, or why it may not have that one.
    fn requested_id(&self, document: &Document) -> Result<GroupId, String>;

    /// IDs like the requested one that would be allowed, the best first. Some may be taken.
    fn alternative_ids(&self, document: &Document) -> Vec<GroupId>;

    /// The node that holds the ID, for a conflict report.
    fn id_field(&self) -> &'static str;

    /// What the writer's profile must allow for this change.
    fn privileges(&self, old: Option<&Document>, new: &Document) -> Vec<Privilege>;

    /// The parts of `new` that its writer did not put there. The rules may have tightened since
    /// they were stored, and that must not freeze the rest of the document.
    fn exempt_spans(&self, old: Option<&Document>, new: &Document) -> Vec<Range<usize>>;

    /// Checks a valid document against the one that it replaces. `None` is no document.
    fn check_change(&self, old: Option<&Document>, new: Option<&Document>) -> Result<(), Conflict>;

    /// Why even a writer of the document may not DELETE this element of it, if that is so.
    fn forbids_deleting(&self, element: Element<'_>) -> Option<&'static str>;
}
