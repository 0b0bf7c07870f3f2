//! Edits that are waiting for the same document share one commit. Whichever writer gets the next
//! turn makes them all, one after the other, and each gets its own ETag, answer and history entry.
//!
//! Nobody is answered before the commit, not even with a refusal, since that may rest on an earlier
//! edit that could yet fail.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::queues::{Answer, Queue, WaitingWrite};
use super::write::back_off;
use super::{Change, Service, Target};
use crate::auth::Caller;
use crate::store::{self, Commit, Version};
use crate::sync::lock;
use crate::xcap::Preconditions;

/// With more, the first would wait too long for the last.
const MAX_WRITES: usize = 64;

/// Whoever sends a [`Change::Revise`] may keep the text before and after it, until it is answered.
/// No more writes join a commit once those texts come to this much.
const MAX_KEPT_BYTES: usize = 8 << 20;

impl Service {
    /// `size` is that of the document, which exists.
    pub(super) async fn write_with_others(
        &self,
        queue: &Queue,
        size: usize,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: &Change,
    ) -> Answer {
        let (reply, mut answer) = oneshot::channel();
        lock(&queue.waiting).push_back(WaitingWrite {
            caller: caller.clone(),
            target: target.clone(),
            preconditions: preconditions.clone(),
            change: change.clone(),
            reply,
        });
        loop {
            tokio::select! {
                biased;
                answer = &mut answer => return answer.or(Err(store::Error::Interrupted))?,
                _turn = queue.turn.lock() => {
                    let _memory = self.queues.wait_for_memory(size).await;
                    self.answer_waiting(queue, size).await;
                }
            }
        }
    }

    async fn answer_waiting(&self, queue: &Queue, size: usize) {
        let writes: Vec<WaitingWrite> = {
            let mut waiting = lock(&queue.waiting);
            waiting.retain(|write| !write.reply.is_closed());
            let count = how_many_can_share(waiting.iter().map(|write| &write.change), size);
            waiting.drain(..count).collect()
        };
        let answers = self
            .commit_together(&writes)
            .await
            .unwrap_or_else(|error| writes.iter().map(|_| Err(error.clone().into())).collect());
        for (write, answer) in writes.into_iter().zip(answers) {
            _ = write.reply.send(answer);
        }
    }

    /// Returns an answer for each of `writes`.
    async fn commit_together(&self, writes: &[WaitingWrite]) -> Result<Vec<Answer>, store::Error> {
        let Some(address) = writes.iter().find_map(|write| write.target.writable()) else {
            return Ok(Vec::new());
        };
        let mut attempts = self.store.attempts();
        loop {
            attempts.begin_next().await?;
            let Some(current) = self.store.read(address).await? else {
                return Ok(writes.iter().map(|_| Ok(None)).collect());
            };
            let (mut chain, mut answers) = (Chain { latest: current, commit: None }, Vec::new());
            for write in writes {
                answers.push(self.add_to_chain(&mut chain, write).await);
            }
            let Some(commit) = chain.commit else { return Ok(answers) };
            // Such a commit is refused only if it has been overtaken.
            if self.store.commit(commit).await? == store::Outcome::Committed {
                return Ok(answers);
            }
            back_off().await;
        }
    }

    async fn add_to_chain(&self, chain: &mut Chain, write: &WaitingWrite) -> Answer {
        let WaitingWrite { caller, target, preconditions, change, .. } = write;
        // The group may have been deleted, and created again under another path.
        if !target.writable().is_some_and(|address| chain.latest.is_at(address)) {
            return Ok(None);
        }
        let current = Some(chain.latest.clone());
        let prepared = self.prepare(caller, target, preconditions, current, change.clone()).await?;
        let (written, commit) = (prepared.written(), prepared.commit);
        let Some(new) = commit.new_version().filter(|_| commit.can_be_shared()) else {
            return Ok(None);
        };
        chain.latest = new.clone();
        chain.commit = Some(match chain.commit.take() {
            Some(earlier) => commit.after(earlier),
            None => commit,
        });
        Ok(Some(written))
    }
}

/// How many of the first `changes` to a document of `size` go in one commit.
fn how_many_can_share<'a>(changes: impl Iterator<Item = &'a Change>, size: usize) -> usize {
    let mut kept = 0;
    let has_room = |change: &&Change| {
        let has_room = kept < MAX_KEPT_BYTES;
        kept += if matches!(change, Change::Revise { .. }) { 2 * size } else { 0 };
        has_room
    };
    changes.take(MAX_WRITES).take_while(has_room).count()
}

/// The edits that have been accepted so far, and the version that they make.
struct Chain {
    latest: Arc<Version>,
    commit: Option<Commit>,
}

#[cfg(test)]
mod tests {
    use std::iter::repeat;

    use super::*;

    #[test]
    fn fewer_revisions_share_a_commit_the_larger_the_document_is() {
        let edit = Arc::new(|_: Option<&_>| unreachable!());
        let revise = Change::Revise { edit, owner: None, is_restore: false };
        let counts =
            [10_000, 1 << 20, 10 << 20].map(|size| how_many_can_share(repeat(&revise), size));
        assert_eq!(counts, [MAX_WRITES, 4, 1]);
        assert_eq!(how_many_can_share(repeat(&Change::Delete), 10 << 20), MAX_WRITES);
    }
}
