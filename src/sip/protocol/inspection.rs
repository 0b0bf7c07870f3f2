//! The checks that every request must pass, whatever it asks for (RFC 3261 8.2.1 and 8.2.2).

use super::message::Defect;
use super::request::Request;
use super::response::Refusal;
use super::uri::Address;

/// Methods that we know of but do not serve. They get 405, and unknown ones 501.
const OTHER_METHODS: [&str; 9] =
    ["BYE", "INFO", "INVITE", "MESSAGE", "PRACK", "PUBLISH", "REFER", "REGISTER", "UPDATE"];

/// The methods that we serve.
#[derive(Debug, PartialEq, Eq)]
pub enum Method {
    Subscribe,
    /// From a partner at which we have subscribed.
    Notify,
    Options,
    Cancel,
}

pub fn inspect(request: &Request) -> Result<Method, Refusal> {
    check_form(request)?;
    let method = match request.method.as_str() {
        "SUBSCRIBE" => Method::Subscribe,
        "OPTIONS" => Method::Options,
        // `Require` does not apply to a CANCEL (RFC 3261 8.2.2.3).
        "CANCEL" => return Ok(Method::Cancel),
        "NOTIFY" => Method::Notify,
        other => {
            let status = if OTHER_METHODS.contains(&other) { 405 } else { 501 };
            return Err(Refusal::new(status, "only SUBSCRIBE and OPTIONS are served"));
        }
    };
    let required = Vec::from_iter(request.headers.items("Require"));
    if !required.is_empty() {
        let refusal = Refusal::new(420, "no extension is supported");
        return Err(refusal.with("Unsupported", required.join(", ")));
    }
    Ok(method)
}

fn check_form(request: &Request) -> Result<(), Refusal> {
    if let Some(defect) = request.defect {
        return Err(match defect {
            Defect::UnsupportedVersion => Refusal::new(505, "the version must be SIP/2.0"),
            Defect::ControlCharacter => Refusal::new(400, "a header has a stray CR, LF or NUL"),
            Defect::WrongContentLength => {
                Refusal::new(400, "Content-Length is not the body's length")
            }
            Defect::TooLarge => Refusal::new(513, "a message has at most 256 KiB"),
        });
    }
    for name in ["From", "To", "Call-ID", "CSeq"] {
        if request.headers.all(name).count() != 1 {
            return Err(Refusal::new(400, format!("there must be one {name} header")));
        }
    }
    for name in ["From", "To"] {
        if request.headers.first(name).and_then(Address::parse).is_none() {
            return Err(Refusal::new(400, format!("{name} is malformed")));
        }
    }
    if request.cseq.is_none() {
        return Err(Refusal::new(400, "CSeq must be a number and the request's method"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_malformed_request_is_refused() {
        for (changes, status) in [
            (&["CSeq: 1 INVITE"][..], 400),
            (&["CSeq: 4294967296 SUBSCRIBE"], 400),
            (&["From: <sip:a"], 400),
            (&["Call-ID: a", "i: b"], 400),
            (&["Subject: a\nb"], 400),
            (&["Content-Length: 1"], 400),
            (&["Require:", "Require: a, b"], 420),
        ] {
            let refusal = inspect(&Request::example(changes)).unwrap_err();
            assert_eq!(refusal.status(), status, "{changes:?}");
        }
    }

    #[test]
    fn a_malformed_header_that_we_do_not_need_is_ignored() {
        let request = Request::example(&["Date: never", "Max-Forwards: x", "Route: <", "Require:"]);
        assert_eq!(inspect(&request).unwrap(), Method::Subscribe);
    }
}
