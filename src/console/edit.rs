//! The forms that change a group.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Redirect;

use super::session::Submitted;
use super::{Failure, Result, to_group};
use crate::group::GroupId;
use crate::group::draft::{self, Details, Settings};
use crate::http::App;
use crate::service::Error;
use crate::xcap::{Identity, Preconditions, TagList};
use crate::xml::{self, Document};

pub async fn create(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let (id, settings) = (
        form.parse::<GroupId>("id")?,
        Settings { name: Some(form.text("name")), ..Settings::default() },
    );
    let (target, done) = (app.service.new_group(&caller, &id)?, to_group(&id));
    let vacant = Preconditions { if_match: None, if_none_match: Some(TagList::Any) };
    let create =
        move |_: Option<&Document>| draft::with_settings(&draft::new_group(&id)?, &settings);
    match app.service.revise(&caller, &target, &vacant, create).await {
        Err(Error::Precondition(_)) => {
            Err(Failure::malformed("There is a group with this ID already."))
        }
        outcome => Ok(outcome.map(|_| done)?),
    }
}

pub async fn settings(State(app): State<Arc<App>>, submitted: Submitted) -> Result<Redirect> {
    let form = &submitted.1;
    let settings = Settings {
        name: Some(form.text("name")),
        priority: Some(form.text("priority")),
        pre_arranged: Some(form.is_set("pre_arranged")),
        protect_media: Some(form.is_set("protect_media")),
        protect_floor_control: Some(form.is_set("protect_floor_control")),
        disabled: None,
    };
    revise(&app, submitted, move |group| draft::with_settings(group, &settings)).await
}

pub async fn state(State(app): State<Arc<App>>, submitted: Submitted) -> Result<Redirect> {
    let settings =
        Settings { disabled: Some(submitted.1.parse("disabled")?), ..Settings::default() };
    revise(&app, submitted, move |group| draft::with_settings(group, &settings)).await
}

/// A form that adds a member has no ETag. It may meet one who is there already, and so removes nothing.
pub async fn member(State(app): State<Arc<App>>, submitted: Submitted) -> Result<Redirect> {
    let form = &submitted.1;
    let counts = |name| form.is_set("etag") || form.is_set(name);
    let [name, priority, participant_type] =
        ["name", "priority", "participant_type"].map(|n| counts(n).then(|| form.text(n)));
    let [required, receive_only] =
        ["required", "receive_only"].map(|n| counts(n).then(|| form.is_set(n)));
    let member = [(
        form.parse("member")?,
        Details { name, priority, participant_type, required, receive_only },
    )];
    revise(&app, submitted, move |group| draft::with_members(group, &member, |_| true)).await
}

pub async fn remove(State(app): State<Arc<App>>, submitted: Submitted) -> Result<Redirect> {
    let member: Identity = submitted.1.parse("member")?;
    revise(&app, submitted, move |group| draft::with_members(group, &[], |other| *other != member))
        .await
}

async fn revise(
    app: &App,
    Submitted(caller, form): Submitted,
    edit: impl Fn(&Document) -> std::result::Result<Document, xml::Error> + Send + Sync + 'static,
) -> Result<Redirect> {
    let id: GroupId = form.parse("id")?;
    let target = app.service.group(&caller, &id)?;
    let done = to_group(&id);
    let edit = move |group: Option<&Document>| group.map_or_else(|| draft::new_group(&id), &edit);
    app.service.revise(&caller, &target, &form.unchanged(), edit).await?;
    Ok(done)
}
