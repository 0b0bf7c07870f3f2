//! Values that follow their source with a delay of at most [`MAX_AGE`], so that keys,
//! certificates and revocations take effect without a restart or a look-up for each request.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use super::SetupError;
use crate::sync::lock;

/// The longest that a node goes on using an old value. A command that waits this long after a
/// change can be sure that every node has it.
pub const MAX_AGE: Duration = Duration::from_secs(1);

pub struct Reloading<T> {
    loaded: Mutex<Loaded<T>>,
    /// Locked for writing during a reload.
    turn: tokio::sync::RwLock<()>,
}

struct Loaded<T> {
    /// `None` until the first reload.
    at: Option<Instant>,
    value: T,
}

impl<T: Clone> Reloading<T> {
    pub fn new(initial: T) -> Self {
        Self { loaded: Mutex::new(Loaded { at: None, value: initial }), turn: Default::default() }
    }

    /// `reload` gets the previous value. Callers that arrive together share one call of it.
    pub async fn get<F: Future<Output = T>>(&self, reload: impl FnOnce(T) -> F) -> T {
        let arrived = Instant::now();
        if let Some(value) = self.fresh_at(arrived) {
            return value;
        }
        // Boxed, or each request would have to set aside the memory for a reload.
        Box::pin(async move {
            // Those who wait for a reload go on together. On a busy node they are thousands, and
            // passing a lock from each to the next would keep the last one waiting.
            drop(self.turn.read().await);
            if let Some(value) = self.fresh_at(arrived) {
                return value;
            }
            let _turn = self.turn.write().await;
            if let Some(value) = self.fresh_at(arrived) {
                return value;
            }
            let (started, previous) = (Instant::now(), lock(&self.loaded).value.clone());
            let value = reload(previous).await;
            *lock(&self.loaded) = Loaded { at: Some(started), value: value.clone() };
            value
        })
        .await
    }

    fn fresh_at(&self, time: Instant) -> Option<T> {
        let Loaded { at, value } = &*lock(&self.loaded);
        at.is_some_and(|at| time < at + MAX_AGE).then(|| value.clone())
    }
}

/// Each file's inode, length and modification time, or `None` if it cannot be read.
type FileVersions = Arc<[Option<(u64, u64, SystemTime)>]>;
type Load<T> = dyn Fn() -> Result<T, SetupError> + Send + Sync;

/// A value that is loaded from files, and again when they change. If that fails, the last good
/// value stays in force.
pub struct WatchedFiles<T> {
    paths: Arc<[PathBuf]>,
    load: Arc<Load<T>>,
    state: Reloading<(FileVersions, Arc<T>)>,
}

impl<T: Send + Sync + 'static> WatchedFiles<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, SetupError> + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        let state = Reloading::new((file_versions(&paths), Arc::new(load()?)));
        Ok(Self { paths: paths.into(), load: Arc::new(load), state })
    }

    pub async fn get(&self) -> Arc<T> {
        let reload = |previous: (FileVersions, Arc<T>)| async {
            let (paths, load, (seen, value)) =
                (self.paths.clone(), self.load.clone(), previous.clone());
            let check = tokio::task::spawn_blocking(move || {
                let current = file_versions(&paths);
                if current == seen {
                    return (current, value);
                }
                match load() {
                    Ok(reloaded) => (current, Arc::new(reloaded)),
                    Err(error) => {
                        tracing::warn!("{error}; keeping what was loaded before");
                        (current, value)
                    }
                }
            });
            check.await.unwrap_or(previous)
        };
        self.state.get(reload).await.1
    }
}

fn file_versions(paths: &[PathBuf]) -> FileVersions {
    let version = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.modified().ok()?))
    };
    paths.iter().map(version).collect()
}
