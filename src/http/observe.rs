//! What operators see of the traffic: a log line and an ID for each request, and `/metrics`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use metrics::gauge;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use tracing::Level;

use super::series::Series;
use super::{App, Routes};
use crate::log::{self, RequestContext};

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
