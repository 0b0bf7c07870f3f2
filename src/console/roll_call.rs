//! Who has a group's latest document and key.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::{Query, State};

use super::session::Operator;
use super::{Fields, PAGE_SIZE, Result, page};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::http::App;
use crate::manage::{Attendance, RollCall, Status};

/// A dispatcher must be able to tear a group down even while no count can be had.
const WAIT_FOR_COUNT: Duration = Duration::from_millis(1500);

#[derive(Template)]
#[template(path = "roll-call.html")]
struct Show {
    operator: Operator,
    id: GroupId,
    /// With only the members of this page.
    roll_call: RollCall,
    offset: usize,
    total: usize,
}

/// Those who are behind come first, and then those who are not subscribed.
pub async fn show(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let (id, offset) = (query.parse("id")?, query.offset()?);
    let mut roll_call = app.manager.roll_call(&operator.caller, &id).await?;
    let total = roll_call.members.len();
    roll_call.members.sort_by_key(Attendance::status);
    roll_call.members = roll_call.members.into_iter().skip(offset).take(PAGE_SIZE).collect();
    page(Show { operator, id, roll_call, offset, total })
}

/// For a temporary group's card. `None` if the operator may not know, or the answer is slow.
pub async fn count(app: &App, caller: &Caller, id: &str) -> Option<String> {
    let id = id.parse().ok()?;
    let calling = tokio::time::timeout(WAIT_FOR_COUNT, app.manager.roll_call(caller, &id));
    let RollCall { document, key, members, .. } = calling.await.ok()?.ok()?;
    let key = key.map(|key| format!(", and {} have the key", key.up_to_date)).unwrap_or_default();
    Some(format!("{} of {} have heard{key}", document.up_to_date, members.len()))
}

/// The style and the text of each of a member's statuses.
fn badges(member: &Attendance) -> Vec<(&'static str, &'static str)> {
    let badge = |status| match status {
        Status::UpToDate => ("green", "Up to date"),
        Status::Behind => ("red", "Behind"),
        Status::NotSubscribed => ("", "Not subscribed"),
    };
    [member.document].into_iter().chain(member.key).map(badge).collect()
}
