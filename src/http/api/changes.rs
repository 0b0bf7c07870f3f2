//! The change log as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{Result, timestamp};
use crate::auth::Caller;
use crate::http::App;
use crate::subscription::{Event, Events};

/// How often an idle stream checks that its credentials are still good.
const RECHECK: Duration = Duration::from_secs(1);

pub async fn stream(
    State(app): State<Arc<App>>,
    caller: Caller,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    let last = headers.get("last-event-id").map(|id| id.to_str().unwrap_or_default());
    let events = Events::new(app.hub.clone(), last).await?;
    // So that even a client that is cut off before the first change can resume.
    let ready = sse::Event::default().event("ready").id(events.cursor.to_string()).data("{}");
    let stopping = app.stopping.clone().cancelled_owned();
    let batches = stream::unfold((app, caller, events), |(app, caller, mut events)| async move {
        let batch = next(&app, &caller, &mut events).await?;
        Some((stream::iter(batch).map(describe), (app, caller, events)))
    });
    let all = stream::iter([ready]).chain(batches.flatten()).take_until(stopping);
    let events = Sse::new(all.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default());
    // Without this header, nginx holds events back until its buffer is full.
    Ok(([("x-accel-buffering", "no")], events))
}

/// `None` ends the stream. The client comes back with its last ID, and is then told why.
async fn next(app: &App, caller: &Caller, events: &mut Events) -> Option<Vec<Event>> {
    loop {
        let batch = events.read(caller).await.ok()?;
        app.authenticator.recheck(caller).await.ok()?;
        if batch.is_some() {
            return batch;
        }
        while tokio::time::timeout(RECHECK, events.changed()).await.is_err() {
            app.authenticator.recheck(caller).await.ok()?;
        }
    }
}

fn describe(event: Event) -> sse::Event {
    let (record, visibility, in_full) = match event {
        Event::Change { record, visibility, in_full } => (record, visibility, in_full),
        // It has no ID, so a client that is cut off before the change itself hears both again.
        Event::Access { temporary, at, is_readable } => {
            let data = json!({
                "document": temporary.selector.to_string(),
                "group": temporary.group_id.as_ref().map(|id| id.as_str()),
                "previous_etag": null,
                "new_etag": is_readable.then_some(temporary.etag.as_str()),
                "at": timestamp(at),
            });
            return sse::Event::default().data(data.to_string());
        }
    };
    let mut data = json!({
        "document": record.selector.to_string(),
        "group": record.group_id.as_ref().map(|id| id.as_str()),
        "previous_etag": record.previous.as_ref().map(|etag| etag.as_str()),
        "new_etag": record.new.as_ref().filter(|_| visibility.is_some()).map(|etag| etag.as_str()),
        "at": timestamp(record.at),
    });
    if in_full {
        (data["actor"], data["action"], data["node"]) =
            (json!(record.actor), json!(record.action), json!(record.node));
    }
    sse::Event::default().id(record.cursor.to_string()).data(data.to_string())
}
