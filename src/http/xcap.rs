//! Everything below the XCAP root.

use std::pin::pin;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LOCATION, CONTENT_TYPE, ETAG, VARY,
};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};

use super::coding::Coding;
use super::{App, Error, admission, body, headers};
use crate::auth::Caller;
use crate::gmop::{self, Answer, Gmop};
use crate::group::names::GMOP_TYPES;
use crate::overload::Turn;
use crate::service::{self, Change, Representation, Target, Written};
use crate::usage::Descriptor;
use crate::xcap::{ETag, Precondition, Preconditions, XcapUri};

/// `private`, because callers get different views under one ETag. `no-cache`, because a write to
/// one URI changes what other URIs return (RFC 4825 9).
const CACHE_POLICY: HeaderValue = HeaderValue::from_static("private, no-cache");

const VARIES_BY: HeaderValue = HeaderValue::from_static("Accept-Encoding");

pub async fn handle(State(app): State<Arc<App>>, request: Request) -> Result<Response, Error> {
    respond(&app, request).await
}

pub async fn respond(app: &App, request: Request) -> Result<Response, Error> {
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
    let caller = match headers::caller(app, &request).await {
        Err(refusal @ Error::Unauthenticated { sent_nothing: true, .. }) => {
            return Box::pin(read_public(app, &request, None, uri.ok())).await?.ok_or(refusal);
        }
        caller => caller?,
    };
    let uri = uri.map_err(service::Error::from)?;
    if !service.is_in_scope(&caller, &uri.document)
        && let Some(response) =
            Box::pin(read_public(app, &request, Some(&caller), Some(uri.clone()))).await?
    {
        return Ok(response);
    }
    let target = service.resolve(&caller, headers::root(app, &request)?, uri)?;
    let preconditions = headers::preconditions(&request.headers)?;

    if !matches!(request.method, Method::GET | Method::HEAD) {
        // Boxed, or each read would have to set aside and copy all the memory that a write needs.
        return Box::pin(write(app, &request, body, caller, target, preconditions)).await;
    }
    let found = match ask_partner(app, &caller, &target, &preconditions).await {
        Some(partners_answer) => partners_answer?,
        None => service.read(&caller, &target).await?,
    };
    answer_read(app, &request.headers, Some(&caller), &target, &preconditions, found).await
}

/// `None` if the target is not a partner's.
async fn ask_partner(
    app: &App,
    caller: &Caller,
    target: &Target,
    preconditions: &Preconditions,
) -> Option<Result<Representation, service::Error>> {
    app.peers.responsible_for(caller, target)?;
    Box::pin(app.peers.read(caller, target, preconditions, None)).await
}

/// Every method but GET and HEAD.
async fn write(
    app: &App,
    request: &Parts,
    body: Body,
    caller: Caller,
    target: Target,
    preconditions: Preconditions,
) -> Result<Response, Error> {
    let service = &app.service;
    match request.method {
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
            let (body, _memory) = body::read(&request.headers, body, app, &caller).await?;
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
            let (body, _memory) = body::read(&request.headers, body, app, &caller).await?;
            let services = gmop::services_in(&request.headers);
            let posted = app.gmop.parse(&caller, &target, body).await?;
            let turn = match posted.is_read() {
                true => admission::turn_for_posted_read(app, request).await?,
                false => Turn::SKIP_QUEUE,
            };
            let answering = pin!(app.gmop.post(&caller, &target, &preconditions, posted, services));
            match turn.run(answering).await? {
                Answer::Group(group) => {
                    answer_with_body(
                        app,
                        &request.headers,
                        Some(&caller),
                        target.mime_type(),
                        group,
                    )
                    .await
                }
                Answer::Accepted(etag, shared) => {
                    Ok(with_etag(&etag, [(gmop::SERVICES, shared.to_keywords())]))
                }
                Answer::Gmop(response) => {
                    answer_with_body(app, &request.headers, Some(&caller), sent, response).await
                }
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
    let Some(found) = app.service.read_public(&target).await? else { return Ok(None) };
    answer_read(app, &request.headers, caller, &target, &preconditions, found).await.map(Some)
}

async fn answer_read(
    app: &App,
    request: &HeaderMap,
    caller: Option<&Caller>,
    target: &Target,
    preconditions: &Preconditions,
    found: Representation,
) -> Result<Response, Error> {
    let location =
        found.stand_in.as_ref().map(|path| [(CONTENT_LOCATION, format!("{}/{path}", target.root))]);
    let response = match preconditions.check(Some(&found.etag)) {
        Ok(()) => answer_with_body(app, request, caller, target.mime_type(), found).await?,
        Err(Precondition::IfNoneMatch) => {
            with_etag(&found.etag, (StatusCode::NOT_MODIFIED, [(VARY, VARIES_BY)]))
        }
        Err(failed) => return Err(Error::Service(failed.into())),
    };
    Ok(match location {
        Some(location) => (location, response).into_response(),
        None => response,
    })
}

/// The ETag is the same with gzip as without. In XCAP it names the document's version, and clients
/// compare it with those that writes and NOTIFYs give them.
async fn answer_with_body(
    app: &App,
    request: &HeaderMap,
    caller: Option<&Caller>,
    mime_type: &'static str,
    found: Representation,
) -> Result<Response, Error> {
    let compressed = match Coding::for_answer(request, found.body.len()) {
        Coding::Gzip => Box::pin(app.service.gzip.compressed(&found)).await,
        Coding::Identity => None,
    };
    let mut headers = HeaderMap::with_capacity(8);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(mime_type));
    headers.insert(VARY, VARIES_BY);
    if compressed.is_some() {
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    let body = compressed.unwrap_or_else(|| found.body.into_bytes());
    let mut response = Response::new(Body::from(app.capacity.download(caller, body)?));
    *response.headers_mut() = headers;
    Ok(with_etag(&found.etag, response))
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
    let mut response = response.into_response();
    // Our own ETags are hex digits, and a partner's has come in a header.
    if let Ok(quoted) = HeaderValue::try_from(["\"", etag.as_str(), "\""].concat()) {
        response.headers_mut().insert(ETAG, quoted);
    }
    response.headers_mut().insert(CACHE_CONTROL, CACHE_POLICY);
    response
}
