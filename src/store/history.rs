//! The change log read backwards: who did what, and each version that a document has had.

use std::time::SystemTime;

use serde::Serialize;

use super::blocks::BLOCKS_AUID;
use super::queries::{identity, selector};
use super::statement::{Sql, args, sql, strings};
use super::{Action, Error, Store, now, time};
use crate::usage::Address;
use crate::xcap::{DocumentSelector, Identity};

/// How many changes are fetched at a time to be undone. Each may hold a whole version.
const STEPS: i64 = 16;

#[derive(Serialize)]
pub struct HistoryEntry {
    pub id: i64,
    #[serde(with = "humantime_serde")]
    pub at: SystemTime,
    pub actor: String,
    pub action: String,
    pub document: String,
    pub node: Option<String>,
    pub group: Option<String>,
    pub previous_etag: Option<String>,
    pub new_etag: Option<String>,
    #[serde(skip)]
    pub selector: DocumentSelector,
    #[serde(skip)]
    pub owner: Option<Identity>,
}

#[derive(Serialize)]
pub struct Refusal {
    pub id: i64,
    #[serde(with = "humantime_serde")]
    pub at: SystemTime,
    pub actor: String,
    pub action: String,
    pub document: String,
    pub node: Option<String>,
    pub reason: String,
}

/// The newest `limit` records whose IDs are below `before`.
#[derive(Clone, Copy)]
pub struct HistoryRange {
    pub before: i64,
    pub limit: usize,
}

#[derive(sqlx::FromRow)]
struct EntryRow {
    seq: i64,
    changed_at: i64,
    actor: String,
    action: String,
    path: String,
    node: Option<String>,
    group_id: Option<String>,
    previous_etag: Option<String>,
    new_etag: Option<String>,
    owner: Option<String>,
}

/// What it takes to undo one change.
#[derive(sqlx::FromRow)]
struct UndoRow {
    seq: i64,
    previous_etag: Option<String>,
    new_etag: Option<String>,
    splice_offset: i64,
    inserted_length: i64,
    removed: Vec<u8>,
}

#[derive(sqlx::FromRow)]
struct RefusalRow {
    id: i64,
    refused_at: i64,
    actor: String,
    action: String,
    path: String,
    node: Option<String>,
    reason: String,
}

impl HistoryEntry {
    /// Who was blocked or unblocked, if this records that and not a change of a document.
    pub fn blocked_identity(&self) -> Option<&Identity> {
        self.selector.xui().filter(|_| self.selector.auid == BLOCKS_AUID)
    }
}

impl Store {
    /// With `of`, only the changes of that document; with `owners`, only those of their documents.
    pub async fn history(
        &self,
        of: Option<&Address>,
        owners: Option<&[Identity]>,
        range: HistoryRange,
    ) -> Result<Vec<HistoryEntry>, Error> {
        let (key, owners) = (of.map(Address::to_string), owners.map(strings));
        let mut parameters = self.database.parameters();
        let is_of_document = match of {
            None => "true".into(),
            Some(Address::GroupId(_)) => format!("group_id = {}", parameters.bind(key.as_deref())),
            Some(_) => format!("path = {}", parameters.bind(key.as_deref())),
        };
        let sql = format!(
            "SELECT seq, changed_at, actor, action, path, node, group_id, previous_etag, new_etag, owner
             FROM changes WHERE {is_of_document} AND {} AND seq < {} ORDER BY seq DESC LIMIT {}",
            parameters.is_among_if_given("owner", owners.as_deref()),
            parameters.bind(range.before),
            parameters.bind(range.limit as i64),
        );
        let rows: Vec<EntryRow> = self.database.fetch(Sql::Built(sql), &parameters.values).await?;
        let entry = |row: EntryRow| {
            Ok(HistoryEntry {
                selector: selector(&row.path)?,
                owner: identity(&row.path, row.owner)?,
                id: row.seq,
                at: time(row.changed_at),
                actor: row.actor,
                action: row.action,
                document: row.path,
                node: row.node,
                group: row.group_id,
                previous_etag: row.previous_etag,
                new_etag: row.new_etag,
            })
        };
        rows.into_iter().map(entry).collect()
    }

    /// The text before and after a change, found by undoing all since. `None` if it has been pruned.
    pub async fn texts_around(&self, entry: &HistoryEntry) -> Result<Option<[String; 2]>, Error> {
        let damaged = || Error::damaged(&entry.document, "its history does not fit it");
        let current = self.read(&Address::Path(entry.selector.clone())).await?;
        let mut etag = current.as_ref().map(|version| version.etag.as_str().to_owned());
        let mut text =
            current.map(|version| version.text().as_bytes().to_vec()).unwrap_or_default();
        let sql = sql!(
            "SELECT seq, previous_etag, new_etag, splice_offset, removed,
                    CAST(length(inserted) AS BIGINT) AS inserted_length
             FROM changes WHERE path = $1 AND seq >= $2 AND seq < $3 ORDER BY seq DESC LIMIT $4"
        );
        let mut before = i64::MAX;
        loop {
            let steps: Vec<UndoRow> = self
                .database
                .fetch(sql.clone(), args![&*entry.document, entry.id, before, STEPS])
                .await?;
            let Some(last) = steps.last() else { return Ok(None) };
            before = last.seq;
            for step in steps {
                // It was committed after the document was read.
                if step.new_etag != etag {
                    continue;
                }
                let range = step.splice_offset as usize
                    ..(step.splice_offset + step.inserted_length) as usize;
                text.get(range.clone()).ok_or_else(damaged)?;
                let after = (step.seq == entry.id).then(|| text.clone());
                text.splice(range, step.removed);
                etag = step.previous_etag;
                if let Some(after) = after {
                    let [before, after] = [text, after].map(String::from_utf8);
                    return Ok(Some([before.or(Err(damaged()))?, after.or(Err(damaged()))?]));
                }
            }
        }
    }

    pub async fn record_refusal(
        &self,
        actor: &Identity,
        action: Action,
        document: &DocumentSelector,
        node: Option<&str>,
        reason: &str,
    ) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO refusals (refused_at, actor, action, path, node, reason) VALUES ($1, $2, $3, $4, $5, $6)"
        );
        let short = |text: &str| String::from_iter(text.chars().filter(|&c| c != '\0').take(1000));
        let (path, node, reason) = (short(&document.to_string()), node.map(short), short(reason));
        let values = args![now(), actor.as_str(), action.name(), &*path, node.as_deref(), &*reason];
        self.database.change::<()>(sql, values).await.map(drop)
    }

    pub async fn refusals(
        &self,
        actors: Option<&[Identity]>,
        range: HistoryRange,
    ) -> Result<Vec<Refusal>, Error> {
        let actors = actors.map(strings);
        let mut parameters = self.database.parameters();
        let sql = format!(
            "SELECT id, refused_at, actor, action, path, node, reason FROM refusals
             WHERE {} AND id < {} ORDER BY id DESC LIMIT {}",
            parameters.is_among_if_given("actor", actors.as_deref()),
            parameters.bind(range.before),
            parameters.bind(range.limit as i64),
        );
        let rows: Vec<RefusalRow> =
            self.database.fetch(Sql::Built(sql), &parameters.values).await?;
        let refusal = |RefusalRow { id, refused_at, actor, action, path, node, reason }| Refusal {
            id,
            at: time(refused_at),
            actor,
            action,
            document: path,
            node,
            reason,
        };
        Ok(rows.into_iter().map(refusal).collect())
    }
}
