//! Telling other nodes, when they ask, which of our subscribers are up to date with a group.
//!
//! Nothing is recorded when a NOTIFY is acknowledged, so this costs nothing until someone asks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::hub::Hub;
use super::keys::KeyFeeds;
use super::resource::ChangedDocument;
use crate::group::GroupId;
use crate::offload::offload;
use crate::store::{self, Store, Version};
use crate::usage::Address;
use crate::xcap::Identity;

const POLL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

/// What each identity's subscriptions have acknowledged.
#[derive(Default, Serialize, Deserialize)]
pub struct Roll(pub HashMap<Identity, Progress>);

/// An identity may have several subscriptions, and the one that has got furthest counts. Each field
/// is `None` if it has no such subscription.
#[derive(Default, Serialize, Deserialize)]
pub struct Progress {
    /// Whether it has heard of every change to the group's document.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub document: Option<bool>,
    /// The same for its own constituents of a temporary group, whose marks tell it of that group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub constituent: Option<bool>,
    /// The IDs of the keys that it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<Vec<u32>>,
}

impl Roll {
    pub fn add(&mut self, identity: &Identity, more: Progress) {
        let known = self.0.entry(identity.clone()).or_default();
        known.document = known.document.max(more.document);
        known.constituent = known.constituent.max(more.constituent);
        if let Some(keys) = more.keys {
            known.keys.get_or_insert_default().extend(keys);
        }
    }

    /// The group's document if it is ours, and those of our groups that it combines.
    pub async fn documents_of(
        group: &GroupId,
        store: &Store,
    ) -> Result<Vec<Arc<Version>>, store::Error> {
        let constituents = store.constituents_of(group).await?.into_iter();
        let constituents = constituents.filter_map(|constituent| constituent.group_id.parse().ok());
        let ids = [group.clone()].into_iter().chain(constituents.filter(|id| id != group));
        let reads = ids.map(async |id| store.read(&Address::GroupId(id)).await);
        Ok(futures_util::future::try_join_all(reads).await?.into_iter().flatten().collect())
    }
}

/// `node` is this node's ID.
pub async fn answer_roll_calls(hub: Arc<Hub>, feeds: Option<Arc<KeyFeeds>>, node: String) {
    loop {
        let outcome = answer_new_calls(&hub, &feeds, &node).await;
        tokio::time::sleep(if outcome.is_ok() { POLL } else { RETRY }).await;
    }
}

async fn answer_new_calls(
    hub: &Arc<Hub>,
    feeds: &Option<Arc<KeyFeeds>>,
    node: &str,
) -> Result<(), store::Error> {
    let store = &hub.service.store;
    let calls = store.calls_unanswered_by(node).await?;
    if !calls.is_empty() {
        // Whoever has not yet been marked for a change would seem to be up to date with it.
        hub.caught_up().await;
    }
    for call in calls {
        let documents = Roll::documents_of(&call.group, store).await?;
        let size = documents.iter().map(|version| version.text().len()).sum();
        let (hub, feeds, group) = (hub.clone(), feeds.clone(), call.group.clone());
        let answer = offload(size, move || {
            serde_json::to_string(&take_roll(&hub, feeds.as_deref(), &group, &documents))
        });
        store.answer_call(&call, node, &answer.await.unwrap_or_default()).await?;
    }
    Ok(())
}

fn take_roll(
    hub: &Hub,
    feeds: Option<&KeyFeeds>,
    group: &GroupId,
    documents: &[Arc<Version>],
) -> Roll {
    let (mut roll, mut with_keys) = (Roll::default(), vec![group]);
    for version in documents {
        let Some(id) = &version.index.group_id else { continue };
        with_keys.extend((id != group).then_some(id));
        let document = ChangedDocument::new(version.selector.clone(), None, Some(id.clone()));
        let inboxes = hub.inboxes_under(document.topics_of_itself());
        for (subscriber, is_up_to_date) in inboxes.iter().filter_map(|inbox| inbox.progress(id)) {
            for identity in subscriber.identities() {
                if id == group {
                    roll.add(
                        identity,
                        Progress { document: Some(is_up_to_date), ..Progress::default() },
                    );
                } else if version.member(identity).is_some() {
                    roll.add(
                        identity,
                        Progress { constituent: Some(is_up_to_date), ..Progress::default() },
                    );
                }
            }
        }
    }
    let holders =
        feeds.iter().flat_map(|feeds| with_keys.iter().map(|id| feeds.acknowledged_keys(id)));
    for (subscriber, keys) in holders.flatten() {
        for identity in subscriber.identities() {
            let keys = Some(keys.iter().map(|&id| id.into()).collect());
            roll.add(identity, Progress { keys, ..Progress::default() });
        }
    }
    roll
}
