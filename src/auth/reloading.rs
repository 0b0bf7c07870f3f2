//! Values that follow their source with a delay of at most [`MAX_AGE`], so that keys,
//! certificates and revocations take effect without a restart or a look-up for each request.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::RwLock;

use super::SetupError;

/// A command that waits this long after a change knows that every node obeys it.
pub const MAX_AGE: Duration = Duration::from_secs(1);

pub struct Reloading<T>(RwLock<(Option<Instant>, T)>);

impl<T: Clone> Reloading<T> {
    pub fn new(initial: T) -> Self {
        Self(RwLock::new((None, initial)))
    }

    /// `reload` gets the previous value. Callers that arrive together share one call of it.
    pub async fn get<F: Future<Output = T>>(&self, reload: impl FnOnce(T) -> F) -> T {
        let arrived = Instant::now();
        let is_stale = |loaded: Option<Instant>| loaded.is_none_or(|at| at + MAX_AGE <= arrived);
        if let (loaded, value) = &*self.0.read().await
            && !is_stale(*loaded)
        {
            return value.clone();
        }
        let mut state = self.0.write().await;
        if is_stale(state.0) {
            let started = Instant::now();
            *state = (Some(started), reload(state.1.clone()).await);
        }
        state.1.clone()
    }
}

type Stamps = Arc<[Option<(u64, u64, SystemTime)>]>;
type Load<T> = dyn Fn() -> Result<T, SetupError> + Send + Sync;

/// What some files say. If they change for the worse, the last good value stays in force.
pub struct WatchedFiles<T> {
    paths: Arc<[PathBuf]>,
    load: Arc<Load<T>>,
    state: Reloading<(Stamps, Arc<T>)>,
}

impl<T: Send + Sync + 'static> WatchedFiles<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, SetupError> + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        let state = Reloading::new((stamps(&paths), Arc::new(load()?)));
        Ok(Self { paths: paths.into(), load: Arc::new(load), state })
    }

    pub async fn get(&self) -> Arc<T> {
        let reload = |previous: (Stamps, Arc<T>)| async {
            let (paths, load, (seen, value)) =
                (self.paths.clone(), self.load.clone(), previous.clone());
            let check = tokio::task::spawn_blocking(move || {
                let now = stamps(&paths);
                let changed = (now != seen).then(|| {
                    load().inspect_err(|error| {
                        tracing::warn!("{error}; keeping what was loaded before");
                    })
                });
                (now, changed.and_then(Result::ok).map_or(value, Arc::new))
            });
            check.await.unwrap_or(previous)
        };
        self.state.get(reload).await.1
    }
}

fn stamps(paths: &[PathBuf]) -> Stamps {
    let stamp = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.modified().ok()?))
    };
    paths.iter().map(stamp).collect()
}
