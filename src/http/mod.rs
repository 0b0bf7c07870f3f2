//! The HTTP edge: wire requests become typed ones, and results become responses.

mod accept;
mod admission;
mod api;
mod body;
mod capacity;
mod coding;
mod connection;
mod error;
mod headers;
mod http1;
mod http2;
mod http2_stream;
mod inflate;
mod observe;
mod series;
mod xcap;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{any, get};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio_util::sync::CancellationToken;
use tower_http::catch_panic::CatchPanicLayer;

pub use self::admission::Admission;
pub use self::api::change_stream;
pub use self::body::read as read_body;
pub use self::capacity::{Capacity, ReservedMemory};
pub use self::connection::Server;
pub use self::error::Error;
pub use self::headers::{is_secure, token_holder};
pub use self::observe::record_metrics;
use crate::auth::Authenticator;
use crate::config::HttpConfig;
use crate::gmop::Gmop;
use crate::manage::Manager;
use crate::peer::Peers;
use crate::service::{self, Service};
use crate::subscription::Hub;

pub struct App {
    pub config: HttpConfig,
    pub admission: Admission,
    pub capacity: Capacity,
    pub authenticator: Arc<Authenticator>,
    pub hub: Arc<Hub>,
    pub stopping: CancellationToken,
    pub service: Arc<Service>,
    pub peers: Arc<Peers>,
    pub gmop: Arc<Gmop>,
    pub manager: Manager,
    pub metrics: PrometheusHandle,
}

/// `console` is the other edge that shares the port.
pub fn router(app: App, console: Router<Arc<App>>) -> Router {
    let app = Arc::new(app);
    api::router()
        .route("/", any(front_page))
        // XCAP paths are full of characters that a router would read as syntax.
        .fallback(xcap::handle)
        .layer(from_fn_with_state(app.clone(), admission::layer))
        // Its sign-in reads a stranger's body, which must not take up the radios' capacity.
        .merge(console)
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(observe::metrics))
        .layer(CatchPanicLayer::new())
        .with_state(app)
}

/// A person is led to the console. A client that brings credentials is told where the XCAP root is.
async fn front_page(app: State<Arc<App>>, request: Request) -> Response {
    if request.method().is_safe() && !request.headers().contains_key(AUTHORIZATION) {
        return Redirect::to("/console").into_response();
    }
    xcap::handle(app, request).await.into_response()
}

async fn ready(State(app): State<Arc<App>>) -> Result<&'static str, Error> {
    app.service.store.ping().await.map_err(service::Error::from)?;
    Ok("ready\n")
}
