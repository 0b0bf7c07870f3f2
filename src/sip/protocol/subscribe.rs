//! What a SUBSCRIBE asks for (RFC 6665 4.2.1.1 and RFC 5875 section 4).

use std::time::Duration;

use super::body::Body;
use super::encoding::Encoding;
use super::entity_tag::Condition;
use super::request::Request;
use super::response::Refusal;
use super::syntax::{media_type, seconds, split_parameters};

/// RFC 5875 4.5.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(3600);

pub struct Subscribe {
    /// The `Event` header as NOTIFY repeats it.
    pub event: String,
    pub patching: bool,
    pub expires: Duration,
    /// A compression that the subscriber accepts for reports.
    pub encoding: Option<Encoding>,
    pub suppress_if: Option<Condition>,
    pub body: Body,
}

impl Subscribe {
    /// `report_type` is the media type of our reports, which the subscriber must accept.
    pub fn parse(request: &Request, report_type: &str) -> Result<Self, Refusal> {
        let (package, parameters) =
            split_parameters(request.headers.first("Event").unwrap_or_default());
        if !package.eq_ignore_ascii_case("xcap-diff") {
            return Err(Refusal::new(489, "the event package must be xcap-diff"));
        }
        if !accepts_type(request, report_type) {
            return Err(Refusal::new(406, format!("Accept must include {report_type}")));
        }
        let expires = match request.headers.first("Expires") {
            None => DEFAULT_EXPIRY,
            Some(text) => seconds(text)
                .ok_or_else(|| Refusal::new(400, "Expires must be a number of seconds"))?,
        };
        let mode = parameters.get("diff-processing").map(str::to_ascii_lowercase);
        Ok(Self {
            event: match parameters.get("id") {
                Some(id) => format!("{package};id={id}"),
                None => package.to_owned(),
            },
            // A notifier may answer "aggregate" with the simpler mode (RFC 5875 4.7).
            patching: matches!(mode.as_deref(), Some("xcap-patching" | "aggregate")),
            expires,
            encoding: accepted(request, "Accept-Encoding")
                .find_map(|name| Encoding::from_name(&name)),
            suppress_if: request.headers.first("Suppress-If-Match").and_then(Condition::parse),
            body: Body::parse(request)?,
        })
    }
}

/// No `Accept` header means our type. An empty one means no type at all (RFC 3261 20.1).
fn accepts_type(request: &Request, wanted: &str) -> bool {
    request.headers.first("Accept").is_none()
        || accepted(request, "Accept")
            .any(|range| [wanted, "application/*", "*/*"].contains(&&*range))
}

/// The items of a header such as `Accept` in lower case, except those that `q=0` rules out.
fn accepted(request: &Request, header: &'static str) -> impl Iterator<Item = String> {
    request.headers.items(header).map(media_type).filter_map(|(item, parameters)| {
        parameters.get("q").is_none_or(|quality| quality.parse() != Ok(0.0)).then_some(item)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(headers: &[&str]) -> Result<Subscribe, u16> {
        Subscribe::parse(&Request::example(headers), "application/x")
            .map_err(|refusal| refusal.status())
    }

    #[test]
    fn the_event_is_repeated_with_its_id_alone() {
        let subscribe =
            parse(&["Event: xcap-diff ; x=\"a;id=1\" ; diff-processing = aggregate ; id = A"])
                .unwrap();
        assert_eq!((&*subscribe.event, subscribe.patching), ("xcap-diff;id=A", true));
    }

    #[test]
    fn accept_is_a_list_that_may_span_several_headers() {
        for (headers, refusal) in [
            (&["Accept: text/plain", "Accept: Application / X ; q = 0.5"][..], None),
            (&["Accept: text/plain;x=\"a, */*;b\""], Some(406)),
            (&["Accept: */*;q=0.000"], Some(406)),
            (&["Accept:"], Some(406)),
        ] {
            assert_eq!(parse(headers).err(), refusal, "{headers:?}");
        }
    }
}
