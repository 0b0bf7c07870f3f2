//! The statements that write a commit's rows.

use std::collections::BTreeMap;

use super::Error;
use super::database::{Database, Transaction};
use super::edits::Layout;
use super::rows::{ChangeRow, Rows};
use super::statement::{NamedRow, Parameters, Sql, args, sql};
use super::write::Write;

/// Reads each `EditRow` from a table named `edit`.
const ADD_EDITS: &str =
    "INSERT INTO edits (document_id, position, splice_offset, removed_length, inserted)
     SELECT (SELECT id FROM documents WHERE documents.path = edit.path),
            position, splice_offset, removed_length, inserted FROM edit";

/// Reads each `DocumentRow` from a table named `given`.
const REVISE_DOCUMENTS: &str =
    "UPDATE documents SET etag = given.etag, modified_at = given.modified_at, claim = given.claim,
                          name = given.name, folded_name = given.folded_name,
                          size = given.size, body = given.body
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

impl Rows<'_> {
    /// Applies them all. Returns `false` if a document has changed since it was read.
    pub async fn apply(all: &[Self], tx: &mut Transaction) -> Result<bool, Error> {
        for rows in all.iter().filter(|rows| rows.starts_edits()) {
            rows.copy_body_to_edits(tx).await?;
        }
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
            if rows.ends_edits() {
                rows.delete_edits(tx).await?;
            }
            rows.update_members(tx).await?;
            rows.update_aliases(tx).await?;
        }
        Self::update_regroupings(all, tx).await?;
        let edits = Vec::from_iter(all.iter().flat_map(Self::edit_rows));
        tx.execute_with_rows("edit", &edits, ADD_EDITS).await?;
        let changes = Vec::from_iter(all.iter().flat_map(Self::change_rows));
        tx.execute_with_rows("change", &changes, &record_changes()).await?;
        Ok(true)
    }

    /// PostgreSQL runs the parts of a statement in no set order, so none may depend on another.
    pub fn fit_one_statement(&self) -> bool {
        self.write.earlier_steps.is_empty() && !self.starts_edits() && !self.ends_edits()
    }

    /// The same in one round trip to PostgreSQL, for a write that
    /// [can be batched](super::Commit::can_be_batched) and [fits](Self::fit_one_statement).
    pub async fn apply_in_one_statement(&self, database: &Database) -> Result<bool, Error> {
        const REVISED: &str = "(SELECT id FROM revised)";
        let (document, change) = (self.document_row(), self.last_change_row());
        let edit = self.edit_rows().pop();
        let mut parameters = database.parameters();
        let add_edit = edit.as_ref().map_or(String::new(), |edit| {
            let table = parameters.table("edit", edit);
            format!(", {table}, edited AS ({ADD_EDITS} WHERE EXISTS {REVISED})")
        });
        let sql = format!(
            "WITH {}, {}, revised AS ({REVISE_DOCUMENTS} RETURNING id), removed AS ({}), added AS ({})
             {add_edit} {} WHERE EXISTS {REVISED} RETURNING 1",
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
            "path, etag, modified_at, claim, name, folded_name, size, body, xui, owner, group_id";
        let (document, origin) = (self.document_row(), self.origin_row());
        let mut parameters = tx.parameters();
        let sql = format!(
            "WITH {}, {} INSERT INTO documents ({COLUMNS})
             SELECT {COLUMNS} FROM given, origin
             WHERE true ON CONFLICT (path) DO NOTHING RETURNING 1",
            parameters.table("given", &document),
            parameters.table("origin", &origin),
        );
        Ok(!tx.fetch::<()>(Sql::Built(sql), &parameters.values).await?.is_empty())
    }

    /// Its edits, members, aliases and regroupings go with it. Returns `false` if it has changed.
    async fn delete(&self, tx: &mut Transaction) -> Result<bool, Error> {
        let sql = sql!("DELETE FROM documents WHERE path = $1 AND etag = $2 RETURNING 1");
        let deleted =
            tx.fetch::<()>(sql, args![&*self.path, self.write.latest.etag.as_str()]).await?;
        Ok(!deleted.is_empty())
    }

    /// Whether the document was stored whole, and is now to be stored as edits.
    fn starts_edits(&self) -> bool {
        self.write.layout != Layout::Whole && self.write.old_layout() == Some(Layout::Whole)
    }

    /// Whether it may have been stored as edits, and is now to be stored whole.
    fn ends_edits(&self) -> bool {
        self.write.is_revision()
            && self.write.layout == Layout::Whole
            && self.write.old_layout() != Some(Layout::Whole)
    }

    /// If two commits do this at once, the second fails, as a violation of uniqueness.
    async fn copy_body_to_edits(&self, tx: &mut Transaction) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO edits (document_id, position, splice_offset, removed_length, inserted)
             SELECT id, 0, 0, 0, body FROM documents WHERE path = $1 AND etag = $2"
        );
        tx.execute(sql, args![&*self.path, self.previous_etag()]).await
    }

    async fn delete_edits(&self, tx: &mut Transaction) -> Result<(), Error> {
        let sql = sql!(
            "DELETE FROM edits WHERE document_id = (SELECT id FROM documents WHERE path = $1)"
        );
        tx.execute(sql, args![&*self.path]).await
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
}
