//! Writing: documents, index rows and change records in one transaction, on condition that each
//! document is still the version that was read.

use std::sync::Arc;
use std::time::SystemTime;

use super::cleanups::{self, RemoteMarks, Reservation};
use super::sql::{Transaction, args, sql};
use super::{Error, Store, Version, now};
use crate::group::{Group, GroupId};
use crate::usage::Caller;
use crate::xcap::{self, ETag, Identity};
use crate::xml::Splice;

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
    old: Option<Arc<Version>>,
    new: Option<Arc<Version>>,
    /// The new version, or else the old.
    latest: Arc<Version>,
    splice: Splice,
    patch: Option<String>,
    joined: Vec<String>,
    left: Vec<String>,
}

impl Commit {
    pub fn new(caller: &Caller, action: Action, writes: Vec<Write>) -> Self {
        let actor = caller.identity.clone();
        Self { actor, action, node: None, writes, quota: None, reservation: None, cleanups: None }
    }

    /// The ETag that the first write gives its document.
    pub fn etag(&self) -> Option<ETag> {
        Some(self.writes.first()?.new.as_ref()?.etag.clone())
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
        left.extend(
            Group::of(&old.document)
                .into_iter()
                .flat_map(Group::constituents)
                .map(|id| id.to_string()),
        );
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

    /// Returns `false` if the document has changed since it was read.
    async fn apply(&self, tx: &mut Transaction, commit: &Commit, now: i64) -> Result<bool, Error> {
        let Some(id) = self.write_document(tx, now).await? else { return Ok(false) };
        // Deleting a document has taken its members with it.
        if !self.left.is_empty() && self.new.is_some() {
            let sql = sql!("DELETE FROM members WHERE document_id = $1 AND member IN "["$2"]);
            tx.execute(sql, args![id, &self.left[..]]).await?;
        }
        if !self.joined.is_empty() {
            let sql = sql!(
                "INSERT INTO members (document_id, member) SELECT $1, value FROM " ["$2"]
                " AS joined WHERE true ON CONFLICT DO NOTHING"
            );
            tx.execute(sql, args![id, &self.joined[..]]).await?;
        }
        if let Some(new) = &self.new
            && new.index.regroupings[..]
                != *self.old.as_ref().map_or(&[][..], |old| &old.index.regroupings)
        {
            tx.execute(sql!("DELETE FROM regroupings WHERE document_id = $1"), args![id]).await?;
            let sql = sql!("INSERT INTO regroupings (document_id, temporary_id) SELECT $1, value FROM " ["$2"] " AS ids");
            let ids: Vec<String> = new.index.regroupings.iter().map(GroupId::to_string).collect();
            tx.execute(sql, args![id, &ids[..]]).await?;
        }
        self.write_record(tx, commit, now).await?;
        Ok(true)
    }

    async fn write_document(&self, tx: &mut Transaction, now: i64) -> Result<Option<i64>, Error> {
        let Version { selector, owner, etag, index, .. } = &*self.latest;
        let (path, body) = (selector.to_string(), self.latest.text().as_bytes());
        let (path, etag, size) = (path.as_str(), etag.as_str(), body.len() as i64);
        let claim = self.latest.claim();
        let claim = claim.as_deref();
        let rows: Vec<(i64,)> = match (&self.old, &self.new) {
            (None, _) => {
                let sql = sql!(
                    "INSERT INTO documents (path, xui, owner, group_id, etag, size, modified_at, body, claim)
                     VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING RETURNING id"
                );
                let xui = selector.xui().map(Identity::as_str);
                let owner = owner.as_ref().map(Identity::as_str);
                let group_id = index.group_id.as_ref().map(GroupId::as_str);
                tx.fetch(sql, args![path, xui, owner, group_id, etag, size, now, body, claim])
                    .await?
            }
            (Some(old), Some(_)) => {
                let sql = sql!(
                    "UPDATE documents SET etag = $3, size = $4, modified_at = $5, body = $6, claim = $7
                     WHERE path = $1 AND etag = $2 RETURNING id"
                );
                tx.fetch(sql, args![path, old.etag.as_str(), etag, size, now, body, claim]).await?
            }
            (Some(_), None) => {
                let sql = sql!("DELETE FROM documents WHERE path = $1 AND etag = $2 RETURNING id");
                tx.fetch(sql, args![path, etag]).await?
            }
        };
        Ok(rows.first().map(|&(id,)| id))
    }

    async fn write_record(
        &self,
        tx: &mut Transaction,
        commit: &Commit,
        now: i64,
    ) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO changes (changed_at, actor, action, node, path, owner, group_id,
                                  previous_etag, new_etag, splice_offset, removed, inserted,
                                  in_list, patch, affected)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)"
        );
        let path = self.latest.selector.to_string();
        let list = self.old.as_ref().map(|old| &old.index.member_span);
        let range = &self.splice.range;
        let in_list = self.patch.is_some()
            && list.is_some_and(|list| list.start <= range.start && range.end <= list.end);
        let affected = if self.old.is_some() {
            [&self.joined[..], &self.left].concat().join("\n")
        } else {
            String::new()
        };
        let values = args![
            now,
            commit.actor.as_str(),
            commit.action.name(),
            commit.node.as_deref(),
            path.as_str(),
            self.latest.owner.as_ref().map(Identity::as_str),
            self.latest.index.group_id.as_ref().map(GroupId::as_str),
            self.old.as_ref().map(|old| old.etag.as_str()),
            self.new.as_ref().map(|new| new.etag.as_str()),
            self.splice.range.start as i64,
            text(self.old.as_deref())[self.splice.range.clone()].as_bytes(),
            self.splice.text.as_bytes(),
            i64::from(in_list),
            self.patch.as_deref(),
            affected.as_str(),
        ];
        tx.execute(sql, values).await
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
    fn name(self) -> &'static str {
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
        let outcome = match self.database.in_time(self.transact(&commit)).await {
            Err(Error::Database(error)) if is_collision(&error) => Outcome::Overtaken,
            outcome => outcome?,
        };
        if outcome == Outcome::Committed {
            for write in &commit.writes {
                self.cache.replace(write.old.as_deref(), write.new.as_ref());
            }
            self.committed.notify_one();
        }
        Ok(outcome)
    }

    async fn transact(&self, commit: &Commit) -> Result<Outcome, Error> {
        // Rows are locked in one order everywhere, so that commits do not deadlock.
        let mut writes: Vec<&Write> = commit.writes.iter().collect();
        writes.sort_by_cached_key(|write| (write.old.is_none(), write.latest.selector.to_string()));

        let mut tx = self.database.begin().await?;
        let now = now();
        if let Some(id) = commit.claimed_id() {
            tx.lock(id.as_str()).await?;
        }
        if let Some(reservation) = &commit.reservation
            && !reservation.redeem(&mut tx).await?
        {
            return Ok(Outcome::ReservationLost);
        }
        for write in writes {
            if !write.apply(&mut tx, commit, now).await? {
                return Ok(Outcome::Overtaken);
            }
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
