//! The fleet is switched on ten times as fast as the node can serve it, while dispatchers regroup.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use super::network::{Network, groups_of};
use super::radios::{self, Arrival};
use crate::support::Client;
use crate::support::fixtures::*;
use crate::{heading, memory, percentiles, under, verdict};

/// Radios that have no socket yet wait for one. This many fit in a limit of 20,000 open files.
const SOCKETS: usize = 16_000;

/// No radio has either address, and only the first is in `http.priority_addresses`.
const CONTROL_ROOM: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));
const ELSEWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 2));

const PAUSE_BETWEEN_REGROUPS: Duration = Duration::from_millis(500);

pub async fn run(network: &Network, peak_rate: f64) {
    // The node inherits the limit.
    let files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }).unwrap();
    let sockets = files.map_or(SOCKETS, |files| SOCKETS.min(files as usize * 4 / 5));

    network.give_priority_to(CONTROL_ROOM);
    let gms = network.restart().await;
    let (connected, done) = (network.admin(&gms, ELSEWHERE), CancellationToken::new());
    connected.get("/readyz").await.is(200);
    let arrival = Arrival::AtRate { per_second: 10.0 * peak_rate, sockets };
    let (tally, when_connected, from_control_room, from_elsewhere) = tokio::join!(
        async {
            let _done = done.clone().drop_guard();
            radios::switch_on(network, &gms, arrival).await
        },
        keep_regrouping(network, "connected", || connected.clone(), &done),
        keep_regrouping(network, "control-room", || network.admin(&gms, CONTROL_ROOM), &done),
        keep_regrouping(network, "elsewhere", || network.admin(&gms, ELSEWHERE), &done),
    );

    let title = format!("The same fleet, switched on at {:.0} radios a second", 10.0 * peak_rate);
    heading(&title, &["Case", "Figure", "Target"]);
    let (rate, share) = (tally.rate(), 100.0 * tally.rate() / peak_rate);
    println!(
        "| Radios a second | {rate:.0}, or {share:.0}% of the peak | at least 80%: {} |",
        verdict(share >= 80.0)
    );
    let (started, time) = tally.first_rush;
    let times_peak = started as f64 / time.as_secs_f64() / peak_rate;
    println!(
        "| Arrivals, until the sockets ran out | {started} at {times_peak:.1} times the peak | |"
    );
    let (by_http, by_sip) = (tally.refused_by_http, tally.refused_by_sip);
    println!(
        "| Refused with Retry-After | {by_http} over HTTP, {by_sip} over SIP | some: {} |",
        verdict(by_http + by_sip > 0)
    );
    println!("| Connections dropped | {} | |", tally.dropped);
    println!(
        "| Peak memory, with up to {sockets} connections | {:.0} MiB | |",
        memory(&gms, "VmHWM") / 1024.0
    );
    for (samples, how) in [
        (when_connected, "an open connection"),
        (from_control_room, "a new connection from a priority address"),
        (from_elsewhere, "a new connection from another address"),
    ] {
        let (count, slowest) = (samples.len(), samples.iter().max().unwrap().as_secs_f64() * 1e3);
        let [median, _] = percentiles(samples);
        let what = format!("The slowest of {count} regroups on {how} (median {median:.0} ms)");
        under(&what, slowest, 500.0, "ms");
    }
}

/// Forms a temporary group of two stations' ten groups, and tears it down, until `done`. Returns
/// how long each formation took.
async fn keep_regrouping(
    network: &Network,
    name: &str,
    dispatcher: impl Fn() -> Client,
    done: &CancellationToken,
) -> Vec<Duration> {
    let mut samples = Vec::new();
    while !done.is_cancelled() {
        let (name, dispatcher) = (format!("{name}-{}", samples.len()), dispatcher());
        let stations = rand::seq::index::sample(&mut rand::rng(), network.fleet.stations(), 2);
        let groups = Vec::from_iter(stations.into_iter().flat_map(groups_of));
        let began = Instant::now();
        dispatcher.regroup(&name, &Vec::from_iter(groups.iter().map(String::as_str))).await.is(200);
        samples.push(began.elapsed());
        dispatcher.delete(&path(&name)).await.is(200);
        tokio::time::sleep(PAUSE_BETWEEN_REGROUPS).await;
    }
    samples
}
