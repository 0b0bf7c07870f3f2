//! The page `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use metrics::gauge;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use super::App;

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
