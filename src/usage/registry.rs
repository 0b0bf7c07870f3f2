//! The usages that this server has.

use std::sync::Arc;

use super::caps::Capabilities;
use super::directory::Directory;
use super::groups::Groups;
use super::initial_configuration::InitialConfiguration;
use super::resource_lists::ResourceLists;
use super::service_configuration::ServiceConfiguration;
use super::ue_configuration::UeConfiguration;
use super::user_profile::UserProfile;
use super::{Descriptor, Usage};
use crate::group::Policy;
use crate::xcap::{Conflict, Identity};

#[derive(Clone)]
pub struct Registry(Arc<[Arc<dyn Usage>]>);

/// What the usages need of the server's settings.
pub struct Settings {
    pub groups: Policy,
    /// Whose profiles a radio may read before it has signed in.
    pub default_user: Option<Identity>,
}

impl Registry {
    pub fn new(Settings { groups: policy, default_user }: Settings) -> Self {
        let domains = || policy.domains.clone();
        let usages: Vec<Arc<dyn Usage>> = vec![
            Arc::new(Groups { policy: policy.clone() }),
            Arc::new(UeConfiguration { domains: domains() }),
            Arc::new(UserProfile { default_user }),
            Arc::new(InitialConfiguration { domains: domains() }),
            Arc::new(ServiceConfiguration { domains: domains() }),
            Arc::new(ResourceLists),
            Arc::new(Directory),
            Arc::new(Capabilities),
        ];
        Self(usages.into())
    }

    pub fn get(&self, auid: &str) -> Option<&Arc<dyn Usage>> {
        self.iter().find(|usage| usage.descriptor().auid == auid)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<dyn Usage>> {
        self.0.iter()
    }

    pub fn descriptors(&self) -> impl Iterator<Item = &'static Descriptor> {
        self.iter().map(|usage| usage.descriptor())
    }

    /// Refuses a document that is sent to `target` but belongs to another usage, if that usage has
    /// a phrase for it. `belongs_to` tells by the document's media type or by its root.
    pub fn check_auid(
        &self,
        target: &dyn Usage,
        belongs_to: impl Fn(&Descriptor) -> bool,
    ) -> Result<(), Conflict> {
        if belongs_to(target.descriptor()) {
            return Ok(());
        }
        match self.descriptors().find(|other| belongs_to(other)) {
            Some(Descriptor { wrong_auid_phrase: Some(phrase), root, auid, .. }) => {
                Err(Conflict::with_fixed_phrase(
                    phrase,
                    format!("<{}> belongs under {auid}", root.local),
                ))
            }
            _ => Ok(()),
        }
    }
}
