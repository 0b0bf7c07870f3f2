//! The benchmarks. `benches/run` starts them; `docs/performance.md` has the method and the figures.

// As in a test, a failed assumption should stop the run.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;

// The library exports only `main`, so the code that `sakke` times is compiled in here.
#[allow(unused, reason = "the server uses the rest")]
#[path = "../../src/mikey/mod.rs"]
mod mikey;
#[allow(unused, reason = "the server uses the rest")]
#[path = "../../src/xml/mod.rs"]
mod xml;

mod compare;
mod edits;
mod fleet;
mod keys;
mod notify;
mod overload;
mod radios;
mod regroup;
mod rivals;
mod sakke;
mod scale;
mod wrk;

use std::time::Duration;

use support::{Backend, Gms, Site};

/// The fleet's radios share the cores with the server, and this leaves it more of them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --benches` runs this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let wants =
        |name: &str| arguments.len() == 1 || arguments.iter().any(|argument| argument == name);
    if wants("compare") {
        compare::run().await;
    }
    if wants("edits") {
        edits::run().await;
    }
    if wants("regroup") {
        regroup::run().await;
    }
    if wants("notify") {
        notify::run().await;
    }
    if wants("overload") {
        overload::run().await;
    }
    if wants("fleet") {
        fleet::run().await;
    }
    if wants("keys") {
        keys::run().await;
    }
    if wants("sakke") {
        sakke::run();
    }
    if wants("scale") {
        scale::run().await;
    }
}

/// Starts a node at default settings, so it logs each request. The log goes to a file.
async fn start(site: &Site) -> Gms {
    site.start().await
}

async fn node(backend: Backend, config: &str) -> Gms {
    start(&Site::new(backend, config).await).await
}

/// The median and the 99th percentile, in milliseconds.
fn percentiles(mut samples: Vec<Duration>) -> [f64; 2] {
    samples.sort();
    [50, 99].map(|percent| samples[(samples.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3)
}

/// A line of `/proc/PID/status`, such as `VmRSS`, in KiB.
fn memory(gms: &Gms, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", gms.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

fn heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// One row of a table of figures that must stay under a limit.
fn under(what: &str, figure: f64, limit: f64, unit: &str) {
    println!("| {what} | {figure:.2} {unit} | under {limit} {unit}: {} |", verdict(figure < limit));
}
