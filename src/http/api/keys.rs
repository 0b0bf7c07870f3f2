//! The IDs and times of group keys, and orders to replace them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Path, Query, Result, timestamp};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::http::App;
use crate::keys::KeySummary;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RekeyAll {
    #[serde(default)]
    new_storage_key: bool,
}

pub async fn list(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
) -> Result<Json<Value>> {
    Ok(describe(&app.manager.list_keys(&caller, &id).await?))
}

pub async fn rekey(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
) -> Result<Json<Value>> {
    Ok(describe(&app.manager.rekey(&caller, &id).await?))
}

pub async fn rekey_all(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(query): Query<RekeyAll>,
) -> Result<StatusCode> {
    app.manager.rekey_all(&caller, query.new_storage_key).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn describe(keys: &[KeySummary]) -> Json<Value> {
    let describe = |key: &KeySummary| {
        json!({
            "id": key.id.to_string(),
            "type": key.kind(),
            "activation": timestamp(key.activation),
            "expiry": key.expiry.map(timestamp),
        })
    };
    Json(json!({ "keys": Vec::from_iter(keys.iter().map(describe)) }))
}
