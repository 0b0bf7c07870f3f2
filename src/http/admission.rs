//! Which requests a busy node serves at once, which wait, and which it refuses.
//!
//! Radios' reads wait in the [`RoutineQueue`], and may fill only a part of `limits.requests`. All
//! other requests skip the queue, and may use the rest.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::connection_info::ConnectionInfo;
use super::{App, Error};
use crate::config::Limits;
use crate::overload::{RetrySchedule, RoutineQueue, Turn};

pub struct Admission {
    slots: Semaphore,
    /// A radio's read must leave this many slots free.
    kept_from_radios: usize,
    /// The first one on a connection must leave this many. So the radios that have begun to start
    /// up can finish, instead of all getting halfway.
    kept_from_newcomers: usize,
    queue: Arc<RoutineQueue>,
    retries: RetrySchedule,
}

impl Admission {
    pub fn new(limits: &Limits, queue: Arc<RoutineQueue>) -> Self {
        let slots = limits.requests.min(Semaphore::MAX_PERMITS);
        Self {
            slots: Semaphore::new(slots),
            kept_from_radios: slots / 8,
            kept_from_newcomers: slots / 4,
            queue,
            retries: RetrySchedule::new(slots - slots / 4),
        }
    }

    /// For a request that may use all of `limits.requests`.
    fn any_slot(&self) -> Result<SemaphorePermit<'_>, Error> {
        self.slots.try_acquire().map_err(|_| self.refusal())
    }

    fn slot_for_radio(&self, connection: &ConnectionInfo) -> Option<SemaphorePermit<'_>> {
        let is_new = !connection.has_been_admitted.load(Relaxed);
        let kept = if is_new { self.kept_from_newcomers } else { self.kept_from_radios };
        (self.slots.available_permits() > kept).then(|| self.slots.try_acquire().ok()).flatten()
    }

    fn refusal(&self) -> Error {
        Error::TooManyAtOnce { seconds: self.retries.next(Instant::now()) }
    }
}

/// [`admit`] as a layer of the router.
pub async fn layer(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let refuse = if is_for_api(&request) { Error::into_json } else { Error::into_response };
    admit(&app, request, |request| next.run(request).map(Ok)).await.unwrap_or_else(refuse)
}

/// Has `serve` answer the request when its turn has come, unless there is no room for it.
pub async fn admit<F>(
    app: &App,
    request: Request,
    serve: impl FnOnce(Request) -> F,
) -> Result<Response, Error>
where
    F: Future<Output = Result<Response, Error>>,
{
    let connection = request.extensions().get::<Arc<ConnectionInfo>>();
    let is_read = request.method().is_safe() && !is_for_api(&request);
    let (_slot, turn) = match connection.filter(|_| is_read) {
        Some(connection) => {
            admit_read(app, connection, request.headers().get(AUTHORIZATION)).await?
        }
        None => (app.admission.any_slot()?, Turn::SKIP_QUEUE),
    };
    turn.run(pin!(serve(request))).await
}

fn is_for_api(request: &Request) -> bool {
    request.uri().path().starts_with("/api/")
}

async fn admit_read<'a>(
    app: &'a App,
    connection: &ConnectionInfo,
    authorization: Option<&HeaderValue>,
) -> Result<(SemaphorePermit<'a>, Turn), Error> {
    let admission = &app.admission;
    let at_once = admission.slot_for_radio(connection).zip(admission.queue.try_turn());
    let admitted = match at_once {
        Some(admitted) => admitted,
        // Only a busy node takes the trouble to find out who is asking. That may have to wait for
        // keys or for the database, so it holds no slot: the radios could fill the kept ones.
        None if Box::pin(has_priority(app, connection, authorization)).await => {
            (admission.any_slot()?, Turn::SKIP_QUEUE)
        }
        None => {
            let slot = admission.slot_for_radio(connection).ok_or_else(|| admission.refusal())?;
            (slot, admission.queue.turn().await)
        }
    };
    connection.has_been_admitted.store(true, Relaxed);
    Ok(admitted)
}

async fn has_priority(
    app: &App,
    connection: &ConnectionInfo,
    authorization: Option<&HeaderValue>,
) -> bool {
    let authorization = authorization.and_then(|value| value.to_str().ok());
    app.config.priority_addresses.iter().any(|network| network.contains(connection.remote.ip()))
        || app.authenticator.has_priority(authorization, connection.certified.as_ref()).await
}
