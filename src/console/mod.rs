//! The web console: pages made on the server, from the same use cases as the API.

mod controls;
mod edit;
mod groups;
mod history;
mod partners;
mod regroup;
mod roll_call;
mod rosters;
mod session;
mod upload;
mod user;

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use askama::Template;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::http::{self, App};
use crate::service;
use crate::xcap::{ETag, Preconditions, TagList};

const PAGE_SIZE: usize = 50;

const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; \
    frame-ancestors 'none'";

type Result<T = Response> = std::result::Result<T, Failure>;

pub fn router() -> Router<Arc<App>> {
    let asset = |kind: &'static str, text: &'static str| get(([(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/console", get(groups::list))
        .route("/console/", get(Redirect::to("/console")))
        .route("/console/sign-in", get(session::form).post(session::sign_in))
        .route("/console/sign-out", post(session::sign_out))
        .route("/console/live", get(session::live))
        .route("/console/new", get(groups::new_group_form).post(edit::create))
        .route("/console/group", get(groups::show))
        .route("/console/group/settings", post(edit::settings))
        .route("/console/group/state", post(edit::settings))
        .route("/console/group/delete", post(edit::delete))
        .route("/console/group/member", post(edit::member))
        .route("/console/group/remove", post(edit::remove))
        .route("/console/temporary", get(regroup::diagram))
        .route("/console/regroup", get(regroup::form).post(regroup::form_group))
        .route("/console/ungroup", post(regroup::tear_down))
        .route("/console/roll-call", get(roll_call::show))
        .route("/console/user", get(user::show))
        .route("/console/user/block", post(user::block))
        .route("/console/user/unblock", post(user::unblock))
        .route("/console/rosters", get(rosters::form).post(rosters::import))
        .route("/console/download", get(rosters::download))
        .route("/console/partners", get(partners::list))
        .route("/console/cleanup/retry", post(partners::retry))
        .route("/console/cleanup/abandon", post(partners::abandon))
        .route("/console/history", get(history::list))
        .route("/console/refusals", get(history::refusals))
        .route("/console/change", get(history::change))
        .route("/console/restore", post(history::restore))
        .route(
            "/console/console.css",
            asset("text/css; charset=utf-8", include_str!("assets/console.css")),
        )
        .route(
            "/console/console.js",
            asset("text/javascript; charset=utf-8", include_str!("assets/console.js")),
        )
        .route("/console/icon.svg", asset("image/svg+xml", include_str!("assets/icon.svg")))
        .layer(DefaultBodyLimit::max(256 * 1024))
        .layer(map_response(add_security_headers))
}

async fn add_security_headers(response: Response) -> impl IntoResponse {
    let headers = [
        (CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, response)
}

/// A query or a form.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.trim())
    }

    fn text(&self, name: &str) -> String {
        self.all(name).next().unwrap_or_default().to_owned()
    }

    /// Whether it was sent, even if empty.
    fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    fn is_set(&self, name: &str) -> bool {
        !self.text(name).is_empty()
    }

    fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.text(name).parse().map_err(|why| Failure::malformed(format!("{name}: {why}")))
    }

    fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.is_set(name).then(|| self.parse(name)).transpose()
    }

    /// How many items come before this page.
    fn offset(&self) -> Result<usize> {
        Ok(self.optional::<u32>("offset")?.unwrap_or_default() as usize)
    }

    /// For a deletion, which must be of the very version that was shown.
    fn required_preconditions(&self) -> Result<Preconditions> {
        self.is_set("etag")
            .then(|| self.preconditions())
            .ok_or_else(|| Failure::malformed("the form has no etag"))
    }

    /// An `If-Match` on the ETag that the form was shown with, if it has one.
    fn preconditions(&self) -> Preconditions {
        let tags =
            || TagList::Tags { strong: vec![ETag::new(self.text("etag"))], weak: Vec::new() };
        Preconditions { if_match: self.is_set("etag").then(tags), if_none_match: None }
    }
}

#[derive(Template)]
#[template(path = "failure.html")]
pub struct Failure {
    status: StatusCode,
    message: String,
}

impl Failure {
    fn malformed(message: impl ToString) -> Self {
        Self { status: StatusCode::BAD_REQUEST, message: message.to_string() }
    }
}

impl From<http::Error> for Failure {
    fn from(error: http::Error) -> Self {
        let message = match error.status() {
            StatusCode::PRECONDITION_FAILED => {
                "Someone else changed this meanwhile, so nothing was saved. Reload to see their change.".into()
            }
            _ => error.message(),
        };
        Self { status: error.status(), message }
    }
}

impl From<service::Error> for Failure {
    fn from(error: service::Error) -> Self {
        http::Error::from(error).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self.status {
            StatusCode::UNAUTHORIZED => Redirect::to("/console/sign-in").into_response(),
            status => (status, Html(self.to_string())).into_response(),
        }
    }
}

fn page(template: impl Template) -> Result {
    Ok(Html(template.to_string()).into_response())
}

fn to_group(id: impl Display) -> Redirect {
    to_page("group", id)
}

fn to_page(page: &str, id: impl Display) -> Redirect {
    let id = id.to_string();
    Redirect::to(&format!("/console/{page}?id={}", utf8_percent_encode(&id, NON_ALPHANUMERIC)))
}

/// Such as `2026-01-31 18:05:09`, in UTC.
fn clock(time: &SystemTime) -> String {
    humantime::format_rfc3339_seconds(*time).to_string().replace('T', " ").replace('Z', "")
}

/// The style for a line of a diff or of a plan.
fn line_class(line: &str) -> &'static str {
    match line.chars().next() {
        Some('+') => "added",
        Some('-') => "removed",
        Some('@') => "hunk",
        _ => "",
    }
}
