//! Forming a temporary group and tearing it down. The group and the marks on its constituents
//! are one commit, so no reader sees one without the others.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::write::{authorise, check_creation};
use super::{Error, Service, Target};
use crate::group::names::GROUP;
use crate::group::{Group, GroupId, regroup};
use crate::offload::offload;
use crate::store::{Action, Commit, Version, Write};
use crate::usage::{Address, Caller};
use crate::validation::{Report, check_schema};
use crate::xcap::{Conflict, ETag, Preconditions};
use crate::xml::{Document, Splice};

/// A valid temporary group that is yet to be formed.
pub struct Formation {
    pub document: Document,
    pub constituents: Vec<GroupId>,
    pub mark: String,
}

impl Service {
    /// Whether the caller could create a document at the target right now.
    pub async fn check_vacant(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
    ) -> Result<(), Error> {
        let current = self.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        authorise(caller, target, current.as_deref())?;
        preconditions.check(current.as_ref().map(|version| &version.etag))?;
        match current {
            Some(_) => Err(Conflict::constraint("there is a document at this URI already").into()),
            None => check_creation(caller, target),
        }
    }

    pub async fn form(
        &self,
        caller: &Caller,
        target: &Target,
        formation: Formation,
    ) -> Result<ETag, Error> {
        let Formation { document, constituents, mark } = formation;
        let owner = target.usage.owner(caller, &target.document);
        let temporary =
            Arc::new(Version::new(&*target.usage, target.document.clone(), owner, document));
        let ids = constituents.iter().chain(&temporary.index.group_id);
        let _turn = self.turns.take(ids.map(GroupId::to_string).collect()).await;
        loop {
            self.check_vacant(caller, target, &Preconditions::default()).await?;
            self.check_group_id(&temporary.document).await?;
            let mut writes = vec![Write::put(None, temporary.clone())];
            for (id, version) in constituents.iter().zip(self.read_groups(&constituents).await?) {
                let refuse = |why| Error::Forbidden(format!("{id} cannot be regrouped: {why}"));
                let version = version.ok_or_else(|| refuse("there is no such group".into()))?;
                let Some((group, into)) =
                    Group::of(&version.document).zip(temporary.index.group_id.as_ref())
                else {
                    continue;
                };
                regroup::check_constituent(group, into).map_err(refuse)?;
                let splice = regroup::place_mark(group, &mark);
                writes.push(with_splice(target, version, splice).await?);
            }
            let (actor, quota) = (caller.identity.clone(), self.quota(caller));
            if self
                .commit(Commit { actor, action: Action::Regroup, node: None, writes, quota })
                .await?
            {
                return Ok(temporary.etag.clone());
            }
        }
    }

    /// The writes that take a temporary group's marks off its constituents.
    pub(super) async fn unmark(
        &self,
        target: &Target,
        temporary: &Version,
    ) -> Result<Vec<Write>, Error> {
        let constituents =
            Group::of(&temporary.document).map(Group::constituents).unwrap_or_default();
        let mut writes = Vec::new();
        for version in self.read_groups(&constituents).await?.into_iter().flatten() {
            let group = Group::of(&version.document).zip(temporary.index.group_id.as_ref());
            if let Some(splice) = group.and_then(|(group, id)| regroup::remove_mark(group, id)) {
                writes.push(with_splice(target, version, splice).await?);
            }
        }
        Ok(writes)
    }

    async fn read_groups(&self, ids: &[GroupId]) -> Result<Vec<Option<Arc<Version>>>, Error> {
        let addresses: Vec<Address> = ids.iter().cloned().map(Address::GroupId).collect();
        Ok(try_join_all(addresses.iter().map(|address| self.store.read(address))).await?)
    }
}

/// Places or removes a mark. The result is held to the schema but not to policy, which may have
/// tightened since the group was stored: that must stop neither a regroup nor a tear-down.
async fn with_splice(target: &Target, old: Arc<Version>, splice: Splice) -> Result<Write, Error> {
    let usage = target.usage.clone();
    offload(old.text().len(), move || {
        let document = old.document.spliced([splice], usize::MAX).map_err(Conflict::from)?;
        let mut report = Report::first_error();
        check_schema(&document, GROUP, &mut report);
        report.into_result(&document)?;
        let new = old.revised(&*usage, document);
        Ok(Write::put(Some(old), Arc::new(new)))
    })
    .await
}
