//! The log on standard error: what goes into it, and in which format.
//!
//! Code logs with the macros of `tracing`. Only the line for each HTTP request takes a shorter way,
//! through [`answered`].

mod format;
mod output;
mod request;

use std::io::IsTerminal;
use std::time::Duration;

use axum::http::StatusCode;
use tracing_subscriber::EnvFilter;

use self::format::{EventFormat, Format};
pub use self::output::flush;
pub use self::request::RequestContext;

#[derive(Debug, thiserror::Error)]
#[error("GMS_LOG_FORMAT is text or json, not {0}")]
pub struct UnknownFormat(String);

/// Sets the log up as `GMS_LOG` and `GMS_LOG_FORMAT` say. Call [`flush`] before the process exits.
pub fn start() -> Result<(), UnknownFormat> {
    let format = match std::env::var("GMS_LOG_FORMAT").as_deref() {
        Ok("json") => Format::Json,
        Ok("text" | "") | Err(_) if std::io::stderr().is_terminal() => Format::ColouredText,
        Ok("text" | "") | Err(_) => Format::Text,
        Ok(other) => return Err(UnknownFormat(other.into())),
    };
    format.choose();
    let filter = EnvFilter::try_from_env("GMS_LOG").unwrap_or_else(|_| "info,sqlx=warn".into());
    // sqlx would quote a malformed line of the password file, password and all.
    let hide_passwords = "sqlx_postgres::options::pgpass[{line}]=off".parse();
    let filter = hide_passwords.into_iter().fold(filter, EnvFilter::add_directive);
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| output::AtOnce);
    // On a full disk, complaining that the log cannot be written would panic.
    let log = log.log_internal_errors(false).with_ansi(format == Format::ColouredText);
    let standard = tracing_subscriber::fmt::format().with_target(false);
    _ = if format == Format::Json {
        let standard = standard.json().flatten_event(true).with_span_list(false);
        log.json().event_format(EventFormat(standard)).try_init()
    } else {
        log.event_format(EventFormat(standard)).try_init()
    };

    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        flush();
        report_panic(panic);
    }));
    Ok(())
}

/// Logs the answer to a request, at the level `INFO`. The caller checks that this level is wanted.
pub fn answered(request: &RequestContext, status: StatusCode, took: Duration) {
    let mut line = String::with_capacity(384);
    _ = Format::chosen().write_answer(&mut line, request, status, took);
    // A change that a client has been told of is in the log even if the process is killed.
    if request.may_write() && status.is_success() {
        output::write_at_once(line.as_bytes());
    } else {
        output::write_soon(line.as_bytes());
    }
}
