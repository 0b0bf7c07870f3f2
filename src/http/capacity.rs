//! Refusing work that the node has no room for, at once and cheaply.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use bytesize::ByteSize;
use tokio::sync::Semaphore;

use super::{App, Error};
use crate::auth::Caller;
use crate::config::Limits;
use crate::sync::lock;
use crate::xcap::Identity;

/// A body this small always has room, so that large ones cannot hold up an edit or a regroup.
const SMALL: usize = 64 * 1024;

pub struct Capacity {
    requests: Semaphore,
    uploads: Arc<MemoryBudget>,
    downloads: Arc<MemoryBudget>,
    /// By the address of their bytes, which any number of readers share.
    sending: Mutex<HashMap<usize, Weak<(Bytes, ReservedMemory)>>>,
}

/// Memory for bodies in one direction.
struct MemoryBudget {
    setting: &'static str,
    size: usize,
    /// What one identity without a role may take.
    share: usize,
    /// In all, and by each holder. `None` is everyone who has no credentials.
    taken: Mutex<(usize, HashMap<Option<Identity>, usize>)>,
}

/// Given back when it is dropped.
pub struct ReservedMemory {
    room: Arc<MemoryBudget>,
    holder: Option<Identity>,
    limit: usize,
    bytes: usize,
}

struct Sending(Arc<(Bytes, ReservedMemory)>);

pub async fn admit(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    const OVERLOADED: Error = Error::Overloaded("limits.requests");
    match app.capacity.requests.try_acquire() {
        Ok(_slot) => next.run(request).await,
        Err(_) if request.uri().path().starts_with("/api/") => OVERLOADED.into_json(),
        Err(_) => OVERLOADED.into_response(),
    }
}

impl Capacity {
    pub fn new(limits: &Limits) -> Self {
        let room = |setting, size: ByteSize| {
            let size = usize::try_from(size.max(limits.body).as_u64()).unwrap_or(usize::MAX);
            Arc::new(MemoryBudget {
                setting,
                size,
                share: limits.body_bytes().max(size / 2),
                taken: Mutex::default(),
            })
        };
        Self {
            requests: Semaphore::new(limits.requests.min(Semaphore::MAX_PERMITS)),
            uploads: room("limits.uploads", limits.uploads),
            downloads: room("limits.downloads", limits.downloads),
            sending: Mutex::default(),
        }
    }

    pub fn upload(&self, caller: &Caller) -> ReservedMemory {
        ReservedMemory::new(&self.uploads, Some(caller))
    }

    /// The same bytes, which take up room until they have been sent. A slow reader may be all that
    /// keeps an old version in memory.
    pub fn download(&self, caller: Option<&Caller>, body: Bytes) -> Result<Bytes, Error> {
        if body.len() <= SMALL {
            return Ok(body);
        }
        let (mut sending, address) = (lock(&self.sending), body.as_ptr().addr());
        let shared = sending.get(&address).and_then(Weak::upgrade);
        if let Some(shared) = shared.filter(|shared| shared.0.len() == body.len()) {
            return Ok(Bytes::from_owner(Sending(shared)));
        }
        let mut held = ReservedMemory::new(&self.downloads, caller);
        // A document may be larger than a limit that was lowered since it was stored.
        held.grow_to(body.len().min(self.downloads.share))?;
        let shared = Arc::new((body, held));
        if sending.len() == sending.capacity() {
            sending.retain(|_, shared| shared.strong_count() > 0);
        }
        sending.insert(address, Arc::downgrade(&shared));
        Ok(Bytes::from_owner(Sending(shared)))
    }
}

impl ReservedMemory {
    fn new(room: &Arc<MemoryBudget>, caller: Option<&Caller>) -> Self {
        let limit =
            if caller.is_some_and(|caller| caller.role.is_some()) { room.size } else { room.share };
        Self {
            room: room.clone(),
            holder: caller.map(|caller| caller.identity.clone()),
            limit,
            bytes: 0,
        }
    }

    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes <= self.bytes.max(SMALL) {
            return Ok(());
        }
        let (more, (total, by_holder)) = (bytes - self.bytes, &mut *lock(&self.room.taken));
        let own = by_holder.get(&self.holder).copied().unwrap_or_default() + more;
        if *total + more > self.room.size || own > self.limit {
            return Err(Error::Overloaded(self.room.setting));
        }
        by_holder.insert(self.holder.clone(), own);
        (*total, self.bytes) = (*total + more, bytes);
        Ok(())
    }
}

impl Drop for ReservedMemory {
    fn drop(&mut self) {
        let (total, by_holder) = &mut *lock(&self.room.taken);
        *total -= self.bytes;
        if let Some(own) = by_holder.remove(&self.holder).filter(|&own| own > self.bytes) {
            by_holder.insert(self.holder.clone(), own - self.bytes);
        }
    }
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.0.0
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
        assert!(capacity.download(Some(&c), third.slice(..SMALL)).is_ok());
        drop(sent);
        assert!(capacity.download(Some(&a), third).is_ok());
    }
}
