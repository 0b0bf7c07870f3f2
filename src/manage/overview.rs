//! A group in plain facts, made from the caller's view of it.

use serde::Serialize;

use super::Manager;
use crate::auth::Caller;
use crate::group::{self, CallModel, Group, GroupId, Member, Right, TimeoutAction};
use crate::offload::offload;
use crate::service::{Access, Error, Visibility};
use crate::store::Version;
use crate::validation::Report;
use crate::xcap::Identity;

const MAX_WARNINGS: usize = 100;

#[derive(Serialize)]
pub struct Overview {
    pub id: String,
    pub name: Option<String>,
    pub owner: Option<String>,
    pub document: String,
    pub etag: String,
    pub writable: bool,
    /// `None` if the caller may not see the list.
    pub member_count: Option<usize>,
    pub temporary: bool,
    pub constituents: Vec<String>,
    pub regrouped_into: Vec<String>,
    pub settings: EffectiveSettings,
    pub warnings: Vec<String>,
}

/// With the defaults filled in.
#[derive(Serialize)]
pub struct EffectiveSettings {
    pub services: Vec<group::Service>,
    pub mcptt: bool,
    pub disabled: bool,
    pub off_network: bool,
    pub call_model: CallModel,
    pub priority: u64,
    pub protect_media: bool,
    pub protect_floor_control: bool,
    pub multicast_floor_control: bool,
    pub timeout_action: Option<TimeoutAction>,
}

#[derive(Serialize)]
pub struct Members {
    pub etag: String,
    /// How many members match the search, on all pages.
    pub total: usize,
    pub members: Vec<Membership>,
}

#[derive(Serialize, Default, Clone)]
pub struct Membership {
    pub uri: String,
    pub name: Option<String>,
    pub priority: Option<u64>,
    pub participant_type: Option<String>,
    pub required: bool,
    pub receive_only: bool,
}

#[derive(Serialize)]
pub struct Rights {
    pub identity: Identity,
    pub member: Option<Membership>,
    pub rights: Vec<Grant>,
}

#[derive(Serialize)]
pub struct Grant {
    pub right: &'static str,
    pub granted: bool,
    /// The IDs of the rules that grant it.
    pub rules: Vec<String>,
}

impl Manager {
    pub async fn overview(&self, caller: &Caller, id: &GroupId) -> Result<Overview, Error> {
        let target = self.group_target(caller, id)?;
        let (version, visibility) = self.service.version_and_visibility(caller, &target).await?;
        let view = self.service.reduce(caller, &target, version, visibility).await?;
        let writable = target.access(caller, view.owner.as_ref()) == Access::Write;
        offload(view.text().len(), move || {
            let (group, mut report) = (group_of(&view)?, Report::everything());
            if visibility == Visibility::Privileged {
                target.usage.validate(&view.document, &mut report);
            }
            let findings = report.into_findings().into_iter().take(MAX_WARNINGS);
            let strings = |ids: Vec<GroupId>| ids.iter().map(GroupId::to_string).collect();
            Ok(Overview {
                id: group.id().map_or_else(|| group.uri(), |id| id.to_string()),
                name: group.display_name(),
                owner: view.owner.as_ref().map(Identity::to_string),
                document: view.selector.to_string(),
                etag: view.etag.as_str().into(),
                writable,
                member_count: (visibility > Visibility::Reduced && !group.is_temporary())
                    .then(|| group.members().count()),
                temporary: group.is_temporary(),
                constituents: strings(group.constituents()),
                regrouped_into: strings(group.regrouped_into()),
                settings: group.into(),
                warnings: findings.map(|finding| finding.message).collect(),
            })
        })
        .await
    }

    /// `limit` members from `offset` on, among those with `text` in their URI or name.
    pub async fn members(
        &self,
        caller: &Caller,
        id: &GroupId,
        text: &str,
        offset: usize,
        limit: usize,
    ) -> Result<Members, Error> {
        let view = self.service.view(caller, &self.group_target(caller, id)?).await?;
        let text = text.trim().to_lowercase();
        offload(view.text().len(), move || {
            let has_text = |field: String| field.to_lowercase().contains(&text);
            let matches = |m: &Member<'_>| {
                text.is_empty() || has_text(m.uri()) || m.display_name().is_some_and(has_text)
            };
            let matching = Vec::from_iter(group_of(&view)?.members().filter(matches));
            let members =
                matching.iter().skip(offset).take(limit).map(|&member| member.into()).collect();
            Ok(Members { etag: view.etag.as_str().into(), total: matching.len(), members })
        })
        .await
    }

    /// A rule grants nothing to someone who is not in the list.
    pub async fn rights(
        &self,
        caller: &Caller,
        id: &GroupId,
        identity: Identity,
    ) -> Result<Rights, Error> {
        let (version, visibility) =
            self.service.version_and_visibility(caller, &self.group_target(caller, id)?).await?;
        if visibility == Visibility::Reduced && !caller.is(&identity) {
            return Err(Error::Forbidden("you may see only your own rights in this group".into()));
        }
        offload(version.text().len(), move || {
            let group = group_of(&version)?;
            let entry = version.index.members.get(&identity);
            let member = entry.map(|&id| Member::of(version.document.element(id)));
            let grant = |right: Right| {
                let rules =
                    member.map(|_| group.rules_granting(&identity, right)).unwrap_or_default();
                Grant { right: right.name(), granted: !rules.is_empty(), rules }
            };
            Ok(Rights {
                rights: Right::ALL.map(grant).into(),
                member: member.map(Into::into),
                identity,
            })
        })
        .await
    }
}

fn group_of(version: &Version) -> Result<Group<'_>, Error> {
    Group::of(&version.document).ok_or_else(Error::no_document)
}

impl From<Group<'_>> for EffectiveSettings {
    fn from(group: Group<'_>) -> Self {
        Self {
            services: group.declared_services().map(|(service, _)| service).collect(),
            mcptt: group.check_is_mcptt().is_ok(),
            disabled: group.is_disabled(),
            off_network: group.off_network().is_ok(),
            call_model: group.call_model(),
            priority: group.priority(),
            protect_media: group.protects_media(),
            protect_floor_control: group.protects_floor_control(),
            multicast_floor_control: group.requires_multicast_floor_control(),
            timeout_action: group.timeout_action(),
        }
    }
}

impl From<Member<'_>> for Membership {
    fn from(member: Member<'_>) -> Self {
        Self {
            uri: member.uri(),
            name: member.display_name(),
            priority: member.stated_priority(),
            participant_type: member.participant_type(),
            required: member.is_required(),
            receive_only: member.is_receive_only(),
        }
    }
}
