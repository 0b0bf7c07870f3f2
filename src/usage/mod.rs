//! Application usages (RFC 4825 section 5): all that differs between one AUID and another.
//!
//! To add one, implement [`Usage`] in a file here, list it in [`Registry::new`], and put its
//! schema in `schemas/`. Only [`Usage::descriptor`] has no default.

// The usages
mod caps;
mod directory;
mod groups;
mod initial_configuration;
mod resource_lists;
mod service_configuration;
mod ue_configuration;
mod user_profile;

// Shared parts
mod configuration;
mod descriptor;
mod extensions;
mod index;
mod masters;
mod privilege;
#[cfg(test)]
mod property_tests;
mod registry;

use std::time::SystemTime;

pub use self::descriptor::{Descriptor, Home, Scope};
pub use self::extensions::{Share, Sharing, WriteRules};
pub use self::index::{Address, Alias, Index, OnePerDirectory};
pub use self::privilege::Privilege;
pub use self::registry::{Registry, Settings};
pub use self::user_profile::{PROFILES_AUID, profiles_grant};
use crate::group::GroupId;
use crate::validation::{self, Fault, Report, check_schema, find_undeclared};
use crate::xcap::{Conflict, DocumentSelector, ETag, Identity, NodeSelector};
use crate::xml::{Difference, Document, Name};

/// The defaults are those of RFC 4825: documents are stored under their own names, checked
/// against the schemas, and private to the user in whose tree they are.
pub trait Usage: Send + Sync {
    fn descriptor(&self) -> &'static Descriptor;

    /// Where the document that a URI names comes from, or why there is no such document.
    fn source(
        &self,
        document: &DocumentSelector,
        _node: Option<&NodeSelector>,
    ) -> Result<Source, &'static str> {
        Ok(Source::Stored(Address::Path(document.clone())))
    }

    /// What a reader gets if nothing is stored at `selector`, the best first. Who may read it is
    /// still decided by `selector`.
    fn stand_ins(&self, _selector: &DocumentSelector) -> Vec<Address> {
        Vec::new()
    }

    /// Writes a [`Source::Generated`] document.
    fn generate(&self, _inventory: &Inventory<'_>) -> Option<String> {
        None
    }

    /// Whether anyone may read `document` at `selector`, even without credentials. With `None`,
    /// whether that could be so of any document there.
    fn is_public(&self, _selector: &DocumentSelector, _document: Option<&Document>) -> bool {
        false
    }

    /// Checks that a document, valid or not, may be at `selector`.
    fn check_address(
        &self,
        _selector: &DocumentSelector,
        _document: &Document,
    ) -> Result<(), Conflict> {
        Ok(())
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        check_strictly(document, self.descriptor().root, report);
    }

    /// For a usage with long lists: the name of their entries, if `document` keeps the rules that
    /// compare one entry with another. Most of the entries then need not be validated. If there is a
    /// `difference`, the document kept those rules before it.
    fn consistent_entries(
        &self,
        _document: &Document,
        _index: &Index,
        _difference: Option<&Difference>,
    ) -> Option<Name<'static>> {
        None
    }

    /// The keys by which the store finds the document, besides its path.
    fn index(&self, _selector: &DocumentSelector, _document: &Document) -> Index {
        Index::default()
    }

    /// The same for an edited document, for a usage that can save work by the index that it had.
    fn index_after(
        &self,
        selector: &DocumentSelector,
        document: &Document,
        _previous: &Index,
        _difference: &Difference,
    ) -> Index {
        self.index(selector, document)
    }

    fn sharing(&self) -> Option<&dyn Sharing> {
        None
    }

    fn write_rules(&self) -> Option<&dyn WriteRules> {
        None
    }
}

#[derive(Debug, Clone)]
pub enum Source {
    Stored(Address),
    /// A stored document that is reached through `global/index`: read-only, and only for MCPTT
    /// servers and admins. `None` if the selector names an ID that is malformed.
    LookUp(Option<Address>),
    /// Made by [`Usage::generate`] at each read.
    Generated,
}

/// What a generated document is made from.
pub struct Inventory<'a> {
    pub usages: &'a [&'static Descriptor],
    /// The absolute URI of the XCAP root.
    pub root: &'a str,
    /// The documents of the user in whose tree the generated one is.
    pub documents: &'a [DocumentSummary],
}

/// What is known of a stored document without loading it.
#[derive(Debug)]
pub struct DocumentSummary {
    pub selector: DocumentSelector,
    pub owner: Option<Identity>,
    pub group_id: Option<GroupId>,
    pub etag: ETag,
    pub size: u64,
    pub modified: SystemTime,
}

impl dyn Usage {
    /// A quick way to see that `document` is valid. `difference` is given if it was made from a valid
    /// one. `false` means only that the whole must be validated.
    pub fn is_surely_valid(
        &self,
        document: &Document,
        index: &Index,
        difference: Option<&Difference>,
    ) -> bool {
        let Some(entry) = self.consistent_entries(document, index, difference) else {
            return false;
        };
        let unchecked = difference.map_or(0..document.text().len(), Difference::written);
        let shortened = validation::without_redundant_entries(document, unchecked, entry);
        let mut report = Report::first_error();
        self.validate(&shortened, &mut report);
        !report.has_error()
    }
}

/// The schema checks of RFC 4825 8.2.5.
fn check_strictly(document: &Document, root: Name<'_>, report: &mut Report) {
    // This comes before the schema, since its message can suggest the name that was probably meant.
    if document.root().is(root) {
        let namespaces = Vec::from_iter(document.namespaces());
        find_undeclared(document, |undeclared| {
            let message = || undeclared.describe(undeclared.correction(&namespaces));
            report.error(Fault::Schema, undeclared.element, message);
        });
    }
    check_schema(document, root, report);
}
