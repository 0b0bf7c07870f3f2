//! RFC 4825 without I/O: addresses, selectors, edits, preconditions and conflict reports.

mod conflict;
mod device;
mod edit;
mod etag;
mod identity;
mod patch;
#[cfg(test)]
mod property_tests;
mod select;
mod selector;
mod uri;
mod xpointer;

pub use conflict::{Conflict, ConflictKind};
pub use device::DeviceId;
pub use edit::{Edit, EditError};
pub use etag::{ETag, Precondition, Preconditions, TagList};
pub use identity::Identity;
pub use patch::{XCAP_DIFF, patch};
pub use selector::{NodeKind, NodeSelector, SelectorError, Vocabulary};
pub use uri::{DocumentSelector, Tree, UriError, XcapUri, encode as encode_segment};

/// The namespace of the elements that carry group keys (TS 24.481).
pub const GKTP_NAMESPACE: &str = "urn:3gpp:ns:mcpttGKTP:1.0";
