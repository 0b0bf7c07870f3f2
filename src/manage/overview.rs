//! A group in plain facts, made from the caller's view of it.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::Manager;
use crate::auth::Caller;
use crate::group::settings::Setting;
use crate::group::{Grants, Group, GroupId, Member, Right};
use crate::offload::offload;
use crate::service::{Access, Error, Target, Visibility};
use crate::store::Version;
use crate::validation::Report;
use crate::xcap::{DocumentSelector, ETag, Identity};
use crate::xml::Document;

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
    /// What all members may do.
    pub rights: RightsByName,
    pub warnings: Vec<String>,
}

/// With the defaults filled in.
#[derive(Serialize)]
pub struct EffectiveSettings {
    /// Whether the settings make it an MCPTT group.
    pub mcptt: bool,
    /// Whether they are enough for a call off the network.
    pub off_network: bool,
    /// By the field of each [`Setting`].
    #[serde(flatten)]
    pub values: BTreeMap<&'static str, Value>,
}

pub type RightsByName = BTreeMap<&'static str, bool>;

/// One version of a group, and what the caller may do with it.
pub(super) struct Seen<'a> {
    pub document: &'a Document,
    pub selector: &'a DocumentSelector,
    pub owner: Option<&'a Identity>,
    pub etag: &'a ETag,
    pub visibility: Visibility,
    pub writable: bool,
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
    pub rights: RightsByName,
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
    #[serde(skip)]
    pub label: &'static str,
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
            let Version { document, selector, owner, etag, .. } = &*view;
            let seen =
                Seen { document, selector, owner: owner.as_ref(), etag, visibility, writable };
            Overview::of(&target, seen)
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
            let group = group_of(&view)?;
            let (matching, grants) =
                (Vec::from_iter(group.members().filter(matches)), Grants::of(group));
            let page = matching.iter().skip(offset).take(limit);
            let members = page.map(|&member| Membership::of(member, &grants)).collect();
            Ok(Members { etag: view.etag.as_str().into(), total: matching.len(), members })
        })
        .await
    }

    /// One member, with the group's ETag.
    pub async fn member(
        &self,
        caller: &Caller,
        id: &GroupId,
        identity: &Identity,
    ) -> Result<(Membership, ETag), Error> {
        let view = self.service.view(caller, &self.group_target(caller, id)?).await?;
        let (identity, absent) = (identity.clone(), no_such_member(identity));
        offload(view.text().len(), move || {
            Ok((Membership::find(&view.document, &identity).ok_or(absent)?, view.etag.clone()))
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
            let member = version.member(&identity);
            let grant = |right: Right| {
                let rules =
                    member.map(|_| group.rules_granting(&identity, right)).unwrap_or_default();
                Grant { right: right.name(), label: right.label, granted: !rules.is_empty(), rules }
            };
            Ok(Rights {
                rights: Right::ALL.map(grant).into(),
                member: member.map(|member| Membership::of(member, &Grants::of(group))),
                identity,
            })
        })
        .await
    }
}

fn group_of(version: &Version) -> Result<Group<'_>, Error> {
    Group::of(&version.document).ok_or_else(Error::no_document)
}

pub(super) fn no_such_member(identity: &Identity) -> Error {
    Error::not_found(format!("{identity} is not a member of this group"))
}

impl Overview {
    pub(super) fn of(target: &Target, seen: Seen<'_>) -> Result<Self, Error> {
        let group = Group::of(seen.document).ok_or_else(Error::no_document)?;
        let (grants, mut report) = (Grants::of(group), Report::everything());
        if seen.visibility == Visibility::Privileged {
            target.usage.validate(seen.document, &mut report);
        }
        let findings = report.into_findings().into_iter().take(MAX_WARNINGS);
        let strings = |ids: Vec<GroupId>| ids.iter().map(GroupId::to_string).collect();
        Ok(Self {
            id: group.id().map_or_else(|| group.uri(), |id| id.to_string()),
            name: group.display_name(),
            owner: seen.owner.map(Identity::to_string),
            document: seen.selector.to_string(),
            etag: seen.etag.as_str().into(),
            writable: seen.writable,
            member_count: (seen.visibility > Visibility::Reduced && !group.is_temporary())
                .then(|| group.members().count()),
            temporary: group.is_temporary(),
            constituents: strings(group.constituents()),
            regrouped_into: strings(group.regrouped_into()),
            settings: group.into(),
            rights: rights_by_name(|right| grants.all_have(right)),
            warnings: findings.map(|finding| finding.message).collect(),
        })
    }
}

impl EffectiveSettings {
    pub fn get(&self, field: &str) -> &Value {
        self.values.get(field).unwrap_or(&Value::Null)
    }

    pub fn is_on(&self, field: &str) -> bool {
        *self.get(field) == true
    }
}

impl From<Group<'_>> for EffectiveSettings {
    fn from(group: Group<'_>) -> Self {
        let values = Setting::ALL.iter().map(|setting| (setting.field, setting.value_in(group)));
        Self {
            mcptt: group.check_is_mcptt().is_ok(),
            off_network: group.off_network().is_ok(),
            values: values.collect(),
        }
    }
}

impl Membership {
    pub(super) fn find(document: &Document, identity: &Identity) -> Option<Self> {
        let group = Group::of(document)?;
        let member = group.members().find(|member| member.identity().as_ref() == Some(identity))?;
        Some(Self::of(member, &Grants::of(group)))
    }

    fn of(member: Member<'_>, grants: &Grants<'_>) -> Self {
        let identity = member.identity();
        let has = |right| identity.as_ref().is_some_and(|who| grants.member_has(who, right));
        Self {
            uri: member.uri(),
            name: member.display_name(),
            priority: member.stated_priority(),
            participant_type: member.participant_type(),
            required: member.is_required(),
            receive_only: member.is_receive_only(),
            rights: rights_by_name(has),
        }
    }
}

fn rights_by_name(has: impl Fn(Right) -> bool) -> RightsByName {
    Right::ALL.into_iter().map(|right| (right.name(), has(right))).collect()
}
