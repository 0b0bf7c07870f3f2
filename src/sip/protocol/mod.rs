//! SIP as plain functions and state machines, with no sockets and no clock.
//!
//! A state machine is told of events and of the time through its `handle_*` methods. Its `poll_*`
//! methods say what to send, and when it next needs to be told the time. So every retry and
//! time-out can be tested without sleeping.

pub mod answer;
pub mod backoff;
pub mod body;
pub mod charging;
pub mod client_transaction;
pub mod delivery;
pub mod dialog;
pub mod encoding;
pub mod endpoint;
pub mod entity_tag;
pub mod framing;
pub mod headers;
pub mod inspection;
pub mod last_notify;
pub mod location;
pub mod message;
pub mod multipart;
pub mod notify;
pub mod outgoing_subscribe;
pub mod report;
pub mod request;
pub mod response;
pub mod server_transaction;
pub mod subscribe;
pub mod subscriber;
pub mod syntax;
pub mod timers;
pub mod uri;
pub mod via;
pub mod whereabouts;
