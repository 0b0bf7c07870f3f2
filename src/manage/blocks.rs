//! Shutting an identity out, as when its radio is lost, and letting it in again.

use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::Manager;
use crate::auth::{Caller, MAX_AGE};
use crate::group::{GroupId, compose};
use crate::service::Error;
use crate::store::{self, Block};
use crate::xcap::{Conflict, Identity, Preconditions};
use crate::xml::Document;

/// By then every node has read the list of blocks again, and has ended the subscriptions.
const TIME_TO_REACH_ALL_NODES: Duration = MAX_AGE.saturating_add(Duration::from_millis(300));

#[derive(Serialize)]
pub struct BlockOutcome {
    pub identity: Identity,
    /// `false` if the identity was blocked, or unblocked, already.
    pub changed: bool,
    /// How many groups it is being blocked in, or was removed from. A block in none may be a slip.
    pub memberships: usize,
    /// The groups that it has just been removed from, or put back into.
    pub groups: Vec<String>,
    pub failures: Vec<GroupFailure>,
}

#[derive(Serialize)]
pub struct GroupFailure {
    pub group: String,
    pub error: String,
}

impl Manager {
    pub async fn list_blocks(&self, caller: &Caller) -> Result<Vec<Block>, Error> {
        check_is_admin(caller)?;
        Ok(self.service.store.blocks().await?)
    }

    /// Returns once the block is in force on every node. Repeating it finishes what is left to do.
    pub async fn block(
        &self,
        caller: &Caller,
        identity: Identity,
        remove_from_groups: bool,
    ) -> Result<BlockOutcome, Error> {
        check_is_admin(caller)?;
        if caller.is(&identity) {
            return Err(Conflict::constraint("you cannot block yourself").into());
        }
        let store = &self.service.store;
        let rekeyed = store.groups_listing(&identity).await?;
        let changed = store.block(&identity, &caller.identity, &rekeyed).await?;
        if !changed {
            store.confirm_durable().await?;
        }
        let in_force = Instant::now() + TIME_TO_REACH_ALL_NODES;
        tracing::warn!("{} has blocked {identity}", caller.identity);

        let mut outcome = BlockOutcome::new(&identity, changed, rekeyed.len());
        for group in store.groups_listing(&identity).await? {
            // It has joined this one while we were blocking it.
            if !rekeyed.contains(&group) {
                store.rekey(Some(&group)).await?;
            }
            if remove_from_groups {
                outcome.add(&group, self.remove_entry(caller, &group, &identity).await)?;
            }
        }
        tokio::time::sleep_until(in_force).await;
        Ok(outcome)
    }

    /// A group that refuses the entry does not keep the block in force. Repeating this tries that
    /// group again.
    pub async fn unblock(
        &self,
        caller: &Caller,
        identity: Identity,
    ) -> Result<BlockOutcome, Error> {
        check_is_admin(caller)?;
        let store = &self.service.store;
        let entries = store.removed_entries(&identity).await?;
        let mut outcome = BlockOutcome::new(&identity, false, entries.len());
        for (group, saved) in &entries {
            outcome.add(group, self.restore_entry(caller, group, &identity, saved).await)?;
        }
        outcome.changed = store.unblock(&identity, &caller.identity).await?;
        if !outcome.changed && entries.is_empty() {
            return Err(Error::not_found(format!("{identity} is not blocked")));
        }
        tracing::warn!("{} has unblocked {identity}", caller.identity);
        tokio::time::sleep(TIME_TO_REACH_ALL_NODES).await;
        Ok(outcome)
    }

    /// The entry is saved first, so that no crash can lose it. Rules that name the member stay,
    /// since they grant nothing to someone who is not in the list.
    async fn remove_entry(
        &self,
        caller: &Caller,
        id: &GroupId,
        identity: &Identity,
    ) -> Result<bool, Error> {
        let (store, target) = (&self.service.store, self.group_target(caller, id)?);
        let group = self.service.view(caller, &target).await?;
        let Some(member) = group.member(identity) else { return Ok(false) };
        let saved = compose::save_entry(member.element());
        store.save_removed_entry(identity, id, &saved).await?;

        let member = identity.clone();
        let remove =
            move |group: &Document| compose::with_members(group, &[], |who| *who != member);
        let outcome = self.revise(caller, id, &target, &Preconditions::default(), remove).await;
        if matches!(outcome, Err(Error::Conflict(_) | Error::Forbidden(_))) {
            store.forget_removed_entry(identity, id).await?;
        }
        outcome.map(|_| true)
    }

    /// Returns `false` if the member is there already.
    async fn restore_entry(
        &self,
        caller: &Caller,
        id: &GroupId,
        identity: &Identity,
        saved: &str,
    ) -> Result<bool, Error> {
        let saved = Document::parse(saved.into(), usize::MAX)
            .map_err(|error| store::Error::damaged(id, error))?;
        let restore = move |group: &Document| compose::with_saved_entry(group, &saved);
        let target = self.group_target(caller, id)?;
        let revision = self.revise(caller, id, &target, &Preconditions::default(), restore).await?;
        self.service.store.forget_removed_entry(identity, id).await?;
        Ok(revision.before.text() != revision.after.text())
    }
}

impl BlockOutcome {
    fn new(identity: &Identity, changed: bool, memberships: usize) -> Self {
        Self {
            identity: identity.clone(),
            changed,
            memberships,
            groups: Vec::new(),
            failures: Vec::new(),
        }
    }

    /// One group's refusal does not stop the others, but a failure of the database does.
    fn add(&mut self, group: &GroupId, edit: Result<bool, Error>) -> Result<(), Error> {
        let group = group.to_string();
        match edit {
            Ok(has_changed) => self.groups.extend(has_changed.then_some(group)),
            // It has been deleted meanwhile.
            Err(Error::NotFound(_)) => {}
            Err(error @ Error::Store(_)) => return Err(error),
            Err(error) => self.failures.push(GroupFailure { group, error: error.explanation() }),
        }
        Ok(())
    }
}

fn check_is_admin(caller: &Caller) -> Result<(), Error> {
    match caller.is_admin() {
        true => Ok(()),
        false => Err(Error::Forbidden("only admins may block and unblock identities".into())),
    }
}
