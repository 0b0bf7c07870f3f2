//! Refusing large bodies that the node has no room for, at once and cheaply.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;
use bytesize::ByteSize;

use super::Error;
use crate::auth::Caller;
use crate::config::Limits;
use crate::sync::lock;
use crate::xcap::Identity;

/// A body up to this size needs no reservation, so that large ones cannot hold up an edit or a
/// regroup.
const SMALL_BODY: usize = 64 * 1024;

/// One identity may always send this many bodies at once, however low `limits.requests` is.
const MIN_BODIES_PER_IDENTITY: usize = 64;

pub struct Capacity {
    /// Counts the bodies that are on their way. Their requests are in progress meanwhile, so a client
    /// that never sent its bodies could take up all of `limits.requests`.
    awaited_bodies: Arc<Budget>,
    /// These two count bytes.
    uploads: Arc<Budget>,
    downloads: Arc<Budget>,
    /// The large bodies that are being sent, by their address in memory. Readers of one version
    /// share its bytes, so they share one reservation too.
    sending: Mutex<HashMap<usize, Weak<Download>>>,
}

/// A limited amount of something, which callers share.
struct Budget {
    setting: &'static str,
    size: usize,
    /// What one identity without a role may take.
    per_identity: usize,
    taken: Mutex<Taken>,
}

/// How much is reserved now.
#[derive(Default)]
struct Taken {
    total: usize,
    /// `None` stands for all callers without credentials.
    by_holder: HashMap<Option<Identity>, usize>,
}

/// Part of a [`Budget`], which is given back when this is dropped.
pub struct Reserved {
    budget: Arc<Budget>,
    holder: Option<Identity>,
    limit: usize,
    amount: usize,
}

struct Download {
    body: Bytes,
    _memory: Reserved,
}

/// Lets a `Bytes` keep a [`Download`] alive.
struct SharedBody(Arc<Download>);

impl Capacity {
    pub fn new(limits: &Limits) -> Self {
        let budget = |setting, size: ByteSize| {
            let size = usize::try_from(size.max(limits.body).as_u64()).unwrap_or(usize::MAX);
            Arc::new(Budget {
                setting,
                size,
                per_identity: limits.body_bytes().max(size / 2),
                taken: Mutex::default(),
            })
        };
        Self {
            awaited_bodies: Arc::new(Budget {
                setting: "limits.requests",
                size: usize::MAX,
                per_identity: MIN_BODIES_PER_IDENTITY.max(limits.requests / 4),
                taken: Mutex::default(),
            }),
            uploads: budget("limits.uploads", limits.uploads),
            downloads: budget("limits.downloads", limits.downloads),
            sending: Mutex::default(),
        }
    }

    /// Keep the result until the body has come.
    pub fn await_body(&self, caller: &Caller) -> Result<Reserved, Error> {
        let mut place = Reserved::new(&self.awaited_bodies, Some(caller));
        place.add(1)?;
        Ok(place)
    }

    pub fn upload(&self, caller: &Caller) -> Reserved {
        Reserved::new(&self.uploads, Some(caller))
    }

    /// Returns the same bytes, which now count against `limits.downloads` until they have been
    /// sent. A slow reader may be all that keeps an old version in memory.
    pub fn download(&self, caller: Option<&Caller>, body: Bytes) -> Result<Bytes, Error> {
        if body.len() <= SMALL_BODY {
            return Ok(body);
        }
        let (mut sending, address) = (lock(&self.sending), body.as_ptr().addr());
        let shared = sending.get(&address).and_then(Weak::upgrade);
        if let Some(shared) = shared.filter(|shared| shared.body.len() == body.len()) {
            return Ok(Bytes::from_owner(SharedBody(shared)));
        }
        let mut memory = Reserved::new(&self.downloads, caller);
        // A document may be larger than a limit that was lowered since it was stored.
        memory.grow_to(body.len().min(self.downloads.per_identity))?;
        let shared = Arc::new(Download { body, _memory: memory });
        // Forget finished downloads only when the map would otherwise grow.
        if sending.len() == sending.capacity() {
            sending.retain(|_, shared| shared.strong_count() > 0);
        }
        sending.insert(address, Arc::downgrade(&shared));
        Ok(Bytes::from_owner(SharedBody(shared)))
    }
}

impl Reserved {
    fn new(budget: &Arc<Budget>, caller: Option<&Caller>) -> Self {
        let limit = if caller.is_some_and(|caller| caller.role.is_some()) {
            budget.size
        } else {
            budget.per_identity
        };
        Self {
            budget: budget.clone(),
            holder: caller.map(|caller| caller.identity.clone()),
            limit,
            amount: 0,
        }
    }

    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes <= self.amount.max(SMALL_BODY) {
            return Ok(());
        }
        self.add(bytes - self.amount)
    }

    fn add(&mut self, more: usize) -> Result<(), Error> {
        let Taken { total, by_holder } = &mut *lock(&self.budget.taken);
        let own = by_holder.get(&self.holder).copied().unwrap_or_default() + more;
        if *total + more > self.budget.size || own > self.limit {
            return Err(Error::Overloaded(self.budget.setting));
        }
        by_holder.insert(self.holder.clone(), own);
        *total += more;
        self.amount += more;
        Ok(())
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        let Taken { total, by_holder } = &mut *lock(&self.budget.taken);
        *total -= self.amount;
        if let Some(own) = by_holder.remove(&self.holder).filter(|&own| own > self.amount) {
            by_holder.insert(self.holder.clone(), own - self.amount);
        }
    }
}

impl AsRef<[u8]> for SharedBody {
    fn as_ref(&self) -> &[u8] {
        &self.0.body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_shared_fairly_and_given_back() {
        let (body, downloads) = (ByteSize::mib(1), ByteSize::mib(2));
        let capacity = Capacity::new(&Limits { body, downloads, ..Limits::default() });
        let [a, b, c] =
            ["sip:a@x", "sip:b@x", "sip:c@x"].map(|id| Caller::new(id.parse().unwrap()));
        let [first, second, third] = [(); 3].map(|()| Bytes::from(vec![0; 1 << 20]));

        let sent = capacity.download(Some(&a), first.clone()).unwrap();
        assert!(capacity.download(Some(&a), second.clone()).is_err(), "past its share");
        let _other = capacity.download(Some(&b), second).unwrap();
        assert!(capacity.download(Some(&c), third.clone()).is_err(), "past the total");
        assert!(capacity.download(Some(&c), first).is_ok(), "the same bytes cost nothing more");
        assert!(capacity.download(Some(&c), third.slice(..SMALL_BODY)).is_ok());
        drop(sent);
        assert!(capacity.download(Some(&a), third).is_ok());
    }
}
