//! Writing: documents, index rows and change records in one transaction, on condition that each
//! document is still the version that was read.

use std::sync::Arc;
use std::time::SystemTime;

use super::cleanups::{self, RemoteMarks, Reservation};
use super::rows::Rows;
use super::sql::{Transaction, args, sql};
use super::{Error, Store, Version, now};
use crate::group::GroupId;
use crate::xcap::{self, ETag, Identity};
use crate::xml::Splice;

/// A commit of so many documents adds much to SQLite's journal.
const MANY_WRITES: usize = 16;

pub struct Commit {
    pub actor: Identity,
    pub action: Action,
    /// The node selector of the request, for the record.
    pub node: Option<String>,
    pub writes: Vec<Write>,
    pub quota: Option<Quota>,
    /// Cancelled by the commit, which fails if a clean-up has begun.
    pub reservation: Option<Reservation>,
    /// Recorded by the commit.
    pub cleanups: Option<RemoteMarks>,
}

#[derive(Debug, Clone, Copy)]
pub enum Action {
    Put,
    Delete,
    Regroup,
    Ungroup,
}

/// The most that one owner may store. Only a commit that adds to a total is held to its limit.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub documents: Option<u64>,
    pub bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// Another commit came first. Read again and retry.
    Overtaken,
    ReservationLost,
    TooManyDocuments(u64),
    TooManyBytes(u64),
}

/// The step from one version of a document to the next. Making one compares the two, which
/// takes a while if they are large.
pub struct Write {
    pub(super) old: Option<Arc<Version>>,
    pub(super) new: Option<Arc<Version>>,
    /// The new version, or else the old.
    pub(super) latest: Arc<Version>,
    pub(super) splice: Splice,
    pub(super) patch: Option<String>,
    pub(super) joined: Vec<String>,
    pub(super) left: Vec<String>,
}

impl Commit {
    pub fn new(actor: &Identity, action: Action, writes: Vec<Write>) -> Self {
        let actor = actor.clone();
        Self { actor, action, node: None, writes, quota: None, reservation: None, cleanups: None }
    }

    /// The ETag that the first write gives its document.
    pub fn etag(&self) -> Option<ETag> {
        Some(self.writes.first()?.new.as_ref()?.etag.clone())
    }

    /// Whether it only revises, and nothing but the documents' ETags can stand in its way.
    pub(super) fn is_plain(&self) -> bool {
        let is_plain = |write: &Write| {
            matches!(write.regroupings(), [old, new] if old == new)
                && write.is_revision()
                && !write.changes_aliases()
        };
        self.writes.iter().all(is_plain)
            && self.quota.is_none_or(|quota| quota.bytes.is_none())
            && (self.reservation.is_none() && self.cleanups.is_none())
    }

    /// The ID of the group that the commit creates.
    fn claimed_id(&self) -> Option<&GroupId> {
        self.writes.iter().find(|write| write.old.is_none())?.latest.index.group_id.as_ref()
    }
}

impl Write {
    /// `splice` is given for an edit of one node.
    pub fn put(old: Option<Arc<Version>>, new: Arc<Version>, splice: Option<Splice>) -> Self {
        let edit = old.as_ref().zip(splice.as_ref());
        let patch =
            edit.and_then(|(old, splice)| xcap::patch(&old.document, &new.document, splice));
        let splice = splice.unwrap_or_else(|| Splice::between(text(old.as_deref()), new.text()));
        let joined = members_only_in(Some(&new), old.as_deref());
        let left = members_only_in(old.as_deref(), Some(&new));
        Self { old, new: Some(new.clone()), latest: new, splice, patch, joined, left }
    }

    pub fn delete(old: Arc<Version>) -> Self {
        let splice = Splice::remove(0..old.text().len());
        let mut left = members_only_in(Some(&old), None);
        left.extend(old.index.constituents.iter().map(GroupId::to_string));
        Self {
            old: Some(old.clone()),
            new: None,
            latest: old,
            splice,
            patch: None,
            joined: Vec::new(),
            left,
        }
    }

    pub fn new_version(&self) -> Option<&Arc<Version>> {
        self.new.as_ref()
    }

    pub(super) fn is_revision(&self) -> bool {
        self.old.is_some() && self.new.is_some()
    }

    pub(super) fn changes_aliases(&self) -> bool {
        let [old, new] = [&self.old, &self.new]
            .map(|version| version.as_ref().map_or(&[][..], |v| &v.index.aliases));
        old != new
    }

    /// Before and after.
    pub(super) fn regroupings(&self) -> [&[GroupId]; 2] {
        [&self.old, &self.new]
            .map(|version| version.as_ref().map_or(&[][..], |v| &v.index.regroupings))
    }

    /// Which limit this write, now applied, has broken.
    async fn exceeds(&self, tx: &mut Transaction, quota: Quota) -> Result<Option<Outcome>, Error> {
        let grows = self.splice.text.len() > self.splice.range.len();
        let max_documents = quota.documents.filter(|_| self.old.is_none());
        let max_bytes = quota.bytes.filter(|_| grows);
        let (Some(owner), Some(_)) = (&self.latest.owner, max_documents.or(max_bytes)) else {
            return Ok(None);
        };
        // One owner's commits take turns here, so that each counts those before it.
        tx.lock(owner.as_str()).await?;
        let sql =
            sql!("SELECT count(*), CAST(sum(size) AS BIGINT) FROM documents WHERE owner = $1");
        let totals: Vec<(i64, i64)> = tx.fetch(sql, args![owner.as_str()]).await?;
        let (documents, bytes) = totals.first().copied().unwrap_or_default();
        let over = |limit: Option<u64>, total: i64| limit.filter(|&max| total.unsigned_abs() > max);
        Ok((over(max_documents, documents).map(Outcome::TooManyDocuments))
            .or(over(max_bytes, bytes).map(Outcome::TooManyBytes)))
    }
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Delete => "delete",
            Self::Regroup => "regroup",
            Self::Ungroup => "ungroup",
        }
    }
}

impl Store {
    /// Returns once the commit is durable. The first write is the one that the quota applies to.
    pub async fn commit(&self, commit: Commit) -> Result<Outcome, Error> {
        let commit = Arc::new(commit);
        let outcome = match self.database.in_time(self.transact(&commit)).await {
            Err(Error::Database(error)) if is_collision(&error) => Outcome::Overtaken,
            outcome => outcome?,
        };
        if outcome == Outcome::Committed {
            for write in &commit.writes {
                self.remember(write.old.as_deref(), write.new.as_ref());
            }
            metrics::counter!("gms_commits_total", "action" => commit.action.name()).increment(1);
            self.committed.notify_one();
            if commit.writes.len() >= MANY_WRITES {
                self.database.start_checkpoint();
            }
        }
        Ok(outcome)
    }

    async fn transact(&self, commit: &Arc<Commit>) -> Result<Outcome, Error> {
        if commit.is_plain() {
            return self.batches.commit(commit.clone()).await;
        }
        let rows = Rows::of([&**commit], now());
        let mut tx = self.database.begin().await?;
        if let Some(id) = commit.claimed_id() {
            tx.lock(id.as_str()).await?;
        }
        if let Some(reservation) = &commit.reservation
            && !reservation.redeem(&mut tx).await?
        {
            return Ok(Outcome::ReservationLost);
        }
        if !Rows::apply(&rows, &mut tx).await? {
            return Ok(Outcome::Overtaken);
        }
        // Only after the insert, which waits for a tear-down that is freeing the ID.
        if let Some(id) = commit.claimed_id()
            && cleanups::is_reserved(&mut tx, id).await?
        {
            return Ok(Outcome::Overtaken);
        }
        if let Some(marks) = &commit.cleanups {
            cleanups::add(&mut tx, marks, "torn-down", SystemTime::now(), 0).await?;
        }
        if let Some((write, quota)) = commit.writes.first().zip(commit.quota)
            && let Some(refusal) = write.exceeds(&mut tx, quota).await?
        {
            return Ok(refusal);
        }
        tx.commit().await?;
        Ok(Outcome::Committed)
    }
}

/// A claim that has just been taken, or PostgreSQL's serialisation failure or deadlock.
fn is_collision(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| {
        error.is_unique_violation() || matches!(error.code().as_deref(), Some("40001" | "40P01"))
    })
}

fn text(version: Option<&Version>) -> &str {
    version.map_or("", Version::text)
}

fn members_only_in(this: Option<&Version>, other: Option<&Version>) -> Vec<String> {
    let members = this.into_iter().flat_map(|version| version.index.members.keys());
    let is_new = |member: &&Identity| other.is_none_or(|v| !v.index.members.contains_key(member));
    let mut members: Vec<String> = members.filter(is_new).map(Identity::to_string).collect();
    // An index takes sorted keys fastest.
    members.sort_unstable();
    members
}
