//! Questions that the index rows answer without loading a document.

use super::statement::{args, sql, strings};
use super::{Error, Store, Version};
use crate::group::GroupId;
use crate::usage::Alias;
use crate::xcap::{DocumentSelector, Identity, XcapUri};

impl Store {
    pub async fn ping(&self) -> Result<(), Error> {
        self.database.fetch::<()>(sql!("SELECT 1 FROM documents LIMIT 1"), args![]).await.map(drop)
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
}

pub(super) fn selector(path: &str) -> Result<DocumentSelector, Error> {
    XcapUri::parse(path, "").map(|uri| uri.document).map_err(|error| Error::damaged(path, error))
}

pub(super) fn identity(path: &str, text: Option<String>) -> Result<Option<Identity>, Error> {
    text.map(|text| text.parse()).transpose().map_err(|error| Error::damaged(path, error))
}
