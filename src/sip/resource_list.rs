//! From the URIs in a SUBSCRIBE to the resources that they stand for.

use std::collections::BTreeSet;

use super::node::Node;
use super::protocol::body::Body;
use super::protocol::entity_tag::EntityTag;
use super::protocol::response::Refusal;
use crate::auth::Caller;
use crate::service;
use crate::subscription::{self, NeverMatches, Resource};

/// These keep the response small enough for one datagram.
const MAX_NAMED_ENTRIES: usize = 3;
const MAX_NAMED_LENGTH: usize = 160;

pub struct ResourceList {
    pub resources: subscription::Request,
    /// The same for the same URIs in any order.
    pub digest: EntityTag,
    /// What the subscriber has asked for but will never hear of.
    pub warnings: Vec<String>,
}

impl ResourceList {
    /// `None` if the body has no list.
    pub fn resolve(node: &Node, caller: &Caller, body: &Body) -> Result<Option<Self>, Refusal> {
        let Some(uris) = &body.uris else { return Ok(None) };
        let max_uris = node.config.uris;
        if uris.len() > max_uris {
            return Err(Refusal::new(413, format!("a subscription has at most {max_uris} URIs")));
        }
        let mut resources = Vec::with_capacity(uris.len());
        let mut unmatchable = Vec::new();
        for uri in uris {
            match Resource::parse(&node.hub.service, &node.partners.peers, caller, &node.root, uri)
            {
                Ok(Ok(resource)) => resources.push(resource),
                // This is no reason to refuse the other entries (RFC 5875 4.7).
                Ok(Err(why)) => unmatchable.push((uri.as_str(), why)),
                Err(service::Error::Store(error)) => return Err(error.into()),
                Err(error) => return Err(Refusal::new(400, error)),
            }
        }
        let mut warnings = name_entries(&unmatchable);
        if body.has_ignored_items {
            warnings.push("nested lists, <entry-ref> and <external> are ignored".into());
        } else if uris.is_empty() {
            warnings.push("the list has no entries".into());
        }
        let sorted = BTreeSet::from_iter(uris.iter().map(String::as_str));
        let digest = sorted.into_iter().fold(EntityTag::default(), EntityTag::followed_by);
        let (root, max_documents) = (node.root.clone(), node.config.documents);
        Ok(Some(Self {
            resources: subscription::Request { resources, root, max_documents },
            digest,
            warnings,
        }))
    }
}

fn name_entries(uris: &[(&str, NeverMatches)]) -> Vec<String> {
    let shortened = |text: &str| text[..text.floor_char_boundary(MAX_NAMED_LENGTH)].to_owned();
    let named = uris.iter().take(MAX_NAMED_ENTRIES);
    let mut warnings = Vec::from_iter(named.map(|(uri, NeverMatches(why))| {
        format!("this entry can never match: {} ({})", shortened(uri), shortened(why))
    }));
    if uris.len() > MAX_NAMED_ENTRIES {
        warnings.push(format!("{} more entries can never match", uris.len() - MAX_NAMED_ENTRIES));
    }
    warnings
}
