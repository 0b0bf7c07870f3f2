//! The audit log, and going back to an earlier version.
//!
//! History shows whole documents, so it is for their owners, for admins and for MCPTT servers.

use std::sync::Arc;
use std::time::Duration;

use similar::TextDiff;

use super::{Change, Error, Page, Service, Target, Written};
use crate::auth::Caller;
use crate::group::{Group, GroupId, draft};
use crate::offload::offload;
use crate::store::{Action, Entry, Refusal, Span};
use crate::usage::Address;
use crate::xcap::Preconditions;
use crate::xml::Document;

impl Service {
    pub async fn history(
        &self,
        caller: &Caller,
        of: Option<&Address>,
        span: Span,
    ) -> Result<Page<Entry, i64>, Error> {
        let owners = caller.limited_to();
        let entries = self
            .store
            .history(of, owners.as_deref(), Span { limit: span.limit + 1, ..span })
            .await?;
        let mut page = Page::of(entries, span.limit, |entry| entry.id);
        page.items.retain(|entry| self.target_of(caller, entry).is_some());
        Ok(page)
    }

    /// Admins see everyone's, and others their own.
    pub async fn refusals(&self, caller: &Caller, span: Span) -> Result<Page<Refusal, i64>, Error> {
        let actors = (!caller.is_admin()).then(|| caller.identities());
        let refusals =
            self.store.refusals(actors.as_deref(), Span { limit: span.limit + 1, ..span }).await?;
        Ok(Page::of(refusals, span.limit, |refusal| refusal.id))
    }

    pub async fn change(&self, caller: &Caller, id: i64) -> Result<(Entry, Target), Error> {
        let span = Span { before: id.saturating_add(1), limit: 1 };
        let entry =
            self.store.history(None, None, span).await?.pop().filter(|entry| entry.id == id);
        entry
            .and_then(|entry| self.target_of(caller, &entry).map(|target| (entry, target)))
            .ok_or_else(no_change)
    }

    /// The document as a change left it. For a deletion, what was deleted.
    pub async fn version(&self, entry: &Entry) -> Result<String, Error> {
        let [before, after] = self.store.texts_around(entry).await?.ok_or_else(no_change)?;
        Ok(if entry.new_etag.is_some() { after } else { before })
    }

    /// A unified diff of what a change did, or of all that lies between `from` and it.
    pub async fn diff(&self, from: Option<&Entry>, to: &Entry) -> Result<String, Error> {
        let [mut before, after] = self.store.texts_around(to).await?.ok_or_else(no_change)?;
        if let Some(from) = from {
            [_, before] = self.store.texts_around(from).await?.ok_or_else(no_change)?;
        }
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
    ) -> Result<Written, Error> {
        let (entry, target) = self.change(caller, id).await?;
        let target = self.successor(caller, &entry, target).await?;
        let text = bytestring::ByteString::from(self.version(&entry).await?);
        let restore = move |current: Option<&Document>| {
            let earlier = Document::parse(text.clone(), usize::MAX)?;
            match Group::of(&earlier) {
                Some(_) => draft::with_marks_of(&earlier, current),
                None => Ok(earlier),
            }
        };
        let change = Change::Revise { edit: Arc::new(restore), owner: entry.owner };
        self.write(caller, &target, preconditions, change).await
    }

    /// What a restore of `entry` writes. Its group may since have been created again elsewhere.
    pub async fn successor(
        &self,
        caller: &Caller,
        entry: &Entry,
        original: Target,
    ) -> Result<Target, Error> {
        match entry.group.as_ref().and_then(|id| id.parse::<GroupId>().ok()) {
            Some(id) if self.store.current_etag(&Address::GroupId(id.clone())).await?.is_some() => {
                self.group(caller, &id)
            }
            _ => Ok(original),
        }
    }

    /// Puts the outcome of a write or a regroup in the audit log if it is a refusal.
    pub async fn audited<T>(
        &self,
        caller: &Caller,
        action: Action,
        target: &Target,
        outcome: Result<T, Error>,
    ) -> Result<T, Error> {
        let Err(refusal) = &outcome else { return outcome };
        if !matches!(refusal, Error::Store(_) | Error::NotFound(_)) {
            metrics::counter!("gms_refusals_total", "action" => action.name()).increment(1);
            let (node, reason) =
                (target.node.as_ref().map(ToString::to_string), refusal.explanation());
            let recording = self.store.record_refusal(
                &caller.identity,
                action,
                &target.document,
                node.as_deref(),
                &reason,
            );
            if let Err(error) = recording.await {
                tracing::warn!("cannot record a refusal ({reason}): {error}");
            }
        }
        outcome
    }

    fn target_of(&self, caller: &Caller, entry: &Entry) -> Option<Target> {
        let target = self.stored(caller, &entry.selector, Address::Path(entry.selector.clone()))?;
        caller.oversees(entry.owner.as_ref()).then_some(target)
    }
}

fn no_change() -> Error {
    Error::not_found("there is no such change, or it is not yours to see, or it has been pruned")
}
