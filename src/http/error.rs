//! The one place where a failure becomes an HTTP response.

use axum::Json;
use axum::http::header::{ACCEPT_ENCODING, ALLOW, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderName, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use bytesize::ByteSize;

use crate::xcap::Conflict;
use crate::{service, store};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Malformed(String),
    #[error("{reason}")]
    Unauthenticated { reason: String, challenges: Vec<String>, sent_nothing: bool },
    #[error("this resource allows only {0}")]
    MethodNotAllowed(&'static str),
    #[error("the body did not arrive in time (limits.body_timeout)")]
    SlowBody,
    #[error("the body is larger than {0} (limits.body)")]
    BodyTooLarge(ByteSize),
    #[error("the request target is longer than {0} (limits.request_target)")]
    TargetTooLong(ByteSize),
    #[error("{0}")]
    UnsupportedMediaType(String),
    #[error("send the body with Content-Encoding: gzip, or with no Content-Encoding")]
    UnsupportedCoding,
    #[error("the server is at its capacity ({0}); try again")]
    Overloaded(&'static str),
    #[error("the server is at its capacity (limits.requests); try again")]
    TooManyAtOnce { seconds: u64 },
    #[error("too many requests from this sender (limits.rate)")]
    TooFast { seconds: u64 },
    #[error(transparent)]
    Service(#[from] service::Error),
}

impl Error {
    pub fn into_json(self) -> Response {
        let (status, headers) = (self.status(), AppendHeaders(self.headers()));
        (status, headers, Json(serde_json::json!({ "error": self.message() }))).into_response()
    }

    /// What the client is told.
    pub fn message(&self) -> String {
        match self {
            // The database's own message goes only to the log.
            Self::Service(service::Error::Store(error)) => {
                tracing::error!("{error}");
                error.summary().to_owned()
            }
            Self::Service(error) => error.explanation(),
            error => error.to_string(),
        }
    }

    pub fn status(&self) -> StatusCode {
        use service::Error as Service;
        match self {
            Self::Malformed(_) | Self::Service(Service::Malformed(_)) => StatusCode::BAD_REQUEST,
            Self::Unauthenticated { .. } => StatusCode::UNAUTHORIZED,
            Self::Service(Service::Forbidden(_) | Service::InsufficientScope(_)) => {
                StatusCode::FORBIDDEN
            }
            Self::Service(Service::NotFound(_)) => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed(_) | Self::Service(Service::ReadOnly) => {
                StatusCode::METHOD_NOT_ALLOWED
            }
            Self::SlowBody => StatusCode::REQUEST_TIMEOUT,
            Self::Service(Service::Conflict(_)) => StatusCode::CONFLICT,
            Self::Service(Service::Precondition(_)) => StatusCode::PRECONDITION_FAILED,
            Self::BodyTooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TargetTooLong(_) => StatusCode::URI_TOO_LONG,
            Self::UnsupportedMediaType(_) | Self::UnsupportedCoding => {
                StatusCode::UNSUPPORTED_MEDIA_TYPE
            }
            Self::Service(Service::Store(store::Error::Damaged { .. })) => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
            Self::Service(Service::Peer { timed_out: false, .. }) => StatusCode::BAD_GATEWAY,
            Self::Service(Service::Peer { timed_out: true, .. }) => StatusCode::GATEWAY_TIMEOUT,
            Self::TooFast { .. } => StatusCode::TOO_MANY_REQUESTS,
            Self::Overloaded(_) | Self::TooManyAtOnce { .. } | Self::Service(Service::Store(_)) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        }
    }

    fn headers(&self) -> Vec<(HeaderName, String)> {
        match self {
            Self::Unauthenticated { challenges, .. } => {
                challenges.iter().map(|challenge| (WWW_AUTHENTICATE, challenge.clone())).collect()
            }
            Self::Service(service::Error::InsufficientScope(_)) => {
                vec![(
                    WWW_AUTHENTICATE,
                    "Bearer realm=\"gms\", error=\"insufficient_scope\"".into(),
                )]
            }
            Self::TooFast { seconds } | Self::TooManyAtOnce { seconds } => {
                vec![(RETRY_AFTER, seconds.to_string())]
            }
            Self::UnsupportedCoding => vec![(ACCEPT_ENCODING, "gzip".into())],
            Self::MethodNotAllowed(methods) => vec![(ALLOW, (*methods).into())],
            Self::Service(service::Error::ReadOnly) => vec![(ALLOW, "GET, HEAD".into())],
            _ if self.status() == StatusCode::SERVICE_UNAVAILABLE => {
                vec![(RETRY_AFTER, "1".into())]
            }
            _ => Vec::new(),
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, headers) = (self.status(), AppendHeaders(self.headers()));
        match self {
            Self::Service(service::Error::Conflict(conflict)) => {
                (status, [(CONTENT_TYPE, Conflict::MIME_TYPE)], conflict.to_xml()).into_response()
            }
            error => (status, headers, error.message() + "\n").into_response(),
        }
    }
}
