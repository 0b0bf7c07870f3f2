//! Questions that the index rows answer without loading a document.

use super::sql::{Arg, Sql, args, sql};
use super::{Error, Store, Version, now, time};
use crate::group::GroupId;
use crate::usage::{Alias, DocumentSummary};
use crate::xcap::{DocumentSelector, ETag, Identity, XcapUri};

impl Store {
    pub async fn ping(&self) -> Result<(), Error> {
        self.database.fetch::<()>(sql!("SELECT 1 FROM documents LIMIT 1"), args![]).await.map(drop)
    }

    /// The documents in a user's tree, and those that the user owns elsewhere.
    pub async fn list(&self, user: &Identity) -> Result<Vec<DocumentSummary>, Error> {
        let sql = sql!(
            "SELECT path, owner, group_id, etag, size, modified_at FROM documents
             WHERE xui = $1 OR owner = $1 ORDER BY path"
        );
        self.listed(sql, args![user.as_str()]).await
    }

    /// Documents whose path starts with `prefix`; with `users`, only those that could concern them.
    pub async fn list_under(
        &self,
        prefix: &str,
        users: Option<&[Identity]>,
        limit: usize,
    ) -> Result<Vec<DocumentSummary>, Error> {
        // Paths are ASCII.
        let (end, limit) = (format!("{prefix}\u{7F}"), limit as i64);
        let Some(users) = users else {
            let sql = sql!(
                "SELECT path, owner, group_id, etag, size, modified_at FROM documents
                 WHERE path >= $1 AND path < $2 ORDER BY path LIMIT $3"
            );
            return self.listed(sql, args![prefix, &*end, limit]).await;
        };
        let sql = sql!(
            "SELECT path, owner, group_id, etag, size, modified_at FROM documents
             WHERE path || '' >= $1 AND path || '' < $2 AND id IN (
                 SELECT id FROM documents WHERE owner IS NULL
                 UNION SELECT id FROM documents WHERE owner IN " ["$4"] "
                 UNION SELECT document_id FROM members WHERE member IN " ["$4"] "
                 UNION SELECT id FROM members JOIN regroupings USING (document_id)
                       JOIN documents ON group_id = temporary_id WHERE member IN " ["$4"] ")
             ORDER BY path || '' LIMIT $3"
        );
        self.listed(sql, args![prefix, &*end, limit, &strings(users)[..]]).await
    }

    /// Our temporary groups that combine any of `groups`.
    pub async fn temporary_groups_of(
        &self,
        groups: &[GroupId],
    ) -> Result<Vec<DocumentSummary>, Error> {
        if groups.is_empty() {
            return Ok(Vec::new());
        }
        let sql = sql!(
            "SELECT path, owner, group_id, etag, size, modified_at FROM documents WHERE group_id IN (
                 SELECT temporary_id FROM documents JOIN regroupings ON document_id = id WHERE group_id IN " ["$1"] ")"
        );
        self.listed(sql, args![&strings(groups)[..]]).await
    }

    pub(super) async fn listed(
        &self,
        sql: Sql,
        args: &[Arg<'_>],
    ) -> Result<Vec<DocumentSummary>, Error> {
        type Row = (String, Option<String>, Option<String>, String, i64, i64);
        let listed = |(path, owner, group_id, etag, size, modified): Row| {
            Ok(DocumentSummary {
                selector: selector(&path)?,
                owner: identity(&path, owner)?,
                group_id: group_id.and_then(|id| id.parse().ok()),
                etag: ETag::new(etag),
                size: size.unsigned_abs(),
                modified: time(modified),
            })
        };
        self.database.fetch(sql, args).await?.into_iter().map(listed).collect()
    }

    pub async fn is_member_of_any(
        &self,
        users: &[Identity],
        groups: &[GroupId],
    ) -> Result<bool, Error> {
        let sql = sql!(
            "SELECT 1 FROM members JOIN documents ON documents.id = document_id
             WHERE member IN " ["$1"] " AND group_id IN " ["$2"] " LIMIT 1"
        );
        let rows = self
            .database
            .fetch::<()>(sql, args![&strings(users)[..], &strings(groups)[..]])
            .await?;
        Ok(!rows.is_empty())
    }

    /// Whether another document has what only one in this one's directory may have.
    pub async fn is_claimed_elsewhere(&self, version: &Version) -> Result<bool, Error> {
        let Some(claim) = version.claim() else { return Ok(false) };
        let sql = sql!("SELECT 1 FROM documents WHERE claim = $1 AND path <> $2");
        let path = version.selector.to_string();
        Ok(!self.database.fetch::<()>(sql, args![claim.as_str(), path.as_str()]).await?.is_empty())
    }

    /// An alias of this document that another one has, and that one's path.
    pub async fn taken_alias<'a>(
        &self,
        version: &'a Version,
    ) -> Result<Option<(&'a Alias, String)>, Error> {
        let aliases = &version.index.aliases;
        if aliases.is_empty() {
            return Ok(None);
        }
        let sql = sql!(
            "SELECT alias, path FROM aliases JOIN documents ON id = document_id
             WHERE path <> $1 AND alias IN " ["$2"] " LIMIT 1"
        );
        let names = Vec::from_iter(aliases.iter().map(|alias| alias.name.clone()));
        let path = version.selector.to_string();
        let taken =
            self.database.fetch::<(String, String)>(sql, args![&*path, &names[..]]).await?.pop();
        Ok(taken.and_then(|(name, path)| {
            Some((aliases.iter().find(|alias| alias.name == name)?, path))
        }))
    }

    /// Our groups that are part of `temporary` and have `user` in them.
    pub async fn constituents_with(
        &self,
        temporary: &GroupId,
        user: &Identity,
    ) -> Result<Vec<String>, Error> {
        let sql = sql!(
            "SELECT group_id FROM regroupings JOIN members USING (document_id)
             JOIN documents ON documents.id = document_id WHERE temporary_id = $1 AND member = $2"
        );
        let rows: Vec<(String,)> =
            self.database.fetch(sql, args![temporary.as_str(), user.as_str()]).await?;
        Ok(rows.into_iter().map(|(id,)| id).collect())
    }

    /// Those of `ids` that are neither taken nor reserved, in their order.
    pub async fn unused(&self, mut ids: Vec<GroupId>) -> Result<Vec<GroupId>, Error> {
        let sql = sql!(
            "SELECT group_id FROM documents WHERE group_id IN " ["$1"]
            " UNION ALL SELECT temporary_id FROM cleanups
              WHERE (due_at IS NOT NULL OR settles_at > $2) AND temporary_id IN " ["$1"]
        );
        let taken: Vec<(String,)> =
            self.database.fetch(sql, args![&strings(&ids)[..], now()]).await?;
        ids.retain(|id| taken.iter().all(|(taken,)| taken != id.as_str()));
        Ok(ids)
    }
}

pub(super) fn strings(ids: &[impl ToString]) -> Vec<String> {
    ids.iter().map(ToString::to_string).collect()
}

pub(super) fn selector(path: &str) -> Result<DocumentSelector, Error> {
    XcapUri::parse(path, "").map(|uri| uri.document).map_err(|error| Error::damaged(path, error))
}

pub(super) fn identity(path: &str, text: Option<String>) -> Result<Option<Identity>, Error> {
    text.map(|text| text.parse()).transpose().map_err(|error| Error::damaged(path, error))
}
