//! The names and keys by which a stored document is found.

use std::fmt;
use std::ops::Range;

use crate::group::{GroupId, MemberIndex};
use crate::xcap::DocumentSelector;

/// A name of a stored document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Path(DocumentSelector),
    GroupId(GroupId),
    /// An [`Alias::name`].
    Alias(String),
}

/// What a usage reads from a document on behalf of the store, which never looks inside one.
#[derive(Debug, Default)]
pub struct Index {
    pub group_id: Option<GroupId>,
    pub name: Option<String>,
    pub members: MemberIndex,
    /// The part of the text that holds nothing but members.
    pub member_span: Range<usize>,
    /// The temporary groups that it is part of, or its own ID if it is one.
    pub regroupings: Vec<GroupId>,
    /// The groups that it combines, if it is a temporary group.
    pub constituents: Vec<GroupId>,
    pub one_per_directory: Option<OnePerDirectory>,
    /// In order of their names.
    pub aliases: Vec<Alias>,
}

/// A further name that a document gets from what it says. No two documents can share one.
#[derive(Debug, PartialEq, Eq)]
pub struct Alias {
    /// It has a space in it, so that it is unlike any path or group ID.
    pub name: String,
    /// For a conflict report: the node that gives the name, and what having it means.
    pub field: String,
    pub meaning: String,
}

/// A node that only one document in a directory may have. A unique index in the database sees to it.
#[derive(Debug, Clone, Copy)]
pub struct OnePerDirectory {
    pub field: &'static str,
    /// For the conflict report.
    pub phrase: &'static str,
}

/// The key in the database. The three kinds never look alike, so one look-up serves them all.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(selector) => selector.fmt(f),
            Self::GroupId(id) => id.fmt(f),
            Self::Alias(name) => name.fmt(f),
        }
    }
}
