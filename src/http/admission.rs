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
use tokio::sync::Semaphore;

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

    fn has_room_for_radio(&self, connection: &ConnectionInfo) -> bool {
        let is_new = !connection.has_been_admitted.load(Relaxed);
        let kept = if is_new { self.kept_from_newcomers } else { self.kept_from_radios };
        self.slots.available_permits() >= kept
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
    let _slot = app.admission.slots.try_acquire().map_err(|_| app.admission.refusal())?;
    let connection = request.extensions().get::<Arc<ConnectionInfo>>();
    let turn = match connection.filter(|_| request.method().is_safe() && !is_for_api(&request)) {
        Some(connection) => {
            turn_to_read(app, connection, request.headers().get(AUTHORIZATION)).await?
        }
        None => Turn::SKIP_QUEUE,
    };
    turn.run(pin!(serve(request))).await
}

fn is_for_api(request: &Request) -> bool {
    request.uri().path().starts_with("/api/")
}

async fn turn_to_read<'a>(
    app: &'a App,
    connection: &ConnectionInfo,
    authorization: Option<&HeaderValue>,
) -> Result<Turn<'a>, Error> {
    let admission = &app.admission;
    let has_room = admission.has_room_for_radio(connection);
    let turn = match has_room.then(|| admission.queue.try_turn()).flatten() {
        Some(turn) => turn,
        // Only a busy node takes the trouble to find out who is asking.
        None if Box::pin(has_priority(app, connection, authorization)).await => Turn::SKIP_QUEUE,
        None if has_room => admission.queue.turn().await,
        None => return Err(admission.refusal()),
    };
    connection.has_been_admitted.store(true, Relaxed);
    Ok(turn)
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
