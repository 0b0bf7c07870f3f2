//! All that this node follows at partners.
//!
//! A user may read a partner's temporary group while they are in one of our groups that it
//! combines. The partner knows that only from us, so we watch our own groups for changes to it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::following::Following;
use super::hub::Hub;
use super::inbox::{Inbox, Stale};
use crate::group::GroupId;
use crate::group::names::GROUPS_AUID;
use crate::peer::Peers;
use crate::sync::lock;
use crate::usage::Address;

pub struct Partners {
    pub hub: Arc<Hub>,
    pub peers: Arc<Peers>,
    /// By their addresses in memory.
    followings: Mutex<HashMap<usize, Arc<Following>>>,
    /// Hears of every change to our groups, while anything is followed.
    inbox: Arc<Inbox>,
}

impl Partners {
    pub fn start(hub: Arc<Hub>, peers: Arc<Peers>) -> Arc<Self> {
        let partners =
            Arc::new(Self { hub, peers, followings: Mutex::default(), inbox: Arc::default() });
        tokio::spawn(partners.clone().watch_constituents());
        partners
    }

    pub(super) fn add(&self, following: &Arc<Following>) {
        let mut followings = lock(&self.followings);
        if followings.is_empty() {
            self.hub.register(all_groups(), &self.inbox);
        }
        followings.insert(Arc::as_ptr(following).addr(), following.clone());
    }

    pub(super) fn remove(&self, following: &Arc<Following>) {
        following.stopped.cancel();
        let mut followings = lock(&self.followings);
        followings.remove(&Arc::as_ptr(following).addr());
        if followings.is_empty() {
            self.hub.unregister(all_groups(), &self.inbox);
        }
    }

    async fn watch_constituents(self: Arc<Self>) {
        loop {
            self.inbox.wake.notified().await;
            let concerned = self.groups_concerned(self.hub.take_stale(&self.inbox)).await;
            if concerned.as_ref().is_some_and(Vec::is_empty) {
                continue;
            }
            for following in lock(&self.followings).values() {
                if concerned
                    .as_ref()
                    .is_none_or(|ids| ids.iter().any(|id| following.depends_on(id)))
                {
                    following.constituents_changed.notify_one();
                }
            }
        }
    }

    /// The changed groups, and the temporary groups that they are part of. `None` if it may be any.
    async fn groups_concerned(&self, stale: Stale) -> Option<Vec<GroupId>> {
        let changed = match stale {
            Stale::Nothing => Vec::new(),
            Stale::Documents(changed) => changed,
            Stale::Everything => return None,
        };
        let mut concerned = Vec::new();
        for document in changed {
            let address = Address::Path(document.selector.clone());
            let version = self.hub.service.store.read(&address).await.ok()?;
            concerned.extend(document.group_id.clone());
            concerned.extend(
                version.iter().flat_map(|version| version.index.regroupings.iter().cloned()),
            );
        }
        Some(concerned)
    }
}

fn all_groups() -> impl Iterator<Item = String> {
    [format!("{GROUPS_AUID}/")].into_iter()
}
