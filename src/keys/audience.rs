//! Who may have a group's keys.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::Keys;
use crate::auth::{Caller, Role};
use crate::group::{GroupId, Member};
use crate::store::{self, Version};
use crate::usage::Address;
use crate::xcap::Identity;

/// All that matters of a caller who subscribes to keys.
#[derive(PartialEq)]
pub struct Subscriber {
    /// The main one first.
    identities: Vec<Identity>,
    is_mcptt_server: bool,
}

pub struct Audience {
    /// The group itself, or our own constituents of it if it is temporary.
    pub lists: Vec<Arc<Version>>,
    /// The owners of the other constituents of a temporary group of ours, each with its URI at its
    /// KMS. They pass the keys on to their own members.
    partners: Vec<(Identity, String)>,
    /// A node may take a second to refuse their requests, but they must get no new key meanwhile.
    blocked: HashSet<Identity>,
}

/// The capacity in which a subscriber gets keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Member,
    Partner,
    /// It gets no GMK (TS 23.179 table B.4-1).
    McpttServer,
}

impl Subscriber {
    pub fn of(caller: &Caller) -> Self {
        Self { identities: caller.identities(), is_mcptt_server: caller.role == Some(Role::Server) }
    }

    pub fn identities(&self) -> &[Identity] {
        &self.identities
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.identities.first()
    }
}

impl Keys {
    /// Whether the group exists, and the subscriber has no right to any key of it.
    pub async fn is_closed_to(
        &self,
        group: &GroupId,
        subscriber: &Subscriber,
    ) -> Result<bool, store::Error> {
        let audience = self.audience(group).await?;
        // A partner may itself list the user in one of its constituents, and is asked too.
        let is_ours = !self.peers.iter().any(|peer| peer.owns(group.as_identity()));
        Ok(is_ours && audience.is_some_and(|audience| audience.find(subscriber).is_none()))
    }

    /// Whether `group` is a temporary group of ours, and the subscriber owns a constituent of it.
    pub async fn is_partner_in(
        &self,
        group: &GroupId,
        subscriber: &Subscriber,
    ) -> Result<bool, store::Error> {
        let found = self.audience(group).await?.and_then(|audience| audience.find(subscriber));
        Ok(matches!(found, Some((Standing::Partner, _))))
    }

    /// `None` if it is neither our group, nor a partner's temporary group that has one of ours.
    pub(super) async fn audience(&self, group: &GroupId) -> Result<Option<Audience>, store::Error> {
        let (own, blocked) =
            tokio::try_join!(self.read_group(group), self.store.blocked_identities())?;
        if let Some(own) = own.as_ref().filter(|own| own.index.constituents.is_empty()) {
            return Ok(Some(Audience { lists: vec![own.clone()], partners: Vec::new(), blocked }));
        }
        let constituents = match &own {
            Some(temporary) => temporary.index.constituents.clone(),
            None => {
                let marked = self.store.constituents_of(group).await?;
                marked.iter().filter_map(|marked| marked.group_id.parse().ok()).collect()
            }
        };
        let lists = try_join_all(constituents.iter().map(|id| self.read_group(id))).await?;
        let is_marked = |list: &Arc<Version>| {
            list.index.constituents.is_empty() && list.index.regroupings.contains(group)
        };
        let lists = Vec::from_iter(lists.into_iter().flatten().filter(is_marked));
        let partners = self
            .peers
            .iter()
            .filter(|peer| {
                own.is_some() && constituents.iter().any(|id| peer.owns(id.as_identity()))
            })
            .map(|peer| (peer.identity.clone(), peer.uri_at_kms().to_owned()))
            .collect();
        Ok((own.is_some() || !lists.is_empty()).then_some(Audience { lists, partners, blocked }))
    }

    pub(super) async fn read_group(
        &self,
        id: &GroupId,
    ) -> Result<Option<Arc<Version>>, store::Error> {
        self.store.read(&Address::GroupId(id.clone())).await
    }
}

impl Audience {
    /// The subscriber's standing, and the URI that keys are encrypted to. For a member that is
    /// spelled as in the list, because a KMS hashes a URI as it is spelled.
    pub fn find(&self, subscriber: &Subscriber) -> Option<(Standing, String)> {
        if subscriber.identities.iter().any(|identity| self.blocked.contains(identity)) {
            return None;
        }
        let entry_of =
            |identity| self.lists.iter().find_map(|list| list.member(identity).map(Member::uri));
        if let Some(uri) = subscriber.identities.iter().find_map(entry_of) {
            return Some((Standing::Member, uri));
        }
        let identity = subscriber.identity()?;
        if let Some((_, uri)) = self.partners.iter().find(|(partner, _)| partner == identity) {
            return Some((Standing::Partner, uri.clone()));
        }
        subscriber.is_mcptt_server.then(|| (Standing::McpttServer, identity.to_string()))
    }
}
