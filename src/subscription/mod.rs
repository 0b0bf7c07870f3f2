//! Who hears of which change (RFC 5875), apart from how it is delivered.
//!
//! A subscription keeps no queue. It remembers what it last told; the change log only marks it as
//! stale; and a report is the difference between what was told and what the subscriber may see now.

mod diff;
mod events;
mod following;
mod following_set;
mod hub;
mod inbox;
mod keys;
mod lifecycle;
mod partners;
mod resource;
mod roll_call;
mod state;
mod watch;

pub use diff::MIME_TYPE;
pub use events::{Event, Events};
pub use following::Following;
pub use hub::Hub;
pub use inbox::Inbox;
pub use keys::{KeyFeeds, follow_partners_keys};
pub use lifecycle::{Due, Lifecycle};
pub use partners::Partners;
pub use resource::{NeverMatches, Resource};
pub use roll_call::{Progress, Roll, answer_roll_calls};
pub use watch::{Request, Watch};
