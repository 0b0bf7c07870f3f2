//! The forms that change a group.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Redirect;

use super::session::Submitted;
use super::{Failure, Fields, Result, to_group};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::group::compose::{MemberDetails, Settings};
use crate::http::App;
use crate::service::Error;

pub async fn create(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let id: GroupId = form.parse("id")?;
    let settings = Settings { name: Some(form.text("name")), ..Settings::default() };
    match app.manager.create_group(&caller, &id, settings).await {
        Ok(_) => Ok(to_group(id)),
        Err(Error::Precondition(_)) => {
            Err(Failure::malformed("There is a group with this ID already."))
        }
        Err(error) => Err(error.into()),
    }
}

pub async fn settings(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let mut settings = Settings { name: Some(form.text("name")), ..Settings::default() };
    let call_model = if form.is_set("pre_arranged") { "pre-arranged" } else { "chat" };
    for (field, text) in [
        ("priority", form.text("priority")),
        ("call_model", call_model.into()),
        ("protect_media", form.is_set("protect_media").to_string()),
        ("protect_floor_control", form.is_set("protect_floor_control").to_string()),
    ] {
        settings.set_text(field, &text).map_err(Failure::malformed)?;
    }
    change_settings(&app, &caller, &form, settings).await
}

pub async fn set_disabled(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let mut settings = Settings::default();
    settings.set_text("disabled", &form.text("disabled")).map_err(Failure::malformed)?;
    change_settings(&app, &caller, &form, settings).await
}

/// The form that edits a member has an ETag, and there an empty field removes a detail. The form that
/// adds one has none. That member may be in the group already, so its empty fields change nothing.
pub async fn member(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let is_given = |name| form.is_set("etag") || form.is_set(name);
    let [name, priority, participant_type] =
        ["name", "priority", "participant_type"].map(|n| is_given(n).then(|| form.text(n)));
    let [required, receive_only] =
        ["required", "receive_only"].map(|n| is_given(n).then(|| form.is_set(n)));
    let details = MemberDetails {
        name,
        priority,
        participant_type,
        required,
        receive_only,
        rights: Vec::new(),
    };
    let (member, id) = (form.parse("member")?, form.parse("id")?);
    app.manager.put_member(&caller, &id, &form.preconditions(), member, details).await?;
    Ok(to_group(id))
}

pub async fn remove(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let (member, id) = (form.parse("member")?, form.parse("id")?);
    app.manager.remove_member(&caller, &id, &form.preconditions(), member).await?;
    Ok(to_group(id))
}

async fn change_settings(
    app: &App,
    caller: &Caller,
    form: &Fields,
    settings: Settings,
) -> Result<Redirect> {
    let id = form.parse("id")?;
    app.manager.change_group(caller, &id, &form.preconditions(), settings.into()).await?;
    Ok(to_group(id))
}
