//! All that one subscription follows at partners.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::following::Following;
use super::inbox::Inbox;
use super::partners::Partners;
use super::resource::Resource;
use super::state::Found;
use crate::auth::Caller;
use crate::group::GroupId;
use crate::peer::Peer;

/// How long the first report waits for partners. What they say later follows as a change.
const WAIT_FOR_PARTNERS: Duration = Duration::from_millis(200);

/// One [`Following`] for each partner and each of the subscriber's identities. A request to a
/// partner asserts one identity, and the subscriber may be a member under any.
pub struct FollowingSet {
    partners: Arc<Partners>,
    inbox: Arc<Inbox>,
    followings: Vec<Arc<Following>>,
}

impl FollowingSet {
    pub fn new(partners: Arc<Partners>, inbox: Arc<Inbox>) -> Self {
        Self { partners, inbox, followings: Vec::new() }
    }

    /// Keeps what is still needed, and stops the rest. Returns what is new.
    pub fn update(&mut self, caller: &Caller, resources: &[Resource]) -> Vec<Arc<Following>> {
        let (mut earlier, mut new) = (std::mem::take(&mut self.followings), Vec::new());
        for (peer, uris) in by_partner(resources) {
            for user in caller.identities() {
                let same = earlier
                    .iter()
                    .position(|old| Arc::ptr_eq(&old.peer, &peer) && old.user == user);
                if let Some(position) = same.filter(|&position| earlier[position].uris == uris) {
                    self.followings.push(earlier.swap_remove(position));
                    continue;
                }
                let replaced = same.map(|position| &*earlier[position]);
                let (peer, inbox) = (peer.clone(), self.inbox.clone());
                new.push(Arc::new(Following::new(peer, user, uris.clone(), inbox, replaced)));
            }
        }
        new.iter().for_each(|following| self.partners.add(following));
        earlier.iter().for_each(|following| self.partners.remove(following));
        self.followings.extend(new.iter().cloned());
        new
    }

    /// Waits a short time for each partner to give its first report, or to fail to.
    pub async fn first_outcomes(&self) {
        let outcomes = self.followings.iter().map(|following| following.first_outcome.cancelled());
        _ = tokio::time::timeout(WAIT_FOR_PARTNERS, join_all(outcomes)).await;
    }

    pub fn look(&self, uri: &str) -> Found {
        self.followings.iter().find_map(|following| following.look(uri))
    }

    pub fn lasting_refusal(&self) -> Option<&String> {
        self.followings.iter().find_map(|following| following.lasting_refusal.get())
    }
}

impl Drop for FollowingSet {
    fn drop(&mut self) {
        self.followings.iter().for_each(|following| self.partners.remove(following));
    }
}

/// The URIs to subscribe to at each partner, sorted.
fn by_partner(resources: &[Resource]) -> impl Iterator<Item = (Arc<Peer>, Vec<(String, GroupId)>)> {
    let mut partners = BTreeMap::new();
    for resource in resources {
        if let Some((peer, group, uri)) = resource.at_partner() {
            let (_, uris) = partners
                .entry(peer.config.identity.clone())
                .or_insert_with(|| (peer.clone(), BTreeMap::new()));
            uris.insert(uri, group.clone());
        }
    }
    partners.into_values().map(|(peer, uris)| (peer, Vec::from_iter(uris)))
}
