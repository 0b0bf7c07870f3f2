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
                self.holder_unless_routine(token.trim()).await
            }
            Some(_) => None,
            None => certified.cloned().map(Caller::new),
        };
        sender.is_some_and(|sender| self.goes_first(&self.with_configured_role(sender)))
    }

    /// The same for a caller who has been authenticated.
    pub fn goes_first(&self, caller: &Caller) -> bool {
        caller.role.is_some() || self.peers.iter().any(|peer| peer.identity == caller.identity)
    }

    /// An identity server's signature is costly to check. If its token does not even claim to go
    /// first, that is left until the request has its turn. Many requests never get one.
    async fn holder_unless_routine(&self, token: &str) -> Option<Caller> {
        if let Some(verdict) = self.verified_before(token).await {
            return verdict.ok();
        }
        let claimed = self.issuers.claimed_holders(token);
        let is_routine = |holder| !self.goes_first(&self.with_configured_role(holder));
        if !claimed.is_empty() && claimed.into_iter().all(is_routine) {
            return None;
        }
        Box::pin(self.verify(token)).await.ok()
    }
}
