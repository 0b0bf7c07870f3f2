//! The JSON API, `/api/v1`.

mod blocks;
mod changes;
mod cleanups;
mod documents;
mod edit;
mod groups;
mod history;
mod keys;
mod strict_json;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::FromRequestParts;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{any, delete, get, post, put};
use axum::{Json, Router};
use tower_http::set_header::SetResponseHeaderLayer;

pub use self::changes::stream as change_stream;
use super::{App, Error, headers};
use crate::auth::Caller;
use crate::service;
use crate::xcap::ETag;

pub fn router() -> Router<Arc<App>> {
    let to_description = || get(Redirect::to("/api/v1/openapi.json"));
    Router::new()
        .route("/api/v1", to_description())
        .route("/api/v1/", to_description())
        .route(
            "/api/v1/openapi.json",
            get(([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"))),
        )
        .route("/api/v1/me", get(documents::me))
        .route("/api/v1/documents", get(documents::list))
        .route("/api/v1/check", post(documents::check))
        .route("/api/v1/groups", get(groups::search))
        .route(
            "/api/v1/groups/{id}",
            get(groups::show)
                .put(edit::put_group)
                .patch(edit::patch_group)
                .delete(edit::delete_group),
        )
        .route("/api/v1/groups/{id}/members", get(groups::members).patch(edit::patch_members))
        .route(
            "/api/v1/groups/{id}/members/{identity}",
            get(groups::member).put(edit::put_member).delete(edit::delete_member),
        )
        .route("/api/v1/groups/{id}/rights/{identity}", get(groups::rights))
        .route("/api/v1/groups/{id}/roll-call", get(groups::roll_call))
        .route("/api/v1/groups/{id}/keys", get(keys::list))
        .route("/api/v1/groups/{id}/rekey", post(keys::rekey))
        .route("/api/v1/rekey", post(keys::rekey_all))
        .route("/api/v1/temporary-groups", get(groups::temporary).post(edit::regroup))
        .route("/api/v1/temporary-groups/{id}", delete(edit::tear_down))
        .route("/api/v1/blocks", get(blocks::list))
        .route("/api/v1/blocks/{identity}", put(blocks::block).delete(blocks::unblock))
        .route("/api/v1/history", get(history::list))
        .route("/api/v1/history/{id}/document", get(history::version))
        .route("/api/v1/history/{id}/diff", get(history::diff))
        .route("/api/v1/history/{id}/restore", post(history::restore))
        .route("/api/v1/refusals", get(history::refusals))
        .route("/api/v1/changes", get(changes::stream))
        .route("/api/v1/cleanups", get(cleanups::list))
        .route("/api/v1/cleanups/{id}", delete(cleanups::abandon))
        .route("/api/v1/cleanups/{id}/retry", post(cleanups::retry))
        .route(
            "/api/v1/{*other}",
            any(async || ApiError::from(service::Error::not_found("see /api/v1/openapi.json"))),
        )
        .method_not_allowed_fallback(wrong_method)
        .layer(SetResponseHeaderLayer::overriding(
            CACHE_CONTROL,
            HeaderValue::from_static("no-store"),
        ))
}

/// The router adds the `Allow` header.
async fn wrong_method() -> impl IntoResponse {
    let why = "this route does not take that method; the Allow header lists those that it does";
    (StatusCode::METHOD_NOT_ALLOWED, Json(serde_json::json!({ "error": why })))
}

/// An answer about one group, with that group's ETag.
fn with_etag(etag: &str, body: impl serde::Serialize) -> Response {
    ([(ETAG, ETag::new(etag).to_string())], Json(body)).into_response()
}

/// An [`Error`] that is answered in JSON.
pub struct ApiError(Error);

type Result<T> = std::result::Result<T, ApiError>;

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.0.into_json()
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<service::Error> for ApiError {
    fn from(error: service::Error) -> Self {
        Self(error.into())
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self(Error::Malformed(rejection.body_text()))
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self(Error::Malformed(rejection.body_text()))
    }
}

#[derive(FromRequestParts)]
#[from_request(via(axum::extract::Path), rejection(ApiError))]
struct Path<T>(T);

#[derive(FromRequestParts)]
#[from_request(via(axum::extract::Query), rejection(ApiError))]
struct Query<T>(T);

/// How many results make a page.
#[derive(serde::Deserialize)]
#[serde(try_from = "usize")]
struct Limit(usize);

impl Default for Limit {
    fn default() -> Self {
        Self(100)
    }
}

impl TryFrom<usize> for Limit {
    type Error = &'static str;

    fn try_from(limit: usize) -> std::result::Result<Self, Self::Error> {
        (1..=1000).contains(&limit).then_some(Self(limit)).ok_or("it must be from 1 to 1000")
    }
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self> {
        headers::caller(app, request).await.map_err(ApiError)
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}
