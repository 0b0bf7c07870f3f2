//! Reading a partner's group: the request goes to its owner under the caller's identity.

use axum::http::header::{ETAG, IF_MATCH, IF_NONE_MATCH, VIA};
use axum::http::{Response, StatusCode};
use bytes::Bytes;
use reqwest::Method;

use super::{MEMBER_OF, Peer, Peers, describe, group_and_node};
use crate::auth::Caller;
use crate::client::{self, Failure};
use crate::group::GroupId;
use crate::overload::give_up_turn;
use crate::service::{Error, Representation, Target};
use crate::xcap::{ETag, Identity, Precondition, Preconditions};

impl Peers {
    /// Asks the partner that owns the target: by GET, or with a `gmop` body by POST. `None` if the
    /// request is to be answered here.
    pub async fn read(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        gmop: Option<String>,
    ) -> Option<Result<Representation, Error>> {
        let (peer, id) = self.responsible_for(caller, target)?;
        // A request asserts one identity, and the caller may be a member under any of its own.
        let ask_as = |user| self.ask_owner(peer, id, user, target, preconditions, gmop.clone());
        let mut answer = ask_as(&caller.identity).await;
        for user in &caller.other_identities {
            if matches!(answer, Err(Error::Forbidden(_))) {
                answer = ask_as(user).await;
            }
        }
        Some(answer)
    }

    async fn ask_owner(
        &self,
        peer: &Peer,
        id: &GroupId,
        user: &Identity,
        target: &Target,
        preconditions: &Preconditions,
        gmop: Option<String>,
    ) -> Result<Representation, Error> {
        let method = if gmop.is_some() { Method::POST } else { Method::GET };
        let (spelled, node) = group_and_node(target);
        let mut request = peer.request(method, user, &spelled, &node).await.header(VIA, super::VIA);
        for (name, tags) in
            [(IF_MATCH, &preconditions.if_match), (IF_NONE_MATCH, &preconditions.if_none_match)]
        {
            if let Some(tags) = tags {
                request = request.header(name, tags.to_string());
            }
        }
        for constituent in self.store.constituents_with(id, user).await? {
            request = request.header(MEMBER_OF, constituent);
        }
        if let Some(body) = gmop {
            request = peer.with_gmop(request, body);
        }
        let failed = |timed_out, why: String| Error::Peer {
            timed_out,
            why: format!("cannot read {id}: {why}"),
        };
        give_up_turn();
        let answer = client::send(request, self.max_document).await;
        let answer = answer
            .map_err(|failure| failed(matches!(failure, Failure::TimedOut), failure.to_string()))?;
        match answer.status() {
            // The edge turns a matching ETag back into 304.
            StatusCode::OK | StatusCode::NOT_MODIFIED => representation(answer, preconditions)
                .ok_or_else(|| {
                    failed(false, "its server's answer is not UTF-8 with a fitting ETag".into())
                }),
            StatusCode::BAD_REQUEST => Err(Error::Malformed(describe(&answer))),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(Error::Forbidden(describe(&answer)))
            }
            StatusCode::NOT_FOUND => Err(Error::NotFound(describe(&answer))),
            StatusCode::PRECONDITION_FAILED if preconditions.if_match.is_some() => {
                Err(Precondition::IfMatch.into())
            }
            StatusCode::PRECONDITION_FAILED => Err(Precondition::IfNoneMatch.into()),
            _ => Err(failed(false, describe(&answer))),
        }
    }
}

fn representation(
    answer: Response<Bytes>,
    preconditions: &Preconditions,
) -> Option<Representation> {
    let header = answer.headers().get(ETAG)?.to_str().ok()?;
    let etag = ETag::new(header.trim_start_matches("W/").trim_matches('"'));
    let is_unchanged = preconditions.check(Some(&etag)) == Err(Precondition::IfNoneMatch);
    if answer.status() == StatusCode::NOT_MODIFIED && !is_unchanged {
        return None;
    }
    Some(Representation::new(etag, answer.into_body().try_into().ok()?))
}
