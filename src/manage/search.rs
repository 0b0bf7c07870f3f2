//! Finding the groups and documents that a caller may read.

use serde::Serialize;

use super::Manager;
use super::page::Page;
use crate::auth::Caller;
use crate::group::{Group, GroupId};
use crate::offload::offload;
use crate::roster::NaturalKey;
use crate::service::Error;
use crate::store::{GroupSummary, Search};
use crate::usage::{DocumentSummary, Scope};
use crate::xcap::Identity;

#[derive(Serialize)]
pub struct Temporary {
    #[serde(flatten)]
    pub group: GroupSummary,
    pub constituents: Vec<Constituent>,
}

#[derive(Serialize)]
pub struct Constituent {
    pub id: String,
    /// Whether it is a peer's.
    pub remote: bool,
    pub name: Option<String>,
    pub owner: Option<String>,
}

impl Manager {
    /// A page in the order of the IDs.
    pub async fn search(
        &self,
        caller: &Caller,
        search: Search,
    ) -> Result<Page<GroupSummary, String>, Error> {
        check_page_key(&search.after)?;
        let Some(search) = within_rights(caller, search)? else { return Ok(Page::empty()) };
        let limit = search.limit;
        let groups = self.service.store.search(&Search { limit: limit + 1, ..search }).await?;
        Ok(Page::of(without_hidden_counts(caller, groups), limit, |group| group.id.clone()))
    }

    /// A page in the order in which people expect names, from `offset` on. The database has no such
    /// order, so this reads the name of every group that matches.
    pub async fn search_by_name(
        &self,
        caller: &Caller,
        search: Search,
        offset: usize,
    ) -> Result<Page<GroupSummary, usize>, Error> {
        let Some(search) = within_rights(caller, search)? else { return Ok(Page::empty()) };
        let (names, limit) = (self.service.store.group_names(&search).await?, search.limit);
        let next = Some(offset.saturating_add(limit)).filter(|&next| next < names.len());
        // Each name and ID take about 64 bytes.
        let choosing = offload(names.len() * 64, move || {
            let keyed = names.into_iter().map(|(id, name)| (name_order(&id, &name), id));
            let mut keyed = Vec::from_iter(keyed);
            keyed.sort_unstable();
            Vec::from_iter(keyed.into_iter().skip(offset).take(limit).map(|(_, id)| id))
        });
        let mut groups = self.service.store.search_among(&search, &choosing.await).await?;
        groups.sort_by_cached_key(|group| name_order(&group.id, &group.name));
        Ok(Page { items: without_hidden_counts(caller, groups), next })
    }

    pub async fn temporary_groups(
        &self,
        caller: &Caller,
        after: String,
        limit: usize,
    ) -> Result<Page<Temporary, String>, Error> {
        let search = Search { temporary: Some(true), after, limit, ..Search::default() };
        let Page { items: groups, next } = self.search(caller, search).await?;
        let mut items = Vec::new();
        for group in groups {
            let id: GroupId = group.id.parse().map_err(Error::not_found)?;
            let view = match self.service.view(caller, &self.group_target(caller, &id)?).await {
                Err(Error::NotFound(_) | Error::Forbidden(_)) => continue,
                view => view?,
            };
            let ours = self.service.store.constituents_of(&id).await?;
            let describe = |id: GroupId| {
                let known = ours.iter().find(|ours| ours.group_id == id.as_str());
                let shown = known.filter(|known| is_privileged(caller, &known.owner));
                let name = shown.and_then(|shown| shown.name.clone());
                let owner = shown.and_then(|shown| shown.owner.clone());
                Constituent { id: id.to_string(), remote: known.is_none(), name, owner }
            };
            let constituents = Group::of(&view.document).into_iter().flat_map(Group::constituents);
            items.push(Temporary { group, constituents: constituents.map(describe).collect() });
        }
        Ok(Page { items, next })
    }

    /// The documents that the caller may read whole, by role or as their owner.
    pub async fn documents(
        &self,
        caller: &Caller,
        after: &str,
        limit: usize,
    ) -> Result<Page<DocumentSummary, String>, Error> {
        check_page_key(after)?;
        let listed = self
            .service
            .store
            .list_after(after, caller.listable_owners().as_deref(), limit + 1)
            .await?;
        let mut page = Page::of(listed, limit, |listed| listed.selector.to_string());
        page.items.retain(|summary| self.service.may_read_whole(caller, summary));
        Ok(page)
    }
}

/// A group without a name sorts by its ID, without the scheme.
pub fn name_order(id: &str, name: &Option<String>) -> NaturalKey {
    NaturalKey::of(name.as_deref().unwrap_or(id.split_once(':').map_or(id, |(_, rest)| rest)))
}

/// Narrows a search to what the caller may find. `None` if that is nothing.
fn within_rights(caller: &Caller, mut search: Search) -> Result<Option<Search>, Error> {
    if !caller.has_scope(Some(Scope::GroupManagement)) {
        return Err(Error::InsufficientScope(Some(Scope::GroupManagement)));
    }
    if caller.role.is_none() {
        let are_own = |identities: &[Identity]| identities.iter().all(|who| caller.is(who));
        if search.members.is_empty() {
            (search.members, search.or_owned) = (caller.identities(), true);
        } else if !are_own(&search.members) {
            // Only a group's owner may learn that someone else is a member of it. That leaves
            // out temporary groups, whose owner need not own their constituents.
            if !are_own(&search.owners) || search.temporary == Some(true) {
                return Ok(None);
            }
            if search.owners.is_empty() {
                search.owners = caller.identities();
            }
            search.temporary = Some(false);
        }
    }
    Ok(Some(search))
}

fn without_hidden_counts(caller: &Caller, mut groups: Vec<GroupSummary>) -> Vec<GroupSummary> {
    for group in groups.iter_mut().filter(|group| !is_privileged(caller, &group.owner)) {
        group.member_count = None;
    }
    groups
}

fn is_privileged(caller: &Caller, owner: &Option<String>) -> bool {
    caller.role.is_some() || caller.is_named(owner.as_deref())
}

/// PostgreSQL refuses text with a NUL in it, and no key of ours has one.
fn check_page_key(after: &str) -> Result<(), Error> {
    match after.contains('\0') {
        true => Err(Error::Malformed("after must be the next of an earlier page".into())),
        false => Ok(()),
    }
}
