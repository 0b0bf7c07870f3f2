//! The write path: authorise, check preconditions, edit, validate, commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::draft::Draft;
use super::{Error, Service, Target};
use crate::auth::Caller;
use crate::group::{Group, GroupId};
use crate::offload::offload;
use crate::store::{Action, Commit, Outcome, Quota, Version};
use crate::xcap::{Conflict, ETag, Identity, NodeKind, Preconditions};
use crate::xml::{self, Document};

#[derive(Clone)]
pub enum Change {
    Put(Bytes),
    /// `owner` is for a document that this creates, in place of the usual one.
    Revise {
        edit: Arc<Revision>,
        owner: Option<Identity>,
    },
    Delete,
}

type Revision = dyn Fn(Option<&Document>) -> Result<Document, xml::Error> + Send + Sync;

impl Change {
    fn action(&self) -> Action {
        match self {
            Self::Put(_) | Self::Revise { .. } => Action::Put,
            Self::Delete => Action::Delete,
        }
    }
}

#[derive(Default)]
pub struct Written {
    pub created: bool,
    /// `None` once the document is gone.
    pub etag: Option<ETag>,
    /// A temporary group that is gone, but whose marks are still on peers' groups.
    pub to_clean_up: Option<GroupId>,
}

impl Service {
    pub async fn write(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: Change,
    ) -> Result<Written, Error> {
        let outcome = self.attempt(caller, target, preconditions, &change).await;
        self.audited(caller, change.action(), target, outcome).await
    }

    /// Puts the document that `edit` makes of the current one. No other write comes between.
    pub async fn revise(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        edit: impl Fn(Option<&Document>) -> Result<Document, xml::Error> + Send + Sync + 'static,
    ) -> Result<Written, Error> {
        let change = Change::Revise { edit: Arc::new(edit), owner: None };
        self.write(caller, target, preconditions, change).await
    }

    /// Refuses what a PUT would, but for a quota, which only a commit can judge.
    pub async fn rehearse(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        body: Bytes,
    ) -> Result<(), Error> {
        let current = self.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        self.prepare(caller, target, preconditions, current, Change::Put(body)).await.map(drop)
    }

    async fn attempt(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: &Change,
    ) -> Result<Written, Error> {
        let address = target.writable().ok_or(Error::ReadOnly)?;
        let mut current = self.store.read(address).await?;
        target.authorise_write(caller, current.as_deref())?;

        let keys = turn_keys(target, current.as_deref(), change);
        // A writer that has to wait does not keep a large version in memory meanwhile.
        let large = current
            .take_if(|version| version.text().len() > Version::LARGE)
            .map(|v| v.text().len());
        let turn = self.turns.take(keys).await;
        let _room = self.turns.room_for(large.unwrap_or_default()).await;
        if turn.waited || large.is_some() {
            current = self.store.read(address).await?;
        }
        loop {
            let was_absent = current.is_none();
            let prepared =
                self.prepare(caller, target, preconditions, current, change.clone()).await;
            // A group ID may look taken only because another node has just created this document.
            if was_absent && matches!(prepared, Err(Error::Conflict(_))) {
                current = self.store.read(address).await?;
                if current.is_some() {
                    continue;
                }
            }
            let (commit, created) = prepared?;
            let to_clean_up = commit.cleanups.as_ref().map(|marks| marks.id.clone());
            let written = Written { created, etag: commit.etag(), to_clean_up };
            if self.commit(commit).await? {
                return Ok(written);
            }
            current = self.store.read(address).await?;
        }
    }

    /// Everything short of the commit, and whether that would create the target.
    async fn prepare(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        current: Option<Arc<Version>>,
        change: Change,
    ) -> Result<(Commit, bool), Error> {
        let owner = match (target.authorise_write(caller, current.as_deref())?, &change) {
            (_, Change::Revise { owner: Some(owner), .. }) => Some(owner.clone()),
            (usual, _) => usual,
        };
        if matches!(change, Change::Delete) {
            // HTTP ignores preconditions where the answer without them would be 404.
            let document = &current.as_ref().ok_or_else(Error::no_document)?.document;
            check_deletion(target, document)?;
        }
        // A writer who has read a stand-in here has its ETag, and means to store a changed copy.
        let last_read = match &current {
            None if preconditions.if_match.is_some() && !target.stand_ins.is_empty() => {
                self.find(target).await?.filter(|found| found.selector != target.document)
            }
            _ => current.clone(),
        };
        preconditions.check(last_read.as_ref().map(|version| &version.etag))?;
        if current.is_none() {
            target.check_creation(caller)?;
        }

        let action = change.action();
        let body_size = match &change {
            Change::Put(body) => body.len(),
            Change::Revise { .. } => self.limits.body_bytes(),
            Change::Delete => 0,
        };
        let size = body_size + current.as_ref().map_or(0, |version| version.text().len());
        let draft = Draft {
            target: target.clone(),
            registry: self.registry.clone(),
            limits: self.limits,
            current: current.clone(),
            owner,
        };
        let (write, created) = offload(size, move || draft.apply(change)).await?;

        if let Some(new) = write.new_version() {
            self.check_against_store(caller, target, current.as_deref(), new).await?;
        }
        let deleted = current.as_ref().filter(|_| write.new_version().is_none());
        let mut commit = Commit {
            node: target.node.as_ref().map(ToString::to_string),
            quota: self.quota(caller),
            ..Commit::new(&caller.identity, action, vec![write])
        };
        if let Some(group) =
            deleted.and_then(|old| Group::of(&old.document)).filter(|g| g.is_temporary())
        {
            self.tear_down(target, group, &mut commit).await?;
        }
        Ok((commit, created))
    }

    /// Returns `false` if another node's commit came first, so that the caller must start again.
    pub(super) async fn commit(&self, commit: Commit) -> Result<bool, Error> {
        let refusal = match self.store.commit(commit).await? {
            Outcome::Committed => return Ok(true),
            Outcome::Overtaken => {
                // Out of step, the same node does not lose every time.
                tokio::time::sleep(Duration::from_millis(rand::random_range(0..8))).await;
                return Ok(false);
            }
            Outcome::ReservationLost => {
                return Err(Error::Forbidden("the formation took too long, and was undone".into()));
            }
            Outcome::TooManyDocuments(max) => {
                format!("{max} documents (limits.documents_per_user)")
            }
            Outcome::TooManyBytes(max) => format!("{max} bytes (limits.bytes_per_user)"),
        };
        Err(Conflict::constraint(format!("one user may store at most {refusal}")).into())
    }

    pub(super) fn quota(&self, caller: &Caller) -> Option<Quota> {
        let bytes = self.limits.bytes_per_user.map(|bytes| bytes.as_u64());
        (!caller.is_admin()).then_some(Quota { documents: self.limits.documents_per_user, bytes })
    }
}

/// Whether the target's node, if it names one, is there and may be deleted.
fn check_deletion(target: &Target, document: &Document) -> Result<(), Error> {
    let Some(node) = &target.node else { return Ok(()) };
    if node.kind() != NodeKind::Element {
        return node.read(document).map(drop).map_err(Error::not_found);
    }
    let element = node.select_element(document).map_err(Error::not_found)?;
    let refusal = target.usage.write_rules().and_then(|rules| rules.forbids_deleting(element));
    refusal.map_or(Ok(()), |why| Err(Error::Forbidden(why.into())))
}

/// A group is known by its ID, so that writers by either address share a queue.
fn turn_keys(target: &Target, current: Option<&Version>, change: &Change) -> BTreeSet<String> {
    let Some(group) = current.and_then(|version| Group::of(&version.document)) else {
        return [target.document.to_string()].into();
    };
    let mut ids = Vec::from_iter(group.id());
    if matches!((change, &target.node), (Change::Delete, None)) {
        ids.extend(group.constituents());
    }
    ids.iter().map(GroupId::to_string).collect()
}
