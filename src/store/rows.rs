//! The rows that a commit writes.

use super::Version;
use super::edits::Layout;
use super::statement::named_row;
use super::write::{Action, Commit, Request, Step, Write};
use crate::group::GroupId;
use crate::xcap::{ETag, Identity};

named_row! {
    /// A row of `documents`, and the ETag that it must have had before.
    struct DocumentRow<'a> {
        path: &'a str,
        previous_etag: Option<&'a str>,
        etag: &'a str,
        modified_at: i64,
        claim: Option<&'a str>,
        name: Option<&'a str>,
        folded_name: Option<&'a str>,
        size: i64,
        body: &'a [u8],
    }
}

named_row! {
    /// The columns of `documents` that are set once, when a document is created.
    struct OriginRow<'a> {
        xui: Option<&'a str>,
        owner: Option<&'a str>,
        group_id: Option<&'a str>,
    }
}

named_row! {
    /// A row of `changes`. The first migration explains its columns.
    struct ChangeRow<'a> {
        path: &'a str,
        previous_etag: Option<&'a str>,
        new_etag: Option<&'a str>,
        changed_at: i64,
        actor: &'a str,
        action: &'a str,
        node: Option<&'a str>,
        owner: Option<&'a str>,
        group_id: Option<&'a str>,
        in_list: i64,
        patch: Option<&'a str>,
        affected: &'a str,
        splice_offset: i64,
        removed: &'a [u8],
        inserted: &'a [u8],
    }
}

named_row! {
    /// A row of `edits`, and its document's path.
    struct EditRow<'a> {
        path: &'a str,
        position: i64,
        splice_offset: i64,
        removed_length: i64,
        inserted: &'a [u8],
    }
}

/// A [`Write`] as the tables take it.
pub struct Rows<'a> {
    pub write: &'a Write,
    commit: &'a Commit,
    now: i64,
    pub path: String,
    claim: Option<String>,
    folded_name: Option<String>,
}

impl<'a> Rows<'a> {
    /// In the order in which rows are locked everywhere, so that commits do not deadlock.
    pub fn of(commits: impl IntoIterator<Item = &'a Commit>, now: i64) -> Vec<Self> {
        let writes = commits
            .into_iter()
            .flat_map(|commit| commit.writes.iter().map(move |write| (commit, write)));
        let rows = writes.map(|(commit, write)| Self {
            write,
            commit,
            now,
            path: write.latest.selector.to_string(),
            claim: write.latest.claim(),
            folded_name: write.latest.index.name.as_deref().map(str::to_lowercase),
        });
        let mut rows = Vec::from_iter(rows);
        rows.sort_by(|a, b| {
            (a.write.old.is_none(), &a.path).cmp(&(b.write.old.is_none(), &b.path))
        });
        rows
    }

    pub fn previous_etag(&self) -> Option<&str> {
        self.write.old.as_ref().map(|old| old.etag.as_str())
    }

    pub fn document_row(&self) -> DocumentRow<'_> {
        let latest = &self.write.latest;
        DocumentRow {
            path: &self.path,
            previous_etag: self.previous_etag(),
            etag: latest.etag.as_str(),
            modified_at: self.now,
            claim: self.claim.as_deref(),
            name: latest.index.name.as_deref(),
            folded_name: self.folded_name.as_deref(),
            size: latest.text().len() as i64,
            body: match self.write.layout {
                Layout::Whole => latest.text().as_bytes(),
                Layout::Edited { .. } => &[],
            },
        }
    }

    pub fn origin_row(&self) -> OriginRow<'_> {
        let Version { selector, owner, index, .. } = &*self.write.latest;
        OriginRow {
            xui: selector.xui().map(Identity::as_str),
            owner: owner.as_ref().map(Identity::as_str),
            group_id: index.group_id.as_ref().map(GroupId::as_str),
        }
    }

    pub fn edit_rows(&self) -> Vec<EditRow<'_>> {
        let Layout::Edited { rows, .. } = self.write.layout else { return Vec::new() };
        let first = rows - self.write.splices().count();
        let edits = self.write.splices().zip(first..).map(|(splice, position)| EditRow {
            path: &self.path,
            position: position as i64,
            splice_offset: splice.range.start as i64,
            removed_length: splice.range.len() as i64,
            inserted: splice.text.as_bytes(),
        });
        edits.collect()
    }

    pub fn change_rows(&self) -> impl Iterator<Item = ChangeRow<'_>> {
        let earlier = self.write.earlier_steps.iter().map(|(request, step)| {
            let Request { actor, action, node } = request;
            self.change_row(actor, *action, node.as_deref(), step)
        });
        earlier.chain([self.last_change_row()])
    }

    pub fn last_change_row(&self) -> ChangeRow<'_> {
        let Commit { actor, action, node, .. } = self.commit;
        self.change_row(actor, *action, node.as_deref(), &self.write.step)
    }

    fn change_row<'s>(
        &'s self,
        actor: &'s Identity,
        action: Action,
        node: Option<&'s str>,
        step: &'s Step,
    ) -> ChangeRow<'s> {
        let OriginRow { owner, group_id, .. } = self.origin_row();
        ChangeRow {
            path: &self.path,
            previous_etag: step.previous_etag.as_ref().map(ETag::as_str),
            new_etag: step.new_etag.as_ref().map(ETag::as_str),
            changed_at: self.now,
            actor: actor.as_str(),
            action: action.name(),
            node,
            owner,
            group_id,
            in_list: step.is_in_list.into(),
            patch: step.patch.as_deref(),
            affected: &step.affected,
            splice_offset: step.splice.range.start as i64,
            removed: step.removed.as_bytes(),
            inserted: step.splice.text.as_bytes(),
        }
    }
}
