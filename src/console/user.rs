//! One user: their groups, profiles and subscriptions, and blocking them.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::Redirect;

use super::session::{Operator, Submitted};
use super::{Failure, Fields, PAGE_SIZE, Result, clock, page, to_page};
use crate::http::App;
use crate::manage::{BlockOutcome, Page, Profile, Subscription};
use crate::store::{Block, GroupSummary, Search};
use crate::xcap::Identity;

#[derive(Template)]
#[template(path = "user.html")]
struct Show {
    operator: Operator,
    user: Identity,
    groups: Page<GroupSummary, usize>,
    profiles: Vec<Profile>,
    /// `None` if the operator may not see them.
    subscriptions: Option<Vec<Subscription>>,
    /// Only admins see this.
    block: Option<Block>,
}

/// Without an ID, it shows the operator's own page.
pub async fn show(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let (manager, caller) = (&app.manager, &operator.caller);
    let user = query.optional("id")?.unwrap_or_else(|| caller.identity.clone());
    let search = Search { members: vec![user.clone()], limit: PAGE_SIZE, ..Search::default() };
    let groups = manager.search_by_name(caller, search, query.offset()?).await?;
    let profiles = manager.profiles(caller, &user).await?;
    let subscriptions = manager.subscriptions(caller, &user).await?;
    let blocks = if caller.is_admin() { manager.list_blocks(caller).await? } else { Vec::new() };
    let block = blocks.into_iter().find(|block| block.identity == user.as_str());
    page(Show { operator, user, groups, profiles, subscriptions, block })
}

pub async fn block(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let outcome = app.manager.block(&caller, form.parse("id")?, form.is_set("remove")).await?;
    back_to_user(outcome, "The user is blocked, but was not removed from")
}

pub async fn unblock(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let outcome = app.manager.unblock(&caller, form.parse("id")?).await?;
    back_to_user(outcome, "The user is unblocked, but was not put back into")
}

/// `complaint` introduces the groups that could not be changed, if there are any.
fn back_to_user(outcome: BlockOutcome, complaint: &str) -> Result<Redirect> {
    if outcome.failures.is_empty() {
        return Ok(to_page("user", outcome.identity));
    }
    let failures =
        outcome.failures.iter().map(|failure| format!("{} ({})", failure.group, failure.error));
    let message = format!("{complaint} {}.", Vec::from_iter(failures).join(", "));
    Err(Failure { status: StatusCode::CONFLICT, message })
}
