//! Who is at the console, and that a form really came from it.
//!
//! The cookie is the token itself, so any node can serve it and revoking the token signs it out.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Form, FromRequest, FromRequestParts, Request, State};
use axum::http::header::{COOKIE, HOST, ORIGIN, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Failure, Fields, Result, page};
use crate::auth::Caller;
use crate::http::{self, App};

const COOKIE_ATTRIBUTES: &str = "Path=/console; HttpOnly; SameSite=Strict";

/// Browsers drop a longer cookie.
const MAX_TOKEN_LENGTH: usize = 4000;

pub struct Operator {
    pub caller: Caller,
    /// The CSRF token. Every form sends it back, and another site cannot know it.
    pub proof: String,
}

/// A form that an operator has sent from one of our pages.
pub struct Submitted(pub Caller, pub Fields);

#[derive(Template)]
#[template(path = "sign-in.html")]
struct SignIn;

impl FromRequestParts<Arc<App>> for Operator {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let lines =
            request.headers.get_all(COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        let token = lines
            .flat_map(|line| line.split(';'))
            .find_map(|c| c.trim().strip_prefix("gms_token="));
        let token = token.unwrap_or_default();
        let caller = http::token_holder(app, request, token).await?;
        Ok(Self { caller, proof: hex::encode(Sha256::digest(format!("form {token}"))) })
    }
}

impl FromRequest<Arc<App>> for Submitted {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let operator = Operator::from_request_parts(&mut parts, app).await?;
        let fields = read_form(app, Request::from_parts(parts, body)).await?;
        operator.check_proof(&fields)?;
        Ok(Self(operator.caller, fields))
    }
}

impl Operator {
    pub(super) fn check_proof(&self, form: &Fields) -> Result<()> {
        let is_same = form.text("proof").as_bytes().ct_eq(self.proof.as_bytes());
        if is_same.into() { Ok(()) } else { Err(cross_site_refusal()) }
    }
}

pub async fn form() -> Result {
    page(SignIn)
}

pub async fn sign_in(State(app): State<Arc<App>>, parts: Parts, request: Request) -> Result {
    let token = read_form(&app, request).await?.text("token");
    if token.len() > MAX_TOKEN_LENGTH {
        return Err(Failure::malformed("The token is too long for a browser to keep."));
    }
    // A 401 would redirect to this same form without saying what is wrong, so it becomes a 403.
    http::token_holder(&app, &parts, &token).await.map_err(|error| match Failure::from(error) {
        Failure { status: StatusCode::UNAUTHORIZED, message } => {
            Failure { status: StatusCode::FORBIDDEN, message }
        }
        failure => failure,
    })?;
    let secure = if http::is_secure(&app, &parts) { "; Secure" } else { "" };
    let cookie = format!("gms_token={token}; {COOKIE_ATTRIBUTES}{secure}");
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/console")).into_response())
}

pub async fn sign_out(_: Submitted) -> impl IntoResponse {
    (
        [(SET_COOKIE, format!("gms_token=; {COOKIE_ATTRIBUTES}; Max-Age=0"))],
        Redirect::to("/console/sign-in"),
    )
}

/// The API's stream of changes. A page only needs to know that there was one, so it never resumes.
pub async fn live(app: State<Arc<App>>, operator: Operator) -> impl IntoResponse {
    http::change_stream(app, operator.caller, HeaderMap::new()).await
}

async fn read_form(app: &App, request: Request) -> Result<Fields> {
    check_origin(app, request.headers())?;
    let reading =
        tokio::time::timeout(app.service.limits.body_timeout, Form::from_request(request, &()));
    let Form(fields) = reading.await.or(Err(http::Error::SlowBody))?.map_err(Failure::malformed)?;
    Ok(fields)
}

pub(super) fn check_origin(app: &App, headers: &HeaderMap) -> Result<()> {
    if is_same_origin(app, headers) { Ok(()) } else { Err(cross_site_refusal()) }
}

fn is_same_origin(app: &App, headers: &HeaderMap) -> bool {
    let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // Browsers send `Sec-Fetch-Site` only to secure origins, so elsewhere we compare `Origin`.
    match (header("sec-fetch-site"), header(ORIGIN.as_str())) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => {
            origin.split_once("://").map(|(_, host)| host) == header(HOST.as_str())
                || app.config.origin.as_deref() == Some(origin)
        }
        (None, None) => true,
    }
}

fn cross_site_refusal() -> Failure {
    let message = "This form did not come from the console, or is from an earlier sign-in. Reload and try again.";
    Failure { status: StatusCode::FORBIDDEN, message: message.into() }
}
