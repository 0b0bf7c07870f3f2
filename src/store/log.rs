//! Reading the change log in order, without missing a commit.
//!
//! Sequence numbers are handed out before commit, so in PostgreSQL a low one can appear late. A
//! reader therefore moves from one *snapshot* to the next, and reads what is visible in the second
//! but not in the first. In SQLite a snapshot is simply the highest number so far.

use std::time::SystemTime;

use super::cursor::Cursor;
use super::queries::{identity, selector};
use super::statement::{Sql, args, sql};
use super::{Error, Store, time};
use crate::group::GroupId;
use crate::xcap::{DocumentSelector, ETag, Identity};

const PAGE: i64 = 256;

#[derive(Debug)]
pub struct ChangeRecord {
    /// Just past this record.
    pub cursor: Cursor,
    pub at: SystemTime,
    pub actor: String,
    pub action: String,
    pub selector: DocumentSelector,
    pub node: Option<String>,
    pub owner: Option<Identity>,
    pub group_id: Option<GroupId>,
    pub previous: Option<ETag>,
    pub new: Option<ETag>,
    /// Whether nothing changed but the list of members.
    pub in_list: bool,
    /// The change as an RFC 5261 operation, if it is a small edit of one node.
    pub patch: Option<String>,
    affected: String,
}

#[derive(sqlx::FromRow)]
struct RecordRow {
    seq: i64,
    changed_at: i64,
    actor: String,
    action: String,
    path: String,
    node: Option<String>,
    owner: Option<String>,
    group_id: Option<String>,
    previous_etag: Option<String>,
    new_etag: Option<String>,
    in_list: i64,
    patch: Option<String>,
    affected: String,
}

/// Each chooses at most `$4` changes that the snapshot `$2` sees and `$1` does not, from those
/// numbered above `$3`.
const NEW_IN_SQLITE: &str =
    "seq > max(CAST($1 AS INTEGER), $3) AND seq <= CAST($2 AS INTEGER) ORDER BY seq LIMIT $4";

/// `+ 0` keeps the planner from the index on `seq`. The one on `txid` finds far fewer rows.
const NEW_IN_POSTGRES: &str = "seq IN (
        SELECT seq FROM changes
        WHERE (txid BETWEEN pg_snapshot_xmax($1::pg_snapshot) AND pg_snapshot_xmax($2::pg_snapshot)
               OR txid = ANY (ARRAY(SELECT pg_snapshot_xip($1::pg_snapshot))))
        AND pg_visible_in_snapshot(txid, $2::pg_snapshot) AND seq + 0 > $3
        ORDER BY seq + 0 LIMIT $4)
    ORDER BY seq";

impl ChangeRecord {
    /// The members that an edit added or removed. For a deletion, all the members and constituents.
    pub fn affected(&self) -> impl Iterator<Item = &str> {
        self.affected.lines()
    }

    pub fn affects(&self, identities: &[Identity]) -> bool {
        self.affected().any(|affected| identities.iter().any(|who| who.as_str() == affected))
    }

    /// `row` is among what the snapshot of `next` adds to the snapshot `read`.
    fn new(row: RecordRow, read: &str, next: &Cursor) -> Result<Self, Error> {
        Ok(Self {
            cursor: Cursor {
                read: read.to_owned(),
                reading: Some((next.read.clone(), row.seq)),
                fingerprint: next.fingerprint.clone(),
            },
            at: time(row.changed_at),
            actor: row.actor,
            action: row.action,
            selector: selector(&row.path)?,
            node: row.node,
            owner: identity(&row.path, row.owner)?,
            group_id: row.group_id.and_then(|id| id.parse().ok()),
            previous: row.previous_etag.map(ETag::new),
            new: row.new_etag.map(ETag::new),
            in_list: row.in_list != 0,
            patch: row.patch,
            affected: row.affected,
        })
    }
}

impl Store {
    /// Some of the records after `cursor`, which moves past them. There are none at the end of the
    /// log. Fails with [`Error::HistoryChanged`] if the log no longer continues from `cursor`.
    pub async fn read_log(&self, cursor: &mut Cursor) -> Result<Vec<ChangeRecord>, Error> {
        loop {
            let (next, after) = match cursor.reading.clone() {
                Some((read, seq)) => {
                    (Cursor { read, reading: None, fingerprint: cursor.fingerprint.clone() }, seq)
                }
                None => (self.log_end_after(cursor).await?, 0),
            };
            if next.read == cursor.read {
                *cursor = next;
                return Ok(Vec::new());
            }
            let are_new = if self.database.is_postgres() { NEW_IN_POSTGRES } else { NEW_IN_SQLITE };
            let sql = Sql::Built(format!(
                "SELECT seq, changed_at, actor, action, path, node, owner, group_id, previous_etag,
                        new_etag, in_list, patch, affected
                 FROM changes WHERE {are_new}"
            ));
            let rows: Vec<RecordRow> =
                self.database.fetch(sql, args![&*cursor.read, &*next.read, after, PAGE]).await?;
            let records = rows.into_iter().map(|row| ChangeRecord::new(row, &cursor.read, &next));
            let records = records.collect::<Result<Vec<_>, _>>()?;
            let was_resumed = cursor.reading.is_some();
            *cursor = match records.last() {
                Some(last) if records.len() as i64 == PAGE => last.cursor.clone(),
                _ => next,
            };
            if !records.is_empty() || !was_resumed {
                return Ok(records);
            }
        }
    }

    /// Reads a cursor that a client kept. `None` if it is not a place in this history, or if
    /// some of what follows it has been pruned.
    pub async fn resume_log(&self, text: &str) -> Result<Option<Cursor>, Error> {
        let is_well_formed = |cursor: &Cursor| {
            let [read, newest] =
                [&cursor.read, cursor.newest_snapshot()].map(|text| self.horizon(text));
            read.is_some() && read <= newest
        };
        let Some(cursor) = Cursor::parse(text).filter(is_well_formed) else { return Ok(None) };
        match self.log_end_after(&cursor).await {
            Err(Error::HistoryChanged) => return Ok(None),
            outcome => outcome?,
        };
        let missed = sql!(
            sqlite: "SELECT 1 FROM pruned WHERE through > CAST($1 AS INTEGER)",
            postgres: "SELECT 1 FROM pruned WHERE through >= pg_snapshot_xmin($1::pg_snapshot)::text::bigint",
        );
        let is_whole = self.database.fetch::<()>(missed, args![&*cursor.read]).await?.is_empty();
        Ok(is_whole.then_some(cursor))
    }
}
