//! One user: their groups, profiles and subscriptions.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};

use super::session::Operator;
use super::{Fields, PAGE_SIZE, Result, clock, page};
use crate::http::App;
use crate::manage::{Page, Profile, Subscription};
use crate::store::{GroupSummary, Search};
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
    page(Show { operator, user, groups, profiles, subscriptions })
}
