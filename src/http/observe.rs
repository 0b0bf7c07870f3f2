//! What operators see of each request: its ID, a line in the log, and a count in the metrics.

use std::time::Instant;

use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use futures_util::FutureExt;
use tracing::Level;

use super::Routes;
use super::series::Series;
use crate::log::{self, RequestContext};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Has a request answered, and then logs and counts it.
pub fn around(request: Request, routes: &Routes) -> impl Future<Output = Response> + use<> {
    let (began, id) = (Instant::now(), request_id(&request));
    let (series, context) = (Series::of(&request), RequestContext::new(id.clone(), &request));
    context.clone().scope(routes.answer(request)).map(move |mut response| {
        let (status, took) = (response.status(), began.elapsed());
        if tracing::event_enabled!(Level::INFO) {
            log::answered(&context, status, took);
        }
        series.record(status, took);
        response.headers_mut().insert(REQUEST_ID, id);
        response
    })
}

/// A proxy's ID is kept, if it is fit for a log.
fn request_id(request: &Request) -> HeaderValue {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let given = request.headers().get(REQUEST_ID);
    let given =
        given.filter(|id| (1..=64).contains(&id.len()) && id.as_bytes().iter().all(is_plain));
    given.cloned().unwrap_or_else(|| rand::random::<u64>().into())
}
