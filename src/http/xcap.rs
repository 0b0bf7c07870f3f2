//! Everything below the XCAP root.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_LOCATION, CONTENT_TYPE, ETAG};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};

use super::{App, Error, body, headers};
use crate::auth::Caller;
use crate::gmop::{self, Answer, Gmop};
use crate::group::names::GMOP_TYPES;
use crate::service::{self, Change, Representation, Target, Written};
use crate::usage::Descriptor;
use crate::xcap::{ETag, Precondition, Preconditions, XcapUri};

/// `private`, because callers get different views under one ETag. `no-cache`, because a write to
/// one URI changes what other URIs return (RFC 4825 9).
const CACHE_POLICY: &str = "private, no-cache";

pub async fn handle(State(app): State<Arc<App>>, request: Request) -> Result<Response, Error> {
    let (request, body) = request.into_parts();
    let (service, limits, root) = (&app.service, &app.service.limits, app.config.root.as_str());
    let length = request.uri.path_and_query().map_or(0, |target| target.as_str().len());
    if length as u64 > limits.request_target.as_u64() {
        return Err(Error::TargetTooLong(limits.request_target));
    }
    let path = request.uri.path().strip_prefix(root);
    let Some(path) = path.filter(|path| path.is_empty() || path.starts_with('/')) else {
        return Err(service::Error::NotFound(format!("the XCAP root is {root}/")).into());
    };

    // No body is read until the sender is known.
    let uri = XcapUri::parse(path, request.uri.query().unwrap_or_default());
    let caller = match headers::caller(&app, &request).await {
        Err(refusal @ Error::Unauthenticated { sent_nothing: true, .. }) => {
            return read_public(&app, &request, None, uri.ok()).await?.ok_or(refusal);
        }
        caller => caller?,
    };
    let uri = uri.map_err(service::Error::from)?;
    if !service.is_in_scope(&caller, &uri.document)
        && let Some(response) =
            read_public(&app, &request, Some(&caller), Some(uri.clone())).await?
    {
        return Ok(response);
    }
    let target = service.resolve(&caller, headers::root(&app, &request)?, uri)?;
    let preconditions = headers::preconditions(&request.headers)?;

    match request.method {
        Method::GET | Method::HEAD => {
            let found = match app.peers.read(&caller, &target, &preconditions, None).await {
                Some(partners_answer) => partners_answer?,
                None => service.read(&caller, &target).await?,
            };
            answer_read(&app, Some(&caller), &target, &preconditions, found)
        }
        Method::PUT if target.writable().is_some() => {
            let has_media_type_of = |other: &Descriptor| {
                headers::content_type(&request.headers, &[other.mime_type]).is_ok()
            };
            if target.node.is_none() {
                service
                    .registry
                    .check_auid(&*target.usage, has_media_type_of)
                    .map_err(service::Error::from)?;
            }
            headers::content_type(&request.headers, &[target.mime_type()])?;
            let (body, _memory) = body::read(body, &app, &caller).await?;
            Ok(answer_write(
                service.write(&caller, &target, &preconditions, Change::Put(body)).await?,
            ))
        }
        Method::DELETE if Gmop::is_mark(&target) => {
            Ok(answer_write(app.gmop.delete_mark(&caller, &target, &preconditions).await?))
        }
        Method::DELETE if target.writable().is_some() => {
            Ok(answer_write(service.write(&caller, &target, &preconditions, Change::Delete).await?))
        }
        Method::POST if Gmop::serves(&target) => {
            let sent = headers::content_type(&request.headers, &GMOP_TYPES)?;
            let (body, _memory) = body::read(body, &app, &caller).await?;
            let services = gmop::services_in(&request.headers);
            match app.gmop.post(&caller, &target, &preconditions, body, services).await? {
                Answer::Group(group) => {
                    answer_with_body(&app, Some(&caller), target.mime_type(), group)
                }
                Answer::Accepted(etag, shared) => {
                    Ok(with_etag(&etag, [(gmop::SERVICES, shared.to_keywords())]))
                }
                Answer::Gmop(response) => answer_with_body(&app, Some(&caller), sent, response),
            }
        }
        _ => Err(Error::MethodNotAllowed(allowed_methods(&target))),
    }
}

/// Answers a read that takes neither credentials nor a scope. `None` if this request is not one.
async fn read_public(
    app: &App,
    request: &Parts,
    caller: Option<&Caller>,
    uri: Option<XcapUri>,
) -> Result<Option<Response>, Error> {
    let root = headers::root(app, request)?;
    let uri = uri.filter(|_| matches!(request.method, Method::GET | Method::HEAD));
    let Some(target) = uri.and_then(|uri| app.service.resolve_public(root, uri)) else {
        return Ok(None);
    };
    if caller.is_none() {
        headers::admit_anonymous(app, request)?;
    }
    let (target, preconditions) = (target?, headers::preconditions(&request.headers)?);
    let found = app.service.read_public(&target).await?;
    found.map(|found| answer_read(app, caller, &target, &preconditions, found)).transpose()
}

fn answer_read(
    app: &App,
    caller: Option<&Caller>,
    target: &Target,
    preconditions: &Preconditions,
    found: Representation,
) -> Result<Response, Error> {
    let location =
        found.stand_in.as_ref().map(|path| [(CONTENT_LOCATION, format!("{}/{path}", target.root))]);
    let response = match preconditions.check(Some(&found.etag)) {
        Ok(()) => answer_with_body(app, caller, target.mime_type(), found)?,
        Err(Precondition::IfNoneMatch) => with_etag(&found.etag, StatusCode::NOT_MODIFIED),
        Err(failed) => return Err(Error::Service(failed.into())),
    };
    Ok((location, response).into_response())
}

fn answer_with_body(
    app: &App,
    caller: Option<&Caller>,
    mime_type: &'static str,
    Representation { etag, body, .. }: Representation,
) -> Result<Response, Error> {
    let body = app.capacity.download(caller, body.into_bytes())?;
    Ok(with_etag(&etag, ([(CONTENT_TYPE, mime_type)], body)))
}

fn allowed_methods(target: &Target) -> &'static str {
    match (target.writable().is_some(), Gmop::serves(target)) {
        (_, true) => "GET, HEAD, PUT, DELETE, POST",
        (true, false) => "GET, HEAD, PUT, DELETE",
        (false, false) => "GET, HEAD",
    }
}

fn answer_write(Written { created, etag }: Written) -> Response {
    let status = if created { StatusCode::CREATED } else { StatusCode::OK };
    etag.map_or_else(|| status.into_response(), |etag| with_etag(&etag, status))
}

fn with_etag(etag: &ETag, response: impl IntoResponse) -> Response {
    ([(ETAG, etag.to_string())], [(CACHE_CONTROL, CACHE_POLICY)], response).into_response()
}
