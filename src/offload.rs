//! Keeps long computations off the threads that serve connections.

use std::sync::LazyLock;

use tokio::sync::Semaphore;

/// Work on less text than this takes about a millisecond, so a change of thread would not pay.
const SMALL: usize = 64 * 1024;

/// One permit for each core. More tasks at once would finish no sooner, and each holds a large
/// document in memory.
static CORES: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(cores()));

/// How many cores this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}

/// Runs `work`, whose cost is in proportion to `size` bytes of XML.
pub async fn offload<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if size <= SMALL {
        return work();
    }
    let core = CORES.acquire().await;
    let task = tokio::task::spawn_blocking(move || {
        let _core = core;
        work()
    });
    match task.await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is stopping, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
