//! The GMS that forms a temporary group (6.3.14.3.1).
//!
//! No database transaction or document queue is held while a peer is being asked, so servers that
//! regroup each other's groups at the same moment cannot deadlock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::local::Formation;
use super::message::MarkRequest;
use super::{Gmop, requests};
use crate::auth::Caller;
use crate::client::Failure;
use crate::group::{Group, GroupId, Pattern, Services, regroup};
use crate::offload::offload;
use crate::peer::describe;
use crate::service::{Error, Target};
use crate::store::{RemoteMarks, RequestOutcome, Version};
use crate::usage::Privilege;
use crate::validation::Report;
use crate::xcap::{Conflict, ETag, Preconditions};
use crate::xml::Document;

/// How long after the last notification is due the commit may come. After that, any node takes
/// the formation for dead and cleans up.
const TIME_TO_COMMIT: Duration = Duration::from_secs(3);

/// How one round of requests to the peers went.
#[derive(Default)]
struct Round<'a> {
    /// For each constituent that was asked.
    outcomes: HashMap<&'a str, RequestOutcome>,
    first_failure: Option<Error>,
}

impl Gmop {
    pub(super) async fn form(
        &self,
        caller: &Caller,
        target: &Target,
        preconditions: &Preconditions,
        document: Document,
    ) -> Result<ETag, Error> {
        // Step b: may the caller regroup?
        if !Pattern::any_matches(&self.config.requestors, &caller.identities()) {
            self.service.require_privileges(caller, &[Privilege::REGROUP]).await.map_err(
                |error| match error {
                    Error::Forbidden(why) => Error::Forbidden(format!(
                        "you may not regroup: {why}, or a place in regroup.requestors"
                    )),
                    error => error,
                },
            )?;
        }
        self.service.check_vacant(caller, target, preconditions).await?;
        // Step c: is the request valid?
        let (mut formation, remote) = self.plan(caller, target, document).await?;
        if remote.constituents.is_empty() {
            self.commit_formation(caller, target, &mut formation, None).await?;
            return Ok(formation.temporary.etag.clone());
        }

        // Step d: can every constituent be regrouped?
        self.check_local(&mut formation).await?;
        if let Some(failure) =
            self.ask(MarkRequest::Check, &mut formation, &remote).await.first_failure
        {
            // If a rival has just taken the ID, that is the cause, and another ID would do.
            self.service.check_new_id(target, &formation.temporary.document).await?;
            return Err(failure);
        }
        self.notify_and_store(caller, target, &mut formation, &remote).await?;
        Ok(formation.temporary.etag.clone())
    }

    /// Validates the request, and sorts the constituents into ours and the peers'.
    async fn plan(
        &self,
        caller: &Caller,
        target: &Target,
        document: Document,
    ) -> Result<(Formation, RemoteMarks), Error> {
        let (usage, selector) = (target.usage.clone(), target.document.clone());
        let owner = target.future_owner(caller);
        let validating = offload(document.text().len(), move || {
            let mut report = Report::first_error();
            usage.validate(&document, &mut report);
            report.into_result(&document).map(|()| Version::new(&*usage, selector, owner, document))
        });
        let temporary = Arc::new(validating.await?);
        let group = Group::of(&temporary.document).ok_or_else(Error::no_document)?;
        let (ids, services) = regroup::check_request(group, self.config.max_constituents)
            .map_err(Conflict::constraint)?;
        self.service.check_against_store(caller, target, None, &temporary).await?;

        let (mut local, mut constituents) = (Vec::new(), Vec::new());
        for (id, uri) in ids.into_iter().zip(group.constituent_uris()) {
            match self.peers.owner_of(id.as_identity()) {
                Some(_) => constituents.push(uri),
                None => local.push(id),
            }
        }
        let id = group.id().ok_or_else(Error::no_document)?;
        let remote = RemoteMarks { id: id.clone(), uri: group.uri(), constituents };
        let mark = regroup::mark(group, &caller.identity);
        Ok((Formation { id, temporary, local, mark, services }, remote))
    }

    async fn notify_and_store(
        &self,
        caller: &Caller,
        target: &Target,
        formation: &mut Formation,
        remote: &RemoteMarks,
    ) -> Result<(), Error> {
        let store = &self.service.store;
        let waves = remote.constituents.len().div_ceil(self.config.concurrency) as u32;
        let mut attempts = store.attempts();
        let reservation = loop {
            attempts.begin_next().await?;
            let notified = SystemTime::now() + self.config.timeout * waves;
            match store
                .reserve(remote, notified + TIME_TO_COMMIT, notified + self.config.settle)
                .await?
            {
                Some(reservation) => break reservation,
                None => self.service.check_new_id(target, &formation.temporary.document).await?,
            }
        };

        let Round { outcomes, first_failure } =
            self.ask(MarkRequest::Notification, formation, remote).await;
        let outcome = match first_failure {
            None => self.commit_formation(caller, target, formation, Some(&reservation)).await,
            Some(failure) => Err(failure),
        };
        if outcome.is_err() {
            let outcome_of = |constituent: &str| {
                outcomes.get(constituent).copied().unwrap_or(RequestOutcome::NoEffect)
            };
            match store.release(&reservation, outcome_of).await {
                Ok(()) => self.cleanups.begin(&remote.id).await,
                // The clean-ups fall due by themselves.
                Err(error) => tracing::warn!("cannot start cleaning up {}: {error}", remote.id),
            }
        }
        outcome
    }

    /// Sends a check or a notification for each remote constituent, and no more after a failure.
    async fn ask<'a>(
        &self,
        step: MarkRequest,
        formation: &mut Formation,
        remote: &'a RemoteMarks,
    ) -> Round<'a> {
        let mut round = Round::default();
        let mut waiting = remote.constituents.iter();
        let wanted = formation.services.clone();
        let mut in_flight = FuturesUnordered::new();
        loop {
            let room = if round.first_failure.is_none() {
                self.config.concurrency - in_flight.len()
            } else {
                0
            };
            for constituent in waiting.by_ref().take(room) {
                in_flight.push(async {
                    (
                        constituent.as_str(),
                        self.offer(step, constituent, &remote.uri, &formation.mark, &wanted).await,
                    )
                });
            }
            let Some((constituent, (outcome, offered))) = in_flight.next().await else {
                return round;
            };
            round.outcomes.insert(constituent, outcome);
            match offered
                .and_then(|offered| regroup::shared_services(&offered, &formation.services))
            {
                Ok(shared) => formation.services = shared,
                Err(why) => {
                    round.first_failure.get_or_insert(Error::cannot_regroup(constituent, why));
                    // A check changes nothing, so there is no need to hear how the others went.
                    if step == MarkRequest::Check {
                        return round;
                    }
                }
            }
        }
    }

    /// Returns whether the request could have placed a mark, and either the `wanted` services that
    /// the constituent offers or why the request failed.
    async fn offer(
        &self,
        step: MarkRequest,
        constituent: &str,
        temporary: &str,
        mark: &str,
        wanted: &Services,
    ) -> (RequestOutcome, Result<Services, String>) {
        let id = constituent.parse::<GroupId>().ok();
        let Some(peer) = id.and_then(|id| self.peers.owner_of(id.as_identity())) else {
            return (RequestOutcome::NoEffect, Err("no peer owns it".into()));
        };
        match requests::offer_mark(peer, step, constituent, temporary, mark, wanted).await {
            Ok(answer) if answer.status().is_success() => {
                (RequestOutcome::Finished, Ok(requests::services_in(answer.headers())))
            }
            Ok(answer) if answer.status().is_client_error() => {
                (RequestOutcome::NoEffect, Err(describe(&answer)))
            }
            Ok(answer) if answer.status().is_redirection() => {
                (RequestOutcome::Finished, Err(describe(&answer)))
            }
            // A gateway's 5xx says nothing of what the server behind it will yet do.
            Ok(answer) => (RequestOutcome::Unknown, Err(describe(&answer))),
            Err(failure @ Failure::Unreachable(_)) => {
                (RequestOutcome::NoEffect, Err(failure.to_string()))
            }
            Err(failure) => (RequestOutcome::Unknown, Err(failure.to_string())),
        }
    }
}
