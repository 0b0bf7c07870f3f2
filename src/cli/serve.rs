//! `gms serve`: puts the layers together and runs them until a signal comes.

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{Result, Storage, load};
use crate::auth::{self, Authenticator, Tls};
use crate::config::Overrides;
use crate::gmop::Gmop;
use crate::http::{self, App, Server};
use crate::service::Service;
use crate::store::Store;
use crate::usage::Registry;

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    storage: Storage,
    /// The address for HTTP [default: 127.0.0.1:8080]
    #[arg(long, env = "GMS_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
}

impl Serve {
    pub async fn run(self) -> Result {
        let config = load(Overrides { listen: self.listen, ..self.storage.into() })?;
        let tls = config.tls.as_ref().map(Tls::new).transpose()?;
        auth::create_folder(&config.data_dir)?;
        let registry = Registry::new(config.group_policy());
        let store = Store::open(&config, registry.clone()).await?;
        let service = Arc::new(Service::new(&config, registry, store.clone()));
        let app = App {
            config: config.http.clone(),
            authenticator: Authenticator::new(&config, store.clone()).await?,
            gmop: Gmop::start(&config, service.clone())?,
            service,
        };

        let stopping = on_signal()?;
        let listener = listen(config.http.listen)
            .map_err(|error| format!("cannot listen on {}: {error}", config.http.listen))?;
        let address = listener.local_addr()?;
        if tls.is_none() && !address.ip().to_canonical().is_loopback() {
            tracing::warn!(
                "listening beyond loopback without TLS: tokens and member lists travel in clear"
            );
        }
        let scheme = if tls.is_some() { "https" } else { "http" };
        tracing::info!("listening on {scheme}://{address}{}", config.http.root.as_str());

        let header_timeout = config.limits.header_timeout;
        let server = Server { router: http::router(app), tls, header_timeout, stopping };
        let in_flight = server.run(listener).await;
        tracing::info!("stopping once the requests in flight are done");
        if tokio::time::timeout(config.http.shutdown_timeout, in_flight.wait()).await.is_err() {
            tracing::warn!("gave up on {} connections (http.shutdown_timeout)", in_flight.len());
        }
        store.close().await;
        Ok(ExitCode::SUCCESS)
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // After an outage, every radio connects at once.
    socket.listen(4096)
}

fn on_signal() -> std::io::Result<CancellationToken> {
    let stopping = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stopping) = (signal(kind)?, stopping.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stopping.cancel();
        });
    }
    Ok(stopping)
}
