//! The audit log, and going back to an earlier version.
//!
//! History shows whole documents, so it is for their owners, for admins and for MCPTT servers.

use std::sync::Arc;
use std::time::Duration;

use similar::TextDiff;

use super::Manager;
use super::page::Page;
use crate::auth::Caller;
use crate::group::{Group, GroupId, compose};
use crate::offload::offload;
use crate::service::{Change, Error, Target, Written};
use crate::store::{HistoryEntry, HistoryRange, Refusal};
use crate::usage::Address;
use crate::xcap::{ETag, Preconditions};
use crate::xml::Document;

impl Manager {
    pub async fn history(
        &self,
        caller: &Caller,
        of: Option<&Address>,
        range: HistoryRange,
    ) -> Result<Page<HistoryEntry, i64>, Error> {
        let owners = caller.listable_owners();
        let entries = self
            .service
            .store
            .history(of, owners.as_deref(), HistoryRange { limit: range.limit + 1, ..range })
            .await?;
        let mut page = Page::of(entries, range.limit, |entry| entry.id);
        let is_visible = |entry: &HistoryEntry| match entry.blocked_identity() {
            Some(_) => caller.is_admin(),
            None => self.visible_target(caller, entry).is_some(),
        };
        page.items.retain(is_visible);
        Ok(page)
    }

    /// Admins see everyone's, and others their own.
    pub async fn refusals(
        &self,
        caller: &Caller,
        range: HistoryRange,
    ) -> Result<Page<Refusal, i64>, Error> {
        let actors = (!caller.is_admin()).then(|| caller.identities());
        let refusals = self
            .service
            .store
            .refusals(actors.as_deref(), HistoryRange { limit: range.limit + 1, ..range })
            .await?;
        Ok(Page::of(refusals, range.limit, |refusal| refusal.id))
    }

    /// The change with this ID and the document that it changed, if the caller may see it.
    pub async fn change(&self, caller: &Caller, id: i64) -> Result<(HistoryEntry, Target), Error> {
        let range = HistoryRange { before: id.saturating_add(1), limit: 1 };
        let newest = self.service.store.history(None, None, range).await?.pop();
        let entry = newest.filter(|entry| entry.id == id).ok_or_else(no_such_change)?;
        let target = self.visible_target(caller, &entry).ok_or_else(no_such_change)?;
        Ok((entry, target))
    }

    /// The document as a change left it. For a deletion, what was deleted.
    pub async fn version(&self, entry: &HistoryEntry) -> Result<String, Error> {
        let [before, after] =
            self.service.store.texts_around(entry).await?.ok_or_else(no_such_change)?;
        Ok(if entry.new_etag.is_some() { after } else { before })
    }

    /// A unified diff of what a change did, or of all that lies between `from` and it.
    pub async fn diff(
        &self,
        from: Option<&HistoryEntry>,
        to: &HistoryEntry,
    ) -> Result<String, Error> {
        let [mut before, after] =
            self.service.store.texts_around(to).await?.ok_or_else(no_such_change)?;
        if let Some(from) = from {
            let [_, after_from] =
                self.service.store.texts_around(from).await?.ok_or_else(no_such_change)?;
            before = after_from;
        }
        // A diff can be slow even for short texts, so it always goes to another thread.
        let comparing = offload(usize::MAX, move || {
            let diff =
                TextDiff::configure().timeout(Duration::from_secs(2)).diff_lines(&before, &after);
            diff.unified_diff().header("before", "after").to_string()
        });
        Ok(comparing.await)
    }

    /// An ordinary write of an earlier version, with the regroup marks that the group has now. A
    /// deleted document goes back to its owner, whoever restores it.
    pub async fn restore(
        &self,
        caller: &Caller,
        id: i64,
        preconditions: &Preconditions,
    ) -> Result<(HistoryEntry, Written), Error> {
        let (entry, target) = self.change(caller, id).await?;
        let target = self.restore_target(caller, &entry, target).await?;
        let text = bytestring::ByteString::from(self.version(&entry).await?);
        let restore = move |current: Option<&Document>| {
            let earlier = Document::parse(text.clone(), usize::MAX)?;
            match Group::of(&earlier) {
                Some(_) => compose::with_marks_of(&earlier, current),
                None => Ok(earlier),
            }
        };
        let change = Change::Revise {
            edit: Arc::new(restore),
            owner: entry.owner.clone(),
            is_restore: true,
        };
        Ok((entry, self.service.write(caller, &target, preconditions, change).await?))
    }

    /// The ETag of the document that restoring change `id` would replace, if the caller can see one.
    pub async fn etag_replaced_by_restore(
        &self,
        caller: &Caller,
        id: i64,
    ) -> Result<Option<ETag>, Error> {
        let (entry, original) = self.change(caller, id).await?;
        let target = self.restore_target(caller, &entry, original).await?;
        match self.service.version_and_visibility(caller, &target).await {
            Ok((version, _)) => Ok(Some(version.etag.clone())),
            Err(Error::NotFound(_) | Error::Forbidden(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Where a restore of `entry` writes. Its group may since have been created again elsewhere.
    async fn restore_target(
        &self,
        caller: &Caller,
        entry: &HistoryEntry,
        original: Target,
    ) -> Result<Target, Error> {
        let Some(id) = entry.group.as_ref().and_then(|id| id.parse::<GroupId>().ok()) else {
            return Ok(original);
        };
        let current = self.service.store.current_etag(&Address::GroupId(id.clone())).await?;
        if current.is_some() { self.group_target(caller, &id) } else { Ok(original) }
    }

    /// `None` if the caller may not see this entry.
    fn visible_target(&self, caller: &Caller, entry: &HistoryEntry) -> Option<Target> {
        let target = self.service.target_for_stored(
            caller,
            &entry.selector,
            Address::Path(entry.selector.clone()),
        )?;
        caller.is_owner_or_has_role(entry.owner.as_ref()).then_some(target)
    }
}

fn no_such_change() -> Error {
    Error::not_found("there is no such change, or it is not yours to see, or it has been pruned")
}
