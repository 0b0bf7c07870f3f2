//! The one read path and the one write path, which every edge uses.

mod access;
mod draft;
mod error;
mod history;
mod overview;
mod read;
mod regroup;
mod search;
mod store_checks;
mod turns;
mod write;

use std::sync::Arc;

pub use access::Access;
pub use error::Error;
pub use overview::{Members, Membership, Overview, Rights};
pub use read::{Representation, Sight, cut};
pub use regroup::Formation;
pub use search::{Page, Temporary};
pub use write::{Change, Written};

use self::turns::Turns;
use crate::auth::Caller;
use crate::config::{Config, Limits};
use crate::group::{GroupId, Policy};
use crate::store::{self, Store, Versions};
use crate::usage::{Address, Home, Registry, Source, Usage};
use crate::xcap::{DocumentSelector, ETag, Identity, NodeKind, NodeSelector, XcapUri};
use crate::xml::syntax::excerpt;

pub struct Service {
    pub store: Store,
    pub policy: Policy,
    pub limits: Limits,
    pub registry: Registry,
    /// Reduced views, by the version and the viewer's identities, which are all that they depend on.
    views: Versions<(ETag, Vec<Identity>)>,
    turns: Turns,
}

/// What a URI names, whether or not it exists.
#[derive(Clone)]
pub struct Target {
    pub usage: Arc<dyn Usage>,
    pub document: DocumentSelector,
    pub node: Option<NodeSelector>,
    pub source: Source,
    /// What a read gets if nothing is stored there, the best first.
    pub stand_ins: Vec<Address>,
    /// The absolute URI of the XCAP root, as the caller knows it.
    pub root: String,
}

impl Service {
    pub fn new(config: &Config, registry: Registry, store: Store) -> Self {
        let (policy, limits) = (config.group_policy(), config.limits);
        let views = store::versions(config.store.cache.as_u64() / 16);
        Self { store, policy, limits, registry, views, turns: Turns::default() }
    }

    /// A document that the store has named. `None` if the caller's token does not reach it.
    pub fn stored(
        &self,
        caller: &Caller,
        selector: &DocumentSelector,
        address: Address,
    ) -> Option<Target> {
        let usage = self
            .registry
            .get(&selector.auid)
            .filter(|usage| caller.has_scope(usage.descriptor().scope))?;
        let (document, source) = (selector.clone(), Source::Stored(address));
        Some(Target {
            usage: usage.clone(),
            document,
            node: None,
            source,
            stand_ins: Vec::new(),
            root: String::new(),
        })
    }

    /// One of our groups, by its ID.
    pub fn group(&self, caller: &Caller, id: &GroupId) -> Result<Target, Error> {
        self.resolve(caller, String::new(), XcapUri::parse(&id.global_path(), "")?)
    }

    /// Where a group goes that the caller creates without naming a document.
    pub fn new_group(&self, caller: &Caller, id: &GroupId) -> Result<Target, Error> {
        self.resolve(caller, String::new(), XcapUri::parse(&id.path_for(&caller.identity), "")?)
    }

    pub fn resolve(&self, caller: &Caller, root: String, uri: XcapUri) -> Result<Target, Error> {
        let usage = self.registry.get(&uri.document.auid).ok_or_else(|| {
            let auid = excerpt(&uri.document.auid);
            Error::NotFound(format!("the AUID {auid} is not served; see xcap-caps/global/index"))
        })?;
        if !caller.has_scope(usage.descriptor().scope) {
            return Err(Error::InsufficientScope(usage.descriptor().scope));
        }
        Target::new(usage.clone(), root, uri)
    }

    /// Whether the caller's token is good for this kind of document.
    pub fn is_in_scope(&self, caller: &Caller, selector: &DocumentSelector) -> bool {
        self.registry
            .get(&selector.auid)
            .is_none_or(|usage| caller.has_scope(usage.descriptor().scope))
    }

    /// For [`Self::read_public`]. `None` if no document at this URI could be public.
    pub fn resolve_public(&self, root: String, uri: XcapUri) -> Option<Result<Target, Error>> {
        let usage = self.registry.get(&uri.document.auid)?;
        usage.is_public(&uri.document, None).then(|| Target::new(usage.clone(), root, uri))
    }
}

impl Target {
    fn new(usage: Arc<dyn Usage>, root: String, uri: XcapUri) -> Result<Self, Error> {
        let XcapUri { document, node, query, has_uuid_as_xui } = uri;
        if has_uuid_as_xui && !matches!(usage.descriptor().home, Home::Radio { .. }) {
            return Err(Error::not_found(
                "no such user: only a UE configuration or an initial configuration has a UUID as its XUI",
            ));
        }
        let vocabulary = usage.descriptor().vocabulary();
        let node = node.map(|node| NodeSelector::parse(&node, &query, vocabulary)).transpose()?;
        let source = usage.source(&document, node.as_ref()).map_err(Error::not_found)?;
        let stand_ins = usage.stand_ins(&document);
        Ok(Self { usage, document, node, source, stand_ins, root })
    }

    pub fn mime_type(&self) -> &'static str {
        self.node.as_ref().map_or(self.usage.descriptor().mime_type, |node| node.kind().mime_type())
    }

    /// Where a write goes. `None` if the resource can only be read.
    pub fn writable(&self) -> Option<&Address> {
        let is_bindings =
            self.node.as_ref().is_some_and(|node| node.kind() == NodeKind::Namespaces);
        self.address().filter(|_| !is_bindings)
    }

    /// The stored document that the target is, or is part of.
    pub fn address(&self) -> Option<&Address> {
        match &self.source {
            Source::Stored(address) => Some(address),
            Source::LookUp(_) | Source::Generated => None,
        }
    }
}
