//! Blocked identities.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::edit::Sent;
use super::{Path, Result};
use crate::auth::Caller;
use crate::http::App;
use crate::manage::{BlockOutcome, fields};
use crate::xcap::Identity;

pub async fn list(State(app): State<Arc<App>>, caller: Caller) -> Result<Json<Value>> {
    Ok(Json(json!({ "blocks": app.manager.list_blocks(&caller).await? })))
}

pub async fn block(
    State(app): State<Arc<App>>,
    Path(identity): Path<Identity>,
    sent: Sent,
) -> Result<(StatusCode, Json<BlockOutcome>)> {
    let remove_from_groups = fields::removes_from_groups(sent.body)?;
    let outcome = app.manager.block(&sent.caller, identity, remove_from_groups).await?;
    Ok((if outcome.changed { StatusCode::CREATED } else { StatusCode::OK }, Json(outcome)))
}

pub async fn unblock(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(identity): Path<Identity>,
) -> Result<Json<BlockOutcome>> {
    Ok(Json(app.manager.unblock(&caller, identity).await?))
}
