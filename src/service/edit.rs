//! The part of a write that needs no I/O: edit, then validate.

use std::sync::Arc;

use bytes::Bytes;

use super::{Error, Target};
use crate::config::Limits;
use crate::store::{Action, Version, Write};
use crate::usage::Registry;
use crate::validation::Report;
use crate::xcap::{Conflict, Edit, Identity};
use crate::xml::{self, Difference, Document, Splice};

#[derive(Clone)]
pub enum Change {
    Put(Bytes),
    /// Puts the document that `edit` makes of the current one, with no other write in between.
    /// If that creates it, `owner` takes the place of the usual owner.
    Revise {
        edit: Arc<Revision>,
        owner: Option<Identity>,
        /// Whether the result was stored before, perhaps under older rules.
        is_restore: bool,
    },
    Delete,
}

type Revision = dyn Fn(Option<&Document>) -> Result<Document, xml::Error> + Send + Sync;

impl Change {
    pub(super) fn action(&self) -> Action {
        match self {
            Self::Put(_) | Self::Revise { .. } => Action::Put,
            Self::Delete => Action::Delete,
        }
    }
}

/// All that is needed to apply a change on another thread.
pub struct PendingEdit {
    pub target: Target,
    pub registry: Registry,
    pub limits: Limits,
    pub current: Option<Arc<Version>>,
    pub owner: Option<Identity>,
}

impl PendingEdit {
    /// Returns the write to commit, and whether it creates the target.
    pub fn apply(self, change: Change) -> Result<(Write, bool), Error> {
        let usage = &*self.target.usage;
        let is_restore = matches!(change, Change::Revise { is_restore: true, .. });
        let is_node_edit = self.target.node.is_some() && !matches!(change, Change::Revise { .. });
        let rules = usage.write_rules();
        let old = self.current.as_ref().map(|version| &version.document);
        let Some(Edit { document, splice, created }) = self.edit(old, change)? else {
            rules.map_or(Ok(()), |rules| rules.check_change(old, None))?;
            return Ok((Write::delete(self.current.ok_or_else(Error::no_document)?), false));
        };

        let size = document.text().len();
        // A document that is already over the limit may still be changed, if it does not grow.
        if size > self.limits.body_bytes().max(old.map_or(0, |old| old.text().len())) {
            let phrase = format!("the document would exceed {} (limits.body)", self.limits.body);
            return Err(Conflict::constraint(phrase).into());
        }
        self.registry.check_auid(usage, |other| document.root().is(other.root))?;
        usage.check_address(&self.target.document, &document)?;
        let version = match &self.current {
            Some(current) => current.revised(usage, document, &splice),
            None => Version::new(usage, self.target.document, self.owner, document),
        };
        let Version { document, index, .. } = &version;
        let from_valid = (self.current.as_ref().filter(|current| current.validated))
            .and_then(|current| Difference::of(&current.document, document, &splice));
        if !usage.is_surely_valid(document, index, from_valid.as_ref()) {
            // All of a restored version was stored once, so it gets the exemptions of stored text.
            let stored = if is_restore { Some(document) } else { old };
            let exempt =
                rules.map(|rules| rules.exempt_spans(stored, document)).unwrap_or_default();
            let mut report = Report::first_error().exempting(exempt);
            usage.validate(document, &mut report);
            report.into_result(document)?;
        }
        rules.map_or(Ok(()), |rules| rules.check_change(old, Some(document)))?;
        let new = Arc::new(Version { validated: true, ..version });
        let write = match self.current {
            None => Write::create(new),
            Some(old) if is_node_edit => Write::edit_node(old, new, splice),
            Some(old) => Write::revise(old, new, splice),
        };
        Ok((write, created))
    }

    /// The document after the change; `None` if there is none.
    fn edit(&self, old: Option<&Document>, change: Change) -> Result<Option<Edit>, Error> {
        let Target { node, root, document: selector, .. } = &self.target;
        let (depth, created) = (self.limits.depth, old.is_none());
        let splice_to = |text: &str| match old {
            Some(old) => Splice::between(old.text(), text),
            None => Splice::default(),
        };
        Ok(Some(match (change, node.as_ref().zip(old)) {
            (Change::Put(body), None) => {
                let text = xml::decode(body).map_err(Conflict::from)?;
                // A client that sends a whole document has usually changed only a little of it.
                let splice = splice_to(&text);
                let parsed = match old {
                    Some(old) => old.parse_changed(text, &splice, depth),
                    None => Document::parse(text, depth),
                };
                Edit { document: parsed.map_err(Conflict::from)?, splice, created }
            }
            (Change::Put(body), Some((node, old))) => {
                node.put(old, body, &format!("{root}/{selector}"), depth)?
            }
            (Change::Revise { edit, .. }, _) => {
                let document = edit(old).map_err(Conflict::from)?;
                Edit { splice: splice_to(document.text()), document, created }
            }
            (Change::Delete, Some((node, old))) => node.delete(old)?,
            (Change::Delete, None) => return Ok(None),
        }))
    }
}
