//! Gathering requests that arrive together, so that the database is asked once for all of them.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

/// A batch that waits for a lock or a distant standby holds up the next for only this long.
const MAX_WAIT_FOR_BATCH: Duration = Duration::from_millis(20);

/// Returns a queue whose requests are handed to `serve`, up to `most` at a time. Those that arrive
/// while it works wait for the next batch.
pub fn in_batches<T, F>(
    most: usize,
    serve: impl Fn(Vec<T>) -> F + Send + 'static,
) -> mpsc::UnboundedSender<T>
where
    T: Send + 'static,
    F: Future<Output = ()> + Send + 'static,
{
    let (queue, mut receiver) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut batch = Vec::new();
        while receiver.recv_many(&mut batch, most).await > 0 {
            let serving = tokio::spawn(serve(std::mem::take(&mut batch)));
            _ = timeout(MAX_WAIT_FOR_BATCH, serving).await;
        }
    });
    queue
}
