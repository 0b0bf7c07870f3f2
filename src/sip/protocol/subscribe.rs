//! What a SUBSCRIBE asks for (RFC 6665 4.2.1.1 and RFC 5875 section 4).

use std::time::Duration;

use super::body::Body;
use super::request::Request;
use super::response::Refusal;
use super::syntax::split_parameters;

/// RFC 5875 4.5.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(3600);

pub struct Subscribe {
    /// The `Event` header as NOTIFY repeats it.
    pub event: String,
    pub patching: bool,
    pub expires: Duration,
    pub body: Body,
}

impl Subscribe {
    /// `report_type` is the media type of our reports, which the subscriber must accept.
    pub fn parse(request: &Request, report_type: &str) -> Result<Self, Refusal> {
        if let Some(required) = request.header("Require") {
            return Err(
                Refusal::new(420, "no extension is supported").with("Unsupported", required)
            );
        }
        let (package, parameter) =
            split_parameters(request.header("Event").or(request.header("o")).unwrap_or_default());
        if package != "xcap-diff" {
            return Err(Refusal::new(489, "the event package must be xcap-diff"));
        }
        let mut accepted = request
            .headers("Accept")
            .flat_map(|line| line.split(','))
            .map(split_parameters)
            .peekable();
        let is_acceptable = accepted.peek().is_none()
            || accepted.any(|(range, parameter)| {
                [report_type, "application/*", "*/*"].contains(&range.as_str())
                    && parameter("q").is_none_or(|q| q.parse() != Ok(0.0))
            });
        if !is_acceptable {
            return Err(Refusal::new(406, format!("Accept must include {report_type}")));
        }
        let expires = match request.header("Expires") {
            None => DEFAULT_EXPIRY,
            Some(digits)
                if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                Duration::from_secs(digits.parse().unwrap_or(u64::MAX))
            }
            Some(_) => return Err(Refusal::new(400, "Expires must be a number of seconds")),
        };
        let mode = parameter("diff-processing").map(str::to_ascii_lowercase);
        Ok(Self {
            event: parameter("id").map_or(package.clone(), |id| format!("{package};id={id}")),
            // A notifier may answer "aggregate" with the simpler mode (RFC 5875 4.7).
            patching: matches!(mode.as_deref(), Some("xcap-patching" | "aggregate")),
            expires,
            body: Body::parse(request)?,
        })
    }
}
