//! Putting marks on our own groups, and taking them off.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::Gmop;
use crate::auth::Caller;
use crate::group::names::{ENTRY, GROUP};
use crate::group::{Group, GroupId, Services, regroup};
use crate::offload::offload;
use crate::service::{Error, Target};
use crate::store::{Action, Commit, Store, Version, Write};
use crate::usage::Address;
use crate::validation::{Report, check_schema, without_redundant_entries};
use crate::xcap::{Conflict, ETag};
use crate::xml::Splice;

/// A large regroup is shared out among the cores, this many constituents at a time.
const GROUPS_PER_TASK: usize = 25;

impl Gmop {
    /// Changes the marks of the target's group as `decide` says, for a caller who has been
    /// authorised. Returns the group's ETag.
    pub(super) async fn update_marks(
        &self,
        caller: &Caller,
        target: &Target,
        action: Action,
        mut decide: impl FnMut(Option<&Version>) -> Result<Option<Splice>, Error>,
    ) -> Result<ETag, Error> {
        let address = target.writable().ok_or(Error::ReadOnly)?;
        let mut turn = None;
        let mut attempts = self.service.store.attempts();
        loop {
            attempts.begin_next().await?;
            let current = self.service.store.read(address).await?;
            let splice = decide(current.as_deref())?;
            let current = current.ok_or_else(Error::no_document)?;
            let Some(splice) = splice else {
                self.service.store.confirm_durable().await?;
                return Ok(current.etag.clone());
            };
            if turn.is_none() {
                let keys = current.index.group_id.iter().map(GroupId::to_string).collect();
                if turn.insert(self.service.queues.wait_for_turn(keys).await).waited {
                    continue;
                }
            }
            let commit = Commit::new(
                &caller.identity,
                action,
                write_peers_mark(target, current, splice).await?,
            );
            let etag = commit.etag().ok_or_else(Error::no_document)?;
            if self.service.commit(commit).await? {
                return Ok(etag);
            }
        }
    }

    /// Refuses what [`Self::update_marks`] would, but changes nothing.
    pub(super) async fn validate_mark_only(
        &self,
        target: &Target,
        decide: impl FnOnce(Option<&Version>) -> Result<Splice, Error>,
    ) -> Result<ETag, Error> {
        let current = self.service.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        let splice = decide(current.as_deref())?;
        let current = current.ok_or_else(Error::no_document)?;
        write_peers_mark(target, current.clone(), splice).await?;
        Ok(current.etag.clone())
    }

    /// The splice that puts `mark` on a group and those of the `wanted` services that the group
    /// offers, or why it cannot be a constituent.
    pub(super) fn splice_for_mark(
        &self,
        version: &Version,
        into: &GroupId,
        mark: &str,
        wanted: &Services,
    ) -> Result<(Splice, Services), String> {
        let group = Group::of(&version.document).ok_or("it is not a group")?;
        let shared = regroup::check_constituent(group, into, wanted, self.config.exclusive)?;
        if version.text().len() + mark.len() > self.service.limits.body_bytes() {
            return Err("its document would be too large (limits.body)".into());
        }
        Ok((regroup::place_mark(group, mark), shared))
    }
}

pub async fn read_groups(
    store: &Store,
    ids: &[GroupId],
) -> Result<Vec<Option<Arc<Version>>>, Error> {
    let addresses: Vec<Address> = ids.iter().cloned().map(Address::GroupId).collect();
    Ok(try_join_all(addresses.iter().map(|address| store.read(address))).await?)
}

/// Places or removes a mark in each group. None is validated again: policy may have tightened since
/// it was stored, and that must stop neither a regroup nor a tear-down. Our own marks fit any group,
/// being made of a valid temporary group's values.
pub async fn write_marks(
    target: &Target,
    splices: Vec<(Arc<Version>, Splice)>,
) -> Result<Vec<Write>, Error> {
    let shares = splices.chunks(GROUPS_PER_TASK).map(|share| {
        let size = share.iter().map(|(old, splice)| old.text().len() + splice.text.len()).sum();
        let (usage, share) = (target.usage.clone(), share.to_vec());
        let write = move |(old, splice): (Arc<Version>, Splice)| {
            let document = old.document.spliced([splice.clone()], usize::MAX)?;
            let new = old.revised(&*usage, document, &splice);
            Ok(Write::edit_node(old, Arc::new(new), splice))
        };
        offload(size, || share.into_iter().map(write).collect::<Result<Vec<_>, Conflict>>())
    });
    Ok(try_join_all(shares).await?.into_iter().flatten().collect())
}

/// A peer's mark may be valid by itself and still clash with the group, as over an XML ID.
async fn write_peers_mark(
    target: &Target,
    group: Arc<Version>,
    splice: Splice,
) -> Result<Vec<Write>, Error> {
    let mark = splice.written();
    let writes = write_marks(target, vec![(group, splice)]).await?;
    if let Some(marked) = writes.iter().find_map(Write::new_version).cloned()
        && !mark.is_empty()
    {
        offload(marked.text().len(), move || {
            let checked = without_redundant_entries(&marked.document, mark, ENTRY);
            let mut report = Report::first_error();
            check_schema(&checked, GROUP, &mut report);
            report.into_result(&checked)
        })
        .await?;
    }
    Ok(writes)
}
