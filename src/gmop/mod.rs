//! The group management operation protocol (TS 24.481 6.3.14 and 7.3): POSTs to group documents.

mod message;

use std::sync::Arc;

use bytes::Bytes;

use self::message::Request;
pub use self::message::{MIME_TYPES, ROOT, check};
use crate::config::{Config, RegroupConfig};
use crate::group::names::GROUP;
use crate::group::{Group, regroup, view};
use crate::offload::offload;
use crate::service::{self, Error, Formation, Representation, Service, Target};
use crate::usage::Caller;
use crate::validation::Report;
use crate::xcap::{Conflict, Preconditions};
use crate::xml::Document;

pub struct Gmop {
    service: Arc<Service>,
    config: RegroupConfig,
}

pub enum Answer {
    /// A group document.
    Group(Representation),
    /// A GMOP document, under the ETag of the temporary group.
    Gmop(Representation),
}

impl Gmop {
    pub fn new(config: &Config, service: Arc<Service>) -> Self {
        Self { service, config: config.regroup.clone() }
    }

    /// Whether a POST to `target` means anything.
    pub fn serves(target: &Target) -> bool {
        target.usage.descriptor().root == GROUP
            && target.node.is_none()
            && target.writable().is_some()
    }

    pub async fn post(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        body: Bytes,
    ) -> Result<Answer, Error> {
        let depth = self.service.limits.depth;
        match offload(body.len(), move || Request::parse(body, depth)).await? {
            Request::GetExcludingMemberList => {
                self.get_excluding_list(caller, target, preconditions).await
            }
            Request::RegroupCreation(group) => {
                self.form(caller, target, preconditions, group).await
            }
            Request::RegroupCheck | Request::RegroupNotification => {
                Err(Error::Forbidden("only a peer GMS may send a check or a notification".into()))
            }
        }
    }

    async fn get_excluding_list(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
    ) -> Result<Answer, Error> {
        let view = self.service.view(caller, target).await?;
        preconditions.check(Some(&view.etag))?;
        let cuts = Vec::from_iter(Group::of(&view.document).and_then(view::without_list));
        let rest = service::cut(view, cuts).await?;
        Ok(Answer::Group(Representation { body: rest.document.text().clone(), etag: rest.etag }))
    }

    /// 6.3.14.3.1.
    async fn form(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        document: Document,
    ) -> Result<Answer, Error> {
        let is_requestor = self.config.requestors.iter().any(|r| r.matches(&caller.identity));
        if !is_requestor && !caller.is_admin() {
            let who = &caller.identity;
            return Err(Error::Forbidden(format!("{who} may not regroup (regroup.requestors)")));
        }
        self.service.check_vacant(caller, target, preconditions).await?;

        let (usage, requestor) = (target.usage.clone(), caller.identity.clone());
        let max_constituents = self.config.max_constituents;
        let formation = offload(document.text().len(), move || {
            let mut report = Report::first_error();
            usage.validate(&document, &mut report);
            report.into_result(&document)?;
            let group =
                Group::of(&document).ok_or_else(|| Conflict::constraint("there is no group"))?;
            let constituents =
                regroup::check_request(group, max_constituents).map_err(Conflict::constraint)?;
            let mark = regroup::mark(group, &requestor);
            Ok::<_, Conflict>(Formation { document, constituents, mark })
        });
        let etag = self.service.form(caller, target, formation.await?).await?;
        Ok(Answer::Gmop(Representation { body: message::creation_response(&etag).into(), etag }))
    }
}
