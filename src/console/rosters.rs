//! Uploading a roster, with its plan shown before anything is written, and downloading one.
//!
//! The page with the plan carries the file and sends it back, so any node can take the next step.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::session::Operator;
use super::upload::Uploaded;
use super::{Failure, Fields, Result, line_class, page};
use crate::http::App;
use crate::manage::ImportPlan;
use crate::manage::import::totals;
use crate::roster::{Format, Options};
use crate::xml::syntax::excerpt;

/// These are lower than for `gms import`, since here it is the server that reads the file.
const MAX_FILE: usize = 4 << 20;
const MAX_UNPACKED: usize = 32 << 20;
const MAX_MEMORY: usize = 64 << 20;

/// A page shows no more than this of each list.
const MAX_SHOWN: usize = 200;

#[derive(Template)]
#[template(path = "rosters.html")]
struct Rosters {
    operator: Operator,
    /// The options as they were sent.
    form: Fields,
    /// The name of the file that has been uploaded, and its content in base64.
    kept: Option<(String, String)>,
    plan: Option<ImportPlan>,
    is_written: bool,
}

pub async fn form(operator: Operator) -> Result {
    page(Rosters { operator, form: Fields(Vec::new()), kept: None, plan: None, is_written: false })
}

/// Writes only if the form confirms the very plan that the file gives now.
pub async fn import(State(app): State<Arc<App>>, uploaded: Uploaded) -> Result {
    let Uploaded { operator, form, file, memory: _memory } = uploaded;
    let (name, file) = match file {
        Some((name, content)) => (excerpt(&name), content.into()),
        None if form.is_set("kept") => {
            let content = BASE64_STANDARD.decode(form.text("kept")).map_err(Failure::malformed)?;
            (excerpt(&form.text("kept_name")), content)
        }
        None => return Err(Failure::malformed("Choose a file.")),
    };
    if file.len() > MAX_FILE {
        let why =
            format!("The file is larger than {} MiB. Load it with gms import.", MAX_FILE >> 20);
        return Err(Failure::malformed(why));
    }
    let kept = Some((name.clone(), BASE64_STANDARD.encode(&file)));
    let planning = async {
        let options = options(&form, app.manager.max_priority)?;
        Result::Ok(app.manager.plan_import(&operator.caller, &name, file, options).await?)
    };
    // A fault in the file is shown with the form, so that an option can be added.
    let mut plan = match planning.await {
        Err(Failure { status: StatusCode::BAD_REQUEST, message }) => {
            ImportPlan { faults: vec![message], ..ImportPlan::default() }
        }
        plan => plan?,
    };
    let is_confirmed = plan.faults.is_empty() && form.text("confirmed") == plan.fingerprint();
    if is_confirmed {
        plan = app.manager.apply_import(&operator.caller, plan).await;
    } else if form.is_set("confirmed") {
        let why = "Nothing was written, because the plan has changed since you saw it.";
        plan.notes.insert(0, why.into());
    }
    let kept = kept.filter(|_| !is_confirmed || !plan.faults.is_empty());
    page(Rosters { operator, form, kept, plan: Some(plan), is_written: is_confirmed })
}

pub async fn download(
    State(app): State<Arc<App>>,
    Operator { caller, .. }: Operator,
    Query(query): Query<Fields>,
) -> Result {
    let (extension, matrix) = (query.text("format"), query.is_set("matrix"));
    let format = Format::of_extension(&extension)
        .ok_or_else(|| Failure::malformed("format: it must be csv, xlsx or ods"))?;
    let file = app.manager.export_roster(&caller, query.optional("group")?, format, matrix).await?;
    let name = if matrix { "fleet-map" } else { "roster" };
    let headers = [
        (CONTENT_TYPE, format.mime_type().to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.{extension}\"")),
    ];
    Ok((headers, app.capacity.download(Some(&caller), file.into())?).into_response())
}

fn options(form: &Fields, max_priority: u8) -> Result<Options> {
    let encoding = form.optional::<String>("encoding")?;
    let encoding = encoding.map(|label| Options::parse_encoding(&label)).transpose();
    let columns = form.text("columns");
    let columns = columns
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(|line| line.parse().map_err(|why| Failure::malformed(format!("{line}: {why}"))));
    Ok(Options {
        encoding: encoding.map_err(|why| Failure::malformed(format!("encoding: {why}")))?,
        sheet: form.optional("sheet")?,
        domain: form.optional("domain")?,
        group: form.optional("group")?,
        columns: columns.collect::<Result<_>>()?,
        matrix: form.is_set("matrix"),
        max_priority,
        max_unpacked: MAX_UNPACKED,
        max_memory: MAX_MEMORY,
    })
}

impl Rosters {
    fn totals(plan: &ImportPlan) -> String {
        totals(&plan.writes, plan.unchanged)
    }

    fn shown<T>(items: &[T]) -> &[T] {
        &items[..items.len().min(MAX_SHOWN)]
    }

    /// Says how many of `items` are not [shown](Self::shown), if any.
    fn more<T>(items: &[T]) -> Option<String> {
        (items.len() > MAX_SHOWN).then(|| format!("and {} more", items.len() - MAX_SHOWN))
    }
}
