//! Application usages (RFC 4825 section 5): all that differs between one AUID and another.
//!
//! To add one, implement [`Usage`] in a file here, list it in [`Registry::new`], and put its
//! schema in `schemas/`.

mod access;
mod caps;
mod directory;
mod groups;
mod resource_lists;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

pub use access::{Access, Caller, Role, Scope};

use crate::group::{GroupId, Policy};
use crate::validation::{Catalogue, Report, Severity, check_declared, check_schema};
use crate::xcap::{Conflict, DocumentSelector, ETag, Identity, NodeSelector, Vocabulary};
use crate::xml::{Document, ElementId, Name, Splice};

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

    /// Writes a [`Source::Generated`] document.
    fn generate(&self, _inventory: &Inventory<'_>) -> Option<String> {
        None
    }

    /// Who would own a document that `caller` created at `selector`.
    fn owner(&self, _caller: &Caller, selector: &DocumentSelector) -> Option<Identity> {
        selector.xui().cloned()
    }

    /// What `caller` may do with a document of `owner`, whatever it says.
    fn access(&self, caller: &Caller, owner: Option<&Identity>) -> Access {
        caller.default_access(owner)
    }

    /// A further condition on those who have write access.
    fn may_create(&self, _caller: &Caller) -> bool {
        true
    }

    /// What the document itself discloses to someone with no [`Usage::access`].
    fn share(&self, _viewer: &Identity, _document: &Document, _index: &Index) -> Share {
        Share::Nothing
    }

    /// The cuts that leave what [`Share::Part`] discloses.
    fn redact(&self, _viewer: &Identity, _document: &Document, _index: &Index) -> Vec<Splice> {
        Vec::new()
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        check_strictly(document, self.descriptor().root, report);
    }

    /// Checks a valid document against the one that it replaces. `None` is no document.
    fn check_change(
        &self,
        _old: Option<&Document>,
        _new: Option<&Document>,
    ) -> Result<(), Conflict> {
        Ok(())
    }

    fn index(&self, _document: &Document) -> Index {
        Index::default()
    }
}

#[derive(Debug)]
pub struct Descriptor {
    pub auid: &'static str,
    pub mime_type: &'static str,
    /// Its namespace is the default document namespace.
    pub root: Name<'static>,
    /// The prefixes that a selector may use without binding them.
    pub prefixes: &'static [(&'static str, &'static str)],
    /// What a token from an identity server must be good for. `None` is anything.
    pub scope: Option<Scope>,
    /// Whether users keep documents of this usage, so that their directory has a folder for it.
    pub stored: bool,
}

#[derive(Debug, Clone)]
pub enum Source {
    Stored(Address),
    /// A stored document as part of a global index: read-only, and for servers and admins.
    LookUp(Option<Address>),
    /// Made by [`Usage::generate`] at each read.
    Generated,
}

/// The two names of a stored document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Path(DocumentSelector),
    GroupId(GroupId),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Share {
    Nothing,
    Whole,
    Part,
    PartIfMemberOf(Vec<GroupId>),
}

/// What a document can be found by, besides its path.
#[derive(Debug, Default)]
pub struct Index {
    pub group_id: Option<GroupId>,
    pub members: HashMap<Identity, ElementId>,
    /// How much of the text the members take up.
    pub member_bytes: usize,
    /// The temporary groups that it is part of, or its own ID if it is one.
    pub regroupings: Vec<GroupId>,
}

/// What a generated document is made from.
pub struct Inventory<'a> {
    pub registry: &'a Registry,
    /// The absolute URI of the XCAP root.
    pub root: &'a str,
    /// The documents of the user in whose tree the generated one is.
    pub documents: &'a [Listed],
}

#[derive(Debug)]
pub struct Listed {
    pub selector: DocumentSelector,
    pub owner: Option<Identity>,
    pub etag: ETag,
    pub size: u64,
    pub modified: SystemTime,
}

#[derive(Clone)]
pub struct Registry(Vec<Arc<dyn Usage>>);

impl Descriptor {
    pub fn vocabulary(&self) -> Vocabulary {
        Vocabulary { default_namespace: self.root.namespace, prefixes: self.prefixes }
    }
}

impl Registry {
    pub fn new(policy: Policy) -> Self {
        Self(vec![
            Arc::new(groups::Groups { policy }),
            Arc::new(resource_lists::ResourceLists),
            Arc::new(directory::Directory),
            Arc::new(caps::Capabilities),
        ])
    }

    pub fn get(&self, auid: &str) -> Option<&Arc<dyn Usage>> {
        self.iter().find(|usage| usage.descriptor().auid == auid)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<dyn Usage>> {
        self.0.iter()
    }
}

/// The schema checks of RFC 4825 8.2.5.
fn check_strictly(document: &Document, root: Name<'_>, report: &mut Report) {
    check_schema(document, root, report);
    check_declared(document, Severity::Error, |name| Catalogue::get().suggestion(name), report);
}
