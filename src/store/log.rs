//! Reading the change log in order, without missing a commit.
//!
//! Sequence numbers are handed out before commit, so in PostgreSQL a low one can appear late. A
//! reader therefore moves from one *snapshot* to the next, and reads what is visible in the second
//! but not in the first. In SQLite a snapshot is simply the highest number so far.

use std::fmt;
use std::time::SystemTime;

use super::queries::{identity, selector};
use super::statement::{Sql, args, sql};
use super::{Error, Store, time};
use crate::group::GroupId;
use crate::xcap::{DocumentSelector, ETag, Identity};

const PAGE: i64 = 256;

/// A place in the log, which means the same on every node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor {
    /// All that this snapshot sees has been read.
    read: String,
    /// The next snapshot, and how far what it adds has been read.
    reading: Option<(String, i64)>,
}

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

    fn new(row: RecordRow, read: &str, next: &str) -> Result<Self, Error> {
        Ok(Self {
            cursor: Cursor { read: read.to_owned(), reading: Some((next.to_owned(), row.seq)) },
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

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.reading {
            Some((next, seq)) => write!(f, "{}_{next}_{seq}", self.read),
            None => f.write_str(&self.read),
        }
    }
}

impl Store {
    pub async fn log_end(&self) -> Result<Cursor, Error> {
        let sql = sql!(
            sqlite: "SELECT CAST(coalesce(max(seq), 0) AS TEXT) FROM sqlite_sequence WHERE name = 'changes'",
            postgres: "SELECT pg_current_snapshot()::text",
        );
        let mut rows: Vec<(String,)> = self.database.fetch(sql, args![]).await?;
        Ok(Cursor { read: rows.pop().ok_or(sqlx::Error::RowNotFound)?.0, reading: None })
    }

    /// Some of the records after `cursor`, which moves past them. There are none at the end of the log.
    pub async fn read_log(&self, cursor: &mut Cursor) -> Result<Vec<ChangeRecord>, Error> {
        loop {
            let (next, after) = match &cursor.reading {
                Some(reading) => reading.clone(),
                None => (self.log_end().await?.read, 0),
            };
            if next == cursor.read {
                cursor.reading = None;
                return Ok(Vec::new());
            }
            let are_new = if self.database.is_postgres() { NEW_IN_POSTGRES } else { NEW_IN_SQLITE };
            let sql = Sql::Built(format!(
                "SELECT seq, changed_at, actor, action, path, node, owner, group_id, previous_etag,
                        new_etag, in_list, patch, affected
                 FROM changes WHERE {are_new}"
            ));
            let rows: Vec<RecordRow> =
                self.database.fetch(sql, args![&*cursor.read, &*next, after, PAGE]).await?;
            let records = rows.into_iter().map(|row| ChangeRecord::new(row, &cursor.read, &next));
            let records = records.collect::<Result<Vec<_>, _>>()?;
            let was_resumed = cursor.reading.is_some();
            *cursor = match records.last() {
                Some(last) if records.len() as i64 == PAGE => last.cursor.clone(),
                _ => Cursor { read: next, reading: None },
            };
            if !records.is_empty() || !was_resumed {
                return Ok(records);
            }
        }
    }

    /// Reads a cursor that a client kept. `None` if it cannot be one of this database's, or if
    /// some of what follows it has been pruned.
    pub async fn resume_log(&self, text: &str) -> Result<Option<Cursor>, Error> {
        let cursor = match text.split('_').collect::<Vec<_>>()[..] {
            [read] => Some(Cursor { read: read.into(), reading: None }),
            [read, next, seq] => seq
                .parse()
                .ok()
                .map(|seq| Cursor { read: read.into(), reading: Some((next.into(), seq)) }),
            _ => None,
        };
        let end = self.horizon(&self.log_end().await?.read);
        let is_past =
            |snapshot: &str| self.horizon(snapshot).is_some_and(|horizon| Some(horizon) <= end);
        let Some(cursor) = cursor.filter(|cursor| {
            is_past(&cursor.read) && cursor.reading.iter().all(|(next, _)| is_past(next))
        }) else {
            return Ok(None);
        };
        let missed = sql!(
            sqlite: "SELECT 1 FROM pruned WHERE through > CAST($1 AS INTEGER)",
            postgres: "SELECT 1 FROM pruned WHERE through >= pg_snapshot_xmin($1::pg_snapshot)::text::bigint",
        );
        let is_whole = self.database.fetch::<()>(missed, args![&*cursor.read]).await?.is_empty();
        Ok(is_whole.then_some(cursor))
    }

    /// How far a snapshot reaches; `None` if it is malformed.
    fn horizon(&self, snapshot: &str) -> Option<u64> {
        let number = |text: &str| text.parse::<u64>().ok().filter(|_| !text.starts_with('+'));
        if !self.database.is_postgres() {
            return number(snapshot);
        }
        let [xmin, xmax, running] = snapshot.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (xmin, xmax) = (number(xmin)?, number(xmax)?);
        let running: Vec<u64> = running.split_terminator(',').map(number).collect::<Option<_>>()?;
        let is_ordered = running.is_sorted() && running.iter().all(|id| (xmin..xmax).contains(id));
        (0 < xmin && xmin <= xmax && is_ordered).then_some(xmax)
    }
}
