//! The keys of our own groups: reading them, and drawing those that are due.

use metrics::counter;

use super::schedule::{Plan, Schedule};
use super::{Error, Keys, now};
use crate::group::{Group, GroupId};
use crate::mikey::Purpose;
use crate::store::{self, KeyState, SealedKeys};

/// The outcome of one attempt to read a group's keys.
pub enum Attempt<T> {
    Done(T),
    /// Keys must be drawn, but not before this second.
    WaitUntil(u64),
}

impl Keys {
    /// The keys that `group` needs, as they are stored. `None` if it has been deleted meanwhile.
    pub(super) async fn own_keys(
        &self,
        id: &GroupId,
        group: Group<'_>,
    ) -> Result<Attempt<Option<Plan>>, Error> {
        let needs = [(Purpose::Gmk, group.needs_gmk()), (Purpose::Mkfc, group.needs_mkfc())];
        let purposes = Vec::from_iter(needs.into_iter().filter(|need| need.1).map(|need| need.0));
        let mut attempts = self.store.attempts();
        loop {
            attempts.begin_next().await?;
            let Some(KeyState { epoch, fingerprint, announced_for, stored }) =
                self.store.key_state(id).await?
            else {
                return Ok(Attempt::Done(None));
            };
            let storage_key = self.storage_key.with_fingerprint(fingerprint, &self.store).await?;
            let damaged = || store::Error::damaged(id, "its keys are unreadable; run `gms rekey`");
            let kept = match stored.as_ref().filter(|stored| stored.epoch == epoch) {
                Some(stored) => storage_key.open(&stored.sealed, id, epoch).ok_or_else(damaged)?,
                None => Vec::new(),
            };
            let (now, lifetime, notice) = (now(), self.lifetime, self.notice());
            let plan = Schedule { now, lifetime, notice, announced_for }.plan(&kept, &purposes);
            if !plan.has_new_keys {
                return Ok(Attempt::Done(Some(plan)));
            }
            // Radios tell which key is newer by the second in which it activates. Another node's
            // clock may be a little ahead of ours.
            let drawn_at = stored.as_ref().map_or(0, |stored| stored.drawn_at);
            if kept.is_empty() && (announced_for == now || (now..now + 5).contains(&drawn_at)) {
                return Ok(Attempt::WaitUntil(now + 1));
            }
            let announced = plan.keys.iter().map(|key| key.activation).filter(|&time| time > now);
            if let Some(activation) = announced.max() {
                self.store.note_announcement(Some(id), activation).await?;
            }
            let sealed = storage_key.seal(&plan.keys, id, epoch).ok_or_else(damaged)?;
            let new = SealedKeys { epoch, drawn_at: now, sealed };
            // Only what the next round reads back is used: another node may win this race.
            if self.store.replace_keys(id, stored.as_ref(), &new).await? {
                counter!("gms_key_draws_total").increment(1);
                tracing::info!("drew new keys for {id}");
            }
        }
    }
}
