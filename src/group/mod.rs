//! MCPTT group documents (TS 24.481 7.2): what they mean, what they must obey and who sees what.

pub mod compose;
mod constraints;
mod grants;
mod id;
mod markup;
mod member_index;
mod model;
pub mod names;
mod off_network;
mod placement;
mod policy;
pub mod regroup;
mod rules;
mod services;
pub mod settings;
pub mod view;

pub use constraints::{check, exempt_spans};
pub use grants::{Grants, RightChanges};
pub use id::GroupId;
pub use markup::refusal;
pub use member_index::MemberIndex;
pub use model::{CallModel, Group, Member, TimeoutAction};
pub use policy::{Pattern, Policy};
pub use rules::{Right, ruleset_grants};
pub use services::{Service, Services};
