//! What an operator does: the use cases behind the API, the console and the command line.
//!
//! Each goes through the one read path or the one write path, with the caller's own rights.

mod blocks;
mod cleanups;
mod edit;
mod field_errors;
pub mod fields;
mod history;
pub mod import;
mod keys;
mod members;
mod overview;
mod page;
mod partners;
mod revision;
mod roll_call;
mod rosters;
mod search;
mod user;

use std::sync::Arc;

pub use self::blocks::BlockOutcome;
pub use self::overview::{Members, Membership, Overview, Rights};
pub use self::page::Page;
pub use self::partners::Partner;
pub use self::roll_call::{Attendance, RollCall, Status};
pub use self::rosters::ImportPlan;
pub use self::search::{Temporary, name_order};
pub use self::user::{Profile, Subscription};
use crate::auth::Caller;
use crate::config::Config;
use crate::gmop::{Cleanups, Gmop};
use crate::group::GroupId;
use crate::keys::Keys;
use crate::service::{Error, Service, Target};
use crate::xcap::Identity;

pub struct Manager {
    /// The highest priority that an MCPTT group or member may be given.
    pub max_priority: u8,
    max_constituents: usize,
    partner_identities: Vec<Identity>,
    service: Arc<Service>,
    gmop: Arc<Gmop>,
    cleanups: Arc<Cleanups>,
    /// `None` without `[keys]`.
    keys: Option<Arc<Keys>>,
}

impl Manager {
    pub fn new(
        config: &Config,
        service: Arc<Service>,
        gmop: Arc<Gmop>,
        cleanups: Arc<Cleanups>,
        keys: Option<Arc<Keys>>,
    ) -> Self {
        Self {
            max_priority: config.group_policy().highest_priority(),
            max_constituents: config.regroup.max_constituents,
            partner_identities: config.peers.iter().map(|peer| peer.identity.clone()).collect(),
            service,
            gmop,
            cleanups,
            keys,
        }
    }

    /// One of our groups, by its ID.
    fn group_target(&self, caller: &Caller, id: &GroupId) -> Result<Target, Error> {
        self.service.resolve_path(caller, &id.global_path())
    }
}
