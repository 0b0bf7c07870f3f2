//! A whole fleet of radios starts up against a node that has just been restarted.

mod cpu;
mod https;
mod network;
mod overload;
mod radios;
mod sip_core;

use std::time::Duration;

use self::cpu::CpuTime;
use self::network::{Fleet, Network};
use self::radios::{Arrival, STEPS, Tally};
use crate::wrk::setting;
use crate::{heading, memory, verdict};

/// Enough radios at once to keep the machine busy, and few enough for the released node to refuse
/// none.
const AT_ONCE: usize = 512;

struct Run {
    build: &'static str,
    tally: Tally,
    peak_memory: f64,
    cpu: CpuTime,
}

pub async fn run() {
    let fleet = Fleet::new(setting("BENCH_RADIOS", 50_000));
    let ours = Network::new(&fleet, env!("CARGO_BIN_EXE_gms").into()).await;
    let other = match std::env::var_os("BENCH_OTHER_BINARY") {
        Some(binary) => Some(Network::new(&fleet, std::fs::canonicalize(binary).unwrap()).await),
        None => None,
    };
    let (mut runs, mut rates, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..setting("BENCH_ROUNDS", 1) {
        let run = start_up("This build", &ours).await;
        rates.push(run.tally.rate());
        if let Some(other) = &other {
            let theirs = start_up("The other binary", other).await;
            ratios.push(run.tally.rate() / theirs.tally.rate());
            runs.push(theirs);
        }
        runs.push(run);
    }
    report(fleet.size(), &runs);
    if ratios.is_empty() {
        println!("\nNot compared with another build, since BENCH_OTHER_BINARY is not set.");
    } else {
        let ratio = median(ratios);
        println!(
            "\nThis build is {ratio:.2} times as fast (at least 2: {})",
            verdict(ratio >= 2.0)
        );
    }
    overload::run(&ours, median(rates)).await;
}

async fn start_up(build: &'static str, network: &Network) -> Run {
    let gms = network.restart().await;
    let before = CpuTime::so_far(&gms).await;
    let tally = radios::switch_on(network, &gms, Arrival::InTurn { at_once: AT_ONCE }).await;
    let cpu = CpuTime::so_far(&gms).await.since(&before);
    Run { build, tally, peak_memory: memory(&gms, "VmHWM") / 1024.0, cpu }
}

fn report(radios: usize, runs: &[Run]) {
    let title = format!("{radios} radios after a restart, on PostgreSQL");
    heading(&title, &["Build", "Radios a second", "Time", "Peak memory", "Refused or dropped"]);
    for Run { build, tally, peak_memory, .. } in runs {
        let (rate, time) = (tally.rate(), tally.elapsed);
        let failures = tally.refused_by_http + tally.refused_by_sip + tally.dropped;
        println!("| {build} | {rate:.0} | {time:.1?} | {peak_memory:.0} MiB | {failures} |");
    }

    let each = |time: Duration| time.as_secs_f64() / radios as f64;
    let columns = ["Build", "gms", "The kernel, for gms", "PostgreSQL", "Load generator", "Idle"];
    heading("Processor time for each radio", &columns);
    for Run { build, cpu, .. } in runs {
        let parts = [cpu.node, cpu.kernel_for_node, cpu.database, cpu.generator, cpu.idle];
        let parts = parts.map(|time| format!("{:.0} µs", each(time) * 1e6));
        println!("| {build} | {} |", parts.join(" | "));
    }

    heading(
        &format!("A radio's mean wait, with {AT_ONCE} at once"),
        &[&["Build"], &STEPS[..]].concat(),
    );
    for Run { build, tally, .. } in runs {
        let steps = tally.time_in_steps.map(|time| format!("{:.0} ms", each(time) * 1e3));
        println!("| {build} | {} |", steps.join(" | "));
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
