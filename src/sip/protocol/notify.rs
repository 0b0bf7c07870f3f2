//! What a NOTIFY says (RFC 6665 4.2.2), apart from the headers that its dialog adds.

use std::fmt::{self, Write};
use std::time::Duration;

use bytes::Bytes;

use super::encoding::Encoding;
use super::entity_tag::EntityTag;
use super::syntax::warning;

pub struct Notify {
    pub cseq: u32,
    pub state: SubscriptionState,
    pub entity_tag: Option<EntityTag>,
    pub content: Option<Content>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Content {
    pub media_type: &'static str,
    pub encoding: Option<Encoding>,
    pub bytes: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SubscriptionState {
    Active { remaining: Duration },
    Terminated(Termination),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Termination {
    pub reason: Reason,
    /// For people, in the `Warning` header.
    pub cause: Option<String>,
}

/// The reasons of RFC 6665 4.1.3 that we give.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The subscription was not refreshed in time, or the subscriber ended it.
    Timeout,
    /// The subscriber should subscribe again at once.
    Deactivated,
    /// The subscriber should subscribe again later.
    Probation { retry_after: Duration },
    /// The subscriber should not subscribe again.
    Rejected,
}

impl Reason {
    pub fn because(self, cause: impl ToString) -> Termination {
        Termination { reason: self, cause: Some(cause.to_string()) }
    }
}

impl From<Reason> for Termination {
    fn from(reason: Reason) -> Self {
        Self { reason, cause: None }
    }
}

impl Notify {
    /// Completes a request whose first lines are in `head`.
    pub fn append_to(&self, mut head: String) -> Bytes {
        _ = write!(head, "CSeq: {} NOTIFY\r\nSubscription-State: {}\r\n", self.cseq, self.state);
        if let SubscriptionState::Terminated(Termination { cause: Some(cause), .. }) = &self.state {
            _ = write!(head, "Warning: {}\r\n", warning(cause));
        }
        if let Some(tag) = self.entity_tag {
            _ = write!(head, "SIP-ETag: {tag}\r\n");
        }
        if let Some(content) = &self.content {
            _ = write!(head, "Content-Type: {}\r\n", content.media_type);
            if let Some(encoding) = content.encoding {
                _ = write!(head, "Content-Encoding: {}\r\n", encoding.name());
            }
        }
        let body = self.content.as_ref().map_or(&[][..], |content| &content.bytes);
        _ = write!(head, "Content-Length: {}\r\n\r\n", body.len());
        [head.as_bytes(), body].concat().into()
    }
}

impl fmt::Display for SubscriptionState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Active { remaining } => {
                write!(f, "active;expires={}", remaining.as_millis().div_ceil(1000))
            }
            Self::Terminated(termination) => match termination.reason {
                Reason::Timeout => f.write_str("terminated;reason=timeout"),
                Reason::Deactivated => f.write_str("terminated;reason=deactivated"),
                Reason::Probation { retry_after } => {
                    write!(f, "terminated;reason=probation;retry-after={}", retry_after.as_secs())
                }
                Reason::Rejected => f.write_str("terminated;reason=rejected"),
            },
        }
    }
}
