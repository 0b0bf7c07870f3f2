//! The statements that a commit consists of.

use super::commit::{Commit, Write};
use super::sql::{Arg, Database, Transaction, args, sql};
use super::{Error, Version};
use crate::group::GroupId;
use crate::xcap::Identity;

/// The columns of [`Rows::document`].
const DOCUMENT: &str = "path, previous, etag, at, claim, name, body, folded";

/// The columns of [`Rows::record`].
const RECORD: &str = "path, previous_etag, new_etag, changed_at, actor, action, node, owner,
                      group_id, in_list, patch, affected, splice_offset, removed, inserted";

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
        let revisions =
            Vec::from_iter(all.iter().filter(|rows| rows.write.is_revision()).map(Self::document));
        let update =
            "UPDATE documents SET etag = given.etag, size = length(given.body), modified_at = at,
                                  claim = given.claim, name = given.name, body = given.body,
                                  folded_name = folded
             FROM given WHERE documents.path = given.path AND documents.etag = previous";
        if tx.for_each(DOCUMENT, &revisions, update).await? < revisions.len() {
            return Ok(false);
        }
        for rows in all {
            if !rows.create_or_delete(tx).await? {
                return Ok(false);
            }
            rows.update_members(tx).await?;
            rows.update_aliases(tx).await?;
        }
        Self::update_regroupings(all, tx).await?;
        let record = format!("INSERT INTO changes ({RECORD}) SELECT * FROM given");
        tx.for_each(RECORD, &Vec::from_iter(all.iter().map(Self::record)), &record).await?;
        Ok(true)
    }

    /// The same for one revision that alters no mark, in one round trip to PostgreSQL.
    pub async fn apply_at_once(&self, database: &Database) -> Result<bool, Error> {
        let sql = sql!(
            "WITH revised AS (
                 UPDATE documents SET etag = $3, size = length($18), modified_at = $4, claim = $16,
                                      name = $17, body = $18, folded_name = $19
                 WHERE path = $1 AND etag = $2 RETURNING id
             ), departed AS (
                 DELETE FROM members WHERE cardinality((SELECT $20)) > 0
                 AND document_id = (SELECT id FROM revised) AND member = ANY ((SELECT $20)::text[])
             ), joined AS (
                 INSERT INTO members (document_id, member) SELECT id, unnest((SELECT $21))
                 FROM revised ON CONFLICT DO NOTHING
             )
             INSERT INTO changes (path, previous_etag, new_etag, changed_at, actor, action, node, owner,
                                  group_id, in_list, patch, affected, splice_offset, removed, inserted)
             SELECT $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15 FROM revised
             RETURNING 1"
        );
        let members = args![&self.write.left[..], &self.write.joined[..]];
        let values = [&self.record()[..], &self.document()[4..], members].concat();
        Ok(!database.change::<()>(sql, &values).await?.is_empty())
    }

    async fn create_or_delete(&self, tx: &mut Transaction) -> Result<bool, Error> {
        let Version { selector, owner, etag, index, .. } = &*self.write.latest;
        let rows: Vec<()> = match (&self.write.old, &self.write.new) {
            (Some(_), Some(_)) => return Ok(true),
            (None, _) => {
                let sql = sql!(
                    "INSERT INTO documents (path, etag, modified_at, claim, name, body, size,
                                            folded_name, xui, owner, group_id)
                     VALUES ($1, $2, $3, $4, $5, $6, length($6), $7, $8, $9, $10)
                     ON CONFLICT DO NOTHING RETURNING 1"
                );
                let [path, _, etag, at, claim, name, body, folded] = self.document();
                let [xui, owner] =
                    [selector.xui(), owner.as_ref()].map(|who| who.map(Identity::as_str));
                let group_id = index.group_id.as_ref().map(GroupId::as_str);
                tx.fetch(
                    sql,
                    args![path, etag, at, claim, name, body, folded, xui, owner, group_id],
                )
                .await?
            }
            // This takes its members and regroupings with it.
            (Some(_), None) => {
                let sql = sql!("DELETE FROM documents WHERE path = $1 AND etag = $2 RETURNING 1");
                tx.fetch(sql, args![&*self.path, etag.as_str()]).await?
            }
        };
        Ok(!rows.is_empty())
    }

    async fn update_members(&self, tx: &mut Transaction) -> Result<(), Error> {
        let Write { new, left, joined, .. } = self.write;
        if !left.is_empty() && new.is_some() {
            let sql = sql!(
                "DELETE FROM members WHERE document_id = (SELECT id FROM documents WHERE path = $1)
                 AND member IN "["$2"]
            );
            tx.execute(sql, args![&*self.path, &left[..]]).await?;
        }
        if !joined.is_empty() {
            let sql = sql!(
                "INSERT INTO members (document_id, member) SELECT id, value FROM documents, " ["$2"]
                " AS joined WHERE path = $1 ON CONFLICT DO NOTHING"
            );
            tx.execute(sql, args![&*self.path, &joined[..]]).await?;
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
        // A commit concerns one temporary group, as a rule, and any number of documents.
        let mut paths = std::collections::BTreeMap::<(bool, &str), Vec<String>>::new();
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

    fn step(&self) -> [Arg<'_>; 4] {
        let [old, new] =
            [&self.write.old, &self.write.new].map(|v| v.as_ref().map(|v| v.etag.as_str()));
        *args![&*self.path, old, new, self.now]
    }

    fn document(&self) -> [Arg<'_>; 8] {
        let (latest, [path, old, new, at]) = (&self.write.latest, self.step());
        *args![
            path,
            old,
            new,
            at,
            self.claim.as_deref(),
            latest.index.name.as_deref(),
            latest.text().as_bytes(),
            self.folded_name.as_deref()
        ]
    }

    fn record(&self) -> [Arg<'_>; 15] {
        let (Write { latest, splice, patch, .. }, [path, old, new, at]) = (self.write, self.step());
        let before = self.write.old.as_deref();
        let in_list = before.map(|old| &old.index.member_span).is_some_and(|list| {
            patch.is_some() && list.start <= splice.range.start && splice.range.end <= list.end
        });
        *args![
            path,
            old,
            new,
            at,
            self.commit.actor.as_str(),
            self.commit.action.name(),
            self.commit.node.as_deref(),
            latest.owner.as_ref().map(Identity::as_str),
            latest.index.group_id.as_ref().map(GroupId::as_str),
            i64::from(in_list),
            patch.as_deref(),
            &*self.affected,
            splice.range.start as i64,
            before.map_or("", Version::text)[splice.range.clone()].as_bytes(),
            splice.text.as_bytes(),
        ]
    }
}
