//! Finding a group, and looking at one.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};

use super::controls::{self, Input, Section};
use super::session::Operator;
use super::{Fields, PAGE_SIZE, Result, page};
use crate::group::{GroupId, Right};
use crate::http::App;
use crate::manage::{Members, Membership, Overview, Page, Rights};
use crate::store::{GroupSummary, Search};

#[derive(Template)]
#[template(path = "groups.html")]
struct List {
    operator: Operator,
    query: Fields,
    groups: Page<GroupSummary, usize>,
}

#[derive(Template)]
#[template(path = "group.html")]
struct Show {
    operator: Operator,
    group: Overview,
    sections: Vec<Section>,
    text: String,
    offset: usize,
    members: Members,
    /// The member whose details are open.
    chosen: Option<Rights>,
    max_priority: u8,
}

#[derive(Template)]
#[template(path = "new.html")]
struct NewGroupForm {
    operator: Operator,
}

pub async fn list(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let search = Search {
        text: query.text("q"),
        members: Vec::from_iter(query.optional("member")?),
        limit: PAGE_SIZE,
        ..Search::default()
    };
    let groups = app.manager.search_by_name(&operator.caller, search, query.offset()?).await?;
    page(List { operator, query, groups })
}

pub async fn show(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let (manager, caller, id) = (&app.manager, &operator.caller, query.parse::<GroupId>("id")?);
    let text = query.text("q");
    let offset = query.offset()?;
    // The forms carry the overview's ETag. Reading that first means that it is never newer than the
    // members shown, so an edit cannot overwrite a change that the operator has not seen.
    let group = manager.overview(caller, &id).await?;
    let members = manager.members(caller, &id, &text, offset, PAGE_SIZE).await?;
    let chosen = match query.optional("member")? {
        Some(member) => Some(manager.rights(caller, &id, member).await?),
        None => None,
    };
    page(Show {
        operator,
        sections: controls::sections(&group),
        group,
        text,
        offset,
        members,
        chosen,
        max_priority: manager.max_priority,
    })
}

pub async fn new_group_form(operator: Operator) -> Result {
    page(NewGroupForm { operator })
}

impl Show {
    /// What the member form shows. If no member is chosen it is empty, for adding one.
    fn chosen_member(&self) -> Membership {
        self.chosen.as_ref().and_then(|chosen| chosen.member.clone()).unwrap_or_default()
    }

    fn all_have(&self, right: &str) -> bool {
        self.group.rights.get(right) == Some(&true)
    }

    /// The offsets of the pages before and after this one.
    fn neighbours(&self) -> [(&'static str, Option<usize>); 2] {
        let next = Some(self.offset + PAGE_SIZE).filter(|&next| next < self.members.total);
        [
            ("Previous", (self.offset > 0).then(|| self.offset.saturating_sub(PAGE_SIZE))),
            ("Next", next),
        ]
    }
}
