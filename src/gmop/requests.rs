//! The requests that the forming GMS sends to the owner of a constituent.

use axum::http::{HeaderMap, Response};
use bytes::Bytes;
use reqwest::{Method, RequestBuilder};

use super::message::{self, MarkRequest};
use crate::client::{self, Failure};
use crate::group::Services;
use crate::group::names::GI;
use crate::peer::Peer;
use crate::xcap::{Identity, encode_segment};
use crate::xml::syntax::escape;

/// In a check or a notification, lists the services that the temporary group may be for. In the
/// answer, lists those of them that the constituent offers. A mark does not name its service.
pub const SERVICES: &str = "x-gms-services";

/// Enough for any answer but a group document.
const MAX_ANSWER: usize = 64 * 1024;

/// The value of [`SERVICES`]. Other software does not send it, which rules out no service.
pub fn services_in(headers: &HeaderMap) -> Services {
    let keywords = headers.get(SERVICES).and_then(|value| value.to_str().ok());
    keywords.map_or_else(Services::all, Services::from_keywords)
}

/// A check or a notification (6.3.14.3.1).
pub async fn offer_mark(
    peer: &Peer,
    step: MarkRequest,
    constituent: &str,
    temporary: &str,
    mark: &str,
    wanted: &Services,
) -> Result<Response<Bytes>, Failure> {
    let request = request_at_mark(peer, Method::POST, constituent, temporary).await?;
    let request = request.header(SERVICES, wanted.to_keywords());
    client::send(peer.with_gmop(request, message::request(step.name(), mark)), MAX_ANSWER).await
}

/// 6.3.15.3.2.
pub async fn delete_mark(
    peer: &Peer,
    constituent: &str,
    temporary: &str,
) -> Result<Response<Bytes>, Failure> {
    client::send(request_at_mark(peer, Method::DELETE, constituent, temporary).await?, MAX_ANSWER)
        .await
}

pub async fn get_group(
    peer: &Peer,
    group: &str,
    max_size: usize,
) -> Result<Response<Bytes>, Failure> {
    client::send(peer.request(Method::GET, own_identity(peer)?, group, "").await, max_size).await
}

fn own_identity(peer: &Peer) -> Result<&Identity, Failure> {
    peer.own_identity
        .as_ref()
        .ok_or_else(|| Failure::Unreachable("this server has no `identity`".into()))
}

async fn request_at_mark(
    peer: &Peer,
    method: Method,
    constituent: &str,
    temporary: &str,
) -> Result<RequestBuilder, Failure> {
    let step = format!(
        "mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID=\"{}\"]",
        escape(temporary)
    );
    let node = format!("/~~/group/list-service/{}?xmlns(mcpttgi={GI})", encode_segment(&step));
    Ok(peer.request(method, own_identity(peer)?, constituent, &node).await)
}
