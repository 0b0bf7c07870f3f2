//! Lists of documents, without their text.

use super::queries::{identity, selector};
use super::statement::{Parameters, Sql, strings};
use super::{Error, Store, time};
use crate::group::GroupId;
use crate::usage::{Address, DocumentSummary};
use crate::xcap::{ETag, Identity};

#[derive(sqlx::FromRow)]
struct SummaryRow {
    path: String,
    owner: Option<String>,
    group_id: Option<String>,
    etag: String,
    size: i64,
    modified_at: i64,
}

impl Store {
    /// It does not look for aliases.
    pub(super) async fn summary(
        &self,
        address: &Address,
    ) -> Result<Option<DocumentSummary>, Error> {
        let (key, mut parameters) = (address.to_string(), self.database.parameters());
        let key = parameters.bind(&*key);
        Ok(self.summaries(format!("path = {key} OR group_id = {key}"), parameters).await?.pop())
    }

    /// The documents in a user's tree, and those that the user owns elsewhere.
    pub async fn list(&self, user: &Identity) -> Result<Vec<DocumentSummary>, Error> {
        let mut parameters = self.database.parameters();
        let user = parameters.bind(user.as_str());
        self.summaries(format!("xui = {user} OR owner = {user} ORDER BY path"), parameters).await
    }

    /// Documents whose path starts with `prefix`; with `users`, only those that could concern them.
    pub async fn list_under(
        &self,
        prefix: &str,
        users: Option<&[Identity]>,
        limit: usize,
    ) -> Result<Vec<DocumentSummary>, Error> {
        // Paths are ASCII, so this is after every path that has the prefix.
        let end = format!("{prefix}\u{7F}");
        let users = users.map(strings);
        let mut parameters = self.database.parameters();
        let (start, end, limit) =
            (parameters.bind(prefix), parameters.bind(&*end), parameters.bind(limit as i64));
        let condition = match &users {
            None => format!("path >= {start} AND path < {end} ORDER BY path LIMIT {limit}"),
            // `|| ''` keeps the planner from the index on paths. A user's own rows are far fewer.
            Some(users) => {
                let users = parameters.list(users);
                format!(
                    "path || '' >= {start} AND path || '' < {end} AND id IN (
                         SELECT id FROM documents WHERE owner IS NULL
                         UNION {} UNION {})
                     ORDER BY path || '' LIMIT {limit}",
                    documents_owned_by(&users),
                    groups_with_member(&users),
                )
            }
        };
        self.summaries(condition, parameters).await
    }

    /// The documents whose paths follow `after`; with `owners`, only theirs.
    pub async fn list_after(
        &self,
        after: &str,
        owners: Option<&[Identity]>,
        limit: usize,
    ) -> Result<Vec<DocumentSummary>, Error> {
        let owners = owners.map(strings);
        let mut parameters = self.database.parameters();
        let condition = format!(
            "path > {} AND {} ORDER BY path LIMIT {}",
            parameters.bind(after),
            parameters.is_among_if_given("owner", owners.as_deref()),
            parameters.bind(limit as i64),
        );
        self.summaries(condition, parameters).await
    }

    /// Our temporary groups that combine any of `groups`.
    pub async fn temporary_groups_of(
        &self,
        groups: &[GroupId],
    ) -> Result<Vec<DocumentSummary>, Error> {
        if groups.is_empty() {
            return Ok(Vec::new());
        }
        let groups = strings(groups);
        let mut parameters = self.database.parameters();
        let condition = format!(
            "group_id IN (SELECT temporary_id FROM documents JOIN regroupings ON document_id = id
                          WHERE group_id IN {})",
            parameters.list(&groups)
        );
        self.summaries(condition, parameters).await
    }

    /// `condition` is all that follows `WHERE`.
    async fn summaries(
        &self,
        condition: String,
        parameters: Parameters<'_>,
    ) -> Result<Vec<DocumentSummary>, Error> {
        let sql = format!(
            "SELECT path, owner, group_id, etag, size, modified_at FROM documents WHERE {condition}"
        );
        let rows: Vec<SummaryRow> =
            self.database.fetch(Sql::Built(sql), &parameters.values).await?;
        let summary = |row: SummaryRow| {
            Ok(DocumentSummary {
                selector: selector(&row.path)?,
                owner: identity(&row.path, row.owner)?,
                group_id: row.group_id.and_then(|id| id.parse().ok()),
                etag: ETag::new(row.etag),
                size: row.size.unsigned_abs(),
                modified: time(row.modified_at),
            })
        };
        rows.into_iter().map(summary).collect()
    }
}

/// A query for the `id` of each group that has one of `users` in it, or in one of its constituents.
pub(super) fn groups_with_member(users: &str) -> String {
    format!(
        "SELECT document_id FROM members WHERE member IN {users}
         UNION SELECT id FROM members JOIN regroupings USING (document_id)
               JOIN documents ON group_id = temporary_id WHERE member IN {users}"
    )
}

pub(super) fn documents_owned_by(users: &str) -> String {
    format!("SELECT id FROM documents WHERE owner IN {users}")
}
