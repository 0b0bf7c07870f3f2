//! What operators see of the traffic: a log line and an ID for each request, and `/metrics`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderName, HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use metrics::{counter, gauge, histogram};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use tracing::{Instrument, field};

use super::App;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Makes the process's metrics count from now on.
pub fn record_metrics() -> Result<PrometheusHandle, BuildError> {
    let seconds = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
    let handle = PrometheusBuilder::new().set_buckets(&seconds)?.install_recorder()?;
    let kept = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            kept.run_upkeep();
        }
    });
    Ok(handle)
}

/// Leaves the headers and the query out of the log, since a client might put a token there.
pub async fn around<B, F>(request: Request<B>, serve: impl FnOnce(Request<B>) -> F) -> Response
where
    F: Future<Output = Response>,
{
    let (began, id, path) = (Instant::now(), request_id(&request), request.uri().path());
    // No label takes its value from the request, so a client cannot multiply the series.
    let known = ["GET", "PUT", "PATCH", "DELETE", "POST", "HEAD"];
    let method = known.into_iter().find(|&known| request.method() == known).unwrap_or("other");
    let area = match path.split('/').nth(1) {
        Some("api") => "api",
        Some("console") => "console",
        Some("healthz" | "readyz" | "metrics") => "probe",
        _ => "xcap",
    };
    let span = tracing::info_span!(
        "request",
        id = %id.to_str().unwrap_or_default(),
        method = %request.method(),
        path = %&path[..path.floor_char_boundary(1024)],
        caller = field::Empty,
    );
    let mut response = serve(request).instrument(span.clone()).await;

    let (status, seconds) = (response.status(), began.elapsed().as_secs_f64());
    span.in_scope(|| tracing::info!(status = status.as_u16(), seconds));
    let status = status.as_str().to_owned();
    counter!("gms_http_requests_total", "area" => area, "method" => method, "status" => status)
        .increment(1);
    histogram!("gms_http_request_duration_seconds", "area" => area, "method" => method)
        .record(seconds);
    response.headers_mut().insert(REQUEST_ID, id);
    response
}

/// A proxy's ID is kept, if it is fit for a log.
fn request_id<B>(request: &Request<B>) -> HeaderValue {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let given = request.headers().get(REQUEST_ID);
    let given =
        given.filter(|id| (1..=64).contains(&id.len()) && id.as_bytes().iter().all(is_plain));
    given.cloned().unwrap_or_else(|| rand::random::<u64>().into())
}

pub async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    let store = &app.service.store;
    gauge!("gms_cache_bytes").set(store.cached_bytes() as f64);
    gauge!("gms_database_connections_in_use").set(store.connections_in_use() as f64);
    // The other metrics matter most when the database is down, so we do not wait long for it.
    let counting = tokio::time::timeout(Duration::from_secs(1), store.count_cleanups());
    let (cleanups, takes_writes) = tokio::join!(counting, store.takes_writes());
    gauge!("gms_database_writable").set(u8::from(takes_writes));
    let cleanups = cleanups.ok().and_then(Result::ok);
    gauge!("gms_database_up").set(u8::from(cleanups.is_some()));
    for (state, count) in ["pending", "refused"].into_iter().zip(cleanups.into_iter().flatten()) {
        gauge!("gms_cleanups", "state" => state).set(count as f64);
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], app.metrics.render())
}
