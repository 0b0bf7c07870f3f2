//! The read path: find the current version, cut it to the caller's view, then select.
//!
//! Selectors run on the view, never on the whole, so no answer can betray what was cut.

use std::ops::Range;
use std::sync::Arc;

use bytestring::ByteString;
use sha2::{Digest, Sha256};

use super::view_text::ViewText;
use super::{Access, Error, Service, Target};
use crate::auth::Caller;
use crate::offload::offload;
use crate::store::{self, Version};
use crate::usage::{Address, DocumentSummary, Index, Inventory, Share, Source};
use crate::xcap::{DocumentSelector, ETag, NodeSelector};
use crate::xml::{Document, Splice};

pub struct Representation {
    pub etag: ETag,
    pub body: ByteString,
    /// The document's own path, if it stands in for the one that was asked for, as a master does.
    pub stand_in: Option<DocumentSelector>,
    pub extent: Extent,
}

/// How much of the version with that ETag a [`Representation`] holds.
pub enum Extent {
    /// All of one of our own documents.
    Document,
    /// A reduced view. The range is the part of the body that is left of the member list.
    View { own_entries: Range<usize> },
    /// Anything else, such as one node or a partner's answer.
    Other,
}

impl Representation {
    pub fn new(etag: ETag, body: ByteString) -> Self {
        Self { etag, body, stand_in: None, extent: Extent::Other }
    }
}

/// How much of a document a caller may read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Visibility {
    /// A view, with parts cut out.
    Reduced,
    /// All of it, because the document's own content allows that. A change may end this.
    Whole,
    /// All of it, as its owner or by role.
    Privileged,
}

impl Service {
    pub async fn read(&self, caller: &Caller, target: &Target) -> Result<Representation, Error> {
        let (version, visibility) = self.version_and_visibility(caller, target).await?;
        match (visibility, &target.node) {
            (Visibility::Reduced, None) => whole_view(caller, target, version).await,
            (_, None) => Ok(whole_document(target, &version)),
            (_, Some(node)) => {
                select(node, self.reduce(caller, target, version, visibility).await?).await
            }
        }
    }

    /// A read without credentials. `None` if the document turns out to need them.
    pub async fn read_public(&self, target: &Target) -> Result<Option<Representation>, Error> {
        let version = self.find(target).await?.ok_or_else(Error::no_document)?;
        if !is_public(target, &version).await {
            return Ok(None);
        }
        Ok(Some(match &target.node {
            None => whole_document(target, &version),
            Some(node) => select(node, version).await?,
        }))
    }

    /// The stored document that a read of the target gets, whoever asks.
    pub(super) async fn find(&self, target: &Target) -> Result<Option<Arc<Version>>, Error> {
        let (Source::Stored(address) | Source::LookUp(Some(address))) = &target.source else {
            return Ok(None);
        };
        let addresses = Vec::from_iter([address].into_iter().chain(&target.stand_ins));
        Ok(self.store.read_first(&addresses).await?)
    }

    /// The target's node, as content for another XML document.
    pub async fn node_as_content(&self, caller: &Caller, target: &Target) -> Result<String, Error> {
        let view = self.view(caller, target).await?;
        let node = target.node.clone().ok_or_else(Error::no_document)?;
        offload(view.text().len() / SELECTOR_SPEEDUP, move || node.node_as_content(&view.document))
            .await
            .map_err(Error::not_found)
    }

    /// The target's document as the caller may see it. A view keeps the ETag of the whole.
    pub async fn view(&self, caller: &Caller, target: &Target) -> Result<Arc<Version>, Error> {
        let (version, visibility) = self.version_and_visibility(caller, target).await?;
        self.reduce(caller, target, version, visibility).await
    }

    /// What someone with this `visibility` is shown of `version`.
    pub async fn reduce(
        &self,
        caller: &Caller,
        target: &Target,
        version: Arc<Version>,
        visibility: Visibility,
    ) -> Result<Arc<Version>, Error> {
        if visibility > Visibility::Reduced {
            return Ok(version);
        }
        let key = (version.etag.clone(), caller.identities());
        if let Some(view) = self.views.get(&key) {
            return Ok(view);
        }
        let reduce = async {
            let cuts = cuts_for(caller, target, &version).await?;
            cut(version, cuts).await.map(Arc::new)
        };
        Box::pin(self.views.get_or_insert_async(&key, reduce)).await
    }

    /// The target's document, whole, and how much of it the caller may be shown.
    pub async fn version_and_visibility(
        &self,
        caller: &Caller,
        target: &Target,
    ) -> Result<(Arc<Version>, Visibility), Error> {
        match &target.source {
            Source::LookUp(_) if caller.role.is_none() => {
                return Err(Error::Forbidden(
                    "only MCPTT servers and admins may use the index".into(),
                ));
            }
            Source::Generated => {
                return Ok((
                    Arc::new(Box::pin(self.generate(caller, target)).await?),
                    Visibility::Privileged,
                ));
            }
            Source::Stored(_) | Source::LookUp(_) => {}
        }
        let Some(version) = self.find(target).await? else {
            // Whether there is a document in someone else's tree is not for a stranger to know.
            check_tree_is_readable(caller, target)?;
            return Err(Error::no_document());
        };
        // A master is read with the rights that the caller has at the address that was asked for.
        let owner = if is_stand_in(target, &version) {
            target.document.xui()
        } else {
            version.owner.as_ref()
        };
        if target.access(caller, owner) >= Access::Read {
            return Ok((version, Visibility::Privileged));
        }
        if is_public(target, &version).await {
            return Ok((version, Visibility::Whole));
        }
        let (usage, viewer, whole) = (target.usage.clone(), caller.identities(), version.clone());
        let share = offload(size_without_members(&version), move || {
            usage.sharing().map_or(Share::Nothing, |sharing| {
                sharing.share(&viewer, &whole.document, &whole.index)
            })
        });
        let visibility = match share.await {
            Share::Whole => Visibility::Whole,
            Share::Part => Visibility::Reduced,
            Share::PartIfMemberOf(groups)
                if groups.iter().any(|id| caller.member_of.contains(id))
                    || Box::pin(self.store.is_member_of_any(&caller.identities(), &groups))
                        .await? =>
            {
                Visibility::Reduced
            }
            Share::PartIfMemberOf(_) | Share::Nothing => return Err(may_not_read(caller)),
        };
        Ok((version, visibility))
    }

    /// Whether the caller may read a document as its owner or by role.
    pub fn may_read_whole(&self, caller: &Caller, summary: &DocumentSummary) -> bool {
        let target = self.target_for_stored(
            caller,
            &summary.selector,
            Address::Path(summary.selector.clone()),
        );
        target.is_some_and(|target| target.access(caller, summary.owner.as_ref()) >= Access::Read)
    }

    async fn generate(&self, caller: &Caller, target: &Target) -> Result<Version, Error> {
        check_tree_is_readable(caller, target)?;
        let mut documents = match target.document.xui() {
            Some(user) => self.store.list(user).await?,
            None => Vec::new(),
        };
        documents.retain(|summary| self.may_read_whole(caller, summary));
        let (target, usages) = (target.clone(), Vec::from_iter(self.registry.descriptors()));
        // Each listed document adds about 256 bytes of XML.
        offload(documents.len() * 256, move || {
            let inventory =
                Inventory { usages: &usages, root: &target.root, documents: &documents };
            let text = target.usage.generate(&inventory).ok_or_else(Error::no_document)?;
            let etag = ETag::new(hex::encode(&Sha256::digest(&text)[..16]));
            let document = Document::parse(text.into(), usize::MAX)
                .map_err(|error| store::Error::damaged(&target.document, error))?;
            Ok(Version::from_parts(target.document, None, etag, document, Index::default()))
        })
        .await
    }
}

/// Running a selector is about this many times as fast as parsing and validating.
const SELECTOR_SPEEDUP: usize = 32;

/// Copying a text is at least this many times as fast.
const COPYING_SPEEDUP: usize = 32;

fn whole_document(target: &Target, version: &Version) -> Representation {
    Representation {
        etag: version.etag.clone(),
        body: version.document.text().clone(),
        stand_in: stand_in(target, version),
        extent: Extent::Document,
    }
}

/// All of the caller's reduced view. No selector runs on it, so it is not parsed.
async fn whole_view(
    caller: &Caller,
    target: &Target,
    version: Arc<Version>,
) -> Result<Representation, Error> {
    let cuts = cuts_for(caller, target, &version).await?;
    let (etag, stand_in) = (version.etag.clone(), stand_in(target, &version));
    let largest_cut = cuts.iter().map(|cut| cut.range.len()).max().unwrap_or_default();
    let joining = offload((version.text().len() - largest_cut) / COPYING_SPEEDUP, move || {
        ViewText::new(version.text(), cuts, version.index.member_span.clone())
    });
    let ViewText { text, own_entries } = joining.await;
    Ok(Representation { etag, body: text.into(), stand_in, extent: Extent::View { own_entries } })
}

/// What must be cut from `version` to leave the caller's reduced view.
async fn cuts_for(
    caller: &Caller,
    target: &Target,
    version: &Arc<Version>,
) -> Result<Vec<Splice>, Error> {
    let (usage, viewer, whole) = (target.usage.clone(), caller.identities(), version.clone());
    let cuts = offload(size_without_members(version), move || {
        usage.sharing().map(|sharing| sharing.redact(&viewer, &whole.document, &whole.index))
    });
    cuts.await.ok_or_else(|| may_not_read(caller))
}

async fn select(node: &NodeSelector, view: Arc<Version>) -> Result<Representation, Error> {
    let etag = view.etag.clone();
    let selected = if view.text().len() <= Version::LARGE {
        node.read(&view.document)
    } else {
        let node = node.clone();
        offload(view.text().len() / SELECTOR_SPEEDUP, move || node.read(&view.document)).await
    };
    // A copy, so that a slow reader of one node does not keep the whole in memory.
    Ok(Representation::new(etag, selected.map_err(Error::not_found)?.to_string().into()))
}

fn stand_in(target: &Target, version: &Version) -> Option<DocumentSelector> {
    is_stand_in(target, version).then(|| version.selector.clone())
}

fn is_stand_in(target: &Target, version: &Version) -> bool {
    !target.stand_ins.is_empty() && version.selector != target.document
}

async fn is_public(target: &Target, version: &Arc<Version>) -> bool {
    if !target.usage.is_public(&target.document, None) {
        return false;
    }
    let (usage, selector, version) =
        (target.usage.clone(), target.document.clone(), version.clone());
    let work = version.text().len() / SELECTOR_SPEEDUP;
    offload(work, move || usage.is_public(&selector, Some(&version.document))).await
}

/// What is left of `version` after `cuts`, under the same ETag.
pub async fn cut(version: Arc<Version>, cuts: Vec<Splice>) -> Result<Version, Error> {
    let largest_cut = cuts.iter().map(|cut| cut.range.len()).max().unwrap_or_default();
    offload(version.text().len() - largest_cut, move || {
        let Version { selector, owner, etag, document, .. } = &*version;
        let document = document
            .spliced(cuts, usize::MAX)
            .map_err(|_| store::Error::damaged(selector, "it has no well-formed view"))?;
        let (selector, owner, etag) = (selector.clone(), owner.clone(), etag.clone());
        Ok(Version::from_parts(selector, owner, etag, document, Index::default()))
    })
    .await
}

/// The size to give [`offload`] for work on a view. The member list does not count, since the index
/// finds a caller in it without reading it.
fn size_without_members(version: &Version) -> usize {
    version.text().len() - version.index.member_span.len()
}

fn check_tree_is_readable(caller: &Caller, target: &Target) -> Result<(), Error> {
    let owner = target.future_owner(caller);
    match target.access(caller, owner.as_ref()) {
        Access::None if !target.usage.is_public(&target.document, None) => {
            Err(may_not_read(caller))
        }
        _ => Ok(()),
    }
}

fn may_not_read(caller: &Caller) -> Error {
    Error::Forbidden(format!("{} may not read this document", caller.identity))
}
