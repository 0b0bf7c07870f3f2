//! One state of one document.

use std::sync::OnceLock;

use super::edits::Layout;
use crate::group::Member;
use crate::usage::{Address, Index, Usage};
use crate::xcap::{DocumentSelector, ETag, Identity};
use crate::xml::{Difference, Document, Splice};

/// Immutable, and named by its ETag for all time.
#[derive(Debug)]
pub struct Version {
    pub selector: DocumentSelector,
    pub owner: Option<Identity>,
    pub etag: ETag,
    pub document: Document,
    pub index: Index,
    /// Whether this process has validated it. Another may have had other settings.
    pub validated: bool,
    /// Set once it has been committed or loaded.
    pub layout: OnceLock<Layout>,
}

impl Version {
    /// Past this many bytes, only a few documents are worked on at once.
    pub const LARGE: usize = 128 * 1024;

    /// A version that is yet to be committed.
    pub fn new(
        usage: &dyn Usage,
        selector: DocumentSelector,
        owner: Option<Identity>,
        document: Document,
    ) -> Self {
        let index = usage.index(&selector, &document);
        Self::from_parts(selector, owner, new_etag(), document, index)
    }

    pub fn from_parts(
        selector: DocumentSelector,
        owner: Option<Identity>,
        etag: ETag,
        document: Document,
        index: Index,
    ) -> Self {
        Self { selector, owner, etag, document, index, validated: false, layout: OnceLock::new() }
    }

    /// The version that follows this one. `splice` has turned this one's text into `document`.
    pub fn revised(&self, usage: &dyn Usage, document: Document, splice: &Splice) -> Self {
        let (selector, owner) = (self.selector.clone(), self.owner.clone());
        let index = match Difference::of(&self.document, &document, splice) {
            Some(difference) => usage.index_after(&selector, &document, &self.index, &difference),
            None => usage.index(&selector, &document),
        };
        Self::from_parts(selector, owner, new_etag(), document, index)
    }

    pub fn is_at(&self, address: &Address) -> bool {
        match address {
            Address::Path(selector) => self.selector == *selector,
            Address::GroupId(id) => self.index.group_id.as_ref() == Some(id),
            Address::Alias(name) => self.index.aliases.iter().any(|alias| alias.name == *name),
        }
    }

    pub fn member(&self, who: &Identity) -> Option<Member<'_>> {
        self.index.members.find(&self.document, who)
    }

    /// The key under which the database keeps [`Index::one_per_directory`] to one document.
    pub(super) fn claim(&self) -> Option<String> {
        Some(self.selector.directory() + self.index.one_per_directory?.field)
    }

    pub fn text(&self) -> &str {
        self.document.text()
    }
}

/// It is random, so it is not reused even after a deletion or the restoring of a backup.
fn new_etag() -> ETag {
    ETag::new(hex::encode(rand::random::<[u8; 16]>()))
}
