//! Application usages (RFC 4825 section 5): all that differs between one AUID and another.
//!
//! To add one, implement [`Usage`] in a file here, list it in [`Registry::new`], and put its
//! schema in `schemas/`.

mod access;
mod caps;
mod configuration;
mod directory;
mod groups;
mod initial_configuration;
mod masters;
#[cfg(test)]
mod properties;
mod resource_lists;
mod service_configuration;
mod ue_configuration;
mod user_profile;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

pub use access::{Access, Caller, Proof, Role, Scope};
pub use user_profile::{PROFILES_AUID, Privilege};

use self::access::provisioned;

use crate::group::{GroupId, Policy};
use crate::validation::{self, Fault, Report, check_schema, find_undeclared};
use crate::xcap::{Conflict, DocumentSelector, ETag, Identity, NodeSelector, Vocabulary};
use crate::xml::{Document, Element, ElementId, Name, Splice};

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

    /// Who would own a document that `caller` created at `selector`.
    fn owner(&self, _caller: &Caller, selector: &DocumentSelector) -> Option<Identity> {
        selector.xui().cloned()
    }

    /// What `caller` may do with a document of `owner`, whatever it says.
    fn access(&self, caller: &Caller, owner: Option<&Identity>) -> Access {
        caller.default_access(owner)
    }

    /// Whether anyone may read `document` at `selector`, even without credentials. With `None`,
    /// whether that could be so of any document there.
    fn is_public(&self, _selector: &DocumentSelector, _document: Option<&Document>) -> bool {
        false
    }

    /// A further condition on those who have write access.
    fn may_create(&self, _caller: &Caller) -> bool {
        true
    }

    /// What the document itself discloses to someone with no [`Usage::access`].
    fn share(&self, _viewer: &[Identity], _document: &Document, _index: &Index) -> Share {
        Share::Nothing
    }

    /// The cuts that leave what [`Share::Part`] discloses.
    fn redact(&self, _viewer: &[Identity], _document: &Document, _index: &Index) -> Vec<Splice> {
        Vec::new()
    }

    /// The answer to one of our documents that is sent under another AUID, if there is a set one.
    fn misdirected(&self) -> Option<Conflict> {
        None
    }

    /// Checks that a document, valid or not, may be at `selector`.
    fn check_address(
        &self,
        _selector: &DocumentSelector,
        _document: &Document,
    ) -> Result<(), Conflict> {
        Ok(())
    }

    /// What the writer's profile must allow for this change.
    fn privileges(&self, _old: Option<&Document>, _new: &Document) -> Vec<Privilege> {
        Vec::new()
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        check_strictly(document, self.descriptor().root, report);
    }

    /// The parts of `new` that its writer did not put there. The rules may have tightened since
    /// they were stored, and that must not freeze the rest of the document.
    fn exempt_spans(&self, _old: Option<&Document>, _new: &Document) -> Vec<Range<usize>> {
        Vec::new()
    }

    /// For a usage with long lists: the name of their entries, if `document` keeps the rules that
    /// compare one entry with another.
    fn consistent_entries(&self, _document: &Document, _index: &Index) -> Option<Name<'static>> {
        None
    }

    /// Checks a valid document against the one that it replaces. `None` is no document.
    fn check_change(
        &self,
        _old: Option<&Document>,
        _new: Option<&Document>,
    ) -> Result<(), Conflict> {
        Ok(())
    }

    /// Why even a writer of the document may not DELETE this element of it, if that is so.
    fn forbids_deleting(&self, _element: Element<'_>) -> Option<&'static str> {
        None
    }

    fn index(&self, _selector: &DocumentSelector, _document: &Document) -> Index {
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
    pub home: Home,
}

/// Where a usage's documents are kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// In the tree of a user.
    User,
    /// In the tree of a user or of a device, or as masters in the global tree. The flag says where
    /// a file goes that names no user: among the masters, or in the tree of whoever imports it.
    Radio { imported_as_master: bool },
    /// There is only one, in the global tree.
    Global { name: &'static str },
    /// Nowhere: they are made at each read.
    Generated,
}

/// What the usages need of the server's settings.
pub struct Settings {
    pub groups: Policy,
    /// Whose profiles a radio may read before it has signed in.
    pub default_user: Option<Identity>,
}

#[derive(Debug, Clone)]
pub enum Source {
    Stored(Address),
    /// A stored document as part of a global index: read-only, and for servers and admins.
    LookUp(Option<Address>),
    /// Made by [`Usage::generate`] at each read.
    Generated,
}

/// A name of a stored document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Path(DocumentSelector),
    GroupId(GroupId),
    /// An [`Alias::name`].
    Alias(String),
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
    pub name: Option<String>,
    pub members: HashMap<Identity, ElementId>,
    pub exclusive: Option<Exclusive>,
    /// In order of their names.
    pub aliases: Vec<Alias>,
    /// The part of the text that holds nothing but members.
    pub member_span: Range<usize>,
    /// The temporary groups that it is part of, or its own ID if it is one.
    pub regroupings: Vec<GroupId>,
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

/// Something that only one document in a directory may have. The database sees to that.
#[derive(Debug, Clone, Copy)]
pub struct Exclusive {
    pub field: &'static str,
    pub phrase: &'static str,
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
    pub group_id: Option<GroupId>,
    pub etag: ETag,
    pub size: u64,
    pub modified: SystemTime,
}

#[derive(Clone)]
pub struct Registry(Arc<[Arc<dyn Usage>]>);

impl dyn Usage {
    /// A quick way to see that a valid document is still so after `splice` has made it `document`.
    pub fn stays_valid(&self, document: &Document, index: &Index, splice: &Splice) -> bool {
        let entry = self.consistent_entries(document, index);
        entry.and_then(|entry| validation::excerpt(document, splice.written(), entry)).is_some_and(
            |excerpt| {
                let mut report = Report::first_error();
                self.validate(&excerpt, &mut report);
                !report.has_error()
            },
        )
    }
}

impl Descriptor {
    pub fn vocabulary(&self) -> Vocabulary {
        Vocabulary { default_namespace: self.root.namespace, prefixes: self.prefixes }
    }
}

/// As it is stored. The three kinds never look alike, so one look-up serves them all.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(selector) => selector.fmt(f),
            Self::GroupId(id) => id.fmt(f),
            Self::Alias(name) => name.fmt(f),
        }
    }
}

impl Source {
    fn in_users_tree(document: &DocumentSelector) -> Result<Self, &'static str> {
        document.xui().ok_or("these documents are at users/<XUI>/<name>")?;
        Ok(Self::Stored(Address::Path(document.clone())))
    }
}

impl Registry {
    pub fn new(Settings { groups: policy, default_user }: Settings) -> Self {
        let domains = || policy.domains.clone();
        let usages: Vec<Arc<dyn Usage>> = vec![
            Arc::new(groups::Groups { policy: policy.clone() }),
            Arc::new(ue_configuration::UeConfiguration { domains: domains() }),
            Arc::new(user_profile::UserProfile { default_user }),
            Arc::new(initial_configuration::InitialConfiguration { domains: domains() }),
            Arc::new(service_configuration::ServiceConfiguration { domains: domains() }),
            Arc::new(resource_lists::ResourceLists),
            Arc::new(directory::Directory),
            Arc::new(caps::Capabilities),
        ];
        Self(usages.into())
    }

    pub fn get(&self, auid: &str) -> Option<&Arc<dyn Usage>> {
        self.iter().find(|usage| usage.descriptor().auid == auid)
    }

    /// Refuses a document for `target` that is of another usage, if that one says how.
    pub fn check_direction(
        &self,
        target: &dyn Usage,
        is_of: impl Fn(&Descriptor) -> bool,
    ) -> Result<(), Conflict> {
        let other = self
            .iter()
            .find(|usage| is_of(usage.descriptor()))
            .filter(|_| !is_of(target.descriptor()));
        other.and_then(|usage| usage.misdirected()).map_or(Ok(()), Err)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<dyn Usage>> {
        self.0.iter()
    }
}

/// The schema checks of RFC 4825 8.2.5.
fn check_strictly(document: &Document, root: Name<'_>, report: &mut Report) {
    check_schema(document, root, report);
    let namespaces = Vec::from_iter(document.namespaces());
    find_undeclared(document, |undeclared| {
        let message = || undeclared.describe(undeclared.correction(&namespaces));
        report.error(Fault::Schema, undeclared.element, message);
    });
}
