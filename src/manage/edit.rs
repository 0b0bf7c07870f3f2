//! Creating, changing and combining groups from plain facts, without writing XML.

use std::sync::Arc;

use futures_util::future::join_all;

use super::Manager;
use crate::auth::Caller;
use crate::group::compose::{self, MemberDetails, Settings};
use crate::group::{Group, GroupId, Services};
use crate::service::{Change, Error, Target, Written};
use crate::xcap::{ETag, Identity, Preconditions, TagList};
use crate::xml::{self, Document};

impl Manager {
    /// Fails with [`Error::Precondition`] if the caller has made a group of this ID already.
    pub async fn create_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        settings: Settings,
    ) -> Result<Written, Error> {
        let target = self.new_group_target(caller, id)?;
        let must_not_exist = Preconditions { if_match: None, if_none_match: Some(TagList::Any) };
        let change = revision(id, move |group| compose::with_settings(group, &settings));
        self.service.write(caller, &target, &must_not_exist, change).await
    }

    pub async fn change_settings(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        settings: Settings,
    ) -> Result<Written, Error> {
        let change = revision(id, move |group| compose::with_settings(group, &settings));
        self.write_group(caller, id, preconditions, change).await
    }

    /// Adds a member, or changes one who is there.
    pub async fn put_member(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        member: Identity,
        details: MemberDetails,
    ) -> Result<Written, Error> {
        let members = [(member, details)];
        let change = revision(id, move |group| compose::with_members(group, &members, |_| true));
        self.write_group(caller, id, preconditions, change).await
    }

    pub async fn remove_member(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        member: Identity,
    ) -> Result<Written, Error> {
        let change =
            revision(id, move |group| compose::with_members(group, &[], |other| *other != member));
        self.write_group(caller, id, preconditions, change).await
    }

    /// Deleting a temporary group tears it down.
    pub async fn delete_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
    ) -> Result<Written, Error> {
        self.write_group(caller, id, preconditions, Change::Delete).await
    }

    /// Forms a temporary group, for the service that suits its constituents.
    pub async fn regroup(
        &self,
        caller: &Caller,
        id: &GroupId,
        constituents: &[GroupId],
        settings: &Settings,
    ) -> Result<ETag, Error> {
        let reading = constituents.iter().map(async |constituent| {
            self.service.view(caller, &self.group_target(caller, constituent)?).await
        });
        let views = join_all(reading).await;
        let readable = views.iter().flatten().filter_map(|view| Group::of(&view.document));
        let group = compose::new_temporary_group(
            id,
            constituents,
            &Services::suited_to(readable),
            settings,
        )
        .map_err(|why| Error::Malformed(why.to_string()))?;
        let target = self.new_group_target(caller, id)?;
        self.gmop.regroup(caller, &target, &Preconditions::default(), group).await
    }

    async fn write_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        change: Change,
    ) -> Result<Written, Error> {
        self.service.write(caller, &self.group_target(caller, id)?, preconditions, change).await
    }

    /// A new group goes in its creator's tree, under a name made from its ID.
    fn new_group_target(&self, caller: &Caller, id: &GroupId) -> Result<Target, Error> {
        self.service.resolve_path(caller, &id.path_for(&caller.identity))
    }
}

/// Applies `edit` to the stored group, or to an empty one if the write creates it.
fn revision(
    id: &GroupId,
    edit: impl Fn(&Document) -> Result<Document, xml::Error> + Send + Sync + 'static,
) -> Change {
    let id = id.clone();
    let edit = move |stored: Option<&Document>| match stored {
        Some(group) => edit(group),
        None => edit(&compose::new_group(&id)?),
    };
    Change::Revise { edit: Arc::new(edit), owner: None, is_restore: false }
}
