//! The audit log, earlier versions, and restoring them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Limit, Path, Query, Result};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::http::{App, headers};
use crate::service::Error;
use crate::store::HistoryRange;
use crate::usage::Address;
use crate::xcap::XcapUri;

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct HistoryQuery {
    group: Option<GroupId>,
    document: Option<String>,
    before: Option<i64>,
    limit: Limit,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct RefusalsQuery {
    before: Option<i64>,
    limit: Limit,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiffQuery {
    from: Option<i64>,
}

pub async fn list(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(filters): Query<HistoryQuery>,
) -> Result<Json<Value>> {
    let of = match (filters.group, filters.document) {
        (None, None) => None,
        (Some(id), None) => Some(Address::GroupId(id)),
        (None, Some(path)) => {
            Some(Address::Path(XcapUri::parse(&path, "").map_err(Error::from)?.document))
        }
        (Some(_), Some(_)) => {
            return Err(Error::Malformed("give a group or a document, not both".into()).into());
        }
    };
    let page =
        app.manager.history(&caller, of.as_ref(), range(filters.before, filters.limit)).await?;
    Ok(Json(json!({ "changes": page.items, "next": page.next })))
}

pub async fn refusals(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(RefusalsQuery { before, limit }): Query<RefusalsQuery>,
) -> Result<Json<Value>> {
    let page = app.manager.refusals(&caller, range(before, limit)).await?;
    Ok(Json(json!({ "refusals": page.items, "next": page.next })))
}

pub async fn version(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<i64>,
) -> Result<impl IntoResponse> {
    let (entry, target) = app.manager.change(&caller, id).await?;
    Ok(([(CONTENT_TYPE, target.mime_type())], app.manager.version(&entry).await?))
}

pub async fn diff(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<i64>,
    Query(since): Query<DiffQuery>,
) -> Result<String> {
    let (to, _) = app.manager.change(&caller, id).await?;
    let from = match since.from {
        Some(id) => Some(app.manager.change(&caller, id).await?.0),
        None => None,
    };
    Ok(app.manager.diff(from.as_ref(), &to).await?)
}

pub async fn restore(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<i64>,
    headers: HeaderMap,
) -> Result<Json<Value>> {
    let (_, written) = app.manager.restore(&caller, id, &headers::preconditions(&headers)?).await?;
    Ok(Json(
        json!({ "created": written.created, "etag": written.etag.as_ref().map(|etag| etag.as_str()) }),
    ))
}

fn range(before: Option<i64>, Limit(limit): Limit) -> HistoryRange {
    HistoryRange { before: before.unwrap_or(i64::MAX), limit }
}
