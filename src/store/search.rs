//! Finding groups, a page at a time.

use serde::Serialize;

use super::listing::{documents_owned_by, groups_with_member};
use super::statement::{Parameters, Sql, args, sql, strings};
use super::{Error, Store, time};
use crate::group::GroupId;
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
pub struct GroupSummary {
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

/// One of our own groups that is part of a temporary group.
#[derive(sqlx::FromRow)]
pub struct OwnConstituent {
    pub group_id: String,
    pub name: Option<String>,
    pub owner: Option<String>,
}

#[derive(sqlx::FromRow)]
struct GroupRow {
    group_id: String,
    name: Option<String>,
    owner: Option<String>,
    path: String,
    etag: String,
    modified_at: i64,
    /// 1 for a temporary group, and otherwise 0.
    temporary: i64,
    marks: i64,
    members: i64,
}

/// A temporary group has a row in `regroupings` with its own ID.
const IS_TEMPORARY: &str =
    "(SELECT count(*) FROM regroupings WHERE document_id = id AND temporary_id = group_id)";

/// A search, with its values as they are bound.
struct Filter<'a> {
    search: &'a Search,
    patterns: [String; 3],
    owners: Vec<String>,
    members: Vec<String>,
}

impl<'a> Filter<'a> {
    fn new(search: &'a Search) -> Self {
        let patterns = [&search.text, &search.name, &search.id].map(|text| pattern(text));
        Self {
            search,
            patterns,
            owners: strings(&search.owners),
            members: strings(&search.members),
        }
    }

    /// `|| ''` keeps the planner from the index on IDs. A member's own rows are far fewer.
    fn order(&self) -> &'static str {
        if self.members.is_empty() { "group_id" } else { "group_id || ''" }
    }

    fn condition(&'a self, parameters: &mut Parameters<'a>) -> String {
        let Self { search, patterns: [text, name, id], owners, members } = self;
        let text = parameters.bind(&**text);
        let mut conditions = vec![
            format!("{} > {}", self.order(), parameters.bind(&*search.after)),
            format!(
                "(folded_name LIKE {text} ESCAPE '!' OR lower(group_id) LIKE {text} ESCAPE '!')"
            ),
            format!("coalesce(folded_name, '') LIKE {} ESCAPE '!'", parameters.bind(&**name)),
            format!("lower(group_id) LIKE {} ESCAPE '!'", parameters.bind(&**id)),
        ];
        if !owners.is_empty() {
            conditions.push(parameters.is_among("owner", owners));
        }
        if let Some(temporary) = search.temporary {
            conditions.push(format!("{IS_TEMPORARY} = {}", parameters.bind(i64::from(temporary))));
        }
        if !members.is_empty() {
            let members = parameters.list(members);
            let mut sources = vec![groups_with_member(&members)];
            sources.extend(search.or_owned.then(|| documents_owned_by(&members)));
            conditions.push(format!("id IN ({})", sources.join(" UNION ")));
        }
        conditions.join(" AND ")
    }
}

impl Store {
    pub async fn search(&self, search: &Search) -> Result<Vec<GroupSummary>, Error> {
        self.page_of_groups(search, None).await
    }

    /// Like [`Self::search`], but only among the groups that have these IDs.
    pub async fn search_among(
        &self,
        search: &Search,
        ids: &[String],
    ) -> Result<Vec<GroupSummary>, Error> {
        if ids.is_empty() { Ok(Vec::new()) } else { self.page_of_groups(search, Some(ids)).await }
    }

    /// The ID and the name of every group that matches, whatever the limit.
    pub async fn group_names(
        &self,
        search: &Search,
    ) -> Result<Vec<(String, Option<String>)>, Error> {
        let filter = Filter::new(search);
        let mut parameters = self.database.parameters();
        let sql = format!(
            "SELECT group_id, name FROM documents WHERE {}",
            filter.condition(&mut parameters)
        );
        self.database.fetch(Sql::Built(sql), &parameters.values).await
    }

    async fn page_of_groups(
        &self,
        search: &Search,
        ids: Option<&[String]>,
    ) -> Result<Vec<GroupSummary>, Error> {
        let filter = Filter::new(search);
        let (mut parameters, order) = (self.database.parameters(), filter.order());
        // The page is chosen first, so that only its groups have their rows counted.
        let sql = format!(
            "SELECT group_id, name, owner, path, etag, modified_at, {IS_TEMPORARY} AS temporary,
                    (SELECT count(*) FROM regroupings
                     WHERE document_id = id AND temporary_id <> group_id) AS marks,
                    (SELECT count(*) FROM members WHERE document_id = id) AS members
             FROM (SELECT id, group_id, name, owner, path, etag, modified_at FROM documents
                   WHERE {} AND {} ORDER BY {order} LIMIT {}) AS page
             ORDER BY group_id",
            filter.condition(&mut parameters),
            parameters.is_among_if_given("group_id", ids),
            parameters.bind(search.limit as i64),
        );
        let rows: Vec<GroupRow> = self.database.fetch(Sql::Built(sql), &parameters.values).await?;
        Ok(rows.into_iter().map(GroupSummary::from).collect())
    }

    pub async fn constituents_of(&self, temporary: &GroupId) -> Result<Vec<OwnConstituent>, Error> {
        let sql = sql!(
            "SELECT group_id, name, owner FROM regroupings JOIN documents ON id = document_id
             WHERE temporary_id = $1"
        );
        self.database.fetch(sql, args![temporary.as_str()]).await
    }
}

impl From<GroupRow> for GroupSummary {
    fn from(row: GroupRow) -> Self {
        Self {
            id: row.group_id,
            name: row.name,
            owner: row.owner,
            document: row.path,
            etag: row.etag,
            modified: time(row.modified_at),
            temporary: row.temporary > 0,
            regrouped: row.marks > 0,
            member_count: (row.temporary == 0).then_some(row.members),
        }
    }
}

/// PostgreSQL refuses text with a NUL in it, and no name has one.
fn pattern(text: &str) -> String {
    let text = text.trim().to_lowercase().replace('\0', "\u{1}");
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}
