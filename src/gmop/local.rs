//! The local half of a formation. A temporary group and the marks on our own groups are one
//! commit, so no reader sees one without the others.

use std::sync::Arc;

use super::Gmop;
use super::marks::{read_groups, write_marks};
use crate::auth::Caller;
use crate::group::{GroupId, Services};
use crate::service::{Error, Target};
use crate::store::{Action, Commit, Reservation, Version, Write};
use crate::xcap::Preconditions;
use crate::xml::Splice;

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

impl Gmop {
    /// Our own constituents as they are now, each with the splice that marks it.
    pub(super) async fn check_local(
        &self,
        formation: &mut Formation,
    ) -> Result<Vec<(Arc<Version>, Splice)>, Error> {
        let versions = read_groups(&self.service.store, &formation.local).await?;
        let marked = formation.local.iter().zip(versions).map(|(id, version)| {
            let version = version.ok_or_else(|| {
                Error::cannot_regroup(id, "there is no such group here, and no peer has its domain")
            })?;
            let placed =
                self.splice_for_mark(&version, &formation.id, &formation.mark, &formation.services);
            let (splice, shared) = placed.map_err(|why| Error::cannot_regroup(id, why))?;
            formation.services = shared;
            Ok((version, splice))
        });
        marked.collect()
    }

    /// Stores the temporary group. With remote constituents, `reservation` already holds its ID.
    pub(super) async fn commit_formation(
        &self,
        caller: &Caller,
        target: &Target,
        formation: &mut Formation,
        reservation: Option<&Reservation>,
    ) -> Result<(), Error> {
        let ids = formation.local.iter().chain([&formation.id]);
        let _turn = self.service.queues.wait_for_turn(ids.map(GroupId::to_string).collect()).await;
        let mut attempts = self.service.store.attempts();
        loop {
            attempts.begin_next().await?;
            self.service.check_vacant(caller, target, &Preconditions::default()).await?;
            if reservation.is_none() {
                self.service.check_new_id(target, &formation.temporary.document).await?;
            }
            let mut writes = vec![Write::create(formation.temporary.clone())];
            writes.extend(write_marks(target, self.check_local(formation).await?).await?);
            let commit = Commit {
                quota: self.service.quota(caller),
                reservation: reservation.cloned(),
                ..Commit::new(&caller.identity, Action::Regroup, writes)
            };
            if self.service.commit(commit).await? {
                return Ok(());
            }
        }
    }
}
