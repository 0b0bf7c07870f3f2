//! What a URI names, whether or not it exists.

use std::sync::Arc;

use super::Error;
use crate::usage::{Address, Home, Source, Usage};
use crate::xcap::{DocumentSelector, NodeKind, NodeSelector, XcapUri};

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

impl Target {
    pub(super) fn new(usage: Arc<dyn Usage>, root: String, uri: XcapUri) -> Result<Self, Error> {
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
