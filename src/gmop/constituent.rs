//! The GMS that owns a constituent: checks, notifications and the removal of marks.
//!
//! A peer may mark only with IDs of its own domains, so a mark itself says who placed it.

use super::Gmop;
use super::message::MarkRequest;
use crate::auth::Caller;
use crate::group::names::{GROUP, LIST_SERVICE, REGROUPED, TEMPORARY_ID};
use crate::group::{Group, GroupId, Services, regroup};
use crate::offload::offload;
use crate::peer::Peer;
use crate::service::{Error, Target};
use crate::store::{Action, Version};
use crate::usage::Address;
use crate::validation::Report;
use crate::xcap::{Conflict, ETag, Preconditions};
use crate::xml::{Document, Name};

/// The text of a 404. By these exact words, another server of our kind knows that the answer is ours
/// and not a gateway's.
pub const NO_SUCH_MARK: &str = "the group has no such mark";

/// The temporary group's ID, if the target is the place of its mark.
pub fn marked_for(target: &Target) -> Option<&str> {
    let node =
        target.node.as_ref().filter(|node| node.is_path(&[GROUP, LIST_SERVICE, REGROUPED]))?;
    node.tested_value(2, Name::new("", TEMPORARY_ID))
}

impl Gmop {
    pub(super) async fn take_mark(
        &self,
        caller: &Caller,
        target: &Target,
        temporary: &str,
        step: MarkRequest,
        mark: String,
        wanted: Services,
    ) -> Result<(ETag, Services), Error> {
        let refuse = |why: &str| Error::Forbidden(format!("the group cannot be regrouped: {why}"));
        let peer =
            self.peers.named(&caller.identity).ok_or_else(|| refuse("the sender is not a peer"))?;
        let temporary =
            temporary.parse::<GroupId>().ok().filter(|id| peer.config.owns(id.as_identity()));
        let temporary =
            temporary.ok_or_else(|| refuse("the temporary ID is not in the sender's domains"))?;
        let Some(Address::GroupId(id)) =
            target.writable().filter(|address| may_regroup(peer, address))
        else {
            return Err(refuse("the sender may not combine it (may_regroup)"));
        };

        // The mark must pass as part of a group, or the owner could no longer edit theirs.
        let usage = target.usage.clone();
        let validating = offload(mark.len(), move || {
            let sample_group = Document::parse(regroup::sample_group(&mark).into(), usize::MAX)?;
            let mut report = Report::first_error();
            usage.validate(&sample_group, &mut report);
            report.into_result(&sample_group).map(|()| (sample_group, mark))
        });
        let (sample_group, mark) = validating.await?;
        if let Some(Err(why)) = Group::of(&sample_group).map(Group::offered_services) {
            return Err(
                Conflict::constraint(format!("the mark would disable the group: {why}")).into()
            );
        }
        let offered = Group::of(&sample_group).and_then(|group| group.mark_for(&temporary));
        let offered = offered.filter(|&mark| regroup::combines(mark, id)).ok_or_else(|| {
            Conflict::constraint(
                "the mark must name the temporary group and the constituent in the URI",
            )
        })?;

        let mut shared = wanted.clone();
        let mut place = |current: Option<&Version>| {
            let group = current.ok_or_else(|| refuse("there is no such group"))?;
            let placed = self.splice_for_mark(group, &temporary, &mark, &wanted);
            let splice;
            (splice, shared) = placed.map_err(|why| refuse(&why))?;
            Ok(splice)
        };
        let etag = match step {
            MarkRequest::Check => self.validate_mark_only(target, place).await?,
            MarkRequest::Notification => {
                let decide = |current: Option<&Version>| {
                    let group = current.and_then(|version| Group::of(&version.document));
                    match group.and_then(|group| group.mark_for(&temporary)) {
                        // A retry of a notification that did land.
                        Some(placed) if placed.is_equivalent_to(offered) => Ok(None),
                        _ => place(current).map(Some),
                    }
                };
                self.update_marks(caller, target, Action::Regroup, decide).await?
            }
        };
        Ok((etag, shared))
    }

    /// 6.3.15.3.2. `None` if this is not about a peer's mark, and is an ordinary DELETE.
    pub(super) async fn remove_mark(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
    ) -> Result<Option<ETag>, Error> {
        let temporary = marked_for(target).filter(|_| Self::serves(target));
        let Some(temporary) = temporary.and_then(|uri| uri.parse::<GroupId>().ok()) else {
            return Ok(None);
        };
        let peer = self
            .peers
            .named(&caller.identity)
            .filter(|peer| peer.config.owns(temporary.as_identity()));
        let forbidden =
            || Error::Forbidden(format!("{} may not remove this mark", caller.identity));

        // The group is read first. A mark that was there while its temporary group was not is a peer's.
        let ours = Address::GroupId(temporary.clone());
        let group_before =
            self.service.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        let combined_here = self.service.store.read(&ours).await?;
        if combined_here.is_some_and(|v| Group::of(&v.document).is_some_and(Group::is_temporary)) {
            return Ok(None);
        }
        if peer.is_none() && !caller.is_admin() {
            return Err(forbidden());
        }

        let decide = |current: Option<&Version>| {
            let removal =
                |version: &Version| regroup::remove_mark(Group::of(&version.document)?, &temporary);
            // A peer can take its mark back even if it has since lost the right to place one.
            let may_know =
                peer.is_none_or(|peer| target.writable().is_some_and(|a| may_regroup(peer, a)));
            match current.map(|version| (version, removal(version))) {
                Some((version, Some(splice)))
                    if group_before.as_deref().and_then(removal).is_some() =>
                {
                    preconditions.check(Some(&version.etag))?;
                    Ok(Some(splice))
                }
                Some(_) if may_know => Err(Error::not_found(NO_SUCH_MARK)),
                _ => Err(forbidden()),
            }
        };
        let outcome = self.update_marks(caller, target, Action::Ungroup, decide).await;
        // On this answer, the peer ends its clean-up for good.
        if matches!(outcome, Err(Error::NotFound(_))) {
            self.service.store.confirm_durable().await?;
        }
        outcome.map(Some)
    }
}

/// Peers address groups by ID.
fn may_regroup(peer: &Peer, address: &Address) -> bool {
    let Address::GroupId(id) = address else { return false };
    peer.config.may_regroup.iter().any(|pattern| pattern.matches(id.as_identity()))
}
