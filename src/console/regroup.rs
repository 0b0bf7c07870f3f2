//! Temporary groups: their diagram, forming one and tearing it down.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Redirect;
use futures_util::future::join_all;

use super::session::{Operator, Submitted};
use super::{Failure, Fields, PAGE, Result, clock, page};
use crate::group::draft::{self, Settings};
use crate::group::{Group, GroupId, Services};
use crate::http::App;
use crate::service::{Page, Temporary};
use crate::store::Cleanup;
use crate::xcap::Preconditions;

#[derive(Template)]
#[template(path = "temporary.html")]
struct Diagram {
    operator: Operator,
    groups: Page<Temporary, String>,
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
    let groups = app.service.temporary_groups(&operator.caller, query.text("after"), PAGE).await?;
    let cleanups = match operator.caller.is_admin() {
        true => app.gmop.cleanups.list(&operator.caller).await?,
        false => Vec::new(),
    };
    page(Diagram { operator, groups, cleanups })
}

pub async fn form(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let picked = Vec::from_iter(query.all("group")).join("\n");
    page(Form { operator, picked, max_priority: app.service.policy.highest_priority() })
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
    let views = join_all(
        constituents
            .iter()
            .map(async |id| app.service.view(&caller, &app.service.group(&caller, id)?).await),
    )
    .await;
    let services =
        Services::suited_to(views.iter().flatten().filter_map(|view| Group::of(&view.document)));
    let settings = Settings {
        name: Some(form.text("name")),
        priority: Some(form.text("priority")),
        ..Settings::default()
    };
    let group = draft::new_temporary_group(&id, &constituents, &services, &settings);
    let target = app.service.new_group(&caller, &id)?;
    app.gmop
        .regroup(&caller, &target, &Preconditions::default(), group.map_err(Failure::malformed)?)
        .await?;
    Ok(Redirect::to("/console/temporary"))
}

/// The ETag keeps this from deleting an ordinary group that has since been given the same ID.
pub async fn tear_down(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    form.optional::<String>("etag")?.ok_or_else(|| Failure::malformed("the form has no etag"))?;
    let target = app.service.group(&caller, &form.parse("id")?)?;
    app.gmop.delete(&caller, &target, &form.unchanged()).await?;
    Ok(Redirect::to("/console/temporary"))
}
