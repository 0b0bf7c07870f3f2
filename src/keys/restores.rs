//! Noticing that the database has lost commits, as after a restore.
//!
//! Someone who joined a group after the backup was made has its key, and is no member now. The
//! database cannot know that. So before a key goes out, each node notes the latest commits in its
//! data folder, and if the database ever lacks them, all keys are replaced.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio::sync::Mutex;

use crate::auth::secret_file;
use crate::config::Config;
use crate::store::{self, LatestCommits, Store};

const FILE_NAME: &str = "latest-commits.json";

pub struct RestoreDetector {
    path: PathBuf,
    retention: Duration,
    state: Mutex<State>,
    noticed: AtomicU64,
}

struct State {
    seen: LatestCommits,
    /// When the last check began.
    checked_at: Option<Instant>,
    has_complained: bool,
}

impl RestoreDetector {
    pub fn new(config: &Config) -> Self {
        let path = config.data_dir.join(FILE_NAME);
        let saved = std::fs::read(&path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let state =
            State { seen: saved.unwrap_or_default(), checked_at: None, has_complained: false };
        let retention = config.store.retention;
        Self { path, retention, state: Mutex::new(state), noticed: AtomicU64::new(0) }
    }

    /// How many restores have been noticed. Keys that were read before one must not be used.
    pub fn noticed(&self) -> u64 {
        self.noticed.load(Ordering::SeqCst)
    }

    /// Callers that arrive together share one check. The lost commits may have announced keys, to
    /// activate no later than `latest_activation`.
    pub async fn check(&self, store: &Store, latest_activation: u64) -> Result<(), store::Error> {
        let arrived = Instant::now();
        let mut state = self.state.lock().await;
        if state.checked_at > Some(arrived) {
            return Ok(());
        }
        let began = Instant::now();
        let mut latest = store.latest_commits().await?;
        if latest != state.seen {
            // Half the retention, since another node's clock may be ahead when it prunes.
            let pruned_before = SystemTime::now().checked_sub(self.retention / 2);
            if store.has_lost(&state.seen, pruned_before.unwrap_or(UNIX_EPOCH)).await? {
                tracing::warn!(
                    "the database has lost commits, so every group gets new keys; repeat any blocks \
                     and removals of members that it has lost"
                );
                store.note_announcement(None, latest_activation).await?;
                store.rekey(None).await?;
                self.noticed.fetch_add(1, Ordering::SeqCst);
                latest = store.latest_commits().await?;
            }
            state.seen = latest;
            self.save(&mut state).await;
        }
        state.checked_at = Some(began);
        Ok(())
    }

    /// A full disk must not stop keys from going out.
    async fn save(&self, state: &mut State) {
        let path = self.path.clone();
        let text = serde_json::to_string(&state.seen).unwrap_or_default();
        let saving = tokio::task::spawn_blocking(move || secret_file::replace(&path, &text));
        if let Ok(Err(error)) = saving.await
            && !std::mem::replace(&mut state.has_complained, true)
        {
            tracing::warn!("{error}; after restoring the database, run `gms rekey --all`");
        }
    }
}
