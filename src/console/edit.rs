//! The forms that change a group.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Redirect;

use super::session::Submitted;
use super::{Failure, Result, controls, to_group};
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

/// Takes the forms for settings, for the rights of all members, and for disabling the group.
pub async fn settings(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    let (id, settings) = (form.parse("id")?, controls::settings(&form)?);
    let saved =
        app.manager.change_group(&caller, &id, &form.preconditions(), settings.into()).await;
    saved.map_err(|error| controls::with_labels(error.into()))?;
    Ok(to_group(id))
}

pub async fn delete(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    app.manager.delete_group(&caller, &form.parse("id")?, &form.required_preconditions()?).await?;
    Ok(Redirect::to("/console"))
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
        rights: controls::rights(&form)?,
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
