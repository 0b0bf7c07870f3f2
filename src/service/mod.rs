//! The one read path and the one write path, which every edge uses.

mod access;
mod audit;
mod edit;
mod error;
mod gzip;
mod queues;
mod read;
mod shared_commit;
mod store_checks;
mod target;
mod view_text;
mod write;

pub use self::access::Access;
pub use self::edit::Change;
pub use self::error::Error;
use self::gzip::GzipCache;
use self::queues::WriteQueues;
pub use self::read::{Extent, Representation, Visibility, cut};
pub use self::target::Target;
pub use self::write::{DeletionHook, FollowUp, Written};
use crate::auth::Caller;
use crate::config::{Config, Limits};
use crate::group::names::KEYS_AUID;
use crate::store::{self, Store, Versions};
use crate::usage::{Address, Registry, Source};
use crate::xcap::{DocumentSelector, ETag, Identity, XcapUri};
use crate::xml::syntax::excerpt;

pub struct Service {
    pub store: Store,
    pub limits: Limits,
    pub registry: Registry,
    pub queues: WriteQueues,
    pub gzip: GzipCache,
    /// Reduced views that have been parsed, as for a selector. A view depends only on the version
    /// and on the viewer's identities.
    views: Versions<(ETag, Vec<Identity>)>,
    deletion_hook: Box<dyn DeletionHook>,
}

impl Service {
    pub fn new(
        config: &Config,
        registry: Registry,
        store: Store,
        deletion_hook: Box<dyn DeletionHook>,
    ) -> Self {
        let views = store::versions(config.store.cache.as_u64() / 16);
        Self {
            store,
            limits: config.limits,
            registry,
            queues: WriteQueues::default(),
            gzip: GzipCache::new(config.store.cache.as_u64() / 16),
            views,
            deletion_hook,
        }
    }

    /// The target for a document that came from the store, as in a listing or the change log, and
    /// not from a request. `None` if the caller's token lacks the scope for it.
    pub fn target_for_stored(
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

    /// For a request that did not come by XCAP. `path` is below the XCAP root.
    pub fn resolve_path(&self, caller: &Caller, path: &str) -> Result<Target, Error> {
        self.resolve(caller, String::new(), XcapUri::parse(path, "")?)
    }

    /// `root` is the absolute URI of the XCAP root, as the caller knows it.
    pub fn resolve(&self, caller: &Caller, root: String, uri: XcapUri) -> Result<Target, Error> {
        if uri.document.auid == KEYS_AUID {
            return Err(Error::not_found("group keys are sent only by SIP, never over HTTP"));
        }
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
