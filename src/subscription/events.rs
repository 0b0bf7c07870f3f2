//! The change log as one caller may see it, from a place that the caller keeps.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::watch;

use super::Hub;
use crate::auth::Caller;
use crate::service::{Access, Error, Visibility};
use crate::store::{ChangeRecord, Cursor};
use crate::usage::{Address, DocumentSummary};

pub struct Events {
    hub: Arc<Hub>,
    pub cursor: Cursor,
    advanced: watch::Receiver<()>,
}

pub enum Event {
    Change {
        record: Box<ChangeRecord>,
        /// `None` if the document is gone, or the caller may see it no longer.
        visibility: Option<Visibility>,
        /// Whether the caller may know who changed which node.
        in_full: bool,
    },
    /// The caller has joined or left a constituent of this temporary group.
    Access { temporary: DocumentSummary, at: SystemTime, is_readable: bool },
}

impl Events {
    /// Starts after the event whose ID is `last`, or else from now.
    pub async fn new(hub: Arc<Hub>, last: Option<&str>) -> Result<Self, Error> {
        let advanced = hub.advanced.subscribe();
        hub.listening.notify_one();
        let store = &hub.service.store;
        let cursor = match last {
            None => store.log_end().await?,
            Some(id) => store.resume_log(id).await?.ok_or_else(|| {
                Error::Malformed(
                    "Last-Event-ID is too old, or from before a restore or failover; read afresh and start without it".into(),
                )
            })?,
        };
        Ok(Self { hub, cursor, advanced })
    }

    /// Waits until there may be more to read.
    pub async fn changed(&mut self) {
        _ = self.advanced.changed().await;
    }

    /// The next events; `None` at the end of the log.
    pub async fn read(&mut self, caller: &Caller) -> Result<Option<Vec<Event>>, Error> {
        self.advanced.mark_unchanged();
        let records = self.hub.service.store.read_log(&mut self.cursor).await?;
        let is_end = records.is_empty();
        let mut events = Vec::new();
        for record in records {
            events.extend(self.access_changes(caller, &record).await?);
            events.extend(self.filter(caller, record.into()).await?);
        }
        Ok((!is_end).then_some(events))
    }

    /// The temporary groups to which a change of members gives the caller access, or takes it away.
    async fn access_changes(
        &self,
        caller: &Caller,
        record: &ChangeRecord,
    ) -> Result<Vec<Event>, Error> {
        let (service, mut events) = (&self.hub.service, Vec::new());
        if !record.affects(&caller.identities()) {
            return Ok(events);
        }
        for temporary in service.store.temporary_groups_of(record.group_id.as_slice()).await? {
            let address = Address::Path(temporary.selector.clone());
            let Some(target) = service.target_for_stored(caller, &temporary.selector, address)
            else {
                continue;
            };
            let is_readable = match service.version_and_visibility(caller, &target).await {
                Ok(_) => true,
                // One that may have been formed since is not for a former member to hear of.
                Err(Error::Forbidden(_)) if temporary.modified <= record.at => false,
                Err(Error::Forbidden(_) | Error::NotFound(_)) => continue,
                Err(error) => return Err(error),
            };
            if temporary.group_id != record.group_id {
                events.push(Event::Access { temporary, at: record.at, is_readable });
            }
        }
        Ok(events)
    }

    async fn filter(
        &self,
        caller: &Caller,
        record: Box<ChangeRecord>,
    ) -> Result<Option<Event>, Error> {
        let service = &self.hub.service;
        let address = record
            .group_id
            .clone()
            .map_or_else(|| Address::Path(record.selector.clone()), Address::GroupId);
        let Some(target) = service.target_for_stored(caller, &record.selector, address) else {
            return Ok(None);
        };
        let in_full = caller.is_owner_or_has_role(record.owner.as_ref());
        // Whoever knows a device's UUID may read its documents, so we do not tell users the UUIDs.
        let is_told = in_full || record.owner.is_none();
        if is_told && target.access(caller, record.owner.as_ref()) >= Access::Read {
            let visibility = record.new.as_ref().map(|_| Visibility::Privileged);
            return Ok(Some(Event::Change { record, visibility, in_full }));
        }
        if record.group_id.is_none() {
            return Ok(None);
        }
        let visibility = match service.version_and_visibility(caller, &target).await {
            // The ID may since have gone to another group.
            Ok((version, visibility)) => Some(visibility)
                .filter(|_| record.new.is_some() && version.selector == record.selector),
            Err(Error::NotFound(_) | Error::Forbidden(_)) => None,
            Err(error) => return Err(error),
        };
        let had_access = async || {
            let constituents = Vec::from_iter(record.affected().filter_map(|id| id.parse().ok()));
            Ok::<_, Error>(
                record.action == "ungroup"
                    && record.new.is_none()
                    && service.store.is_member_of_any(&caller.identities(), &constituents).await?,
            )
        };
        let is_told =
            visibility.is_some() || record.affects(&caller.identities()) || had_access().await?;
        Ok(is_told.then_some(Event::Change { record, visibility, in_full: false }))
    }
}
