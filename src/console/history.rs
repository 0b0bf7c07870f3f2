//! The audit log, one change as a diff, and restoring it.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Redirect;

use super::session::{Operator, Submitted};
use super::{Fields, PAGE_SIZE, Result, clock, line_class, page, to_group};
use crate::http::App;
use crate::manage::Page;
use crate::store::{HistoryEntry, HistoryRange, Refusal};
use crate::usage::Address;
use crate::xcap::{Preconditions, TagList};

/// A page shows no more of a diff than this. The API gives all of it.
const MAX_DIFF_BYTES: usize = 200_000;

#[derive(Template)]
#[template(path = "history.html")]
struct List {
    operator: Operator,
    group: String,
    changes: Page<HistoryEntry, i64>,
}

#[derive(Template)]
#[template(path = "refusals.html")]
struct Refusals {
    operator: Operator,
    refusals: Page<Refusal, i64>,
}

#[derive(Template)]
#[template(path = "change.html")]
struct Change {
    operator: Operator,
    entry: HistoryEntry,
    diff: String,
    is_cut: bool,
    /// The ETag of what a restore would replace. Empty if the document does not exist now.
    etag: String,
}

pub async fn list(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let of = query.optional("group")?.map(Address::GroupId);
    let changes = app.manager.history(&operator.caller, of.as_ref(), range(&query)?).await?;
    page(List { operator, group: query.text("group"), changes })
}

pub async fn refusals(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let refusals = app.manager.refusals(&operator.caller, range(&query)?).await?;
    page(Refusals { operator, refusals })
}

pub async fn change(
    State(app): State<Arc<App>>,
    operator: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let (entry, _) = app.manager.change(&operator.caller, query.parse("id")?).await?;
    let mut diff = app.manager.diff(None, &entry).await?;
    let is_cut = diff.len() > MAX_DIFF_BYTES;
    diff.truncate(diff.floor_char_boundary(MAX_DIFF_BYTES));
    let etag = app.manager.etag_replaced_by_restore(&operator.caller, entry.id).await?;
    let etag = etag.map(|etag| etag.as_str().into()).unwrap_or_default();
    page(Change { operator, entry, diff, is_cut, etag })
}

pub async fn restore(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    // The page had no ETag if the document did not exist, so it must still not exist.
    let if_none_match = (!form.is_set("etag")).then_some(TagList::Any);
    let preconditions = Preconditions { if_none_match, ..form.preconditions() };
    let (entry, _) = app.manager.restore(&caller, form.parse("id")?, &preconditions).await?;
    Ok(entry.group.map_or_else(|| Redirect::to("/console/history"), to_group))
}

fn range(query: &Fields) -> Result<HistoryRange> {
    Ok(HistoryRange { before: query.optional("before")?.unwrap_or(i64::MAX), limit: PAGE_SIZE })
}

fn verb(entry: &HistoryEntry) -> &'static str {
    match (entry.action.as_str(), &entry.previous_etag, &entry.new_etag) {
        ("block", ..) => "Blocked",
        ("unblock", ..) => "Unblocked",
        ("regroup", None, _) => "Formed",
        ("regroup", ..) => "Regrouped",
        ("ungroup", _, None) => "Torn down",
        ("ungroup", ..) => "Released",
        (_, None, _) => "Created",
        (_, _, None) => "Deleted",
        _ => "Edited",
    }
}
