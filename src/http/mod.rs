//! The HTTP edge: wire requests become typed ones, and results become responses.

mod api;
mod body;
mod capacity;
mod connection;
mod error;
mod headers;
mod xcap;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::get;
use tokio_util::sync::CancellationToken;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::trace::TraceLayer;
use tracing::{Span, field};

pub use self::capacity::Capacity;
pub use self::connection::Server;
use self::error::Error;
use crate::auth::Authenticator;
use crate::config::HttpConfig;
use crate::gmop::Gmop;
use crate::service::{self, Service};
use crate::subscription::Hub;

pub struct App {
    pub config: HttpConfig,
    pub capacity: Capacity,
    pub authenticator: Arc<Authenticator>,
    pub hub: Arc<Hub>,
    pub stopping: CancellationToken,
    pub service: Arc<Service>,
    pub gmop: Gmop,
}

pub fn router(app: App) -> Router {
    let log = TraceLayer::new_for_http()
        .make_span_with(span)
        .on_request(())
        .on_response(|response: &Response, latency: Duration, _: &Span| {
            tracing::info!(status = response.status().as_u16(), ?latency);
        })
        .on_eos(())
        .on_failure(());
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .merge(api::router())
        // XCAP paths are full of characters that a router would read as syntax.
        .fallback(xcap::handle)
        .layer(CatchPanicLayer::new())
        .layer(log)
        .with_state(Arc::new(app))
}

/// Leaves out the headers and the query, where a client might put a token.
fn span(request: &Request) -> Span {
    let path = request.uri().path();
    let path = &path[..path.floor_char_boundary(1024)];
    tracing::info_span!("request", method = %request.method(), %path, caller = field::Empty)
}

async fn ready(State(app): State<Arc<App>>) -> Result<&'static str, Error> {
    app.service.store.ping().await.map_err(service::Error::from)?;
    Ok("ready\n")
}
