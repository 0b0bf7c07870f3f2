//! Finding groups and documents, a page at a time.

use serde::Serialize;

use super::queries::strings;
use super::sql::{args, sql};
use super::{Error, Store, time};
use crate::group::GroupId;
use crate::usage::DocumentSummary;
use crate::xcap::Identity;

/// Each text is looked for anywhere in its field, whatever the case.
#[derive(Default)]
pub struct Search {
    /// In the name or the ID.
    pub text: String,
    pub name: String,
    pub id: String,
    /// Any of these owns the group. If there are none, anyone may.
    pub owners: Vec<Identity>,
    /// Any of these is in the group, or in one of its constituents.
    pub members: Vec<Identity>,
    /// Whether groups that `members` own count too.
    pub or_owned: bool,
    pub temporary: Option<bool>,
    /// The last ID of the page before.
    pub after: String,
    pub limit: usize,
}

#[derive(Serialize)]
pub struct Found {
    pub id: String,
    pub name: Option<String>,
    pub owner: Option<String>,
    pub document: String,
    pub etag: String,
    #[serde(with = "humantime_serde")]
    pub modified: std::time::SystemTime,
    pub temporary: bool,
    pub regrouped: bool,
    pub member_count: Option<i64>,
}

type Row = (String, Option<String>, Option<String>, String, String, i64, i64, i64, i64);

/// `$key` is the group ID, in a form that an index can or cannot give in order.
macro_rules! groups {
    ($key:literal, $($among:literal $([$list:literal])?)+) => {
        sql!(
            "SELECT group_id, name, owner, path, etag, modified_at,
                    (SELECT count(*) FROM regroupings WHERE document_id = id AND temporary_id = group_id),
                    (SELECT count(*) FROM regroupings WHERE document_id = id AND temporary_id <> group_id),
                    (SELECT count(*) FROM members WHERE document_id = id)
             FROM (SELECT id, group_id, name, owner, path, etag, modified_at FROM documents
                   WHERE " $key " > $1 AND ($5 = 0 OR owner IN " ["$8"] ")
                   AND (folded_name LIKE $2 ESCAPE '!' OR lower(group_id) LIKE $2 ESCAPE '!')
                   AND coalesce(folded_name, '') LIKE $3 ESCAPE '!' AND lower(group_id) LIKE $4 ESCAPE '!'
                   AND ($6 < 0 OR $6 = (SELECT count(*) FROM regroupings
                                        WHERE document_id = id AND temporary_id = group_id))
                   " $($among $([$list])?)+ " ORDER BY " $key " LIMIT $7) AS page
             ORDER BY group_id"
        )
    };
}

impl Store {
    pub async fn search(&self, search: &Search) -> Result<Vec<Found>, Error> {
        let [text, name, id] = [&search.text, &search.name, &search.id].map(|text| pattern(text));
        let (owners, members) = (strings(&search.owners), strings(&search.members));
        let temporary = search.temporary.map_or(-1, i64::from);
        let common = args![
            &*search.after,
            &*text,
            &*name,
            &*id,
            owners.len() as i64,
            temporary,
            search.limit as i64,
            &owners[..]
        ];
        let rows: Vec<Row> = if members.is_empty() {
            self.database.fetch(groups!("group_id", ""), common).await?
        } else {
            let sql = groups!(
                "group_id || ''",
                "AND id IN (SELECT document_id FROM members WHERE member IN " ["$9"] "
                            UNION SELECT id FROM members JOIN regroupings USING (document_id)
                                  JOIN documents ON group_id = temporary_id WHERE member IN " ["$9"] "
                            UNION SELECT id FROM documents WHERE $10 = 1 AND owner IN " ["$9"] ")"
            );
            let more = args![&members[..], i64::from(search.or_owned)];
            self.database.fetch(sql, &[&common[..], more].concat()).await?
        };
        Ok(rows.into_iter().map(found).collect())
    }

    /// Our own groups that are part of `temporary`, as their IDs, names and owners.
    pub async fn constituents_of(
        &self,
        temporary: &GroupId,
    ) -> Result<Vec<(String, Option<String>, Option<String>)>, Error> {
        let sql = sql!(
            "SELECT group_id, name, owner FROM regroupings JOIN documents ON id = document_id
             WHERE temporary_id = $1"
        );
        self.database.fetch(sql, args![temporary.as_str()]).await
    }

    /// The documents whose paths follow `after`.
    pub async fn list_after(
        &self,
        after: &str,
        owners: Option<&[Identity]>,
        limit: usize,
    ) -> Result<Vec<DocumentSummary>, Error> {
        let sql = sql!(
            "SELECT path, owner, group_id, etag, size, modified_at FROM documents
             WHERE path > $1 AND ($2 = 1 OR owner IN " ["$4"] ") ORDER BY path LIMIT $3"
        );
        let (of_anyone, owners) =
            (i64::from(owners.is_none()), strings(owners.unwrap_or_default()));
        self.listed(sql, args![after, of_anyone, limit as i64, &owners[..]]).await
    }
}

fn found((id, name, owner, document, etag, modified, own_marks, marks, members): Row) -> Found {
    let (modified, temporary, regrouped) = (time(modified), own_marks > 0, marks > 0);
    let member_count = (!temporary).then_some(members);
    Found { id, name, owner, document, etag, modified, temporary, regrouped, member_count }
}

/// PostgreSQL refuses text with a NUL in it, and no name has one.
fn pattern(text: &str) -> String {
    let text = text.trim().to_lowercase().replace('\0', "\u{1}");
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}
