//! One state of one document.

use crate::usage::{Index, Usage};
use crate::xcap::{DocumentSelector, ETag, Identity};
use crate::xml::Document;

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
}

impl Version {
    /// Past this many bytes, only a few documents are worked on at once.
    pub const LARGE: usize = 128 * 1024;

    /// A version that is yet to be committed. Its ETag is random, so it is not reused even after
    /// a deletion or the restoring of a backup.
    pub fn new(
        usage: &dyn Usage,
        selector: DocumentSelector,
        owner: Option<Identity>,
        document: Document,
    ) -> Self {
        let etag = ETag::new(hex::encode(rand::random::<[u8; 16]>()));
        let index = usage.index(&selector, &document);
        Self { selector, owner, etag, index, document, validated: false }
    }

    /// The version that follows this one.
    pub fn revised(&self, usage: &dyn Usage, document: Document) -> Self {
        Self::new(usage, self.selector.clone(), self.owner.clone(), document)
    }

    /// The key under which the database keeps [`Index::one_per_directory`] to one document.
    pub(super) fn claim(&self) -> Option<String> {
        Some(self.selector.directory() + self.index.one_per_directory?.field)
    }

    pub fn text(&self) -> &str {
        self.document.text()
    }
}
