//! `org.3gpp.mcptt.ue-config`: the configuration of a user's radios (TS 24.484 7.3).

use std::ops::RangeInclusive;

use super::configuration::{self, check_domain, check_xui};
use super::{Address, Descriptor, Home, Index, Usage, check_strictly, masters};
use crate::validation::{Fault, Report, is_any_ext};
use crate::xcap::{Conflict, DocumentSelector, Identity};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Document, Element, Name};

const NAMESPACE: &str = "urn:3gpp:mcptt:mcpttUEConfig:1.0";
const ROOT: Name<'_> = Name::new(NAMESPACE, "mcptt-UE-configuration");

const SEMANTIC_ERROR: &str = "semantic error";
const OUT_OF_RANGE: &str = "element value out of range";

pub struct UeConfiguration {
    /// In lower case. If empty, no domain is unknown.
    pub domains: Vec<String>,
}

impl Usage for UeConfiguration {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                home: Home::Radio { imported_as_master: false },
                ..configuration::descriptor(
                    "org.3gpp.mcptt.ue-config",
                    "application/vnd.3gpp.mcptt-ue-config+xml",
                    ROOT,
                )
            }
        }
    }

    fn stand_ins(&self, selector: &DocumentSelector) -> Vec<Address> {
        masters::stand_ins(selector)
    }

    fn check_address(
        &self,
        selector: &DocumentSelector,
        document: &Document,
    ) -> Result<(), Conflict> {
        check_xui(selector, document, ROOT)
    }

    /// Where 7.3.2.6 has a phrase for a fault, that wins over the schema's complaint.
    fn validate(&self, document: &Document, report: &mut Report) {
        let root = document.root();
        if root.is(ROOT) {
            check_parts(root, report);
            check_domain(root, &self.domains, report);
            masters::warn_of_unmatched_radios(root, report);
            let is_ours = |element: Element<'_>| {
                element.name().namespace == NAMESPACE && !is_any_ext(element)
            };
            for element in root.subtree_where(is_ours).filter(|&element| is_ours(element)) {
                check_value(element, report);
            }
        }
        check_strictly(document, ROOT, report);
    }

    fn index(&self, selector: &DocumentSelector, document: &Document) -> Index {
        Index { aliases: masters::aliases(selector, document), ..Index::default() }
    }
}

fn check_parts(root: Element<'_>, report: &mut Report) {
    let count = |name| root.children_named(Name::new(NAMESPACE, name)).count();
    if !matches!((count("common"), count("on-network")), (1, 0 | 1) | (0, 1)) {
        report.error(Fault::Phrase(SEMANTIC_ERROR), root, || {
            "there must be one <common>, one <on-network>, or one of each".into()
        });
    }
}

fn check_value(element: Element<'_>, report: &mut Report) {
    let text = element.text();
    let value = trim(&text);
    let is_boolean = matches!(value, "true" | "false");
    let (is_good, phrase, expected) = match element.name().local {
        "Max-Simul-Call-N10" => (is_in_range(value, 1..=4), OUT_OF_RANGE, "from 1 to 4"),
        "Max-Simul-Call-N4" | "Max-Simul-Trans-N5" => {
            (is_in_range(value, 1..=i64::MAX), OUT_OF_RANGE, "at least 1")
        }
        "group-priority-hierarchy" => (is_in_range(value, 0..=8), OUT_OF_RANGE, "from 0 to 8"),
        "Relay-Service" => (is_boolean, OUT_OF_RANGE, "true or false"),
        "IPv6Preferred" => (is_boolean, SEMANTIC_ERROR, "true or false"),
        "MCPTT-Group-ID" => {
            (value.parse::<Identity>().is_ok(), SEMANTIC_ERROR, "a sip:, sips: or tel: URI")
        }
        "Relay-Service-Code" => {
            let is_code = value.len() == 6 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
            (is_code, SEMANTIC_ERROR, "24 bits, as 6 hex digits")
        }
        _ => return,
    };
    if !is_good {
        report.error(Fault::Phrase(phrase), element, || {
            format!("<{}> is \"{}\", but must be {expected}", element.name().local, excerpt(value))
        });
    }
}

/// Whether an integer of any size is in `range`. Text that is no integer passes, since the schema
/// refuses it.
fn is_in_range(text: &str, range: RangeInclusive<i64>) -> bool {
    use std::num::IntErrorKind::{NegOverflow, PosOverflow};
    match text.parse::<i64>() {
        Ok(number) => range.contains(&number),
        Err(error) if *error.kind() == PosOverflow => range.contains(&i64::MAX),
        Err(error) => *error.kind() != NegOverflow,
    }
}
