//! Importing and exporting a roster on the server itself, for the console.

use std::path::PathBuf;

use sha2::{Digest, Sha256};

use super::Manager;
use super::import::{PlannedWrite, Sources, WantedDocument};
use crate::auth::Caller;
use crate::group::{Group, GroupId};
use crate::offload::offload;
use crate::roster::{self, ExportedGroup, Format, Options};
use crate::service::{Change, Error, Visibility};
use crate::xcap::{Preconditions, TagList};

/// What an import would do, or what it has done.
#[derive(Default)]
pub struct ImportPlan {
    pub writes: Vec<PlannedWrite>,
    pub unchanged: usize,
    pub faults: Vec<String>,
    pub notes: Vec<String>,
}

impl ImportPlan {
    /// Two plans have the same fingerprint only if they would write the same over the same.
    pub fn fingerprint(&self) -> String {
        let mut hash = Sha256::new();
        for PlannedWrite { path, etag, document, .. } in &self.writes {
            hash.update(format!("{path} {etag:?} {}\n", document.text().len()));
            hash.update(document.text().as_bytes());
        }
        hex::encode(hash.finalize())
    }
}

impl Manager {
    /// Reads a roster and checks every group that would result. It writes nothing.
    pub async fn plan_import(
        &self,
        caller: &Caller,
        file_name: &str,
        file: Vec<u8>,
        options: Options,
    ) -> Result<ImportPlan, Error> {
        options.check().map_err(Error::Malformed)?;
        let (importer, path) = (caller.identity.clone(), PathBuf::from(file_name));
        // Even a small workbook may unpack to much, so it always goes to another thread.
        let reading = offload(usize::MAX, move || {
            let mut sources = Sources::new(importer, options);
            sources.add_file(&path, file).map(|()| sources)
        });
        let Sources { wanted, faults, notes, .. } =
            reading.await.map_err(|why| Error::Malformed(format!("{file_name}: {why}")))?;
        if wanted.values().any(|wanted| !wanted.is_in_roster) {
            return Err(Error::Malformed(format!("{file_name} is XML; load it with gms import")));
        }
        let mut plan = ImportPlan { faults, notes, ..ImportPlan::default() };
        for (path, wanted) in wanted {
            let source = wanted.source.clone();
            match self.plan_write(caller, path, wanted).await {
                Ok(planned) if planned.is_unchanged => plan.unchanged += 1,
                Ok(planned) => plan.writes.push(planned),
                Err(error @ Error::Store(_)) => return Err(error),
                Err(error) => plan.faults.push(format!("{source}: {}", error.explanation())),
            }
        }
        Ok(plan)
    }

    /// Writes the groups one by one, each if it is still as the plan found it. In the result, those
    /// that failed have moved from `writes` to `faults`. A plan with faults is returned as it is.
    pub async fn apply_import(&self, caller: &Caller, mut plan: ImportPlan) -> ImportPlan {
        if !plan.faults.is_empty() {
            return plan;
        }
        for planned in std::mem::take(&mut plan.writes) {
            let writing = async {
                let target = self.service.resolve_path(caller, &planned.path)?;
                let change = Change::Put(planned.document.text().as_bytes().clone());
                self.service.write(caller, &target, &preconditions(&planned), change).await
            };
            let why = match writing.await {
                Ok(_) => {
                    plan.writes.push(planned);
                    continue;
                }
                Err(Error::Store(error)) => {
                    tracing::error!("{error}");
                    format!("{}; it may or may not have been written", error.summary())
                }
                Err(error) => error.explanation(),
            };
            plan.faults.push(format!("{}: {why}", planned.source));
        }
        plan
    }

    /// A roster of one group, or else of all that the caller may read by role or as their owner.
    pub async fn export_roster(
        &self,
        caller: &Caller,
        only: Option<GroupId>,
        format: Format,
        matrix: bool,
    ) -> Result<Vec<u8>, Error> {
        let mut groups = Vec::new();
        if let Some(id) = only {
            groups.extend(self.exported_group(caller, &id).await?);
        } else {
            let mut next = Some(String::new());
            while let Some(after) = next {
                let page = self.documents(caller, &after, 1000).await?;
                for id in page.items.iter().filter_map(|listed| listed.group_id.as_ref()) {
                    match self.exported_group(caller, id).await {
                        Err(Error::NotFound(_)) => {}
                        group => groups.extend(group?),
                    }
                }
                next = page.next;
            }
        }
        offload(usize::MAX, move || roster::write(groups, format, matrix))
            .await
            .map_err(Error::Malformed)
    }

    async fn exported_group(
        &self,
        caller: &Caller,
        id: &GroupId,
    ) -> Result<Option<ExportedGroup>, Error> {
        let target = self.group_target(caller, id)?;
        let (version, visibility) = self.service.version_and_visibility(caller, &target).await?;
        if visibility == Visibility::Reduced {
            return Err(Error::Forbidden("you may not see the members of this group".into()));
        }
        Ok(offload(version.text().len(), move || ExportedGroup::of(Group::of(&version.document)?))
            .await)
    }

    async fn plan_write(
        &self,
        caller: &Caller,
        path: String,
        wanted: WantedDocument,
    ) -> Result<PlannedWrite, Error> {
        let stored =
            match self.service.view(caller, &self.service.resolve_path(caller, &path)?).await {
                Err(Error::NotFound(_)) => None,
                view => Some(view?),
            };
        // Each member adds about 256 bytes of XML.
        let size = wanted.members.len() * 256 + stored.as_ref().map_or(0, |view| view.text().len());
        let planning = offload(size, move || {
            let stored = stored.map(|view| (view.document.clone(), view.etag.to_string()));
            PlannedWrite::new(path, wanted, stored)
        });
        let planned = planning.await.map_err(Error::Malformed)?;
        if planned.needs_check(caller.role.is_some()) {
            let target = self.service.resolve_path(caller, &planned.path)?;
            let body = planned.document.text().as_bytes().clone();
            self.service.validate_only(caller, &target, &preconditions(&planned), body).await?;
        }
        Ok(planned)
    }
}

fn preconditions(planned: &PlannedWrite) -> Preconditions {
    match &planned.etag {
        Some(etag) => Preconditions { if_match: TagList::parse(etag), if_none_match: None },
        None => Preconditions { if_match: None, if_none_match: Some(TagList::Any) },
    }
}
