//! Runs many requests, a few at a time, and shows the progress.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};

const AT_ONCE: usize = 8;

/// Where there is no terminal for a bar, a line is written this often.
const INTERVAL: Duration = Duration::from_secs(2);

/// The results are in the order of the tasks.
pub async fn run<F: Future>(
    activity: &'static str,
    tasks: impl ExactSizeIterator<Item = F>,
) -> Vec<F::Output> {
    let total = tasks.len();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}");
    let bar = ProgressBar::new(total as u64)
        .with_message(activity)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let mut running = stream::iter(tasks).buffered(AT_ONCE);
    let mut results = Vec::new();
    let mut last_shown = Instant::now();
    while let Some(result) = running.next().await {
        results.push(result);
        bar.inc(1);
        if bar.is_hidden() && last_shown.elapsed() >= INTERVAL {
            eprintln!("{activity} {}/{total}", results.len());
            last_shown = Instant::now();
        }
    }
    bar.finish_and_clear();
    results
}
