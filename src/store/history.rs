//! The change log read backwards: who did what, and each version that a document has had.

use std::time::SystemTime;

use serde::Serialize;

use super::queries::{identity, selector, strings};
use super::sql::{args, sql};
use super::{Action, Error, Store, now, time};
use crate::usage::Address;
use crate::xcap::{DocumentSelector, Identity};

/// Few, since each step may hold two whole versions.
const STEPS: i64 = 16;

#[derive(Serialize)]
pub struct Entry {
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
pub struct Span {
    pub before: i64,
    pub limit: usize,
}

type Text = Option<String>;

macro_rules! entries {
    ($condition:literal) => {
        sql!(
            "SELECT seq, changed_at, actor, action, path, node, group_id, previous_etag, new_etag, owner
             FROM changes WHERE seq < $1 AND ($3 = 1 OR owner IN " ["$5"] ") AND " $condition
            " ORDER BY seq DESC LIMIT $2"
        )
    };
}

impl Store {
    pub async fn history(
        &self,
        of: Option<&Address>,
        owners: Option<&[Identity]>,
        span: Span,
    ) -> Result<Vec<Entry>, Error> {
        type Row = (i64, i64, String, String, String, Text, Text, Text, Text, Text);
        let sql = match of {
            None => entries!("$4 = ''"),
            Some(Address::Path(_)) => entries!("path = $4"),
            Some(Address::Alias(_)) => return Ok(Vec::new()),
            Some(Address::GroupId(_)) => entries!("group_id = $4"),
        };
        let of = of.map(Address::to_string).unwrap_or_default();
        let (of_anyone, owners) =
            (i64::from(owners.is_none()), strings(owners.unwrap_or_default()));
        let rows = self
            .database
            .fetch(sql, args![span.before, span.limit as i64, of_anyone, &*of, &owners[..]])
            .await?;
        let entry = |(
            id,
            at,
            actor,
            action,
            document,
            node,
            group,
            previous_etag,
            new_etag,
            owner,
        ): Row| {
            let (selector, owner, at) =
                (selector(&document)?, identity(&document, owner)?, time(at));
            Ok(Entry {
                id,
                at,
                actor,
                action,
                document,
                node,
                group,
                previous_etag,
                new_etag,
                selector,
                owner,
            })
        };
        rows.into_iter().map(entry).collect()
    }

    /// The text before and after a change, found by undoing all since. `None` if it has been pruned.
    pub async fn texts_around(&self, entry: &Entry) -> Result<Option<[String; 2]>, Error> {
        let damaged = || Error::damaged(&entry.document, "its history does not fit it");
        let current = self.read(&Address::Path(entry.selector.clone())).await?;
        let mut etag = current.as_ref().map(|version| version.etag.as_str().to_owned());
        let mut text =
            current.map(|version| version.text().as_bytes().to_vec()).unwrap_or_default();
        let sql = sql!(
            "SELECT seq, previous_etag, new_etag, splice_offset, CAST(length(inserted) AS BIGINT), removed
             FROM changes WHERE path = $1 AND seq >= $2 AND seq < $3 ORDER BY seq DESC LIMIT $4"
        );
        let mut before = i64::MAX;
        loop {
            let steps: Vec<(i64, Text, Text, i64, i64, Vec<u8>)> =
                self.database.fetch(sql, args![&*entry.document, entry.id, before, STEPS]).await?;
            let Some(last) = steps.last() else { return Ok(None) };
            before = last.0;
            for (id, previous, new, offset, inserted, removed) in steps {
                // It was committed after the document was read.
                if new != etag {
                    continue;
                }
                let range = offset as usize..(offset + inserted) as usize;
                text.get(range.clone()).ok_or_else(damaged)?;
                let after = (id == entry.id).then(|| text.clone());
                text.splice(range, removed);
                etag = previous;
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
        span: Span,
    ) -> Result<Vec<Refusal>, Error> {
        let sql = sql!(
            "SELECT id, refused_at, actor, action, path, node, reason FROM refusals
             WHERE id < $1 AND ($3 = 1 OR actor IN " ["$4"] ") ORDER BY id DESC LIMIT $2"
        );
        let (of_anyone, actors) =
            (i64::from(actors.is_none()), strings(actors.unwrap_or_default()));
        let rows = self
            .database
            .fetch(sql, args![span.before, span.limit as i64, of_anyone, &actors[..]])
            .await?;
        let refusal = |(id, at, actor, action, document, node, reason)| Refusal {
            id,
            at: time(at),
            actor,
            action,
            document,
            node,
            reason,
        };
        Ok(rows.into_iter().map(refusal).collect())
    }
}
