//! Master documents (TS 24.484 7.2.1). Nobody stores a configuration for each radio: a radio that
//! has none of its own gets the master that names it, or else the general one.
//!
//! A master has an alias for each radio that it names, or the one alias "all radios". No two
//! documents can have the same alias, so no two masters can claim the same radios.

use std::collections::BTreeSet;

use super::{Address, Alias};
use crate::validation::Report;
use crate::xcap::{DeviceId, DocumentSelector, Tree};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Document, Element, Name};

const ALL_RADIOS: &str = "all other radios";

/// A radio asks with its ID as the document's name, and names are no longer than this.
const MAX_ID_LENGTH: usize = 255;

/// What a radio gets if nothing is stored at the address that it asks for, the best first.
pub fn stand_ins(selector: &DocumentSelector) -> Vec<Address> {
    let (Some(xui), Some(name)) = (selector.xui(), selector.name()) else { return Vec::new() };
    let named_device = DeviceId::parse(name.strip_suffix(".xml").unwrap_or(name));

    // An admin cannot always know how a radio will spell its UUID, nor whether it will ask in its
    // user's tree or in its own.
    let mut stored = Vec::new();
    if let Some(device) = &named_device {
        let own_tree = device.xui().filter(|own| own != xui).map(Tree::User);
        for tree in [selector.tree.clone()].into_iter().chain(own_tree) {
            let directory = DocumentSelector { tree, ..selector.clone() };
            stored
                .extend([device.as_str().into(), device.urn()].map(|name| directory.sibling(name)));
        }
        stored.retain(|other| other != selector);
    }

    let mut radios = vec![named_device.as_ref().map_or_else(|| name.into(), DeviceId::urn)];
    radios.extend(DeviceId::of_xui(xui).map(|device| device.urn()));
    radios.push(ALL_RADIOS.into());
    radios.dedup();
    let masters = radios.iter().map(|radios| Address::Alias(alias_name(selector, radios)));
    stored.into_iter().map(Address::Path).chain(masters).collect()
}

/// The radios that a master is for. A document in a user's tree is no master.
pub fn aliases(selector: &DocumentSelector, document: &Document) -> Vec<Alias> {
    if selector.tree != Tree::Global {
        return Vec::new();
    }
    let root = document.root();
    let mut radios = BTreeSet::from_iter(instance_ids(root));
    if root.value_of("Instance-ID-URN").is_none() && device_lists(root).next().is_none() {
        radios.insert(ALL_RADIOS.into());
    }
    let alias = |radios: String| Alias {
        name: alias_name(selector, &radios),
        field: format!("{}/mcptt-UE-id", root.name().local),
        meaning: format!("the master for {radios}"),
    };
    radios.into_iter().map(alias).collect()
}

/// Warns of IDs that no radio will ask with. A request carries no IMEI to compare with a range.
pub fn warn_of_unmatched_radios(root: Element<'_>, report: &mut Report) {
    for id in instance_ids(root).filter(|id| !id.to_ascii_lowercase().starts_with("urn:")) {
        report.warning(root, || {
            format!("the Instance-ID-URN \"{}\" is neither a URN nor a UUID", excerpt(&id))
        });
    }
    let instance_id = Name::new(root.name().namespace, "Instance-ID-URN");
    for list in device_lists(root) {
        let has_range = list.child(Name::new(root.name().namespace, "IMEI-range")).is_some();
        if has_range || list.child(instance_id).is_none() {
            report.warning(list, || {
                "if this is a master, it reaches only the radios that an <Instance-ID-URN> names".into()
            });
        }
    }
}

fn device_lists(root: Element<'_>) -> impl Iterator<Item = Element<'_>> {
    root.children_named(Name::new(root.name().namespace, "mcptt-UE-id"))
}

/// Each `Instance-ID-URN`, in the root's attribute or in `mcptt-UE-id`, with UUIDs in one spelling.
fn instance_ids(root: Element<'_>) -> impl Iterator<Item = String> {
    let name = Name::new(root.name().namespace, "Instance-ID-URN");
    let listed = device_lists(root).flat_map(move |list| list.children_named(name));
    let written = root.value_of("Instance-ID-URN").into_iter().chain(listed.map(Element::text));
    written
        // `+sip.instance`, from which it may have been copied, has angle brackets around it.
        .map(|id| trim(&id).trim_start_matches('<').trim_end_matches('>').to_owned())
        .map(|id| DeviceId::parse(&id).map_or(id, |device| device.urn()))
        .filter(|id: &String| id.len() <= MAX_ID_LENGTH)
}

/// The space keeps it apart from every path and group ID.
fn alias_name(selector: &DocumentSelector, radios: &str) -> String {
    format!("{} {radios}", selector.auid)
}
