//! The routes that change groups, members and temporary groups.

use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::http::StatusCode;
use axum::http::header::{ETAG, LOCATION};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::{ApiError, Path, Result, strict_json, with_etag};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::http::capacity::Reserved;
use crate::http::{App, Error, body, headers};
use crate::manage::fields::{self, Regrouping};
use crate::offload::offload;
use crate::xcap::{Identity, Preconditions, encode_segment};

const JSON_TYPES: [&str; 2] = ["application/json", "application/merge-patch+json"];

/// The conditions of a request.
pub struct Conditions(Preconditions);

/// Who sent a request, and its JSON. An empty body counts as `{}`.
pub struct Sent {
    pub caller: Caller,
    pub body: Value,
    _memory: Reserved,
}

pub async fn put_group(
    State(app): State<Arc<App>>,
    Path(id): Path<GroupId>,
    Conditions(conditions): Conditions,
    sent: Sent,
) -> Result<impl IntoResponse> {
    let fields = fields::group(&id, sent.body)?;
    let saved = app.manager.put_group(&sent.caller, &id, &conditions, fields).await?;
    Ok((created_or_ok(saved.created), with_etag(&saved.group.etag, &saved.group)))
}

pub async fn patch_group(
    State(app): State<Arc<App>>,
    Path(id): Path<GroupId>,
    Conditions(conditions): Conditions,
    sent: Sent,
) -> Result<Response> {
    let fields = fields::group(&id, sent.body)?;
    let saved = app.manager.change_group(&sent.caller, &id, &conditions, fields).await?;
    Ok(with_etag(&saved.group.etag, &saved.group))
}

pub async fn delete_group(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
    Conditions(conditions): Conditions,
) -> Result<StatusCode> {
    app.manager.delete_group(&caller, &id, &conditions).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn put_member(
    State(app): State<Arc<App>>,
    Path((id, identity)): Path<(GroupId, Identity)>,
    Conditions(conditions): Conditions,
    sent: Sent,
) -> Result<impl IntoResponse> {
    let details = fields::member(&identity, sent.body)?;
    let saved = app.manager.put_member(&sent.caller, &id, &conditions, identity, details).await?;
    Ok((created_or_ok(saved.added), with_etag(saved.etag.as_str(), saved.member)))
}

pub async fn delete_member(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path((id, identity)): Path<(GroupId, Identity)>,
    Conditions(conditions): Conditions,
) -> Result<impl IntoResponse> {
    let etag = app.manager.remove_member(&caller, &id, &conditions, identity).await?;
    Ok((StatusCode::NO_CONTENT, [(ETAG, etag.to_string())]))
}

pub async fn patch_members(
    State(app): State<Arc<App>>,
    Path(id): Path<GroupId>,
    Conditions(conditions): Conditions,
    sent: Sent,
) -> Result<Response> {
    let changes = fields::members(sent.body)?;
    let changed = app.manager.change_members(&sent.caller, &id, &conditions, changes).await?;
    Ok(with_etag(&changed.etag, &changed))
}

pub async fn regroup(
    State(app): State<Arc<App>>,
    Conditions(conditions): Conditions,
    sent: Sent,
) -> Result<impl IntoResponse> {
    let Regrouping { id, constituents, settings } = fields::regrouping(sent.body)?;
    let group =
        app.manager.regroup(&sent.caller, &id, &conditions, &constituents, &settings).await?;
    let location = [(LOCATION, format!("/api/v1/groups/{}", encode_segment(id.as_str())))];
    Ok((StatusCode::CREATED, location, with_etag(&group.etag, &group)))
}

pub async fn tear_down(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
    Conditions(conditions): Conditions,
) -> Result<StatusCode> {
    app.manager.tear_down(&caller, &id, &conditions).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn created_or_ok(created: bool) -> StatusCode {
    if created { StatusCode::CREATED } else { StatusCode::OK }
}

impl FromRequestParts<Arc<App>> for Conditions {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, _: &Arc<App>) -> Result<Self> {
        Ok(Self(headers::preconditions(&request.headers)?))
    }
}

impl FromRequest<Arc<App>> for Sent {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        let (parts, body) = request.into_parts();
        let caller = headers::caller(app, &parts).await?;
        let (bytes, _memory) = body::read(&parts.headers, body, app, &caller).await?;
        if bytes.is_empty() {
            return Ok(Self { caller, body: json!({}), _memory });
        }
        // Another site can make a browser post a form, but not with these types.
        headers::content_type(&parts.headers, &JSON_TYPES)?;
        let parsing = offload(bytes.len(), move || strict_json::parse(&bytes));
        let body = parsing
            .await
            .map_err(|why| Error::Malformed(format!("the body is not JSON: {why}")))?;
        Ok(Self { caller, body, _memory })
    }
}
