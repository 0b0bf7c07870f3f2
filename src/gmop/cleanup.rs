//! Removing marks from peers' groups, for as long as it takes. Any node works on any clean-up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::header::ETAG;
use axum::http::{Response, StatusCode};
use bytes::Bytes;
use tokio::sync::{Notify, Semaphore};

use super::constituent::NO_SUCH_MARK;
use super::requests;
use crate::client::Failure;
use crate::config::{Config, RegroupConfig};
use crate::group::{Group, GroupId};
use crate::offload::offload;
use crate::peer::{Peer, Peers, describe};
use crate::store::{self, Cleanup, Store};
use crate::xcap::Identity;
use crate::xml::{self, Document};

/// How often a node looks for work that another node, or its own past, has left.
const POLL: Duration = Duration::from_millis(500);

/// How long a request waits for the clean-up that it caused. A healthy peer is done by then, so
/// the caller finds the marks gone and the ID free.
const WAIT_FOR_CLEANUP: Duration = Duration::from_millis(250);

pub struct Cleanups {
    config: RegroupConfig,
    store: Store,
    peers: Arc<Peers>,
    /// Bounds the attempts under way at each peer, by its identity.
    slots: HashMap<Identity, Arc<Semaphore>>,
    wake: Notify,
    /// The largest group document that we read from a peer.
    max_document: usize,
}

/// What came of one DELETE.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Attempt {
    Gone,
    Refused(String),
    Failed(String),
    /// It may yet take effect.
    Unanswered(String),
}

impl Cleanups {
    pub fn start(config: &Config, store: Store, peers: Arc<Peers>) -> Arc<Self> {
        let at_once = config.regroup.concurrency.min(Semaphore::MAX_PERMITS);
        let slots = config
            .peers
            .iter()
            .map(|peer| (peer.identity.clone(), Arc::new(Semaphore::new(at_once))))
            .collect();
        let (max_document, config) = (config.limits.body_bytes(), config.regroup.clone());
        let cleanups =
            Arc::new(Self { config, store, peers, slots, wake: Notify::new(), max_document });
        tokio::spawn(cleanups.clone().run());
        cleanups
    }

    /// Starts on the clean-ups that have just been recorded for `temporary`.
    pub async fn begin(&self, temporary: &GroupId) {
        self.wake.notify_one();
        let done = async {
            while self
                .store
                .unused_group_ids(vec![temporary.clone()])
                .await
                .is_ok_and(|free| free.is_empty())
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        _ = tokio::time::timeout(WAIT_FOR_CLEANUP, done).await;
    }

    /// Has this node look for clean-ups that are due, without waiting for its next poll.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    async fn run(self: Arc<Self>) {
        loop {
            if let Err(error) = self.start_due_attempts().await {
                tracing::warn!("cannot look for clean-ups: {error}");
            }
            _ = tokio::time::timeout(POLL, self.wake.notified()).await;
        }
    }

    async fn start_due_attempts(self: &Arc<Self>) -> Result<(), store::Error> {
        for cleanup in self.store.due_cleanups().await? {
            // Each peer has its own slots, so one that hangs holds up no other.
            let slots = self.owner(&cleanup).and_then(|peer| self.slots.get(&peer.config.identity));
            let slot = slots.map(|slots| slots.clone().try_acquire_owned());
            let (this, Ok(slot)) = (self.clone(), slot.transpose()) else { continue };
            // Claim the clean-up by storing the state that would be right if this node died with its
            // DELETE on the way.
            let (now, lost) =
                (SystemTime::now(), Attempt::Unanswered("an attempt is under way".into()));
            let mut claim =
                state_after(&cleanup, lost, now, &self.config).unwrap_or_else(|| cleanup.clone());
            claim.due = Some(now + self.config.timeout * 2);
            if self.store.advance_cleanup(cleanup.attempts, &claim).await? {
                tokio::spawn(async move {
                    if let Err(error) = this.attempt_and_record(cleanup, now).await {
                        tracing::warn!("cannot record a clean-up: {error}");
                    }
                    drop(slot);
                    this.wake.notify_one();
                });
            }
        }
        Ok(())
    }

    async fn attempt_and_record(
        &self,
        cleanup: Cleanup,
        started: SystemTime,
    ) -> Result<bool, store::Error> {
        let attempt = self.attempt(&cleanup).await;
        if let Attempt::Refused(why) | Attempt::Failed(why) | Attempt::Unanswered(why) = &attempt {
            let Cleanup { temporary, constituent, .. } = &cleanup;
            let then = if matches!(attempt, Attempt::Refused(_)) {
                "it stays there"
            } else {
                "will retry"
            };
            tracing::warn!(
                "cannot remove the mark of {temporary} from {constituent}: {why}; {then}"
            );
        }
        match state_after(&cleanup, attempt, started, &self.config) {
            Some(next) => self.store.advance_cleanup(next.attempts, &next).await,
            None => self.store.finish_cleanup(cleanup.id, cleanup.attempts + 1).await,
        }
    }

    fn owner(&self, cleanup: &Cleanup) -> Option<&Peer> {
        self.peers.owner_of(&cleanup.constituent.parse().ok()?).map(Arc::as_ref)
    }

    async fn attempt(&self, cleanup: &Cleanup) -> Attempt {
        let Some(peer) = self.owner(cleanup) else {
            return Attempt::Failed("no configured peer owns it".into());
        };
        match requests::delete_mark(peer, &cleanup.constituent, &cleanup.temporary).await {
            Ok(answer) => match answer.status() {
                // A gateway's maintenance page may come with 200 too, but it has no ETag.
                status
                    if status.is_success()
                        && (answer.headers().contains_key(ETAG) || answer.body().is_empty()) =>
                {
                    Attempt::Gone
                }
                StatusCode::NOT_FOUND if answer.body().trim_ascii() == NO_SUCH_MARK.as_bytes() => {
                    Attempt::Gone
                }
                status if status.is_success() || status == StatusCode::NOT_FOUND => {
                    match self.confirm_gone(peer, cleanup).await {
                        Ok(()) => Attempt::Gone,
                        Err(why) => Attempt::Failed(format!("{}, but {why}", describe(&answer))),
                    }
                }
                StatusCode::FORBIDDEN => Attempt::Refused(describe(&answer)),
                StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT => {
                    Attempt::Unanswered(describe(&answer))
                }
                _ => Attempt::Failed(describe(&answer)),
            },
            Err(failure @ Failure::Unreachable(_)) => Attempt::Failed(failure.to_string()),
            Err(failure) => Attempt::Unanswered(failure.to_string()),
        }
    }

    /// A gateway may answer 404 to everything while the peer behind it is down. Only the peer
    /// itself can show the group without the mark.
    async fn confirm_gone(&self, peer: &Peer, cleanup: &Cleanup) -> Result<(), String> {
        let unreadable = |why| format!("the group cannot be read to confirm that: {why}");
        let answer = requests::get_group(peer, &cleanup.constituent, self.max_document).await;
        let answer = answer.map_err(|failure| unreadable(failure.to_string()))?;
        if answer.status() != StatusCode::OK {
            return Err(unreadable(describe(&answer)));
        }
        let temporary = cleanup.temporary.clone();
        match offload(answer.body().len(), move || has_mark(answer, &temporary)).await {
            Some(false) => Ok(()),
            Some(true) => Err("the group still has the mark".into()),
            None => Err(unreadable("the answer is not a group".into())),
        }
    }
}

/// `None` if the answer is not a group document.
fn has_mark(answer: Response<Bytes>, temporary: &str) -> Option<bool> {
    let document =
        Document::parse(xml::decode_stored(answer.into_body()).ok()?, usize::MAX).ok()?;
    Some(Group::of(&document)?.mark_for(&temporary.parse().ok()?).is_some())
}

/// The state after an attempt that began at `started`; `None` if the clean-up is over.
///
/// It is not over while a request of ours may still be on its way. A late notification would put
/// the mark back, and a late DELETE would strike the next group to have this ID.
fn state_after(
    cleanup: &Cleanup,
    attempt: Attempt,
    started: SystemTime,
    config: &RegroupConfig,
) -> Option<Cleanup> {
    let mut next = Cleanup { attempts: cleanup.attempts + 1, ..cleanup.clone() };
    let doubled = config.retry.saturating_mul(1 << cleanup.attempts.clamp(0, 20));
    let retry_at = started + doubled.min(config.max_retry);
    (next.due, next.last_error) = match attempt {
        Attempt::Refused(why) => (None, Some(why)),
        Attempt::Failed(why) => (Some(retry_at), Some(why)),
        Attempt::Unanswered(why) => {
            next.settles = next.settles.max(started + config.timeout + config.settle);
            (Some(retry_at), Some(why))
        }
        Attempt::Gone => {
            let settled = Some(next.settles).filter(|&at| at > started)?;
            (Some(retry_at.min(settled)), Some("an unanswered request may still land".into()))
        }
    };
    Some(next)
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    /// Makes each attempt when it is due, and returns the times at which the next fell due.
    fn schedule(settles: u64, attempts: &[Attempt]) -> Vec<Option<u64>> {
        let mut state = Some(Cleanup {
            id: 1,
            temporary: String::new(),
            constituent: String::new(),
            reason: String::new(),
            created: at(0),
            due: Some(at(0)),
            attempts: 0,
            settles: at(settles),
            last_error: None,
        });
        let step = |attempt: &Attempt| {
            let cleanup = state.take().unwrap();
            state = state_after(
                &cleanup,
                attempt.clone(),
                cleanup.due.unwrap(),
                &RegroupConfig::default(),
            );
            Some(state.as_ref()?.due?.duration_since(UNIX_EPOCH).unwrap().as_secs())
        };
        attempts.iter().map(step).collect()
    }

    #[test]
    fn failures_back_off_to_a_ceiling() {
        let due = schedule(0, &vec![Attempt::Failed(String::new()); 100]);
        assert_eq!(due[..8], [1, 3, 7, 15, 31, 61, 91, 121].map(Some));
        assert_eq!(due[99].unwrap() - due[98].unwrap(), 30);
    }

    #[test]
    fn a_mark_is_looked_for_until_its_notification_can_no_longer_land() {
        assert_eq!(schedule(0, &[Attempt::Gone]), [None]);
        assert_eq!(schedule(5, &vec![Attempt::Gone; 4]), [Some(1), Some(3), Some(5), None]);
    }

    #[test]
    fn the_id_stays_reserved_while_a_delete_may_still_land() {
        let attempts =
            [vec![Attempt::Unanswered(String::new()), Attempt::Gone], vec![Attempt::Gone; 5]];
        let expected = [Some(1), Some(3), Some(7), Some(15), Some(31), Some(32), None];
        assert_eq!(schedule(0, &attempts.concat()), expected);
    }
}
