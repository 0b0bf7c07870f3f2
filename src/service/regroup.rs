//! The writes of regrouping. A temporary group and the marks on our own groups are one commit,
//! so no reader sees one without the others. Talking to peers is left to `gmop`.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{Error, Service, Target};
use crate::auth::Caller;
use crate::group::names::{ENTRY, GROUP};
use crate::group::{Group, GroupId, Services, regroup};
use crate::offload::offload;
use crate::store::{Action, Commit, RemoteMarks, Reservation, Version, Write};
use crate::usage::Address;
use crate::validation::{Report, check_schema, excerpt};
use crate::xcap::{Conflict, ETag, Preconditions};
use crate::xml::Splice;

/// A large regroup is shared out among the cores, this many constituents at a time.
const GROUPS_TO_A_CORE: usize = 25;

/// A valid temporary group that is yet to be formed.
pub struct Formation {
    pub id: GroupId,
    pub temporary: Arc<Version>,
    /// The constituents that are ours.
    pub local: Vec<GroupId>,
    pub mark: String,
    /// Those of its services that every constituent checked so far has too.
    pub services: Services,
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
        target.authorise_write(caller, current.as_deref())?;
        preconditions.check(current.as_ref().map(|version| &version.etag))?;
        match current {
            Some(_) => Err(Conflict::constraint("there is a document at this URI already").into()),
            None => target.check_creation(caller),
        }
    }

    /// Our own constituents as they are now, each with the splice that marks it.
    pub async fn check_local(
        &self,
        formation: &mut Formation,
    ) -> Result<Vec<(Arc<Version>, Splice)>, Error> {
        let versions = self.read_groups(&formation.local).await?;
        let marked = formation.local.iter().zip(versions).map(|(id, version)| {
            let version = version.ok_or_else(|| {
                Error::cannot_regroup(id, "there is no such group here, and no peer has its domain")
            })?;
            let placed = self.place(&version, &formation.id, &formation.mark, &formation.services);
            let (splice, shared) = placed.map_err(|why| Error::cannot_regroup(id, why))?;
            formation.services = shared;
            Ok((version, splice))
        });
        marked.collect()
    }

    /// Stores the temporary group. With remote constituents, `reservation` already holds its ID.
    pub async fn form(
        &self,
        caller: &Caller,
        target: &Target,
        formation: &mut Formation,
        reservation: Option<&Reservation>,
    ) -> Result<(), Error> {
        let ids = formation.local.iter().chain([&formation.id]);
        let _turn = self.turns.take(ids.map(GroupId::to_string).collect()).await;
        loop {
            self.check_vacant(caller, target, &Preconditions::default()).await?;
            if reservation.is_none() {
                self.check_new_id(target, &formation.temporary.document).await?;
            }
            let mut writes = vec![Write::put(None, formation.temporary.clone(), None)];
            writes.extend(remarked(target, self.check_local(formation).await?).await?);
            let commit = Commit {
                quota: self.quota(caller),
                reservation: reservation.cloned(),
                ..Commit::new(&caller.identity, Action::Regroup, writes)
            };
            if self.commit(commit).await? {
                return Ok(());
            }
        }
    }

    /// Adds to `commit`, which deletes `temporary`, the removal of its marks: at once from our
    /// groups, and as clean-ups from the others.
    pub(super) async fn tear_down(
        &self,
        target: &Target,
        temporary: Group<'_>,
        commit: &mut Commit,
    ) -> Result<(), Error> {
        let Some(id) = temporary.id() else { return Ok(()) };
        let versions = self.read_groups(&temporary.constituents()).await?;
        let (mut local, mut constituents) = (Vec::new(), Vec::new());
        for (uri, version) in temporary.constituent_uris().zip(versions) {
            let group = version.as_ref().and_then(|version| Group::of(&version.document));
            let splice = group.and_then(|group| regroup::remove_mark(group, &id));
            match version.zip(splice) {
                Some(removal) => local.push(removal),
                None => constituents.push(uri),
            }
        }
        commit.writes.extend(remarked(target, local).await?);
        commit.action = Action::Ungroup;
        commit.cleanups = (!constituents.is_empty()).then(|| RemoteMarks {
            id,
            uri: temporary.uri(),
            constituents,
        });
        Ok(())
    }

    /// Changes the marks of the target's group as `decide` says, for a caller whom `gmop` has
    /// authorised. Returns the group's ETag.
    pub async fn remark(
        &self,
        caller: &Caller,
        target: &Target,
        action: Action,
        mut decide: impl FnMut(Option<&Version>) -> Result<Option<Splice>, Error>,
    ) -> Result<ETag, Error> {
        let address = target.writable().ok_or(Error::ReadOnly)?;
        let mut turn = None;
        loop {
            let current = self.store.read(address).await?;
            let splice = decide(current.as_deref())?;
            let current = current.ok_or_else(Error::no_document)?;
            let Some(splice) = splice else { return Ok(current.etag.clone()) };
            if turn.is_none() {
                let keys = current.index.group_id.iter().map(GroupId::to_string).collect();
                if turn.insert(self.turns.take(keys).await).waited {
                    continue;
                }
            }
            let commit = Commit::new(
                &caller.identity,
                action,
                remarked_by_peer(target, current, splice).await?,
            );
            let etag = commit.etag().ok_or_else(Error::no_document)?;
            if self.commit(commit).await? {
                return Ok(etag);
            }
        }
    }

    /// Refuses what [`Service::remark`] would, but changes nothing.
    pub async fn rehearse_mark(
        &self,
        target: &Target,
        decide: impl FnOnce(Option<&Version>) -> Result<Splice, Error>,
    ) -> Result<ETag, Error> {
        let current = self.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        let splice = decide(current.as_deref())?;
        let current = current.ok_or_else(Error::no_document)?;
        remarked_by_peer(target, current.clone(), splice).await?;
        Ok(current.etag.clone())
    }

    /// The splice that puts `mark` on a group and those of the `wanted` services that the group
    /// offers, or why it cannot be a constituent.
    pub fn place(
        &self,
        version: &Version,
        into: &GroupId,
        mark: &str,
        wanted: &Services,
    ) -> Result<(Splice, Services), String> {
        let group = Group::of(&version.document).ok_or("it is not a group")?;
        let shared = regroup::check_constituent(group, into, wanted, self.policy.exclusive)?;
        if version.text().len() + mark.len() > self.limits.body_bytes() {
            return Err("its document would be too large (limits.body)".into());
        }
        Ok((regroup::place_mark(group, mark), shared))
    }

    async fn read_groups(&self, ids: &[GroupId]) -> Result<Vec<Option<Arc<Version>>>, Error> {
        let addresses: Vec<Address> = ids.iter().cloned().map(Address::GroupId).collect();
        Ok(try_join_all(addresses.iter().map(|address| self.store.read(address))).await?)
    }
}

/// Places or removes a mark in each group. None is validated again: policy may have tightened since
/// it was stored, and that must stop neither a regroup nor a tear-down. Our own marks fit any group,
/// being made of a valid temporary group's values.
async fn remarked(
    target: &Target,
    splices: Vec<(Arc<Version>, Splice)>,
) -> Result<Vec<Write>, Error> {
    let shares = splices.chunks(GROUPS_TO_A_CORE).map(|share| {
        let size = share.iter().map(|(old, splice)| old.text().len() + splice.text.len()).sum();
        let (usage, share) = (target.usage.clone(), share.to_vec());
        let write = move |(old, splice): (Arc<Version>, Splice)| {
            let document = old.document.spliced([splice.clone()], usize::MAX)?;
            let new = old.revised(&*usage, document);
            Ok(Write::put(Some(old), Arc::new(new), Some(splice)))
        };
        offload(size, || share.into_iter().map(write).collect::<Result<Vec<_>, Conflict>>())
    });
    Ok(try_join_all(shares).await?.into_iter().flatten().collect())
}

/// A peer's mark may be valid by itself and still clash with the group, as over an XML ID.
async fn remarked_by_peer(
    target: &Target,
    group: Arc<Version>,
    splice: Splice,
) -> Result<Vec<Write>, Error> {
    let mark = splice.written();
    let writes = remarked(target, vec![(group, splice)]).await?;
    if let Some(marked) = writes.iter().find_map(Write::new_version).cloned()
        && !mark.is_empty()
    {
        offload(marked.text().len(), move || {
            let excerpt = excerpt(&marked.document, mark, ENTRY);
            let checked = excerpt.as_ref().unwrap_or(&marked.document);
            let mut report = Report::first_error();
            check_schema(checked, GROUP, &mut report);
            report.into_result(checked)
        })
        .await?;
    }
    Ok(writes)
}
