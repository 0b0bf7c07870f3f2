//! Reading request headers.

use std::sync::Arc;

use axum::http::header::{
    AUTHORIZATION, CONTENT_RANGE, CONTENT_TYPE, HOST, IF_MATCH, IF_NONE_MATCH, VIA,
};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName};

use super::connection_info::ConnectionInfo;
use super::{App, Error};
use crate::auth::{Caller, Credentials, Protocol, Refusal};
use crate::log::RequestContext;
use crate::xcap::{Preconditions, TagList};
use crate::{peer, service};

static ASSERTED: [HeaderName; 2] = [
    HeaderName::from_static("x-3gpp-asserted-identity"),
    HeaderName::from_static("x-xcap-asserted-identity"),
];
static MEMBER_OF: HeaderName = HeaderName::from_static(peer::MEMBER_OF);

pub async fn caller(app: &App, request: &Parts) -> Result<Caller, Error> {
    let connection_info = connection_info(request)?;
    let member_of: Vec<&str> = values(&request.headers, &MEMBER_OF).collect();
    let asserted: Vec<&str> =
        ASSERTED.iter().flat_map(|name| values(&request.headers, name)).collect();
    let credentials = Credentials {
        address: connection_info.remote.ip(),
        certified: connection_info.certified.as_ref(),
        authorization: values(&request.headers, &AUTHORIZATION).next(),
        asserted: &asserted,
        member_of: &member_of,
        protocol: Protocol::Http,
        method: request.method.as_str(),
        target: Some(request.uri.path_and_query().map_or("", |target| target.as_str())),
    };
    authenticate(app, request, &credentials).await
}

/// Authenticates by `token` alone, for the console. A browser sends a client certificate or a
/// password even on a request that another site has forged, so those do not count.
pub async fn token_holder(app: &App, request: &Parts, token: &str) -> Result<Caller, Error> {
    let credentials = Credentials {
        address: connection_info(request)?.remote.ip(),
        certified: None,
        authorization: Some(&format!("Bearer {token}")),
        asserted: &[],
        member_of: &[],
        protocol: Protocol::Http,
        method: request.method.as_str(),
        target: None,
    };
    authenticate(app, request, &credentials).await
}

/// Counts a request that has no credentials against the rate limit of its address.
pub fn admit_anonymous(app: &App, request: &Parts) -> Result<(), Error> {
    let address = connection_info(request)?.remote.ip();
    app.authenticator.admit_anonymous(address).map_err(|seconds| Error::TooFast { seconds })
}

/// Whether the client has reached us, or the proxy before us, by TLS.
pub fn is_secure(app: &App, request: &Parts) -> bool {
    root(app, request).is_ok_and(|root| root.starts_with("https:"))
}

async fn authenticate(
    app: &App,
    request: &Parts,
    credentials: &Credentials<'_>,
) -> Result<Caller, Error> {
    match app.authenticator.authenticate(credentials).await {
        Ok(caller) => {
            RequestContext::set_caller(&caller.identity);
            let mut via = values(&request.headers, &VIA).flat_map(|line| line.split(','));
            let relayed = caller.relayed || via.any(|hop| hop.trim() == peer::VIA);
            Ok(Caller { relayed, ..caller })
        }
        Err(Refusal::Store(error)) => Err(Error::Service(error.into())),
        Err(refusal @ Refusal::Blocked(_)) => {
            Err(service::Error::Forbidden(refusal.to_string()).into())
        }
        Err(Refusal::TooFast { seconds }) => Err(Error::TooFast { seconds }),
        Err(refusal) => {
            let challenges = app.authenticator.challenges(Protocol::Http, &refusal);
            Err(Error::Unauthenticated {
                reason: refusal.to_string(),
                challenges,
                sent_nothing: matches!(refusal, Refusal::Missing),
            })
        }
    }
}

/// The absolute URI of the XCAP root, as the client knows it.
pub fn root(app: &App, request: &Parts) -> Result<String, Error> {
    let root = app.config.root.as_str();
    if let Some(origin) = &app.config.origin {
        return Ok([origin, root].concat());
    }
    let connection_info = connection_info(request)?;
    let host = || values(&request.headers, &HOST).next()?.parse::<Authority>().ok();
    let authority = request.uri.authority().cloned().or_else(host);
    let authority = authority.filter(|a| a.as_str().len() <= 255 && !a.as_str().contains('@'));
    let scheme = if connection_info.secure { "https://" } else { "http://" };
    Ok(match authority {
        Some(authority) => [scheme, authority.as_str(), root].concat(),
        None => format!("{scheme}{}{root}", connection_info.local),
    })
}

fn connection_info(request: &Parts) -> Result<&ConnectionInfo, Error> {
    let connection_info = request.extensions.get::<Arc<ConnectionInfo>>();
    Ok(connection_info
        .ok_or_else(|| Error::Malformed("the request came by no connection".into()))?)
}

pub fn preconditions(headers: &HeaderMap) -> Result<Preconditions, Error> {
    let list = |name: HeaderName| {
        let lines: Vec<&str> = values(headers, &name).collect();
        let malformed = || Error::Malformed(format!("{name} must be * or a list of entity tags"));
        (!lines.is_empty())
            .then(|| TagList::parse(&lines.join(",")).ok_or_else(malformed))
            .transpose()
    };
    Ok(Preconditions { if_match: list(IF_MATCH)?, if_none_match: list(IF_NONE_MATCH)? })
}

/// Which of `accepted` the body is. Types are compared without case or parameters.
pub fn content_type(headers: &HeaderMap, accepted: &[&'static str]) -> Result<&'static str, Error> {
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Error::Malformed("a body cannot be sent in ranges".into()));
    }
    let sent = values(headers, &CONTENT_TYPE).next().unwrap_or_default();
    let bare = sent.split(';').next().unwrap_or_default().trim();
    accepted.iter().copied().find(|known| known.eq_ignore_ascii_case(bare)).ok_or_else(|| {
        let expected = accepted.join(" or ");
        Error::UnsupportedMediaType(format!("this request needs Content-Type: {expected}"))
    })
}

/// A value that is not UTF-8 comes as empty.
pub fn values<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    headers.get_all(name).into_iter().map(|value| str::from_utf8(value.as_bytes()).unwrap_or(""))
}
