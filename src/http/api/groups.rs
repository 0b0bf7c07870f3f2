//! Groups, their members, and temporary groups.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Limit, Path, Query, Result, with_etag};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::http::App;
use crate::manage::{Rights, RollCall, Status};
use crate::store::Search;
use crate::xcap::Identity;

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct SearchQuery {
    q: String,
    name: String,
    id: String,
    owner: Option<Identity>,
    member: Option<Identity>,
    temporary: Option<bool>,
    after: String,
    limit: Limit,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct MembersQuery {
    q: String,
    offset: usize,
    limit: Limit,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct RollCallQuery {
    status: Option<Status>,
    offset: usize,
    limit: Limit,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct PageQuery {
    pub(super) after: String,
    pub(super) limit: Limit,
}

pub async fn search(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(filters): Query<SearchQuery>,
) -> Result<Json<Value>> {
    let SearchQuery { q: text, name, id, owner, member, temporary, after, limit: Limit(limit) } =
        filters;
    let (owners, members) = (Vec::from_iter(owner), Vec::from_iter(member));
    let search =
        Search { text, name, id, owners, members, or_owned: false, temporary, after, limit };
    let page = app.manager.search(&caller, search).await?;
    Ok(Json(json!({ "groups": page.items, "next": page.next })))
}

pub async fn show(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
) -> Result<Response> {
    let group = app.manager.overview(&caller, &id).await?;
    Ok(with_etag(&group.etag, &group))
}

pub async fn roll_call(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
    Query(query): Query<RollCallQuery>,
) -> Result<Json<RollCall>> {
    let RollCallQuery { status, offset, limit: Limit(limit) } = query;
    let mut roll_call = app.manager.roll_call(&caller, &id).await?;
    let members = roll_call.members.into_iter();
    let wanted = members.filter(|member| status.is_none_or(|status| member.status() == status));
    roll_call.members = wanted.skip(offset).take(limit).collect();
    Ok(Json(roll_call))
}

pub async fn members(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(id): Path<GroupId>,
    Query(query): Query<MembersQuery>,
) -> Result<Response> {
    let members = app.manager.members(&caller, &id, &query.q, query.offset, query.limit.0).await?;
    Ok(with_etag(&members.etag, &members))
}

pub async fn member(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path((id, identity)): Path<(GroupId, Identity)>,
) -> Result<Response> {
    let (member, etag) = app.manager.member(&caller, &id, &identity).await?;
    Ok(with_etag(etag.as_str(), member))
}

pub async fn rights(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path((id, identity)): Path<(GroupId, Identity)>,
) -> Result<Json<Rights>> {
    Ok(Json(app.manager.rights(&caller, &id, identity).await?))
}

pub async fn temporary(
    State(app): State<Arc<App>>,
    caller: Caller,
    Query(PageQuery { after, limit }): Query<PageQuery>,
) -> Result<Json<Value>> {
    let page = app.manager.temporary_groups(&caller, after, limit.0).await?;
    Ok(Json(json!({ "temporary_groups": page.items, "next": page.next })))
}
