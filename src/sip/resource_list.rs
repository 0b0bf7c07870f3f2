//! From the URIs in a SUBSCRIBE to the resources that they stand for.

use std::collections::BTreeSet;

use super::node::Node;
use super::protocol::body::Body;
use super::protocol::entity_tag::EntityTag;
use super::protocol::request::Request;
use super::protocol::response::Refusal;
use crate::auth::Caller;
use crate::keys::{NO_KEYS, Subscriber};
use crate::subscription::{self, NeverMatches, Resource};
use crate::{peer, service};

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
    pub async fn resolve(
        node: &Node,
        caller: &Caller,
        request: &Request,
        body: &Body,
    ) -> Result<Option<Self>, Refusal> {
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
                Ok(Ok(Resource::Keys { .. })) if node.key_feeds.is_none() => {
                    unmatchable.push((uri.as_str(), NeverMatches(NO_KEYS.into())));
                }
                Ok(Ok(resource)) => resources.push(resource),
                // This is no reason to refuse the other entries (RFC 5875 4.7).
                Ok(Err(why)) => unmatchable.push((uri.as_str(), why)),
                Err(service::Error::Store(error)) => return Err(error.into()),
                Err(error) => return Err(Refusal::new(400, error)),
            }
        }
        let mut warnings = name_entries(&unmatchable);
        if let Some(feeds) = &node.key_feeds
            && resources.iter().any(|resource| resource.as_group_keys().is_some())
            && let Some(why) = feeds.keys.outage().await
        {
            warnings.push(format!("no group keys can be sent for now: {why}"));
        }
        if body.has_ignored_items {
            warnings.push("nested lists, <entry-ref> and <external> are ignored".into());
        } else if uris.is_empty() {
            warnings.push("the list has no entries".into());
        }
        let sorted = BTreeSet::from_iter(uris.iter().map(String::as_str));
        let digest = sorted.into_iter().fold(EntityTag::default(), EntityTag::followed_by);
        let (root, max_documents) = (node.root.clone(), node.config.documents);
        let partner_epoch = request.headers.first(peer::KEY_EPOCH);
        let partner_epoch = partner_epoch.filter(|_| node.is_partner(caller)).map(Into::into);
        Ok(Some(Self {
            resources: subscription::Request { resources, root, max_documents, partner_epoch },
            digest,
            warnings,
        }))
    }

    /// Refuses a list that has nothing but keys to which the caller has no right. A partner may wait
    /// for its users to be given one, since it would not know when to ask again.
    pub async fn check_right_to_keys(&self, node: &Node, caller: &Caller) -> Result<(), Refusal> {
        let Some(feeds) = node.key_feeds.as_ref().filter(|_| !caller.relayed) else {
            return Ok(());
        };
        let resources = self.resources.resources.iter().map(Resource::as_group_keys);
        let Some(entries) = resources.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
        else {
            return Ok(());
        };
        let subscriber = Subscriber::of(caller);
        for (_, uri) in entries {
            if !feeds.keys.is_closed_to(&uri.group, &subscriber).await? {
                return Ok(());
            }
        }
        Err(Refusal::new(403, "only a group's members are sent its keys"))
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
