//! What the configuration documents of TS 24.484 have in common.

use super::{Descriptor, Scope};
use crate::validation::{Fault, Report};
use crate::xcap::{Conflict, DeviceId, DocumentSelector};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Document, Element, Name};

/// Admins write these documents for users, who only read them.
pub const fn descriptor(
    auid: &'static str,
    mime_type: &'static str,
    root: Name<'static>,
) -> Descriptor {
    Descriptor {
        scope: Some(Scope::ConfigurationManagement),
        owner_writes: false,
        wrong_auid_phrase: Some("invalid application id used"),
        ..Descriptor::new(auid, mime_type, root)
    }
}

/// Whether a document has the pre-shared key of a TLS tunnel in it or, from Release 19, a data
/// network's password. A profile can hold a whole initial configuration, so it may too.
pub fn holds_secret(document: &Document) -> bool {
    let is_secret = |element: Element<'_>| {
        matches!(element.name().local, "key" | "password")
            && (!trim(&element.text()).is_empty() || element.children().next().is_some())
    };
    document.root().subtree().any(is_secret)
}

/// If a document has an `XUI-URI`, it must be stored in the tree of that user or device (7.3.2.6).
pub fn check_xui(
    selector: &DocumentSelector,
    document: &Document,
    root: Name<'_>,
) -> Result<(), Conflict> {
    let named = document.root().value_of("XUI-URI").filter(|_| document.root().is(root));
    let Some(named) = named else { return Ok(()) };
    let named = trim(&named);
    let xui = DeviceId::parse(named).map_or_else(|| named.parse().ok(), |device| device.xui());
    let why = match selector.xui() {
        None => "but a master is for many users and must have none",
        Some(in_path) if xui.as_ref() == Some(in_path) => return Ok(()),
        Some(_) => "which is not the user in the path",
    };
    Err(Conflict::with_fixed_phrase("invalid XUI", format!("XUI-URI is {}, {why}", excerpt(named))))
}

/// Checks the `domain` attribute of `element` (7.3.2.6). If `known` is empty, any domain will do.
pub fn check_domain(element: Element<'_>, known: &[String], report: &mut Report) {
    let Some(written) = element.value_of("domain") else { return };
    let domain = trim(&written).strip_suffix('.').unwrap_or(trim(&written)).to_ascii_lowercase();
    let shown = excerpt(&written);
    if !is_domain_name(&domain) {
        let fault = Fault::Phrase("syntactically incorrect domain name");
        report.error(fault, element, || format!("\"{shown}\" is not a domain name"));
    } else if !known.is_empty() && !known.contains(&domain) {
        let fault = Fault::Phrase("unknown domain name");
        report.error(fault, element, || format!("{shown} is not {} (domains)", known.join(" or ")));
    }
}

/// A host name of RFC 1123.
fn is_domain_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    name.len() <= 253
        && name.split('.').all(is_label)
        && name.parse::<std::net::Ipv4Addr>().is_err()
}
