//! Which requests a busy node serves at once, which wait, and which it refuses.
//!
//! Radios' reads wait in the [`RoutineQueue`], and may fill only a part of `limits.requests`. All
//! other requests skip the queue, and may use the rest.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::connection_info::ConnectionInfo;
use super::{App, Error};
use crate::config::Limits;
use crate::offload::cores;
use crate::overload::{RetrySchedule, RoutineQueue, Turn};

/// How many refused clients are told to come back in any one second. It is a little more than the
/// radios that a core can start up in that time. More would only be refused again.
const RETURNS_PER_CORE: usize = 512;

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
            retries: RetrySchedule::new((RETURNS_PER_CORE * cores()).min(slots - slots / 4)),
        }
    }

    /// For a request that may use all of `limits.requests`.
    fn any_slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.try_acquire().ok()
    }

    fn slot_for_radio(&self, connection: &ConnectionInfo) -> Option<SemaphorePermit<'_>> {
        let has_room = self.slots.available_permits() > self.kept_from(connection);
        has_room.then(|| self.any_slot()).flatten()
    }

    /// How many slots a radio's read on this connection must leave free.
    fn kept_from(&self, connection: &ConnectionInfo) -> usize {
        let is_new = !connection.has_been_admitted.load(Relaxed);
        if is_new { self.kept_from_newcomers } else { self.kept_from_radios }
    }

    fn refusal(&self, connection: Option<&Arc<ConnectionInfo>>) -> Error {
        let seconds = self.retries.next(Instant::now());
        if let Some(connection) = connection {
            connection.expect_back_in(Duration::from_secs(seconds));
        }
        Error::TooManyAtOnce { seconds }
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
    let admitted = match connection.filter(|_| is_read) {
        Some(connection) => admit_read(app, connection, request.headers().get(AUTHORIZATION)).await,
        None => app.admission.any_slot().map(|slot| (slot, Turn::SKIP_QUEUE)),
    };
    let (_slot, turn) = admitted.ok_or_else(|| app.admission.refusal(connection))?;
    turn.run(pin!(serve(request))).await
}

/// GMOP has a read that is sent by POST. It has been given a slot as a write would be, since only
/// its body shows what it is. From here on it is treated as a GET is.
pub async fn turn_for_posted_read(app: &App, request: &Parts) -> Result<Turn, Error> {
    let admission = &app.admission;
    let Some(connection) = request.extensions.get::<Arc<ConnectionInfo>>() else {
        return Ok(Turn::SKIP_QUEUE);
    };
    if has_priority(app, connection, request.headers.get(AUTHORIZATION)).await {
        return Ok(Turn::SKIP_QUEUE);
    }
    if admission.slots.available_permits() < admission.kept_from(connection) {
        return Err(admission.refusal(Some(connection)));
    }
    connection.has_been_admitted.store(true, Relaxed);
    Ok(admission.queue.turn().await)
}

fn is_for_api(request: &Request) -> bool {
    request.uri().path().starts_with("/api/")
}

/// `None` if there is no room for it.
async fn admit_read<'a>(
    app: &'a App,
    connection: &ConnectionInfo,
    authorization: Option<&HeaderValue>,
) -> Option<(SemaphorePermit<'a>, Turn)> {
    let admission = &app.admission;
    let at_once = admission.slot_for_radio(connection).zip(admission.queue.try_turn());
    let admitted = match at_once {
        Some(admitted) => admitted,
        // Only a busy node takes the trouble to find out who is asking. That may have to wait for
        // keys or for the database, so it holds no slot: the radios could fill the kept ones.
        None if Box::pin(has_priority(app, connection, authorization)).await => {
            (admission.any_slot()?, Turn::SKIP_QUEUE)
        }
        None => (admission.slot_for_radio(connection)?, admission.queue.turn().await),
    };
    connection.has_been_admitted.store(true, Relaxed);
    Some(admitted)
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
