//! Who sent a SUBSCRIBE, and the refusal for a sender who cannot prove it.

use super::connection::Flow;
use super::protocol::notify::{Reason, Termination};
use super::protocol::request::Request;
use super::protocol::response::Refusal;
use crate::auth::{self, Authenticator, Caller, Credentials, Proof, Protocol};
use crate::{peer, store};

/// `None` if the request has no credentials at all. `token` is the one in its body.
pub async fn identify(
    authenticator: &Authenticator,
    request: &Request,
    flow: &Flow,
    token: Option<&str>,
) -> Result<Option<Caller>, Refusal> {
    let bearer = token.map(|token| format!("Bearer {token}"));
    // A request with a token is a client's, whichever server has passed it on.
    let asserted = match token {
        Some(_) => String::new(),
        None => Vec::from_iter(request.headers.all("P-Asserted-Identity")).join(", "),
    };
    let credentials = Credentials {
        address: request.source.address.ip(),
        certified: flow.certified(),
        authorization: bearer.as_deref().or(request.headers.first("Authorization")),
        asserted: if asserted.is_empty() { &[] } else { &[&asserted] },
        member_of: &Vec::from_iter(request.headers.all(peer::MEMBER_OF)),
        protocol: Protocol::Sip,
        method: "SUBSCRIBE",
        // Proxies rewrite the Request-URI, so Digest cannot be held to it (RFC 3261 22.4).
        target: None,
    };
    match authenticator.authenticate(&credentials).await {
        Ok(caller) if !caller.has_scope(None) => {
            Err(Refusal::new(403, "the token has no management scope"))
        }
        Ok(caller) => {
            let relayed = caller.relayed || request.headers.first(peer::RELAYED).is_some();
            Ok(Some(Caller { relayed, ..caller }))
        }
        Err(auth::Refusal::Missing) => Ok(None),
        Err(refusal) => Err(challenge(authenticator, refusal)),
    }
}

/// A 401 with our challenges, unless other credentials would not help.
pub fn challenge(authenticator: &Authenticator, cause: auth::Refusal) -> Refusal {
    match cause {
        auth::Refusal::Store(error) => error.into(),
        auth::Refusal::Blocked(_) => Refusal::new(403, &cause),
        auth::Refusal::TooFast { seconds } => {
            Refusal::new(503, &cause).with("Retry-After", seconds)
        }
        _ => {
            let mut refusal = Refusal::new(401, &cause);
            for challenge in authenticator.challenges(Protocol::Sip, &cause) {
                refusal = refusal.with("WWW-Authenticate", challenge);
            }
            refusal
        }
    }
}

/// How a subscription ends when the credentials that it runs on are no longer good.
///
/// `rejected` tells a radio never to try again, so it is kept for access that someone has
/// withdrawn. If a signing key was retired or the credentials are just too old, the radio can get
/// new ones.
pub fn termination_for(caller: &Caller, cause: &auth::Refusal) -> Termination {
    let is_revoked = matches!(cause, auth::Refusal::Revoked | auth::Refusal::Blocked(_));
    let password_has_changed = matches!(caller.proof, Proof::Password { .. });
    let reason =
        if is_revoked || password_has_changed { Reason::Rejected } else { Reason::Deactivated };
    reason.because(cause)
}

impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        tracing::error!("{error}");
        Self::busy()
    }
}
