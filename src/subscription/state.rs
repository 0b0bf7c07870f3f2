//! What a subscriber is told of one document or node.

use crate::service::Visibility;
use crate::xcap::{ETag, NodeKind};

#[derive(Clone, PartialEq)]
pub enum State {
    Document(ETag, Visibility),
    /// With a digest of its content.
    Node(NodeKind, [u8; 32]),
}

/// A state, and for a node its content as XML. `None` if it does not exist for this subscriber.
pub type Found = Option<(State, String)>;
