//! The rows that a commit writes, and the statements that write them.

use std::collections::BTreeMap;

use super::database::{Database, Transaction};
use super::statement::{NamedRow, Parameters, Sql, args, named_row, sql};
use super::write::{Commit, Write};
use super::{Error, Version};
use crate::group::GroupId;
use crate::xcap::Identity;

named_row! {
    /// A row of `documents`, and the ETag that it must have had before.
    struct DocumentRow<'a> {
        path: &'a str,
        previous_etag: Option<&'a str>,
        etag: &'a str,
        modified_at: i64,
        claim: Option<&'a str>,
        name: Option<&'a str>,
        folded_name: Option<&'a str>,
        body: &'a [u8],
    }
}

named_row! {
    /// The columns of `documents` that are set once, when a document is created.
    struct OriginRow<'a> {
        xui: Option<&'a str>,
        owner: Option<&'a str>,
        group_id: Option<&'a str>,
    }
}

named_row! {
    /// A row of `changes`. The first migration explains its columns.
    struct ChangeRow<'a> {
        path: &'a str,
        previous_etag: Option<&'a str>,
        new_etag: Option<&'a str>,
        changed_at: i64,
        actor: &'a str,
        action: &'a str,
        node: Option<&'a str>,
        owner: Option<&'a str>,
        group_id: Option<&'a str>,
        in_list: i64,
        patch: Option<&'a str>,
        affected: &'a str,
        splice_offset: i64,
        removed: &'a [u8],
        inserted: &'a [u8],
    }
}

/// Reads each [`DocumentRow`] from a table named `given`.
const REVISE_DOCUMENTS: &str =
    "UPDATE documents SET etag = given.etag, modified_at = given.modified_at, claim = given.claim,
                          name = given.name, folded_name = given.folded_name,
                          size = length(given.body), body = given.body
     FROM given WHERE documents.path = given.path AND documents.etag = given.previous_etag";

/// Reads each [`ChangeRow`] from a table named `change`.
fn record_changes() -> String {
    format!("INSERT INTO changes ({}) SELECT * FROM change", ChangeRow::COLUMNS.join(", "))
}

/// `document` is a subquery for the document's `id`.
fn remove_members<'a>(
    parameters: &mut Parameters<'a>,
    document: &str,
    members: &'a [String],
) -> String {
    let is_listed = parameters.is_among("member", members);
    format!("DELETE FROM members WHERE document_id = {document} AND {is_listed}")
}

/// `document` is a subquery for the document's `id`. Without a `WHERE`, SQLite would take
/// `ON CONFLICT` for the condition of a join.
fn add_members<'a>(
    parameters: &mut Parameters<'a>,
    document: &str,
    members: &'a [String],
) -> String {
    let members = parameters.list(members);
    format!(
        "INSERT INTO members (document_id, member)
         SELECT id, value FROM {document} AS document, {members} AS joined
         WHERE true ON CONFLICT DO NOTHING"
    )
}

/// A [`Write`] as the tables take it.
pub struct Rows<'a> {
    write: &'a Write,
    commit: &'a Commit,
    now: i64,
    path: String,
    claim: Option<String>,
    folded_name: Option<String>,
    affected: String,
}

impl<'a> Rows<'a> {
    /// In the order in which rows are locked everywhere, so that commits do not deadlock.
    pub fn of(commits: impl IntoIterator<Item = &'a Commit>, now: i64) -> Vec<Self> {
        let writes = commits
            .into_iter()
            .flat_map(|commit| commit.writes.iter().map(move |write| (commit, write)));
        let rows = writes.map(|(commit, write)| Self {
            write,
            commit,
            now,
            path: write.latest.selector.to_string(),
            claim: write.latest.claim(),
            folded_name: write.latest.index.name.as_deref().map(str::to_lowercase),
            affected: match write.old {
                Some(_) => [&write.joined[..], &write.left].concat().join("\n"),
                None => String::new(),
            },
        });
        let mut rows = Vec::from_iter(rows);
        rows.sort_by(|a, b| {
            (a.write.old.is_none(), &a.path).cmp(&(b.write.old.is_none(), &b.path))
        });
        rows
    }

    /// Applies them all. Returns `false` if a document has changed since it was read.
    pub async fn apply(all: &[Self], tx: &mut Transaction) -> Result<bool, Error> {
        let revisions = all.iter().filter(|rows| rows.write.is_revision());
        let revisions = Vec::from_iter(revisions.map(Self::document_row));
        if tx.execute_with_rows("given", &revisions, REVISE_DOCUMENTS).await? < revisions.len() {
            return Ok(false);
        }
        for rows in all {
            let is_applied = match (&rows.write.old, &rows.write.new) {
                (Some(_), Some(_)) => true,
                (None, _) => rows.create(tx).await?,
                (Some(_), None) => rows.delete(tx).await?,
            };
            if !is_applied {
                return Ok(false);
            }
            rows.update_members(tx).await?;
            rows.update_aliases(tx).await?;
        }
        Self::update_regroupings(all, tx).await?;
        let changes = Vec::from_iter(all.iter().map(Self::change_row));
        tx.execute_with_rows("change", &changes, &record_changes()).await?;
        Ok(true)
    }

    /// The same in one round trip to PostgreSQL, for a write that
    /// [can be batched](Commit::can_be_batched).
    pub async fn apply_in_one_statement(&self, database: &Database) -> Result<bool, Error> {
        const REVISED: &str = "(SELECT id FROM revised)";
        let (document, change) = (self.document_row(), self.change_row());
        let mut parameters = database.parameters();
        let sql = format!(
            "WITH {}, {}, revised AS ({REVISE_DOCUMENTS} RETURNING id), removed AS ({}), added AS ({})
             {} WHERE EXISTS {REVISED} RETURNING 1",
            parameters.table("given", &document),
            parameters.table("change", &change),
            remove_members(&mut parameters, REVISED, &self.write.left),
            add_members(&mut parameters, REVISED, &self.write.joined),
            record_changes(),
        );
        Ok(!database.change::<()>(Sql::Built(sql), &parameters.values).await?.is_empty())
    }

    /// Returns `false` if its path is taken. Any other clash is an error, so that the log can name it.
    async fn create(&self, tx: &mut Transaction) -> Result<bool, Error> {
        const COLUMNS: &str =
            "path, etag, modified_at, claim, name, folded_name, body, xui, owner, group_id";
        let (document, origin) = (self.document_row(), self.origin_row());
        let mut parameters = tx.parameters();
        let sql = format!(
            "WITH {}, {} INSERT INTO documents (size, {COLUMNS})
             SELECT length(body), {COLUMNS} FROM given, origin
             WHERE true ON CONFLICT (path) DO NOTHING RETURNING 1",
            parameters.table("given", &document),
            parameters.table("origin", &origin),
        );
        Ok(!tx.fetch::<()>(Sql::Built(sql), &parameters.values).await?.is_empty())
    }

    /// Its members, aliases and regroupings go with it. Returns `false` if it has changed.
    async fn delete(&self, tx: &mut Transaction) -> Result<bool, Error> {
        let sql = sql!("DELETE FROM documents WHERE path = $1 AND etag = $2 RETURNING 1");
        let deleted =
            tx.fetch::<()>(sql, args![&*self.path, self.write.latest.etag.as_str()]).await?;
        Ok(!deleted.is_empty())
    }

    async fn update_members(&self, tx: &mut Transaction) -> Result<(), Error> {
        let Write { new, left, joined, .. } = self.write;
        for (members, have_joined) in [(left, false), (joined, true)] {
            if members.is_empty() || new.is_none() {
                continue;
            }
            let mut parameters = tx.parameters();
            let document =
                format!("(SELECT id FROM documents WHERE path = {})", parameters.bind(&*self.path));
            let statement = if have_joined { add_members } else { remove_members };
            let sql = statement(&mut parameters, &document, members);
            tx.execute(Sql::Built(sql), &parameters.values).await?;
        }
        Ok(())
    }

    /// An alias that another commit has just taken makes this fail, as a violation of uniqueness.
    async fn update_aliases(&self, tx: &mut Transaction) -> Result<(), Error> {
        let Some(new) = self.write.new.as_ref().filter(|_| self.write.changes_aliases()) else {
            return Ok(());
        };
        let sql = sql!(
            "DELETE FROM aliases WHERE document_id = (SELECT id FROM documents WHERE path = $1)"
        );
        tx.execute(sql, args![&*self.path]).await?;
        let sql = sql!(
            "INSERT INTO aliases (document_id, alias) SELECT id, value FROM documents, " ["$2"]
            " AS names WHERE path = $1"
        );
        let names = Vec::from_iter(new.index.aliases.iter().map(|alias| alias.name.clone()));
        tx.execute(sql, args![&*self.path, &names[..]]).await
    }

    async fn update_regroupings(all: &[Self], tx: &mut Transaction) -> Result<(), Error> {
        // One statement for each temporary group: a commit has few of those, but many documents.
        let mut paths = BTreeMap::<(bool, &str), Vec<String>>::new();
        for rows in all.iter().filter(|rows| rows.write.new.is_some()) {
            let [old, new] = rows.write.regroupings();
            for (is_added, these, others) in [(false, old, new), (true, new, old)] {
                for id in these.iter().filter(|id| !others.contains(id)) {
                    paths.entry((is_added, id.as_str())).or_default().push(rows.path.clone());
                }
            }
        }
        for ((is_added, id), paths) in paths {
            let sql = match is_added {
                true => sql!(
                    "INSERT INTO regroupings (document_id, temporary_id)
                     SELECT id, $1 FROM documents WHERE path IN "["$2"]
                ),
                false => sql!(
                    "DELETE FROM regroupings WHERE temporary_id = $1
                     AND document_id IN (SELECT id FROM documents WHERE path IN " ["$2"] ")"
                ),
            };
            tx.execute(sql, args![id, &paths[..]]).await?;
        }
        Ok(())
    }

    fn previous_etag(&self) -> Option<&str> {
        self.write.old.as_ref().map(|old| old.etag.as_str())
    }

    fn document_row(&self) -> DocumentRow<'_> {
        let latest = &self.write.latest;
        DocumentRow {
            path: &self.path,
            previous_etag: self.previous_etag(),
            etag: latest.etag.as_str(),
            modified_at: self.now,
            claim: self.claim.as_deref(),
            name: latest.index.name.as_deref(),
            folded_name: self.folded_name.as_deref(),
            body: latest.text().as_bytes(),
        }
    }

    fn origin_row(&self) -> OriginRow<'_> {
        let Version { selector, owner, index, .. } = &*self.write.latest;
        OriginRow {
            xui: selector.xui().map(Identity::as_str),
            owner: owner.as_ref().map(Identity::as_str),
            group_id: index.group_id.as_ref().map(GroupId::as_str),
        }
    }

    fn change_row(&self) -> ChangeRow<'_> {
        let Write { old, new, splice, patch, .. } = self.write;
        let OriginRow { owner, group_id, .. } = self.origin_row();
        let is_in_list = old.as_ref().map(|old| &old.index.member_span).is_some_and(|list| {
            patch.is_some() && list.start <= splice.range.start && splice.range.end <= list.end
        });
        ChangeRow {
            path: &self.path,
            previous_etag: self.previous_etag(),
            new_etag: new.as_ref().map(|new| new.etag.as_str()),
            changed_at: self.now,
            actor: self.commit.actor.as_str(),
            action: self.commit.action.name(),
            node: self.commit.node.as_deref(),
            owner,
            group_id,
            in_list: is_in_list.into(),
            patch: patch.as_deref(),
            affected: &self.affected,
            splice_offset: splice.range.start as i64,
            removed: old.as_deref().map_or("", Version::text)[splice.range.clone()].as_bytes(),
            inserted: splice.text.as_bytes(),
        }
    }
}
