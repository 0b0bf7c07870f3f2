//! Refusing work that the node has no room for, at once and cheaply.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{App, Error};
use crate::config::Limits;

/// A body this small always has room, so that large uploads cannot hold up an edit or a regroup.
const SMALL: usize = 64 * 1024;

pub struct Capacity {
    requests: Semaphore,
    /// In KiB.
    uploads: Semaphore,
}

impl Capacity {
    pub fn new(limits: &Limits) -> Self {
        let permits = |count: usize| Semaphore::new(count.min(Semaphore::MAX_PERMITS));
        let uploads = limits.uploads.max(limits.body).as_u64().div_ceil(1024);
        Self { requests: permits(limits.requests), uploads: permits(uploads as usize) }
    }

    /// Makes `room` enough for a body of `size` bytes.
    pub fn upload<'a>(
        &'a self,
        room: &mut Option<SemaphorePermit<'a>>,
        size: usize,
    ) -> Result<(), Error> {
        let held = room.as_ref().map_or(0, SemaphorePermit::num_permits);
        let lacking = size.div_ceil(1024).saturating_sub(held);
        if size > SMALL && lacking > 0 {
            let more = self.uploads.try_acquire_many(lacking as u32);
            let more = more.or(Err(Error::Overloaded("limits.uploads")))?;
            match room {
                Some(room) => room.merge(more),
                None => *room = Some(more),
            }
        }
        Ok(())
    }
}

pub async fn admit(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    const OVERLOADED: Error = Error::Overloaded("limits.requests");
    match app.capacity.requests.try_acquire() {
        Ok(_slot) => next.run(request).await,
        Err(_) if request.uri().path().starts_with("/api/") => OVERLOADED.into_json(),
        Err(_) => OVERLOADED.into_response(),
    }
}
