//! `gms serve`: puts the layers together and runs them until a signal comes.

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{Result, Storage, load};
use crate::auth::{self, Authenticator, Tls};
use crate::config::{Config, Overrides};
use crate::console;
use crate::gmop::{Cleanups, Gmop, TearDown};
use crate::http::{self, Admission, App, Capacity, Server};
use crate::keys::Keys;
use crate::listen::listen;
use crate::manage::Manager;
use crate::overload::RoutineQueue;
use crate::peer::Peers;
use crate::service::Service;
use crate::sip::{Sip, Sources};
use crate::store::Store;
use crate::subscription::Hub;
use crate::usage::Registry;

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    storage: Storage,
    /// The address for HTTP [default: 127.0.0.1:8080]
    #[arg(long, env = "GMS_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The address for SIP subscriptions, over UDP and TCP [default: none]
    #[arg(long, env = "GMS_SIP_LISTEN", value_name = "ADDR")]
    sip_listen: Option<SocketAddr>,
}

impl Serve {
    pub async fn run(self) -> Result {
        let Self { storage, listen: http_listen, sip_listen } = self;
        let config = load(Overrides { listen: http_listen, sip_listen, ..storage.into() })?;
        auth::create_folder(&config.data_dir)?;
        let tls = Tls::new(&config)?.map(Arc::new);
        let metrics = http::record_metrics()?;
        let registry = Registry::new(config.usage_settings());
        let store = Store::open(&config, registry.clone()).await?;
        let peers = Arc::new(Peers::new(&config, store.clone())?);
        let cleanups = Cleanups::start(&config, store.clone(), peers.clone());
        let tear_down = Box::new(TearDown { store: store.clone(), cleanups: cleanups.clone() });
        let service = Arc::new(Service::new(&config, registry, store.clone(), tear_down));
        let gmop = Arc::new(Gmop::new(&config, service.clone(), peers.clone(), cleanups.clone()));
        let keys = Keys::start(&config, store.clone()).await?;
        let manager = Manager::new(&config, service.clone(), gmop.clone(), cleanups, keys.clone());
        let authenticator = Arc::new(Authenticator::new(&config, store.clone()).await?);
        let hub = Hub::start(service.clone()).await?;
        if let Some(tls) = &tls {
            tls.share_sessions(store.clone()).await;
        }
        tokio::spawn(store.clone().keep_pruning(config.store.retention));

        let stopping = on_signal()?;
        let listener = listen(config.http.listen)
            .map_err(|error| format!("cannot listen on {}: {error}", config.http.listen))?;
        let address = listener.local_addr()?;
        let origin = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let root = config.http.origin.clone().unwrap_or_else(|| origin.clone())
            + config.http.root.as_str();
        let routine = Arc::new(RoutineQueue::default());
        let sip = Sip::start(
            &config,
            root,
            authenticator.clone(),
            Sources { hub: hub.clone(), peers: peers.clone(), keys },
            tls.clone(),
            routine.clone(),
            stopping.clone(),
        )
        .await?;
        let app = App {
            config: config.http.clone(),
            admission: Admission::new(&config.limits, routine),
            capacity: Capacity::new(&config.limits),
            authenticator,
            hub,
            stopping: stopping.clone(),
            service,
            peers,
            gmop,
            manager,
            metrics,
        };
        warn_of_exposure(&config);
        tracing::info!("listening on {origin}{}", config.http.root.as_str());

        let limits = config.limits;
        let in_flight =
            Server { routes: http::Routes::new(app, console::router()), tls, limits, stopping }
                .run(listener)
                .await;
        tracing::info!("stopping once the requests in flight are done");
        let finishing = tokio::time::timeout(config.http.shutdown_timeout, in_flight.wait());
        let (finished, _) =
            tokio::join!(finishing, OptionFuture::from(sip.as_deref().map(Sip::stop)));
        if finished.is_err() {
            tracing::warn!("gave up on {} connections (http.shutdown_timeout)", in_flight.len());
        }
        store.close().await;
        Ok(ExitCode::SUCCESS)
    }
}

fn warn_of_exposure(config: &Config) {
    let plain = [config.tls.is_none().then_some(config.http.listen), config.sip.listen];
    for address in
        plain.into_iter().flatten().filter(|address| !address.ip().to_canonical().is_loopback())
    {
        tracing::warn!(
            "{address} is beyond loopback without TLS: tokens and member lists travel in clear"
        );
    }
    if config.keys.is_some() && config.sip.listen.is_none() {
        tracing::warn!("this node sends no group keys, since they go by SIP; set sip.listen");
    }
    if config.sip.listen.is_some()
        && config.http.origin.is_none()
        && config.http.listen.ip().is_unspecified()
    {
        tracing::warn!(
            "set http.origin, so that subscribers are told an XCAP root that they can reach"
        );
    }
}

fn on_signal() -> std::io::Result<CancellationToken> {
    // Caught, a limit on the size of files fails a write instead of ending the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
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
