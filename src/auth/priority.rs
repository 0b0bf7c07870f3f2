//! Whose requests go first when a node is busy. This decides an order, and never a right.

use super::{Authenticator, Caller};
use crate::xcap::Identity;

impl Authenticator {
    /// Whether these credentials are an admin's, an MCPTT server's or a partner's server's.
    ///
    /// The request is authenticated as usual afterwards. So this does not count against
    /// `limits.rate`, and leaves out Digest, whose credentials can be checked only once.
    pub async fn has_priority(
        &self,
        authorization: Option<&str>,
        certified: Option<&Identity>,
    ) -> bool {
        let sender = match authorization.and_then(|header| header.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer") => {
                self.bearer(token.trim()).await.ok()
            }
            Some(_) => None,
            None => certified.cloned().map(Caller::new),
        };
        sender.map(|sender| self.with_configured_role(sender)).is_some_and(|sender| {
            sender.role.is_some() || self.peers.iter().any(|peer| peer.identity == sender.identity)
        })
    }
}
