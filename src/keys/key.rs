//! A key that subscribers are being sent, with what has been encrypted of it for each of them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use metrics::counter;

use super::material::{Addressing, Edition};
use crate::group::GroupId;
use crate::mikey::{Encapsulated, GroupKey, KeyId};
use crate::sync::lock;

pub struct Key {
    pub value: GroupKey,
    /// By recipient. Encapsulating is by far the dearest step, so it is done once for each.
    encapsulations: Mutex<HashMap<Box<str>, Box<Encapsulation>>>,
}

struct Encapsulation {
    edition: Edition,
    data: Encapsulated,
}

/// Makes sure that a key is one [`Key`] in memory, for as long as any subscriber has it.
#[derive(Default)]
pub struct KeysInUse(Mutex<HashMap<(GroupId, KeyId), Weak<Key>>>);

impl Key {
    pub fn encapsulated_to(&self, recipient: &str, addressing: &Addressing<'_>) -> Encapsulated {
        let Addressing { credentials, certificate, edition } = *addressing;
        if let Some(made) = lock(&self.encapsulations).get(recipient)
            && made.edition == edition
        {
            return made.data.clone();
        }
        counter!("gms_key_encapsulations_total").increment(1);
        // We cannot tell which form of identifier another KMS uses, and assume that it is ours.
        let (form, period) = (credentials.form(), edition.recipients_period);
        let data = certificate.encapsulate(form, recipient, period, &self.value.secret);
        let made = Box::new(Encapsulation { edition, data: data.clone() });
        lock(&self.encapsulations).insert(recipient.into(), made);
        data
    }
}

impl KeysInUse {
    pub fn share(&self, group: &GroupId, value: GroupKey) -> Arc<Key> {
        let mut keys = lock(&self.0);
        // Forgetting unused keys just before the map would grow costs little for each insertion.
        if keys.len() == keys.capacity() {
            keys.retain(|_, key| key.strong_count() > 0);
            let room = keys.len();
            keys.reserve(room);
        }
        let entry = keys.entry((group.clone(), value.id)).or_default();
        entry.upgrade().filter(|key| is_same(&key.value, &value)).unwrap_or_else(|| {
            let key = Arc::new(Key { value, encapsulations: Mutex::default() });
            *entry = Arc::downgrade(&key);
            key
        })
    }
}

/// A partner might send another key under an ID that it has used before.
fn is_same(a: &GroupKey, b: &GroupKey) -> bool {
    a.secret == b.secret && (a.rand, a.activation, a.expiry) == (b.rand, b.activation, b.expiry)
}
