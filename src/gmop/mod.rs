//! The group management operation protocol (TS 24.481 6.3.14, 6.3.15 and 7.3), in both roles.

mod cleanup;
mod constituent;
mod formation;
mod local;
mod marks;
mod message;
mod requests;
mod tear_down;

use std::sync::Arc;

use bytes::Bytes;

pub use self::cleanup::Cleanups;
use self::message::Request;
pub use self::message::{ROOT, check, request};
pub use self::requests::{SERVICES, services_in};
pub use self::tear_down::TearDown;
use crate::auth::Caller;
use crate::config::{Config, RegroupConfig};
use crate::group::names::GROUP;
use crate::group::{Group, Services, view};
use crate::offload::offload;
use crate::peer::Peers;
use crate::service::{self, Change, Error, Representation, Service, Target, Written};
use crate::store::Action;
use crate::xcap::{Conflict, ETag, Preconditions};
use crate::xml::Document;

pub struct Gmop {
    cleanups: Arc<Cleanups>,
    service: Arc<Service>,
    peers: Arc<Peers>,
    config: RegroupConfig,
}

pub enum Answer {
    /// A group document.
    Group(Representation),
    /// A GMOP document, under the ETag of the temporary group.
    Gmop(Representation),
    /// The ETag of a constituent, and the services that it shares with the temporary group.
    Accepted(ETag, Services),
}

impl Gmop {
    pub fn new(
        config: &Config,
        service: Arc<Service>,
        peers: Arc<Peers>,
        cleanups: Arc<Cleanups>,
    ) -> Self {
        Self { cleanups, service, peers, config: config.regroup.clone() }
    }

    /// Whether a POST to `target` means anything: it is a group, or the place of a mark on one.
    pub fn serves(target: &Target) -> bool {
        target.usage.descriptor().root == GROUP
            && target.writable().is_some()
            && (target.node.is_none() || constituent::marked_for(target).is_some())
    }

    /// Whether `target` is the place of a mark, as a peer addresses it.
    pub fn is_mark(target: &Target) -> bool {
        target.node.is_some() && Self::serves(target)
    }

    /// A DELETE of a target that [is a mark](Self::is_mark).
    pub async fn delete_mark(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
    ) -> Result<Written, Error> {
        let removed = self.remove_mark(caller, target, preconditions).await;
        match self.service.record_if_refused(caller, Action::Ungroup, target, removed).await? {
            Some(etag) => Ok(Written { created: false, etag: Some(etag) }),
            // It is not a peer's mark, so the ordinary write path gives the refusal.
            None => self.service.write(caller, target, preconditions, Change::Delete).await,
        }
    }

    /// The request in the body of a POST.
    pub async fn parse(
        &self,
        caller: &Caller,
        target: &Target,
        body: Bytes,
    ) -> Result<Request, Error> {
        let depth = self.service.limits.depth;
        let request = offload(body.len(), move || Request::parse(body, depth)).await;
        let request = request.map_err(Error::from);
        self.service.record_if_refused(caller, Action::Regroup, target, request).await
    }

    /// `services` are those that a peer's temporary group may be for.
    pub async fn post(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        request: Request,
        services: Services,
    ) -> Result<Answer, Error> {
        match (request, constituent::marked_for(target)) {
            (Request::GetExcludingMemberList, None) => {
                self.get_excluding_list(caller, target, preconditions).await.map(Answer::Group)
            }
            (Request::Creation(group), None) => {
                let etag = self.regroup(caller, target, preconditions, group).await?;
                Ok(Answer::Gmop(Representation::new(
                    etag.clone(),
                    message::creation_response(&etag).into(),
                )))
            }
            (Request::Marking(step, mark), Some(temporary)) => {
                let marked = self.take_mark(caller, target, temporary, step, mark, services).await;
                self.service
                    .record_if_refused(caller, Action::Regroup, target, marked)
                    .await
                    .map(|(etag, shared)| Answer::Accepted(etag, shared))
            }
            (Request::Marking(..), None) => Err(Conflict::constraint(
                "a check or a notification goes to the URI of the <on-network-regrouped> element",
            )
            .into()),
            (_, Some(_)) => {
                Err(Conflict::constraint("this request goes to the URI of a document").into())
            }
        }
    }

    /// Forms the temporary group that `group` describes.
    pub async fn regroup(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        group: Document,
    ) -> Result<ETag, Error> {
        let formed = self.form(caller, target, preconditions, group).await;
        let outcome = if formed.is_ok() { "formed" } else { "failed" };
        metrics::counter!("gms_regroups_total", "outcome" => outcome).increment(1);
        self.service.record_if_refused(caller, Action::Regroup, target, formed).await
    }

    async fn get_excluding_list(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
    ) -> Result<Representation, Error> {
        let request = message::request("get-excluding-memberlist", "");
        if let Some(answer) = self.peers.read(caller, target, preconditions, Some(request)).await {
            return answer;
        }
        let view = self.service.view(caller, target).await?;
        preconditions.check(Some(&view.etag))?;
        let cuts = Vec::from_iter(Group::of(&view.document).and_then(view::without_list));
        let rest = service::cut(view, cuts).await?;
        Ok(Representation::new(rest.etag, rest.document.text().clone()))
    }
}
