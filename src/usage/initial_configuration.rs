//! `org.3gpp.mcptt.ue-init-config`: what a radio needs in order to sign in (TS 24.484 7.2).

use super::configuration::{self, check_domain, check_xui, holds_secret};
use super::{Address, Descriptor, Home, Index, Usage, check_strictly, masters};
use crate::validation::Report;
use crate::xcap::{Conflict, DocumentSelector};
use crate::xml::{Document, Name};

const ROOT: Name<'_> =
    Name::new("urn:3gpp:mcptt:mcpttUEinitConfig:1.0", "mcptt-UE-initial-configuration");

pub struct InitialConfiguration {
    /// In lower case. If empty, no domain is unknown.
    pub domains: Vec<String>,
}

impl Usage for InitialConfiguration {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                home: Home::Radio { imported_as_master: true },
                // A master that holds a secret is only for the radios that it applies to.
                users_read_global: false,
                ..configuration::descriptor(
                    "org.3gpp.mcptt.ue-init-config",
                    "application/vnd.3gpp.mcptt-ue-init-config+xml",
                    ROOT,
                )
            }
        }
    }

    fn stand_ins(&self, selector: &DocumentSelector) -> Vec<Address> {
        masters::stand_ins(selector)
    }

    /// It names the identity server, so a radio must be able to read it before it has a token.
    fn is_public(&self, _selector: &DocumentSelector, document: Option<&Document>) -> bool {
        !document.is_some_and(holds_secret)
    }

    fn check_address(
        &self,
        selector: &DocumentSelector,
        document: &Document,
    ) -> Result<(), Conflict> {
        check_xui(selector, document, ROOT)
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        if document.root().is(ROOT) {
            check_domain(document.root(), &self.domains, report);
            masters::warn_of_unmatched_radios(document.root(), report);
        }
        check_strictly(document, ROOT, report);
    }

    fn index(&self, selector: &DocumentSelector, document: &Document) -> Index {
        Index { aliases: masters::aliases(selector, document), ..Index::default() }
    }
}
