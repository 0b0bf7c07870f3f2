//! The keys of partners' temporary groups, which we get from them and pass on to our own members.
//!
//! Each node asks for them itself, and holds them only in memory. It tells the partner the epoch
//! of our constituents, and the partner draws new keys when that changes. So keys count only for
//! the epoch that they were asked for in.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::gktp::{id_attribute, messages_in};
use super::grant::GroupKeys;
use super::key::Key;
use super::material::Material;
use super::{Keys, blocking, now};
use crate::config::PeerConfig;
use crate::group::GroupId;
use crate::mikey::{Dialect, GroupKey, Message};
use crate::store;
use crate::xml::Document;

/// How long subscribers hear nothing while new keys are on their way from the partner. After that
/// they are told that there are none.
const PATIENCE: Duration = Duration::from_secs(2);

/// In seconds. An older message may be a replay of a key that has been withdrawn.
const MAX_CLOCK_DIFFERENCE: u64 = 300;

/// A current key and a successor, for each of two purposes, and as many again to spare.
const MAX_MESSAGES: usize = 8;

/// By temporary group: the epoch that we have asked in, and what has come.
pub struct ReceivedKeys(watch::Sender<HashMap<GroupId, (i64, Option<GroupKeys>)>>);

impl Default for ReceivedKeys {
    fn default() -> Self {
        Self(watch::Sender::new(HashMap::new()))
    }
}

impl ReceivedKeys {
    /// From now on, keys that were asked for in another epoch are ignored.
    pub fn expect(&self, temporary: &GroupId, epoch: i64) {
        self.0.send_modify(|all| _ = all.insert(temporary.clone(), (epoch, None)));
    }

    pub fn forget(&self, temporary: &GroupId) {
        self.0.send_modify(|all| _ = all.remove(temporary));
    }

    /// The keys that have not expired, and when the first of them will.
    pub(super) fn get(&self, temporary: &GroupId, epoch: i64) -> Option<(GroupKeys, u64)> {
        let mut held =
            self.0.borrow().get(temporary).filter(|(asked_in, _)| *asked_in == epoch)?.1.clone()?;
        let expiry =
            |key: &Arc<Key>| if key.value.expiry == 0 { u64::MAX } else { key.value.expiry };
        held.keys.retain(|key| expiry(key) > now());
        let first_expiry = held.keys.iter().map(expiry).min().unwrap_or(u64::MAX);
        Some((held, first_expiry))
    }

    fn update(&self, temporary: &GroupId, epoch: i64, change: impl FnOnce(&mut Option<GroupKeys>)) {
        self.0.send_modify(|all| {
            if let Some((_, keys)) = all.get_mut(temporary).filter(|slot| slot.0 == epoch) {
                change(keys);
            }
        });
    }
}

impl Keys {
    /// Takes the `GKTPs` element that the partner has sent, or `None` if it has withdrawn that. If
    /// any message is refused, we keep only those of our keys that the element still names.
    pub async fn receive(
        &self,
        temporary: &GroupId,
        epoch: i64,
        partner: &PeerConfig,
        element: Option<String>,
    ) -> Result<(), String> {
        let Some(element) = element else {
            self.received.update(temporary, epoch, |held| *held = None);
            return Ok(());
        };
        let (sender, id) = (partner.uri_at_kms().to_owned(), temporary.clone());
        let (xml, material) = (element.clone(), self.kms.material());
        let opened = blocking(move || open(xml, &material, &sender, &id)).await;
        let (group, keys) = opened.inspect_err(|_| {
            let is_named = |key: &Arc<Key>| element.contains(&id_attribute(key.value.id));
            self.received.update(temporary, epoch, |held| {
                held.iter_mut().for_each(|held| held.keys.retain(is_named));
            });
        })?;
        let keys = keys.into_iter().map(|key| self.in_use.share(temporary, key)).collect();
        self.received.update(temporary, epoch, |held| *held = Some(GroupKeys { group, keys }));
        Ok(())
    }

    /// If `group` is a partner's temporary group whose keys are on their way, waits a little.
    pub(super) async fn wait_for_partner(&self, group: &GroupId) -> Result<(), store::Error> {
        if !self.received.0.borrow().contains_key(group) {
            return Ok(());
        }
        let epoch = self.store.key_epoch(group).await?;
        let mut changes = self.received.0.subscribe();
        let arrival = changes.wait_for(|all| {
            all.get(group).is_none_or(|(asked_in, keys)| *asked_in == epoch && keys.is_some())
        });
        _ = tokio::time::timeout(PATIENCE, arrival).await;
        Ok(())
    }
}

/// Returns the group's ID as the partner spells it, and the keys in order of their activation.
fn open(
    element: String,
    material: &Material,
    sender: &str,
    temporary: &GroupId,
) -> Result<(String, Vec<GroupKey>), String> {
    let document = Document::parse(element.into(), 16).map_err(|error| error.to_string())?;
    let messages = messages_in(document.root())?;
    if messages.len() > MAX_MESSAGES {
        return Err(format!("it has sent more than {MAX_MESSAGES} keys for one group"));
    }
    let (mut group, mut keys) = (temporary.to_string(), Vec::new());
    for bytes in messages {
        let message = Message::parse(&bytes).map_err(|error| error.to_string())?;
        if message.timestamp().abs_diff(now()) > MAX_CLOCK_DIFFERENCE {
            return Err("its timestamp is more than five minutes from our clock".into());
        }
        let own = material.credentials_at(message.timestamp());
        let own = own.ok_or("we have no keys from the KMS for the time of the message")?;
        // Only the KMS that serves the partner's domain can vouch for the partner.
        let certificate = material.certificate_for(sender, now())?;
        let opened = message.open(own, sender, certificate).map_err(|error| error.to_string())?;
        let parameters = opened.parameters.ok_or("it has no key parameters that we can read")?;
        let named = parameters.groups.iter().find(|named| named.parse().as_ref() == Ok(temporary));
        group.clone_from(named.ok_or("its key parameters do not name this group")?);
        // Alea says of live keys too that they are revoked.
        if parameters.status & 1 == 1 || parameters.dialect == Dialect::Alea {
            keys.push(opened.key);
        }
    }
    keys.sort_by_key(|key| key.activation);
    Ok((group, keys))
}
