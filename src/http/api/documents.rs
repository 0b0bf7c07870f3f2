//! What a program needs beside XCAP to move documents in and out.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};

use super::groups::PageQuery;
use super::{Query, Result, timestamp};
use crate::auth::Caller;
use crate::http::{App, body, headers};
use crate::service;
use crate::usage::DocumentSummary;
use crate::xcap::XcapUri;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckQuery {
    document: String,
}

pub async fn me(State(app): State<Arc<App>>, caller: Caller) -> Json<Value> {
    Json(json!({
        "identity": caller.identity,
        "role": caller.role,
        "xcap_root": app.config.root.as_str(),
        "max_priority": app.manager.max_priority,
    }))
}

pub async fn list(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(PageQuery { after, limit }): Query<PageQuery>,
) -> Result<Json<Value>> {
    let describe = |listed: &DocumentSummary| {
        json!({
            "document": listed.selector.to_string(),
            "group": listed.group_id.as_ref().map(|id| id.as_str()),
            "etag": listed.etag.as_str(),
            "size": listed.size,
            "modified": timestamp(listed.modified),
        })
    };
    let page = app.manager.documents(&caller, &after, limit.0).await?;
    Ok(Json(
        json!({ "documents": Vec::from_iter(page.items.iter().map(describe)), "next": page.next }),
    ))
}

/// Refuses what a PUT of the body would, and stores nothing.
pub async fn check(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(query): Query<CheckQuery>,
    request: Request,
) -> Result<StatusCode> {
    let (Parts { headers, .. }, body) = request.into_parts();
    let uri = XcapUri::parse(&query.document, "").map_err(service::Error::from)?;
    let target = app.service.resolve(&caller, app.config.root.as_str().into(), uri)?;
    let (body, _memory) = body::read(&headers, body, &app, &caller).await?;
    app.service.validate_only(&caller, &target, &headers::preconditions(&headers)?, body).await?;
    Ok(StatusCode::NO_CONTENT)
}
