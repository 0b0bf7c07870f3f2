//! One user's profiles and subscriptions.

use std::collections::BTreeSet;
use std::time::SystemTime;

use super::Manager;
use crate::auth::Caller;
use crate::group::names::RULESET;
use crate::group::ruleset_grants;
use crate::offload::offload;
use crate::service::Error;
use crate::usage::PROFILES_AUID;
use crate::xcap::Identity;
use crate::xml::Element;

pub struct Profile {
    /// Its path below the XCAP root.
    pub document: String,
    pub name: Option<String>,
    pub enabled: bool,
    pub preselected: bool,
    /// The groups that it tells the radio to use, on or off the network.
    pub groups: BTreeSet<String>,
    /// The names of the actions that it grants.
    pub rights: BTreeSet<String>,
}

pub struct Subscription {
    /// Where the subscriber takes its notifications.
    pub contact: String,
    pub refreshed: Option<SystemTime>,
    pub expires: SystemTime,
}

impl Manager {
    /// Those of the user's profiles that the caller may read.
    pub async fn profiles(&self, caller: &Caller, user: &Identity) -> Result<Vec<Profile>, Error> {
        let mut profiles = Vec::new();
        for listed in self.service.store.list(user).await? {
            if listed.selector.auid != PROFILES_AUID
                || !self.service.may_read_whole(caller, &listed)
            {
                continue;
            }
            let (path, user) = (listed.selector.to_string(), user.clone());
            let view =
                match self.service.view(caller, &self.service.resolve_path(caller, &path)?).await {
                    Err(Error::NotFound(_)) => continue,
                    view => view?,
                };
            let reading =
                offload(view.text().len(), move || profile(path, view.document.root(), &user));
            profiles.push(reading.await);
        }
        Ok(profiles)
    }

    /// The user's SIP subscriptions on all nodes. `None` unless the caller is an admin or that user.
    pub async fn subscriptions(
        &self,
        caller: &Caller,
        user: &Identity,
    ) -> Result<Option<Vec<Subscription>>, Error> {
        if !caller.is_admin() && !caller.is(user) {
            return Ok(None);
        }
        let dialogs = self.service.store.dialogs_of(user).await?.into_iter();
        let subscriptions = dialogs.map(|dialog| Subscription {
            contact: dialog.state["target"].as_str().unwrap_or_default().into(),
            refreshed: dialog.refreshed,
            expires: dialog.expires,
        });
        Ok(Some(subscriptions.collect()))
    }
}

fn profile(document: String, root: Element<'_>, user: &Identity) -> Profile {
    let text = |element: Element<'_>| element.text().trim().to_owned();
    let groups = named(root, "MCPTTGroupInfo").flat_map(|list| named(list, "uri-entry"));
    let rights = root.child(RULESET).into_iter().flat_map(|ruleset| {
        let actions = named(ruleset, "actions").flat_map(Element::children).map(Element::name);
        let actions = BTreeSet::from_iter(actions).into_iter();
        actions.filter(move |&action| ruleset_grants(ruleset, user, action))
    });
    let child = |local| root.children().find(|child| child.name().local == local);
    Profile {
        document,
        name: child("ProfileName").map(text),
        enabled: child("Status").is_some_and(Element::is_true),
        preselected: child("Pre-selected-indication").is_some(),
        groups: groups.map(text).collect(),
        rights: rights.map(|action| action.local.into()).collect(),
    }
}

fn named<'a>(within: Element<'a>, local: &'static str) -> impl Iterator<Item = Element<'a>> {
    within.subtree().filter(move |element| element.name().local == local)
}
