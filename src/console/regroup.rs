//! Temporary groups: their diagram, forming one and tearing it down.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Redirect;
use futures_util::future::join_all;

use super::session::{Operator, Submitted};
use super::{Failure, Fields, PAGE_SIZE, Result, clock, controls, page, roll_call};
use crate::group::GroupId;
use crate::http::App;
use crate::manage::{Page, Temporary, name_order};
use crate::store::Cleanup;
use crate::xcap::Preconditions;

#[derive(Template)]
#[template(path = "temporary.html")]
struct Diagram {
    operator: Operator,
    groups: Page<Temporary, String>,
    /// For each of the groups, how many of its members have heard of it.
    counts: Vec<Option<String>>,
    cleanups: Vec<Cleanup>,
}

#[derive(Template)]
#[template(path = "regroup.html")]
struct Form {
    operator: Operator,
    picked: String,
    max_priority: u8,
}

pub async fn diagram(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let mut groups =
        app.manager.temporary_groups(&operator.caller, query.text("after"), PAGE_SIZE).await?;
    groups.items.sort_by_cached_key(|Temporary { group, .. }| name_order(&group.id, &None));
    let ids = groups.items.iter().map(|temporary| &temporary.group.id);
    let counts = Vec::from_iter(ids.map(|id| roll_call::count(&app, &operator.caller, id)));
    let counts = join_all(counts).await;
    let cleanups = match operator.caller.is_admin() {
        true => app.manager.list_cleanups(&operator.caller).await?,
        false => Vec::new(),
    };
    page(Diagram { operator, groups, counts, cleanups })
}

pub async fn form(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let picked = Vec::from_iter(query.all("group")).join("\n");
    page(Form { operator, picked, max_priority: app.manager.max_priority })
}

pub async fn form_group(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let id: GroupId = form.parse("id")?;
    let constituents = form
        .text("groups")
        .split_whitespace()
        .map(str::parse)
        .collect::<std::result::Result<Vec<GroupId>, _>>()
        .map_err(Failure::malformed)?;
    let settings = controls::settings(&form)?;
    app.manager.regroup(&caller, &id, &Preconditions::default(), &constituents, &settings).await?;
    Ok(Redirect::to("/console/temporary"))
}

/// The ETag keeps this from deleting an ordinary group that has since been given the same ID.
pub async fn tear_down(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    app.manager.delete_group(&caller, &form.parse("id")?, &form.required_preconditions()?).await?;
    Ok(Redirect::to("/console/temporary"))
}
