//! Creating, changing, combining and deleting groups from plain facts, without writing XML.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::Manager;
use super::fields::GroupFields;
use super::overview::{Overview, Seen};
use super::revision::{Revision, in_field_terms, no_such_group};
use crate::auth::Caller;
use crate::group::compose::{self, Settings};
use crate::group::{Group, GroupId, Services, refusal};
use crate::offload::offload;
use crate::service::{Access, Change, Error, Target, Visibility};
use crate::usage::Address;
use crate::xcap::{DocumentSelector, ETag, Identity, Preconditions, TagList};
use crate::xml::Document;

pub struct SavedGroup {
    pub group: Overview,
    pub created: bool,
}

/// Where a group is stored, and whose it is.
struct Place {
    target: Target,
    selector: DocumentSelector,
    owner: Option<Identity>,
}

impl Manager {
    /// Fails with [`Error::Precondition`] if the caller can see a group of this ID already.
    pub async fn create_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        settings: Settings,
    ) -> Result<SavedGroup, Error> {
        let must_not_exist = Preconditions { if_match: None, if_none_match: Some(TagList::Any) };
        self.put_group(caller, id, &must_not_exist, settings.into()).await
    }

    /// Changes the group, or creates it in the caller's tree.
    pub async fn put_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        fields: GroupFields,
    ) -> Result<SavedGroup, Error> {
        let place = match self.writable_place(caller, id).await? {
            Some(place) => place,
            // If the ID is someone else's, the write path says that it is taken.
            None if preconditions.if_none_match.is_some() => self.new_place(caller, id)?,
            None => match self.service.store.current_etag(&address_of(id)).await? {
                Some(_) => self.place_by_id(caller, id)?,
                None => self.new_place(caller, id)?,
            },
        };
        self.save_group(caller, id, place, preconditions, fields).await
    }

    pub async fn change_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        fields: GroupFields,
    ) -> Result<SavedGroup, Error> {
        let place = self.writable_place(caller, id).await?;
        let place = place.map_or_else(|| self.place_by_id(caller, id), Ok)?;
        self.save_group(caller, id, place, preconditions, fields).await
    }

    /// Deleting a temporary group tears it down.
    pub async fn delete_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
    ) -> Result<(), Error> {
        let target = self.group_target(caller, id)?;
        match self.service.write(caller, &target, preconditions, Change::Delete).await {
            Err(Error::NotFound(_)) => Err(no_such_group(id)),
            outcome => outcome.map(drop),
        }
    }

    /// Like [`Self::delete_group`], but leaves an ordinary group alone.
    pub async fn tear_down(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
    ) -> Result<(), Error> {
        let (target, mut attempts) =
            (self.group_target(caller, id)?, self.service.store.attempts());
        loop {
            attempts.begin_next().await?;
            let view = self.service.view(caller, &target).await?;
            if !Group::of(&view.document).is_some_and(Group::is_temporary) {
                return Err(Error::not_found(format!("{id} is not a temporary group")));
            }
            preconditions.check(Some(&view.etag))?;
            // The ID might pass to an ordinary group between the read and the write.
            let same = TagList::Tags { strong: vec![view.etag.clone()], weak: Vec::new() };
            let unchanged = Preconditions { if_match: Some(same), if_none_match: None };
            match self.delete_group(caller, id, &unchanged).await {
                Err(Error::Precondition(_)) => {}
                outcome => return outcome,
            }
        }
    }

    /// Forms a temporary group. Unless `settings` say otherwise, it is for the service that suits
    /// its constituents.
    pub async fn regroup(
        &self,
        caller: &Caller,
        id: &GroupId,
        preconditions: &Preconditions,
        constituents: &[GroupId],
        settings: &Settings,
    ) -> Result<Overview, Error> {
        // A longer list is refused below, so there is no need to read all of it.
        let reading = constituents.iter().take(self.max_constituents).map(async |constituent| {
            self.service.view(caller, &self.group_target(caller, constituent)?).await
        });
        let views = join_all(reading).await;
        let readable = views.iter().flatten().filter_map(|view| Group::of(&view.document));
        let services = Services::suited_to(readable);
        let group = compose::new_temporary_group(id, constituents, &services, settings)
            .map_err(|why| Error::Malformed(why.to_string()))?;
        let place = self.new_place(caller, id)?;
        match self.gmop.regroup(caller, &place.target, preconditions, group.clone()).await {
            Ok(etag) => place.overview(group, etag).await,
            Err(error) => Err(in_field_terms(error, &place.target, Some(group)).await),
        }
    }

    async fn save_group(
        &self,
        caller: &Caller,
        id: &GroupId,
        place: Place,
        preconditions: &Preconditions,
        fields: GroupFields,
    ) -> Result<SavedGroup, Error> {
        let owner = place.owner.clone();
        let edit = move |before: &Document| {
            let after = compose::with_settings(before, &fields.settings)?;
            let fits = |field, sent: &Value| {
                [before, &after].iter().any(|group| read_only_value(field, group, &owner) == *sent)
            };
            match fields.read_only.iter().find(|(field, sent)| !fits(field, sent)) {
                Some((field, _)) => {
                    Err(refusal(before.root(), format!("{field} cannot be set; leave it out")))
                }
                None => Ok(after),
            }
        };
        let Revision { after, etag, created, .. } =
            self.revise(caller, id, &place.target, preconditions, edit).await?;
        Ok(SavedGroup { group: place.overview(after, etag).await?, created })
    }

    /// `None` unless there is such a group and the caller may write it.
    async fn writable_place(&self, caller: &Caller, id: &GroupId) -> Result<Option<Place>, Error> {
        let target = self.group_target(caller, id)?;
        let version = self.service.store.read(&address_of(id)).await?;
        let version = version.filter(|v| target.access(caller, v.owner.as_ref()) == Access::Write);
        Ok(version.map(|v| Place { target, selector: v.selector.clone(), owner: v.owner.clone() }))
    }

    /// For a write that is bound to be refused. The write path gives the reason, and records it.
    fn place_by_id(&self, caller: &Caller, id: &GroupId) -> Result<Place, Error> {
        Ok(Place::at(self.group_target(caller, id)?, caller))
    }

    /// A new group goes in its creator's tree, under a name made from its ID.
    fn new_place(&self, caller: &Caller, id: &GroupId) -> Result<Place, Error> {
        Ok(Place::at(self.service.resolve_path(caller, &id.path_for(&caller.identity))?, caller))
    }
}

impl Place {
    fn at(target: Target, caller: &Caller) -> Self {
        Self { selector: target.document.clone(), owner: target.future_owner(caller), target }
    }

    /// What the writer is told of the version that they have just stored.
    async fn overview(self, document: Document, etag: ETag) -> Result<Overview, Error> {
        offload(document.text().len(), move || {
            let seen = Seen {
                document: &document,
                selector: &self.selector,
                owner: self.owner.as_ref(),
                etag: &etag,
                visibility: Visibility::Privileged,
                writable: true,
            };
            Overview::of(&self.target, seen)
        })
        .await
    }
}

fn address_of(id: &GroupId) -> Address {
    Address::GroupId(id.clone())
}

fn read_only_value(field: &str, document: &Document, owner: &Option<Identity>) -> Value {
    let Some(group) = Group::of(document) else { return Value::Null };
    match field {
        "owner" => json!(owner),
        "temporary" => json!(group.is_temporary()),
        "constituents" => group.constituents().iter().map(GroupId::as_str).collect(),
        "settings.mcptt" => json!(group.check_is_mcptt().is_ok()),
        "settings.off_network" => json!(group.off_network().is_ok()),
        _ => Value::Null,
    }
}
