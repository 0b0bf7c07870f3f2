//! Tearing a temporary group down (TS 24.481 6.3.15), which is what deleting its document means.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::cleanup::Cleanups;
use super::marks::{read_groups, write_marks};
use crate::group::{Group, regroup};
use crate::service::{DeletionHook, Error, FollowUp, Target};
use crate::store::{Action, Commit, RemoteMarks, Store, Version};

pub struct TearDown {
    pub store: Store,
    pub cleanups: Arc<Cleanups>,
}

impl DeletionHook for TearDown {
    fn extend<'a>(
        &'a self,
        target: &'a Target,
        deleted: &'a Version,
        commit: &'a mut Commit,
    ) -> BoxFuture<'a, Result<Option<FollowUp>, Error>> {
        self.remove_marks(target, deleted, commit).boxed()
    }
}

impl TearDown {
    /// Our own groups lose their marks in `commit`. For peers' groups it records clean-ups.
    async fn remove_marks(
        &self,
        target: &Target,
        deleted: &Version,
        commit: &mut Commit,
    ) -> Result<Option<FollowUp>, Error> {
        let temporary = Group::of(&deleted.document).filter(|group| group.is_temporary());
        let Some((temporary, id)) = temporary.zip(deleted.index.group_id.clone()) else {
            return Ok(None);
        };
        let versions = read_groups(&self.store, &deleted.index.constituents).await?;
        let (mut local, mut remote) = (Vec::new(), Vec::new());
        for (uri, version) in temporary.constituent_uris().zip(versions) {
            let group = version.as_ref().and_then(|version| Group::of(&version.document));
            let splice = group.and_then(|group| regroup::remove_mark(group, &id));
            match version.zip(splice) {
                Some(removal) => local.push(removal),
                None => remote.push(uri),
            }
        }
        commit.writes.extend(write_marks(target, local).await?);
        commit.action = Action::Ungroup;
        if remote.is_empty() {
            return Ok(None);
        }
        commit.cleanups =
            Some(RemoteMarks { id: id.clone(), uri: temporary.uri(), constituents: remote });
        let cleanups = self.cleanups.clone();
        Ok(Some(async move { cleanups.begin(&id).await }.boxed()))
    }
}
