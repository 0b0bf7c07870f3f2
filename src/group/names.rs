//! The names that more than one module needs. The namespaces are those of table 7.2.2-2.

use crate::xml::Name;

pub const GROUPS_AUID: &str = "org.openmobilealliance.groups";

/// Of the documents that carry group keys.
pub const KEYS_AUID: &str = "org.3gpp.MCPTT-GKTP";

/// GMOP's media type today, and that of the first releases.
pub const GMOP_TYPES: [&str; 2] = ["application/vnd.3gpp.GMOP+xml", "application/g.3gpp.GMOP+xml"];

pub const LS: &str = "urn:oma:xml:poc:list-service";
pub const RL: &str = "urn:ietf:params:xml:ns:resource-lists";
pub const CP: &str = "urn:ietf:params:xml:ns:common-policy";
pub const OCP: &str = "urn:oma:xml:xdm:common-policy";
pub const OXE: &str = "urn:oma:xml:xdm:extensions";
pub const GI: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";

/// The namespaces that a group document is made of.
pub const NAMESPACES: &[&str] = &[GI, LS, RL, CP, OCP, OXE];

pub const PREFIXES: &[(&str, &str)] =
    &[("rl", RL), ("cp", CP), ("ocp", OCP), ("oxe", OXE), ("mcpttgi", GI)];

pub const GROUP: Name<'_> = Name::new(LS, "group");
pub const LIST_SERVICE: Name<'_> = Name::new(LS, "list-service");
pub const LIST: Name<'_> = Name::new(LS, "list");
pub const ENTRY: Name<'_> = Name::new(LS, "entry");
pub const RULESET: Name<'_> = Name::new(CP, "ruleset");
pub const RULE: Name<'_> = Name::new(CP, "rule");
pub const CONDITIONS: Name<'_> = Name::new(CP, "conditions");
pub const ACTIONS: Name<'_> = Name::new(CP, "actions");
pub const IDENTITY: Name<'_> = Name::new(CP, "identity");
pub const SUPPORTED_SERVICES: Name<'_> = Name::new(OXE, "supported-services");
pub const TEMPORARY: Name<'_> = gi("on-network-temporary");
pub const REGROUPED: Name<'_> = gi("on-network-regrouped");
pub const TEMPORARY_ID: &str = "temporary-MCPTT-group-ID";

/// A name in the `mcpttGroupInfo` namespace.
pub const fn gi(local: &str) -> Name<'_> {
    Name::new(GI, local)
}
