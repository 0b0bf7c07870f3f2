//! Many requests, a few at a time, with a sign of life.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};

const AT_ONCE: usize = 8;

/// Where there is no terminal for a bar, a line is written this often.
const INTERVAL: Duration = Duration::from_secs(2);

/// The results are in the order of the tasks.
pub async fn run<F: Future>(
    doing: &'static str,
    tasks: impl ExactSizeIterator<Item = F>,
) -> Vec<F::Output> {
    let total = tasks.len();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}");
    let bar = ProgressBar::new(total as u64)
        .with_message(doing)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let (mut running, mut results, mut shown) =
        (stream::iter(tasks).buffered(AT_ONCE), Vec::new(), Instant::now());
    while let Some(result) = running.next().await {
        results.push(result);
        bar.inc(1);
        if bar.is_hidden() && shown.elapsed() >= INTERVAL {
            eprintln!("{doing} {}/{total}", results.len());
            shown = Instant::now();
        }
    }
    bar.finish_and_clear();
    results
}
