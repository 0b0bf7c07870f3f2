//! `org.3gpp.mcptt.user-profile`: a user's profiles (TS 24.484), and the rights that they grant.

use super::configuration::{self, check_xui, holds_secret};
use super::{Address, Descriptor, Index, OnePerDirectory, Privilege, Source, Usage};
use crate::group;
use crate::group::names::{CP, RULESET};
use crate::xcap::{Conflict, DocumentSelector, Identity, NodeSelector};
use crate::xml::syntax::trim;
use crate::xml::{Document, Name};

const NAMESPACE: &str = "urn:3gpp:mcptt:user-profile:1.0";
const ROOT: Name<'_> = Name::new(NAMESPACE, "mcptt-user-profile");

pub const PROFILES_AUID: &str = "org.3gpp.mcptt.user-profile";

pub struct UserProfile {
    /// Whose profiles a radio may read before it has signed in.
    pub default_user: Option<Identity>,
}

/// Whether `user` has `privilege`. Only one of their `profiles` counts: of those that are enabled,
/// the pre-selected one, or else the one with the lowest index.
pub fn profiles_grant<'a>(
    profiles: impl Iterator<Item = &'a Document>,
    user: &Identity,
    privilege: Privilege,
) -> bool {
    let is_enabled = |profile: &&Document| {
        profile.root().child(Name::new(NAMESPACE, "Status")).is_some_and(|status| status.is_true())
    };
    let active = profiles.filter(is_enabled).min_by_key(|p| (!is_preselected(p), index(p)));
    let ruleset = active.and_then(|profile| profile.root().child(RULESET));
    ruleset.is_some_and(|ruleset| {
        group::ruleset_grants(ruleset, user, Name::new(NAMESPACE, privilege.0))
    })
}

impl Usage for UserProfile {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                prefixes: &[("cp", CP)],
                wrong_auid_phrase: None,
                ..configuration::descriptor(
                    PROFILES_AUID,
                    "application/vnd.3gpp.mcptt-user-profile+xml",
                    ROOT,
                )
            }
        }
    }

    fn source(
        &self,
        document: &DocumentSelector,
        _: Option<&NodeSelector>,
    ) -> Result<Source, &'static str> {
        document.xui().ok_or("these documents are at users/<XUI>/<name>")?;
        Ok(Source::Stored(Address::Path(document.clone())))
    }

    /// MCOP's radios leave an index of 0 out of the name.
    fn stand_ins(&self, selector: &DocumentSelector) -> Vec<Address> {
        let is_unnumbered = selector.name() == Some("mcptt-user-profile.xml");
        Vec::from_iter(is_unnumbered.then(|| Address::Path(selector.sibling(file_name(0)))))
    }

    fn is_public(&self, selector: &DocumentSelector, document: Option<&Document>) -> bool {
        self.default_user.as_ref().is_some_and(|user| selector.xui() == Some(user))
            && !document.is_some_and(holds_secret)
    }

    /// A profile's name must follow from its index. So no two of a user's profiles have the same
    /// index.
    fn check_address(
        &self,
        selector: &DocumentSelector,
        document: &Document,
    ) -> Result<(), Conflict> {
        check_xui(selector, document, ROOT)?;
        match index(document).map(file_name) {
            Some(name) if selector.name() != Some(&name) => Err(Conflict::constraint(format!(
                "with this user-profile-index, the name must be {name}"
            ))),
            _ => Ok(()),
        }
    }

    fn index(&self, _selector: &DocumentSelector, document: &Document) -> Index {
        let one_per_directory = is_preselected(document).then_some(OnePerDirectory {
            field: "mcptt-user-profile/Pre-selected-indication",
            phrase: "another profile of this user is pre-selected",
        });
        Index { one_per_directory, ..Index::default() }
    }
}

fn file_name(index: u8) -> String {
    format!("mcptt-user-profile-{index}.xml")
}

fn index(profile: &Document) -> Option<u8> {
    // Parsed as signed first, since XSD allows "-0" as an `unsignedByte`.
    trim(&profile.root().value_of("user-profile-index")?).parse::<i16>().ok()?.try_into().ok()
}

fn is_preselected(profile: &Document) -> bool {
    profile.root().child(Name::new(NAMESPACE, "Pre-selected-indication")).is_some()
}
