//! The keys that one subscriber is to be sent.

use std::sync::Arc;

use super::audience::Standing;
use super::gktp::{self, Part};
use super::key::Key;
use super::material::Edition;
use super::{Keys, now};
use crate::mikey::{Dialect, KeyId, Outgoing, Purpose};

/// The keys of one group: for each purpose the current one, and then any that is announced.
#[derive(Clone)]
pub struct GroupKeys {
    /// Its ID, as its document spells it.
    pub group: String,
    pub keys: Vec<Arc<Key>>,
}

/// All the keys in one group's GKTP document.
pub struct KeysDocument {
    pub own: GroupKeys,
    pub is_temporary: bool,
    /// Those of the temporary groups that it is part of.
    pub regrouped: Vec<GroupKeys>,
}

#[derive(Clone)]
pub struct Grant {
    document: Arc<KeysDocument>,
    recipient: Arc<str>,
    standing: Standing,
    part: Part,
    /// `None` if we lack valid KMS material for this recipient.
    edition: Option<Edition>,
}

/// The element that a subscriber is sent.
pub struct Written {
    pub xml: String,
    pub ids: Vec<KeyId>,
    /// It lacks a key that must follow in another NOTIFY.
    pub has_more: bool,
}

impl Grant {
    pub(super) fn new(
        document: Arc<KeysDocument>,
        standing: Standing,
        recipient: String,
        part: Part,
        edition: Option<Edition>,
    ) -> Option<Self> {
        let grant = Self { document, recipient: recipient.into(), standing, part, edition };
        (part == Part::All || grant.keys().next().is_some()).then_some(grant)
    }

    pub fn is_for_partner(&self) -> bool {
        self.standing == Standing::Partner
    }

    /// Whether a subscriber that has been sent `earlier` must be sent this. If only our KMS
    /// material has expired, it keeps the keys that it has.
    pub fn is_news_after(&self, earlier: &Self) -> bool {
        !self.keys().map(Arc::as_ptr).eq(earlier.keys().map(Arc::as_ptr))
            || self.recipient != earlier.recipient
            || (self.edition.is_some() && self.edition != earlier.edition)
    }

    /// Whether it has a key of a temporary group that `earlier` lacks.
    pub fn has_new_temporary_key(&self, earlier: Option<&Self>) -> bool {
        let KeysDocument { own, is_temporary, regrouped, .. } = &*self.document;
        let temporary = regrouped.iter().chain(is_temporary.then_some(own));
        let was_sent = |key| earlier.is_some_and(|old| old.keys().any(|k| Arc::ptr_eq(k, key)));
        temporary.flat_map(|group| &group.keys).any(|key| self.includes(key) && !was_sent(key))
    }

    pub fn has_key(&self, id: KeyId) -> bool {
        self.keys().any(|key| key.value.id == id)
    }

    fn own_gmks(&self) -> impl Iterator<Item = &Arc<Key>> {
        let is_gmk = |key: &Key| key.value.id.purpose() == Some(Purpose::Gmk);
        self.document.own.keys.iter().filter(move |key| self.includes(key) && is_gmk(key))
    }

    fn keys(&self) -> impl Iterator<Item = &Arc<Key>> {
        let groups = [&self.document.own].into_iter().chain(&self.document.regrouped);
        groups.flat_map(|group| &group.keys).filter(|key| self.includes(key))
    }

    fn includes(&self, key: &Key) -> bool {
        key.value.id.purpose().is_some_and(|purpose| {
            let is_allowed = purpose == Purpose::Mkfc || self.standing != Standing::McpttServer;
            is_allowed && (self.part == Part::All || self.part == Part::Only(purpose))
        })
    }
}

impl Keys {
    /// Encrypts and signs each key, which can take some milliseconds. `held` has the keys that the
    /// subscriber has been sent.
    pub fn write(&self, grant: &Grant, held: &[KeyId]) -> Result<Written, String> {
        // openMCX reads only one GMK in a NOTIFY, so it gets the current one and then its successor.
        let gmks = Vec::from_iter(grant.own_gmks());
        let (left_out, has_more) = match gmks[..] {
            [current, successor] if self.dialect == Dialect::Openmcx && !grant.is_for_partner() => {
                let has_current = held.contains(&current.value.id);
                (Some(if has_current { current } else { successor }), !has_current)
            }
            _ => (None, false),
        };
        let is_sent = |key: &&Arc<Key>| {
            grant.includes(key) && left_out.is_none_or(|left_out| !Arc::ptr_eq(key, left_out))
        };
        let messages_of = |group: &GroupKeys| {
            let messages = group.keys.iter().filter(is_sent);
            let messages = messages.map(|key| self.message(key, &group.group, &grant.recipient));
            let messages = messages.collect::<Result<_, String>>()?;
            Ok::<_, String>(gktp::Messages { group: group.group.clone(), messages })
        };
        let own = messages_of(&grant.document.own)?;
        let regrouped: Result<Vec<_>, _> =
            grant.document.regrouped.iter().map(messages_of).collect();
        let ids = grant.keys().filter(is_sent).map(|key| key.value.id).collect();
        Ok(Written { xml: gktp::element(grant.part, &own, &regrouped?), ids, has_more })
    }

    fn message(&self, key: &Key, group: &str, recipient: &str) -> Result<gktp::Message, String> {
        let (now, material) = (now(), self.kms.material());
        let addressing = material.addressing(recipient, now)?;
        let outgoing = Outgoing {
            key: &key.value,
            group,
            recipient,
            recipient_kms: addressing.certificate.kms_uri(),
            encapsulated: &key.encapsulated_to(recipient, &addressing),
            dialect: self.dialect,
            now,
        };
        let bytes = outgoing.sign(addressing.credentials).map_err(|error| error.to_string())?;
        Ok(gktp::Message { id: key.value.id, activation: key.value.activation, bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::key::KeysInUse;
    use crate::mikey::{GroupKey, Secret};

    fn with_new_key() -> GroupKeys {
        let (id, secret) = (KeyId::random(Purpose::Gmk), Secret::random());
        let key = GroupKey { id, secret, rand: [0; 16], activation: 1, expiry: 2 };
        let keys = vec![KeysInUse::default().share(&"sip:group@x".parse().unwrap(), key)];
        GroupKeys { group: "sip:group@x".into(), keys }
    }

    fn grant(own: &GroupKeys, is_temporary: bool, regrouped: &[GroupKeys]) -> Grant {
        let document = KeysDocument { own: own.clone(), is_temporary, regrouped: regrouped.into() };
        Grant::new(Arc::new(document), Standing::Member, "sip:a@x".into(), Part::All, None).unwrap()
    }

    #[test]
    fn only_a_new_key_of_a_temporary_group_is_urgent() {
        let (own, temporary) = (with_new_key(), [with_new_key()]);
        let (plain, regrouped) = (grant(&own, false, &[]), grant(&own, false, &temporary));
        assert!(!plain.has_new_temporary_key(None));
        assert!(regrouped.has_new_temporary_key(Some(&plain)));
        assert!(grant(&temporary[0], true, &[]).has_new_temporary_key(None));

        let rekeyed = grant(&with_new_key(), false, &temporary);
        assert!(
            rekeyed.is_news_after(&regrouped) && !rekeyed.has_new_temporary_key(Some(&regrouped))
        );
    }
}
