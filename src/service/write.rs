//! The write path: authorise, check preconditions, edit, validate, commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};

use super::edit::{Change, PendingEdit};
use super::{Access, Error, Service, Target};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::offload::offload;
use crate::store::{Commit, Found, Outcome, Quota, Version};
use crate::xcap::{Conflict, ETag, NodeKind, Preconditions};
use crate::xml::Document;

pub struct Written {
    pub created: bool,
    /// `None` once the document is gone.
    pub etag: Option<ETag>,
}

/// Lets a feature add to the deletion of a document, in the same commit, whatever must go with it.
pub trait DeletionHook: Send + Sync {
    fn extend<'a>(
        &'a self,
        target: &'a Target,
        deleted: &'a Version,
        commit: &'a mut Commit,
    ) -> BoxFuture<'a, Result<Option<FollowUp>, Error>>;
}

/// Runs once the commit has been made, and before the writer is answered.
pub type FollowUp = BoxFuture<'static, ()>;

/// A write that lacks only its commit.
pub(super) struct Prepared {
    pub commit: Commit,
    /// Whether it creates the target, as opposed to replacing it.
    creates: bool,
    follow_up: Option<FollowUp>,
}

impl Prepared {
    /// The answer, once it has been committed.
    pub fn written(&self) -> Written {
        Written { created: self.creates, etag: self.commit.etag() }
    }
}

impl Service {
    pub async fn write(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: Change,
    ) -> Result<Written, Error> {
        let outcome = self.write_in_turn(caller, target, preconditions, &change).await;
        let (written, follow_up) =
            self.record_if_refused(caller, change.action(), target, outcome).await?;
        OptionFuture::from(follow_up).await;
        Ok(written)
    }

    /// Refuses what a PUT would, but stores nothing. It cannot judge a quota: only a commit can.
    pub async fn validate_only(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        body: Bytes,
    ) -> Result<(), Error> {
        let current = self.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        self.prepare(caller, target, preconditions, current, Change::Put(body)).await.map(drop)
    }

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

    async fn write_in_turn(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: &Change,
    ) -> Result<(Written, Option<FollowUp>), Error> {
        let address = target.writable().ok_or(Error::ReadOnly)?;
        let current = match self.store.read_unless_costly(address).await? {
            // Loading it takes much memory too, so that waits for the writer's turn.
            Some(Found::NotLoaded(summary))
                if target.access(caller, summary.owner.as_ref()) == Access::Write
                    && !deletes_document(target, change) =>
            {
                let key = queue_key(target, summary.group_id.as_ref());
                let size = Some(summary.size as usize);
                return self
                    .wait_and_write(caller, target, preconditions, change, [key].into(), size)
                    .await;
            }
            Some(Found::NotLoaded(_)) => self.store.read(address).await?,
            Some(Found::Loaded(version)) => Some(version),
            None => None,
        };
        target.authorise_write(caller, current.as_deref())?;

        let keys = queue_keys(target, current.as_deref(), change);
        let size = current.as_ref().map(|version| version.text().len());
        if let Some(_turn) = self.queues.try_turn(&keys, size.unwrap_or_default()) {
            return self.write_alone(caller, target, preconditions, change, current).await;
        }
        // A writer that has to wait does not keep a version in memory meanwhile.
        drop(current);
        self.wait_and_write(caller, target, preconditions, change, keys, size).await
    }

    /// `size` is that of the document, if there is one.
    async fn wait_and_write(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: &Change,
        keys: BTreeSet<String>,
        size: Option<usize>,
    ) -> Result<(Written, Option<FollowUp>), Error> {
        // A large body would be validated twice, if it turned out to change too much to be shared.
        let is_large = matches!(change, Change::Put(body) if body.len() > Version::LARGE);
        // A quota is judged in the commit, and would fail the others too.
        let may_share = !is_large
            && !deletes_document(target, change)
            && self.quota(caller).is_none_or(|quota| quota.bytes.is_none());
        if let Some((key, size)) = keys.first().zip(size).filter(|_| may_share) {
            let queue = self.queues.queue(key.clone());
            let shared =
                self.write_with_others(&queue, size, caller, target, preconditions, change);
            if let Some(written) = shared.await? {
                return Ok((written, None));
            }
        }
        let _turn = self.queues.wait_for_turn(keys).await;
        let _memory = self.queues.wait_for_memory(size.unwrap_or_default()).await;
        let current = self.store.read(target.writable().ok_or(Error::ReadOnly)?).await?;
        self.write_alone(caller, target, preconditions, change, current).await
    }

    /// The writer has its turn, and has read `current`.
    async fn write_alone(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        change: &Change,
        mut current: Option<Arc<Version>>,
    ) -> Result<(Written, Option<FollowUp>), Error> {
        let address = target.writable().ok_or(Error::ReadOnly)?;
        let mut attempts = self.store.attempts();
        loop {
            attempts.begin_next().await?;
            let was_absent = current.is_none();
            let prepared =
                self.prepare(caller, target, preconditions, current, change.clone()).await;
            // An ID may look taken only because another node has just created this very document.
            if was_absent && matches!(prepared, Err(Error::Conflict(_))) {
                current = self.store.read(address).await?;
                if current.is_some() {
                    continue;
                }
            }
            let prepared = prepared?;
            let written = prepared.written();
            if self.commit(prepared.commit).await? {
                return Ok((written, prepared.follow_up));
            }
            current = self.store.read(address).await?;
        }
    }

    pub(super) async fn prepare(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        current: Option<Arc<Version>>,
        change: Change,
    ) -> Result<Prepared, Error> {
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
        let edit = PendingEdit {
            target: target.clone(),
            registry: self.registry.clone(),
            limits: self.limits,
            current: current.clone(),
            owner,
        };
        let (write, creates) = offload(size, move || edit.apply(change)).await?;

        if let Some(new) = write.new_version() {
            self.check_against_store(caller, target, current.as_deref(), new).await?;
        }
        let deleted = current.as_ref().filter(|_| write.new_version().is_none());
        let mut commit = Commit {
            node: target.node.as_ref().map(ToString::to_string),
            quota: self.quota(caller),
            ..Commit::new(&caller.identity, action, vec![write])
        };
        let follow_up = match deleted {
            Some(deleted) => self.deletion_hook.extend(target, deleted, &mut commit).await?,
            None => None,
        };
        Ok(Prepared { commit, creates, follow_up })
    }

    /// Returns `false` if another node's commit came first, so that the caller must start again.
    pub async fn commit(&self, commit: Commit) -> Result<bool, Error> {
        let refusal = match self.store.commit(commit).await? {
            Outcome::Committed => return Ok(true),
            Outcome::Overtaken => {
                back_off().await;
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

    pub fn quota(&self, caller: &Caller) -> Option<Quota> {
        let bytes = self.limits.bytes_per_user.map(|bytes| bytes.as_u64());
        (!caller.is_admin()).then_some(Quota { documents: self.limits.documents_per_user, bytes })
    }
}

/// A random wait after a lost race, so that one node does not lose every time.
pub(super) async fn back_off() {
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..8))).await;
}

fn deletes_document(target: &Target, change: &Change) -> bool {
    matches!((change, &target.node), (Change::Delete, None))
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

/// A document that has an ID queues under it, so that writers by either address share a queue.
fn queue_key(target: &Target, id: Option<&GroupId>) -> String {
    id.map_or_else(|| target.document.to_string(), GroupId::to_string)
}

/// A deletion also queues for the document's constituents, since it will change them too.
fn queue_keys(target: &Target, current: Option<&Version>, change: &Change) -> BTreeSet<String> {
    let index = current.map(|version| &version.index);
    let own = queue_key(target, index.and_then(|index| index.group_id.as_ref()));
    let deleted = index.filter(|_| deletes_document(target, change));
    let constituents = deleted.into_iter().flat_map(|index| &index.constituents);
    constituents.map(GroupId::to_string).chain([own]).collect()
}
