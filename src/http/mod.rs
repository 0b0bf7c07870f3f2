//! The HTTP edge: wire requests become typed ones, and results become responses.

mod accept;
mod admission;
mod api;
mod body;
mod capacity;
mod coding;
mod connection;
mod connection_info;
mod error;
mod headers;
mod http1;
mod http2;
mod http2_stream;
mod inflate;
mod observe;
mod prometheus;
mod routes;
mod series;
mod xcap;

use std::sync::Arc;

use metrics_exporter_prometheus::PrometheusHandle;
use tokio_util::sync::CancellationToken;

pub use self::admission::Admission;
pub use self::api::change_stream;
pub use self::body::read as read_body;
pub use self::capacity::{Capacity, Reserved};
pub use self::connection::Server;
pub use self::error::Error;
pub use self::headers::{is_secure, token_holder};
pub use self::prometheus::record_metrics;
pub use self::routes::Routes;
use crate::auth::Authenticator;
use crate::config::HttpConfig;
use crate::gmop::Gmop;
use crate::manage::Manager;
use crate::peer::Peers;
use crate::service::Service;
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
