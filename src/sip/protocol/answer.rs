//! A response to one of our requests.

use std::time::Duration;

use super::message::{Kind, Message};
use super::syntax::seconds;
use super::via::Via;

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Answer {
    pub status: u16,
    pub retry_after: Option<Duration>,
    /// The shortest subscription that the other end accepts, which a 423 gives.
    pub min_expires: Option<Duration>,
}

impl Answer {
    /// Also returns the branch, which names the transaction (RFC 3261 17.1.3). `None` if the
    /// message cannot be an answer to a request of ours.
    pub fn parse(message: &Message) -> Option<(&str, Self)> {
        let Kind::Response { status } = message.kind else { return None };
        let mut vias = message.headers.items("Via");
        let branch = Via::parse(vias.next()?)?.branch()?;
        // With a second `Via`, the response was meant for someone else (RFC 3261 8.1.3.3).
        if vias.next().is_some()
            || !matches!(message.cseq()?.1, "NOTIFY" | "SUBSCRIBE")
            || message.defect.is_some()
        {
            return None;
        }
        // A comment or parameters may follow the number (RFC 3261 20.33).
        let retry_after = message.headers.first("Retry-After");
        let retry_after =
            retry_after.and_then(|text| seconds(text.split([' ', '\t', '(', ';']).next()?));
        let min_expires = message.headers.first("Min-Expires").and_then(seconds);
        Some((branch, Self { status, retry_after, min_expires }))
    }

    /// Whether the same request may succeed later. A proxy sends 408 or 480 for a subscriber that
    /// it cannot reach, and 430, or in Kamailio 477, for one whose connection is gone.
    pub fn is_temporary_failure(&self) -> bool {
        matches!(self.status, 408 | 430 | 477 | 480 | 500 | 502..=504)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(headers: &str) -> Option<Answer> {
        let text = format!("SIP/2.0 503 No\r\nv: SIP/2.0/UDP a ; branch = b\r\n{headers}\r\n\r\n");
        let message = Message::parse(text.as_bytes()).unwrap();
        let (branch, answer) = Answer::parse(&message)?;
        assert_eq!(branch, "b");
        Some(answer)
    }

    #[test]
    fn only_a_whole_response_to_a_notify_of_ours_counts() {
        assert_eq!(parse("CSeq: 1 NOTIFY").unwrap().status, 503);
        assert_eq!(parse("CSeq: 1 CANCEL"), None);
        assert_eq!(parse("CSeq: 1 NOTIFY\r\nVia: SIP/2.0/UDP c"), None);
        assert_eq!(parse("CSeq: 1 NOTIFY\r\nContent-Length: 1"), None);
    }

    #[test]
    fn retry_after_may_have_a_comment_and_parameters() {
        for (value, wait) in
            [("5", Some(5)), ("5(busy);duration=9", Some(5)), ("5 ;a", Some(5)), ("x", None)]
        {
            let answer = parse(&format!("CSeq: 1 NOTIFY\r\nRetry-After: {value}")).unwrap();
            assert_eq!(answer.retry_after, wait.map(Duration::from_secs));
        }
    }
}
