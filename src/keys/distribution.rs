//! A group's keys together with those who may have them.
//!
//! The keys are always read first, and the members after them. A key that was drawn after someone
//! left is therefore never paired with a list that still has them. And if they leave later, that
//! commit ends the epoch of every key that they can have been given.

use std::sync::Arc;
use std::time::Duration;

use super::audience::{Audience, Subscriber};
use super::gktp::Part;
use super::grant::{Grant, GroupKeys, KeysDocument};
use super::material::Material;
use super::own::Attempt;
use super::{Error, KeySummary, Keys, now, time_until};
use crate::group::{Group, GroupId};
use crate::store::Version;

pub struct Distribution {
    /// `None` if there is no such group.
    document: Option<(Arc<KeysDocument>, Audience)>,
    material: Arc<Material>,
    next_change: u64,
}

/// The keys of one group, and when they will next change by themselves.
type Scheduled = (GroupKeys, u64);

impl Distribution {
    /// What a subscriber to this part of the GKTP document gets. `None` if it gets no element.
    pub fn grant(&self, subscriber: &Subscriber, part: Part) -> Option<Grant> {
        let (document, audience) = self.document.as_ref()?;
        let (standing, recipient) = audience.find(subscriber)?;
        let edition = self.material.addressing(&recipient, now()).ok().map(|found| found.edition);
        Grant::new(document.clone(), standing, recipient, part, edition)
    }

    /// How long until a key is due to be announced, or to take over.
    pub fn time_until_change(&self) -> Duration {
        time_until(self.next_change)
    }

    /// The group's own keys, without their secrets.
    pub fn summaries(&self) -> Option<Vec<KeySummary>> {
        let (document, _) = self.document.as_ref()?;
        Some(document.own.keys.iter().map(|key| KeySummary::of(&key.value)).collect())
    }
}

impl Keys {
    /// Draws any keys that are due.
    pub async fn distribution(&self, group: &GroupId) -> Result<Distribution, Error> {
        self.wait_for_partner(group).await?;
        let mut attempts = self.store.attempts();
        loop {
            attempts.begin_next().await?;
            let restores = self.restores.noticed();
            let reading = self.reads.acquire().await;
            let attempt = self.read_distribution(group).await?;
            self.restores.check(&self.store, now() + self.notice()).await?;
            drop(reading);
            match attempt {
                Attempt::Done(distribution) if self.restores.noticed() == restores => {
                    return Ok(distribution);
                }
                Attempt::Done(_) => {}
                Attempt::WaitUntil(time) => tokio::time::sleep(time_until(time)).await,
            }
        }
    }

    async fn read_distribution(&self, id: &GroupId) -> Result<Attempt<Distribution>, Error> {
        let version = self.read_group(id).await?;
        let is_temporary = version.as_ref().is_none_or(|own| !own.index.constituents.is_empty());
        let mut wanted = vec![(id.clone(), version.clone())];
        for temporary in version.iter().flat_map(|own| &own.index.regroupings) {
            let version = self.read_group(temporary).await?;
            if version.as_ref().is_none_or(|ours| ours.index.constituents.contains(id)) {
                wanted.push((temporary.clone(), version));
            }
        }
        let (mut found, mut next_change) = (Vec::new(), u64::MAX);
        for (id, version) in wanted {
            match self.keys_of(&id, version.as_deref()).await? {
                Attempt::Done((keys, changes_at)) => {
                    found.push((id, keys));
                    next_change = next_change.min(changes_at);
                }
                Attempt::WaitUntil(time) => return Ok(Attempt::WaitUntil(time)),
            }
        }

        let audience = self.audience(id).await?;
        let mut found = found.into_iter();
        let document = found.next().zip(audience).map(|((_, own), audience)| {
            let is_still_marked = |temporary: &GroupId| {
                audience.lists.iter().all(|list| list.index.regroupings.contains(temporary))
            };
            let regrouped = found.filter(|(temporary, _)| is_still_marked(temporary));
            let regrouped = regrouped.map(|(_, keys)| keys).collect();
            (Arc::new(KeysDocument { own, is_temporary, regrouped }), audience)
        });
        Ok(Attempt::Done(Distribution { document, material: self.kms.material(), next_change }))
    }

    /// `version` is `None` for a group that is not ours.
    async fn keys_of(
        &self,
        id: &GroupId,
        version: Option<&Version>,
    ) -> Result<Attempt<Scheduled>, Error> {
        let none = || (GroupKeys { group: id.to_string(), keys: Vec::new() }, u64::MAX);
        let Some(group) = version.and_then(|version| Group::of(&version.document)) else {
            let received = self.received.get(id, self.store.key_epoch(id).await?);
            return Ok(Attempt::Done(received.unwrap_or_else(none)));
        };
        Ok(match self.own_keys(id, group).await? {
            Attempt::WaitUntil(time) => Attempt::WaitUntil(time),
            Attempt::Done(None) => Attempt::Done(none()),
            Attempt::Done(Some(plan)) => {
                let keys = plan.keys.into_iter().map(|key| self.in_use.share(id, key)).collect();
                Attempt::Done((GroupKeys { group: group.uri(), keys }, plan.next_change))
            }
        })
    }
}
