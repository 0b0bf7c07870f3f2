//! The HTTP edge: wire requests become typed ones, and results become responses.

mod api;
mod body;
mod capacity;
mod connection;
mod error;
mod headers;
mod observe;
mod xcap;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio_util::sync::CancellationToken;
use tower_http::catch_panic::CatchPanicLayer;

pub use self::api::change_stream;
pub use self::capacity::Capacity;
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
        // XCAP paths are full of characters that a router would read as syntax.
        .fallback(xcap::handle)
        .layer(from_fn_with_state(app.clone(), capacity::admit))
        // Its sign-in reads a stranger's body, which must not take up the radios' capacity.
        .merge(console)
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(observe::metrics))
        .layer(CatchPanicLayer::new())
        .with_state(app)
}

async fn ready(State(app): State<Arc<App>>) -> Result<&'static str, Error> {
    app.service.store.ping().await.map_err(service::Error::from)?;
    Ok("ready\n")
}
