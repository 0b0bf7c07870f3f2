//! Fetching a document from the database, and parsing it.

use tokio::sync::Semaphore;

use super::edits::{self, Layout, StoredEdit};
use super::queries::{identity, selector};
use super::small_loads::DocumentRow;
use super::statement::{Sql, args, sql};
use super::{Error, Store, Version};
use crate::offload::offload;
use crate::usage::Address;
use crate::xcap::ETag;
use crate::xml::{self, Document};

/// Past this many bytes at once, large documents wait in the database for a core to parse them, and
/// not in our memory.
const LARGE_LOAD_BYTES: usize = 20 << 20;
static LARGE_LOADS: Semaphore = Semaphore::const_new(LARGE_LOAD_BYTES);

/// One row for each edit, or just one for a document that is stored whole. It is a single statement
/// so that the edits and the ETag are from one snapshot.
const WITH_EDITS: Sql = sql!(
    "SELECT CASE WHEN coalesce(position, 0) = 0 THEN path END AS path,
            CASE WHEN coalesce(position, 0) = 0 THEN owner END AS owner,
            CASE WHEN coalesce(position, 0) = 0 THEN etag END AS etag,
            size, position, splice_offset, removed_length, coalesce(inserted, body) AS inserted
     FROM documents LEFT JOIN edits ON document_id = id
     WHERE path = $1 OR group_id = $1 OR id = (SELECT document_id FROM aliases WHERE alias = $1)"
);

/// Only the first of a document's rows has its path, owner and ETag.
#[derive(sqlx::FromRow)]
struct EditRow {
    path: Option<String>,
    owner: Option<String>,
    etag: Option<String>,
    size: i64,
    position: Option<i64>,
    splice_offset: Option<i64>,
    removed_length: Option<i64>,
    inserted: Vec<u8>,
}

impl Store {
    pub(super) async fn load(&self, address: &Address) -> Result<Option<Version>, Error> {
        let key = address.to_string();
        let Some(row) = self.small_loads.fetch(&key).await? else { return Ok(None) };
        if row.body.as_ref().is_some_and(|body| !body.is_empty()) {
            return self.parse(row, Vec::new()).await.map(Some);
        }
        let size = (row.size as usize).min(LARGE_LOAD_BYTES);
        let _turn = LARGE_LOADS.acquire_many(size as u32).await;
        let rows = self.database.fetch(WITH_EDITS, args![&*key]).await?;
        match split_rows(&key, rows)? {
            Some((row, edits)) => self.parse(row, edits).await.map(Some),
            None => Ok(None),
        }
    }

    /// `edits` make the text if `row` has no body.
    async fn parse(&self, row: DocumentRow, edits: Vec<StoredEdit>) -> Result<Version, Error> {
        let DocumentRow { path, owner, etag, size, body } = row;
        let (selector, owner) = (selector(&path)?, identity(&path, owner)?);
        let usage = self.registry.get(&selector.auid).cloned();
        offload(size as usize, move || {
            let (layout, text) = match body {
                Some(body) => (Layout::Whole, body),
                None => {
                    let text = edits::apply(&edits).filter(|text| text.len() == size as usize);
                    (Layout::of(&edits), text.ok_or_else(|| edits_do_not_fit(&path))?)
                }
            };
            drop(edits);
            // The limits may have been lowered since the document was stored.
            let document = xml::decode_stored(text.into())
                .and_then(|text| Document::parse(text, usize::MAX))
                .map_err(|error| Error::damaged(path, error))?;
            let index = usage.map(|usage| usage.index(&selector, &document)).unwrap_or_default();
            let version = Version::from_parts(selector, owner, ETag::new(etag), document, index);
            Ok(Version { layout: layout.into(), ..version })
        })
        .await
    }
}

/// `None` if the document has been deleted.
fn split_rows(
    key: &str,
    mut rows: Vec<EditRow>,
) -> Result<Option<(DocumentRow, Vec<StoredEdit>)>, Error> {
    rows.sort_unstable_by_key(|row| row.position);
    let Some(first) = rows.first_mut() else { return Ok(None) };
    let (path, etag) =
        first.path.take().zip(first.etag.take()).ok_or_else(|| edits_do_not_fit(key))?;
    let mut document =
        DocumentRow { path, owner: first.owner.take(), etag, size: first.size, body: None };
    if first.position.is_none() {
        document.body = rows.pop().map(|row| row.inserted);
    }
    let edit = |(row, position): (EditRow, i64)| {
        let start = usize::try_from(row.splice_offset?).ok()?;
        let end = start.checked_add(usize::try_from(row.removed_length?).ok()?)?;
        (row.position == Some(position))
            .then_some(StoredEdit { removed: start..end, inserted: row.inserted })
    };
    let edits: Option<Vec<StoredEdit>> = rows.into_iter().zip(0..).map(edit).collect();
    Ok(Some((document, edits.ok_or_else(|| edits_do_not_fit(key))?)))
}

fn edits_do_not_fit(path: &str) -> Error {
    Error::damaged(path, "its rows in the table edits do not fit together")
}
