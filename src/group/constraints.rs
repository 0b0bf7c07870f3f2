//! Everything that a group document must satisfy, in the order in which faults are reported.

use std::collections::HashSet;

use super::model::{CallModel, Service, TIMEOUT_ACTION, has_speech, text};
use super::names::{CONDITIONS, GI, LIST, LIST_SERVICE, LS, SUPPORTED_SERVICES};
use super::rules::{EXCEPT, ONE};
use super::{Group, Policy, off_network, placement, rules};
use crate::validation::{Catalogue, Fault, Report, Severity, check_declared, check_schema};
use crate::xcap::Identity;
use crate::xml::syntax::excerpt;
use crate::xml::{Document, Element, Name};

/// `root` is `group`, or the element of a message that carries one.
pub fn check(document: &Document, root: Name<'_>, policy: &Policy, report: &mut Report) {
    // Ahead of the schema, so that a priority above even its limit is told of the setting.
    check_priorities(document, policy.max_priority, report);
    check_schema(document, root, report);
    let group = document.root().subtree().find_map(Group::within);
    let Some(group) = group.filter(|_| !report.is_full()) else { return };

    let severity = policy.validation.severity();
    check_declared(document, severity, advise, report);
    let siblings = group.element().parent().into_iter().flat_map(Element::children);
    for extra in siblings.filter(|sibling| sibling.is(LIST_SERVICE)).skip(1) {
        let fault = Fault::Phrase("No more than one list-service element allowed");
        report.error(fault, extra, || "put each group in a document of its own".into());
    }
    check_members(group, policy.max_members, report);
    check_services(group, severity, report);
    placement::check(group.element(), severity, report);
    check_values(group, severity, report);
    check_rules(group, severity, report);
    if report.wants_warnings() {
        warn(group, report);
    }
}

fn check_priorities(document: &Document, max: u8, report: &mut Report) {
    let priorities = document.root().subtree().filter(|element| {
        let name = element.name();
        name.local.ends_with("-priority") && name.namespace == GI && Catalogue::get().declares(name)
    });
    for element in priorities {
        if let Some(priority) = element.number().filter(|&priority| priority > max.into()) {
            report.by_policy(Severity::Error, Fault::Schema, element, || {
                let name = excerpt(element.qname());
                format!("<{name}> is {priority}, above the highest, {max} (groups.max_priority)")
            });
        }
    }
}

/// What to write in place of an undeclared element.
fn advise(name: Name<'_>) -> String {
    let renamed = |today: &str| format!("that is an early draft's name for <{today}>");
    match (name.namespace, name.local) {
        (GI, "disabled") => renamed("on-network-disabled"),
        (GI, "temporary") => renamed("on-network-temporary"),
        (GI, "required") => renamed("on-network-required"),
        (GI, "ProSe-relay-service-code") => renamed("off-network-ProSe-relay-service-code"),
        (GI, "group-priority") => {
            renamed("on-network-group-priority")
                + ", and the scale was reversed: a higher value now wins, in <user-priority> too"
        }
        (GI, "off-network-user-info-id" | "group-key-transport-payload") => {
            "it was withdrawn, and no element of a group document replaces it".into()
        }
        _ => Catalogue::get().suggestion(name),
    }
}

fn check_members(group: Group<'_>, max: Option<usize>, report: &mut Report) {
    let mut seen = HashSet::with_capacity(group.members().count());
    for (index, member) in group.members().enumerate() {
        let entry = member.element();
        match member.uri().parse::<Identity>().map(|identity| seen.insert(identity)) {
            Ok(true) => {}
            Ok(false) => report.error(Fault::Phrase("Duplicate entry"), entry, || {
                format!("{} is in the list already", excerpt(&member.uri()))
            }),
            Err(why) => report.error(Fault::Phrase("URI syntax error"), entry, || why.to_string()),
        }
        if Some(index) == max {
            report.error(Fault::Constraint, entry, || {
                format!("a group has at most {index} members (groups.max_members)")
            });
        }
    }
}

fn check_services(group: Group<'_>, severity: Severity, report: &mut Report) {
    if group.services().next().is_none() {
        let element = group.element().child(SUPPORTED_SERVICES).unwrap_or(group.element());
        report.by_policy(severity, Fault::Constraint, element, || {
            "the group needs <oxe:supported-services> with an <oxe:service> whose enabler is \
             urn:urn-7:3gpp-service.ims.icsi.mcptt, .mcvideo or .mcdata"
                .into()
        });
    }
    for (service, element) in group.services() {
        if service == Service::Mcptt && !has_speech(element) {
            report.by_policy(severity, Fault::Constraint, element, || {
                "the MCPTT service needs <oxe:group-media> with <mcpttgi:mcptt-speech>".into()
            });
        }
    }
}

fn check_values(group: Group<'_>, severity: Severity, report: &mut Report) {
    for (element, why) in group.off_network_faults() {
        report.by_policy(severity, Fault::Constraint, element, || why);
    }
    if let Some(element) = group.setting(TIMEOUT_ACTION) {
        let action = text(element);
        if action.is_empty() || !action.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
            report.by_policy(severity, Fault::Constraint, element, || {
                let action = excerpt(&action);
                format!("the action \"{action}\" is not a word such as proceed or abandon")
            });
        }
    }
}

fn check_rules(group: Group<'_>, severity: Severity, report: &mut Report) {
    for conditions in group.rules().filter_map(|rule| rule.child(CONDITIONS)) {
        let mut subjects = conditions.children().filter(|c| rules::is_about_identity(c.name()));
        if let (Some(first), Some(second)) = (subjects.next(), subjects.next()) {
            let fault = Fault::Phrase("Complex rules are not allowed");
            report.by_policy(severity, fault, second, || {
                let (first, second) = (excerpt(first.qname()), excerpt(second.qname()));
                format!("<{first}> and <{second}> need a rule each")
            });
        }
    }
}

/// What is allowed, but probably not meant.
fn warn(group: Group<'_>, report: &mut Report) {
    let for_mcptt = group.services().any(|(service, _)| service == Service::Mcptt);
    if let Some(element) = group.first_off_network_setting().filter(|_| for_mcptt)
        && let Some(missing) = group.missing_off_network_settings()
    {
        report
            .warning(element, || format!("the group cannot be used off-network without {missing}"));
    }
    for name in [off_network::LAYER_2_ID, "off-network-ProSe-relay-service-code"] {
        if let Some(element) = group.setting(name).filter(|&element| text(element).len() != 6) {
            report.warning(element, || format!("<{name}> should be 3 octets: 6 hex digits"));
        }
    }
    if group.call_model() == CallModel::PreArranged
        && group.setting("on-network-maximum-duration").is_none()
    {
        report.warning(group.element(), || {
            "a pre-arranged group should have an <on-network-maximum-duration>".into()
        });
    }
    for element in group.rules().flat_map(Element::subtree).filter(|e| e.is(ONE) || e.is(EXCEPT)) {
        if rules::id_of(element) == Some(None) {
            let effect = if element.is(ONE) { "matches nobody" } else { "excepts everybody" };
            report.warning(element, || {
                format!("the id is not a sip:, sips: or tel: URI, so it {effect}")
            });
        }
    }
    let list = group.element().child(LIST).into_iter();
    for external in list.flat_map(|list| list.children_named(Name::new(LS, "external"))) {
        report.warning(external, || "MCPTT ignores external lists: they add no members".into());
    }
    for element in placement::not_understood(group.element()) {
        report.warning(element, || {
            let name = excerpt(element.qname());
            format!("<{name}> is unknown but marked must-understand, so MCPTT ignores the group")
        });
    }
}
