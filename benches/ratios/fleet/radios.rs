//! What each radio does when it is switched on. It obeys `Retry-After`, and checks every answer.

use std::io::ErrorKind;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use super::https::{Answer, Connection, Connector};
use super::network::{Fleet, Network};
use super::sip_core::SipCore;
use crate::support::Gms;
use crate::support::fixtures::by_id;

pub const STEPS: [&str; 4] = ["Connecting", "Configuration", "Subscribing", "Five groups"];

/// How often one radio may fail before the benchmark stops.
const MAX_FAILURES: usize = 200;

#[derive(Clone, Copy)]
pub enum Arrival {
    /// The next radio starts when one has finished.
    InTurn { at_once: usize },
    /// They start on time, however many are waiting, as far as we have sockets.
    AtRate { per_second: f64, sockets: usize },
}

#[derive(Default)]
pub struct Tally {
    pub radios: usize,
    pub elapsed: Duration,
    /// How many radios were started, and in what time, before the first had to wait for a place.
    pub first_rush: (usize, Duration),
    /// Summed over the radios, for each of [`STEPS`].
    pub time_in_steps: [Duration; 4],
    pub refused_by_http: usize,
    pub refused_by_sip: usize,
    /// Connections that failed, or that the node closed with a request unanswered.
    pub dropped: usize,
}

struct Shared {
    fleet: Arc<Fleet>,
    connector: Connector,
    sip_core: Arc<SipCore>,
    tally: Mutex<Tally>,
}

struct StartUp {
    shared: Arc<Shared>,
    number: usize,
    connection: Option<Connection>,
    failures: usize,
}

impl Tally {
    pub fn rate(&self) -> f64 {
        self.radios as f64 / self.elapsed.as_secs_f64()
    }
}

/// Returns once every radio has read its groups. They all run on one thread of their own.
pub async fn switch_on(network: &Network, gms: &Gms, arrival: Arrival) -> Tally {
    let connector = Connector::new(gms.address().parse().unwrap(), &network.certificate);
    let (fleet, sip_address) = (network.fleet.clone(), gms.sip_address());
    let running = async move {
        let sip_core = SipCore::connect(sip_address).await;
        run(Arc::new(Shared { fleet, connector, sip_core, tally: Mutex::default() }), arrival).await
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::spawn_blocking(move || runtime.block_on(running)).await.unwrap()
}

async fn run(shared: Arc<Shared>, arrival: Arrival) -> Tally {
    let (Arrival::InTurn { at_once } | Arrival::AtRate { sockets: at_once, .. }) = arrival;
    let (places, mut radios) = (Arc::new(Semaphore::new(at_once)), JoinSet::new());
    let (began, mut first_rush) = (Instant::now(), None);
    for number in 0..shared.fleet.size() {
        if let Arrival::AtRate { per_second, .. } = arrival {
            let due = began + Duration::from_secs_f64(number as f64 / per_second);
            if due > Instant::now() {
                sleep_until(due.into()).await;
            }
        }
        if first_rush.is_none() && places.available_permits() == 0 {
            first_rush = Some((number, began.elapsed()));
        }
        let place = places.clone().acquire_owned().await;
        let start_up = StartUp { shared: shared.clone(), number, connection: None, failures: 0 };
        radios.spawn(async move {
            start_up.run().await;
            drop(place);
        });
        while let Some(finished) = radios.try_join_next() {
            finished.unwrap();
        }
    }
    let first_rush = first_rush.unwrap_or((shared.fleet.size(), began.elapsed()));
    radios.join_all().await;
    Tally {
        elapsed: began.elapsed(),
        first_rush,
        ..std::mem::take(&mut shared.tally.lock().unwrap())
    }
}

impl StartUp {
    async fn run(mut self) {
        let shared = self.shared.clone();
        let radio = &shared.fleet.radios[self.number];
        let (configuration, groups) = (radio.configuration(), radio.groups());
        let group_paths = groups.each_ref().map(|id| by_id(id));

        let began = Instant::now();
        self.connection().await;
        let connected = Instant::now();
        for path in &configuration {
            self.fetch(path, &radio.token, &radio.user).await;
        }
        let configured = Instant::now();
        let paths = configuration.iter().chain(&group_paths);
        let uris = Vec::from_iter(paths.map(String::as_str));
        let reported = loop {
            match shared.sip_core.subscribe(radio, &uris).await {
                Ok(documents) => break documents,
                Err(wait) => self.fail(wait, |tally| tally.refused_by_sip += 1).await,
            }
        };
        assert_eq!(reported, uris.len());
        let subscribed = Instant::now();
        for (path, id) in group_paths.iter().zip(&groups) {
            self.fetch(path, &radio.token, id).await;
        }

        let times = [began, connected, configured, subscribed, Instant::now()];
        let mut tally = shared.tally.lock().unwrap();
        tally.radios += 1;
        for (total, step) in tally.time_in_steps.iter_mut().zip(times.windows(2)) {
            *total += step[1] - step[0];
        }
    }

    async fn connection(&mut self) -> &mut Connection {
        while self.connection.is_none() {
            match Box::pin(self.shared.connector.connect(self.number)).await {
                Ok(connection) => self.connection = Some(connection),
                Err(error) if error.kind() == ErrorKind::InvalidData => panic!("TLS: {error}"),
                Err(_) => self.fail(Duration::from_secs(1), |tally| tally.dropped += 1).await,
            }
        }
        self.connection.as_mut().unwrap()
    }

    async fn fetch(&mut self, path: &str, token: &str, expected: &str) {
        loop {
            match self.connection().await.get(path, token).await {
                Ok(Answer::Document(text)) => return assert!(text.contains(expected), "{text}"),
                Ok(Answer::RetryAfter(wait)) => {
                    self.fail(wait, |tally| tally.refused_by_http += 1).await;
                }
                Err(_) => {
                    self.connection = None;
                    self.fail(Duration::ZERO, |tally| tally.dropped += 1).await;
                }
            }
        }
    }

    async fn fail(&mut self, wait: Duration, count: fn(&mut Tally)) {
        self.failures += 1;
        assert!(self.failures < MAX_FAILURES, "a radio cannot start");
        count(&mut self.shared.tally.lock().unwrap());
        sleep(wait).await;
    }
}
