//! Which of a group's members have its latest document and its current key.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Manager;
use super::revision::no_such_group;
use crate::auth::Caller;
use crate::group::{Group, GroupId};
use crate::mikey::KeyId;
use crate::offload::offload;
use crate::service::{Error, Visibility};
use crate::store::Version;
use crate::subscription::{Progress, Roll};

/// Callers within this time of each other share the nodes' answers.
const MAX_AGE: Duration = Duration::from_millis(500);

/// How long the nodes have to answer, and how often we look whether they have.
const PATIENCE: Duration = Duration::from_millis(1200);
const POLL: Duration = Duration::from_millis(25);

#[derive(Serialize)]
pub struct RollCall {
    pub document: Counts,
    /// `None` if the group has no key.
    pub key: Option<Counts>,
    pub members: Vec<Attendance>,
    /// The constituents whose members are left out: partners' groups, and those whose lists the
    /// caller may not see.
    pub groups_left_out: Vec<String>,
    /// The subscribers of these nodes seem not to be subscribed.
    pub silent_nodes: usize,
}

#[derive(Serialize)]
pub struct Attendance {
    pub uri: String,
    pub name: Option<String>,
    pub document: Status,
    pub key: Option<Status>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Behind,
    NotSubscribed,
    UpToDate,
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub up_to_date: usize,
    pub behind: usize,
    pub not_subscribed: usize,
}

impl Manager {
    /// For a temporary group, ours or a partner's, the members are those of our constituents.
    pub async fn roll_call(&self, caller: &Caller, id: &GroupId) -> Result<RollCall, Error> {
        let (lists, groups_left_out) = self.lists_visible_to(caller, id).await?;
        let (key, (answers, silent_nodes)) =
            tokio::try_join!(self.current_key(id), self.ask_all_nodes(id))?;
        let size = lists.iter().map(|list| list.text().len()).sum();
        let members = offload(size, move || attendance(&lists, &answers, key)).await;
        Ok(RollCall {
            document: members.iter().map(|member| member.document).collect(),
            key: key.map(|_| members.iter().filter_map(|member| member.key).collect()),
            members,
            groups_left_out,
            silent_nodes,
        })
    }

    /// Also returns the IDs of the other constituents.
    async fn lists_visible_to(
        &self,
        caller: &Caller,
        id: &GroupId,
    ) -> Result<(Vec<Arc<Version>>, Vec<String>), Error> {
        // This checks the token's scope.
        self.group_target(caller, id)?;
        let documents = Roll::documents_of(id, &self.service.store).await?;
        let mut left_out =
            documents.first().ok_or_else(|| no_such_group(id))?.index.constituents.clone();
        let mut lists = Vec::new();
        let ordinary = documents.iter().filter(|version| version.index.constituents.is_empty());
        for group in ordinary.filter_map(|version| version.index.group_id.as_ref()) {
            left_out.retain(|other| other != group);
            let target = self.group_target(caller, group)?;
            match self.service.version_and_visibility(caller, &target).await {
                Ok((list, Visibility::Whole | Visibility::Privileged)) => lists.push(list),
                Ok(_) | Err(Error::Forbidden(_) | Error::NotFound(_)) => {
                    left_out.push(group.clone())
                }
                Err(error) => return Err(error),
            }
        }
        if lists.is_empty() && caller.role.is_none() {
            return Err(Error::Forbidden("this is for those who may see the member list".into()));
        }
        Ok((lists, left_out.iter().map(GroupId::to_string).collect()))
    }

    /// The GMK, or the MKFC of a group that has only that.
    async fn current_key(&self, id: &GroupId) -> Result<Option<KeyId>, Error> {
        let Some(keys) = &self.keys else { return Ok(None) };
        let summaries = keys.distribution(id).await?.summaries().unwrap_or_default();
        Ok(summaries.iter().map(|key| key.id).min_by_key(|id| id.purpose()))
    }

    /// Also returns how many have not answered in time.
    async fn ask_all_nodes(&self, id: &GroupId) -> Result<(Vec<String>, usize), Error> {
        let store = &self.service.store;
        let (call, deadline) = (store.call_roll(id, MAX_AGE).await?, Instant::now() + PATIENCE);
        loop {
            let silent = store.count_silent_nodes(&call).await?;
            if silent == 0 || Instant::now() >= deadline {
                return Ok((store.answers_to(&call).await?, silent));
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

impl Attendance {
    /// The worse of its two.
    pub fn status(&self) -> Status {
        self.key.map_or(self.document, |key| key.min(self.document))
    }
}

impl Status {
    /// `None` is no subscription.
    fn of(is_up_to_date: Option<bool>) -> Self {
        match is_up_to_date {
            Some(true) => Self::UpToDate,
            Some(false) => Self::Behind,
            None => Self::NotSubscribed,
        }
    }
}

impl FromIterator<Status> for Counts {
    fn from_iter<I: IntoIterator<Item = Status>>(statuses: I) -> Self {
        let mut counts = Self::default();
        for status in statuses {
            *match status {
                Status::UpToDate => &mut counts.up_to_date,
                Status::Behind => &mut counts.behind,
                Status::NotSubscribed => &mut counts.not_subscribed,
            } += 1;
        }
        counts
    }
}

/// Each member once, in the order of the lists.
fn attendance(lists: &[Arc<Version>], answers: &[String], key: Option<KeyId>) -> Vec<Attendance> {
    let mut roll = Roll::default();
    for Roll(answer) in answers.iter().filter_map(|answer| serde_json::from_str(answer).ok()) {
        answer.into_iter().for_each(|(identity, progress)| roll.add(&identity, progress));
    }
    let mut seen = HashSet::new();
    let members =
        lists.iter().filter_map(|list| Group::of(&list.document)).flat_map(Group::members);
    let attendance = members.filter_map(|member| {
        let identity = member.identity().filter(|identity| seen.insert(identity.clone()))?;
        let Progress { document, constituent, keys } = roll.0.remove(&identity).unwrap_or_default();
        Some(Attendance {
            uri: member.uri(),
            name: member.display_name(),
            document: Status::of(document.or(constituent)),
            key: key.map(|key| Status::of(keys.map(|held| held.contains(&key.into())))),
        })
    });
    attendance.collect()
}
