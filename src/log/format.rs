//! What a line looks like: as `tracing-subscriber` writes it, with the request as its span.

use std::fmt::{self, Write};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::request::RequestContext;

static CHOSEN: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    ColouredText,
    Json,
}

/// Adds the request that is being served, if there is one, to what the format `F` would write.
pub struct EventFormat<F>(pub F);

impl Format {
    pub fn choose(self) {
        _ = CHOSEN.set(self);
    }

    pub fn chosen() -> Self {
        CHOSEN.get().copied().unwrap_or(Self::Text)
    }

    /// The line for a request that has been answered.
    pub fn write_answer(
        self,
        line: &mut String,
        request: &RequestContext,
        status: StatusCode,
        took: Duration,
    ) -> fmt::Result {
        let (status, whole, nanos) = (status.as_str(), took.as_secs(), took.subsec_nanos());
        self.write_start(line, Level::INFO)?;
        if self == Self::Json {
            write!(line, r#","status":{status},"seconds":{whole}.{nanos:09}"#)?;
            write_json_span(line, request)?;
            line.write_str("}\n")
        } else {
            write_text_span(line, request);
            writeln!(line, "status={status} seconds={whole}.{nanos:09}")
        }
    }

    /// The present time and the level, with which each line starts.
    fn write_start(self, line: &mut String, level: Level) -> fmt::Result {
        let time = humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        let name = level.as_str();
        match self {
            Self::Text => write!(line, "{time} {name:>5} "),
            Self::Json => write!(line, r#"{{"timestamp":"{time}","level":"{name}""#),
            Self::ColouredText => {
                write!(line, "\x1b[2m{time}\x1b[0m \x1b[{}m{name:>5}\x1b[0m ", ansi_colour(level))
            }
        }
    }
}

fn write_text_span(line: &mut String, request: &RequestContext) {
    line.extend(["request{id=", request.id(), " method=", request.method()]);
    line.extend([" path=", request.path()]);
    if let Some(caller) = request.caller() {
        line.extend([" caller=", caller]);
    }
    line.push_str("}: ");
}

fn write_json_span(line: &mut String, request: &RequestContext) -> fmt::Result {
    #[derive(serde::Serialize)]
    struct Span<'a> {
        #[serde(skip_serializing_if = "Option::is_none")]
        caller: Option<&'a str>,
        id: &'a str,
        method: &'a str,
        path: &'a str,
        name: &'a str,
    }
    let span = Span {
        caller: request.caller(),
        id: request.id(),
        method: request.method(),
        path: request.path(),
        name: "request",
    };
    line.extend([r#","span":"#, &serde_json::to_string(&span).or(Err(fmt::Error))?]);
    Ok(())
}

fn ansi_colour(level: Level) -> u8 {
    match level {
        Level::ERROR => 31,
        Level::WARN => 33,
        Level::INFO => 32,
        Level::DEBUG => 34,
        Level::TRACE => 35,
    }
}

impl<S, N, F> FormatEvent<S, N> for EventFormat<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let Some(request) = RequestContext::current() else {
            return self.0.format_event(context, writer, event);
        };
        let (format, mut line) = (Format::chosen(), String::new());
        if format == Format::Json {
            self.0.format_event(context, Writer::new(&mut line), event)?;
            line.truncate(line.rfind('}').ok_or(fmt::Error)?);
            write_json_span(&mut line, &request)?;
            writeln!(writer, "{line}}}")
        } else {
            format.write_start(&mut line, *event.metadata().level())?;
            write_text_span(&mut line, &request);
            writer.write_str(&line)?;
            context.format_fields(writer.by_ref(), event)?;
            writeln!(writer)
        }
    }
}
