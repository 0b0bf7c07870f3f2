//! The state of the partners, and the marks that are still to be removed at them.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Redirect;

use super::session::{Operator, Submitted};
use super::{Result, clock, page};
use crate::http::App;
use crate::manage::Partner;
use crate::store::Cleanup;

#[derive(Template)]
#[template(path = "partners.html")]
struct List {
    operator: Operator,
    partners: Vec<Partner>,
    cleanups: Vec<Cleanup>,
}

pub async fn list(State(app): State<Arc<App>>, operator: Operator) -> Result {
    let partners = app.manager.partners(&operator.caller, &app.peers).await?;
    let cleanups = app.manager.list_cleanups(&operator.caller).await?;
    page(List { operator, partners, cleanups })
}

pub async fn retry(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    app.manager.retry_cleanup(&caller, form.parse("id")?).await?;
    Ok(Redirect::to("/console/partners"))
}

pub async fn abandon(
    State(app): State<Arc<App>>,
    Submitted(caller, form): Submitted,
) -> Result<Redirect> {
    app.manager.abandon_cleanup(&caller, form.parse("id")?).await?;
    Ok(Redirect::to("/console/partners"))
}
