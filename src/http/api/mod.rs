//! The JSON API, `/api/v1`.

mod changes;
mod cleanups;

use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::HeaderValue;
use axum::http::header::CACHE_CONTROL;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use tower_http::set_header::SetResponseHeaderLayer;

use super::{App, Error, headers};
use crate::service;
use crate::usage::Caller;

pub fn router() -> Router<Arc<App>> {
    Router::new()
        .route("/api/v1/changes", get(changes::stream))
        .route("/api/v1/cleanups", get(cleanups::list))
        .route("/api/v1/cleanups/{id}", delete(cleanups::abandon))
        .route("/api/v1/cleanups/{id}/retry", post(cleanups::retry))
        .layer(SetResponseHeaderLayer::overriding(
            CACHE_CONTROL,
            HeaderValue::from_static("no-store"),
        ))
}

/// An [`Error`] that is answered in JSON.
pub struct ApiError(Error);

type Result<T> = std::result::Result<T, ApiError>;

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.0.into_json()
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

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self> {
        headers::caller(app, request).await.map_err(ApiError)
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}
