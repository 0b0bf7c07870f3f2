//! Marks that are still to be removed from peers' groups.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::{Path, Result, timestamp};
use crate::auth::Caller;
use crate::http::App;
use crate::store::Cleanup;

pub async fn list(State(app): State<Arc<App>>, caller: Caller) -> Result<Json<Value>> {
    let cleanups = app.manager.list_cleanups(&caller).await?;
    Ok(Json(json!({ "cleanups": Vec::from_iter(cleanups.iter().map(describe)) })))
}

pub async fn retry(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<i64>,
) -> Result<StatusCode> {
    app.manager.retry_cleanup(&caller, id).await?;
    Ok(StatusCode::ACCEPTED)
}

pub async fn abandon(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<i64>,
) -> Result<StatusCode> {
    app.manager.abandon_cleanup(&caller, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn describe(cleanup: &Cleanup) -> Value {
    json!({
        "id": cleanup.id,
        "temporary_group": cleanup.temporary,
        "constituent": cleanup.constituent,
        "reason": cleanup.reason,
        "state": if cleanup.due.is_some() { "pending" } else { "refused" },
        "since": timestamp(cleanup.created),
        "next_attempt": cleanup.due.map(timestamp),
        "attempts": cleanup.attempts,
        "last_error": cleanup.last_error,
    })
}
