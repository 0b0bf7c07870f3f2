//! Everything that a group document must satisfy, in the order in which faults are reported.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::model::{CallModel, TIMEOUT_ACTION, text};
use super::names::{CONDITIONS, GI, LIST, LIST_SERVICE, LS, NAMESPACES, SUPPORTED_SERVICES, gi};
use super::rules::{EXCEPT, ONE};
use super::services::{Service, has_speech};
use super::{Group, Policy, off_network, placement, rules};
use crate::validation::{
    Catalogue, Fault, Report, Strictness, check_schema, find_undeclared, is_any_ext,
};
use crate::xcap::Identity;
use crate::xml::syntax::excerpt;
use crate::xml::{Document, Element, Name};

/// Checks the group in `document`. `root` is the root element to expect: `group`, or that of a GMOP
/// message which carries one.
pub fn check(document: &Document, root: Name<'_>, policy: &Policy, report: &mut Report) {
    // This comes before the schema, so that even a priority above the schema's 255 gets the message
    // that names `groups.max_priority`.
    check_priorities(document, policy, report);
    check_schema(document, root, report);
    let group = document.root().subtree().find_map(Group::within);
    let Some(group) = group.filter(|_| !report.is_full()) else { return };

    let strictness = policy.validation;
    check_names(document, strictness, report);
    let siblings = group.element().parent().into_iter().flat_map(Element::children);
    for extra in siblings.filter(|sibling| sibling.is(LIST_SERVICE)).skip(1) {
        let fault = Fault::Phrase("No more than one list-service element allowed");
        report.error(fault, extra, || "put each group in a document of its own".into());
    }
    check_members(group, policy.max_members, report);
    check_services(group, strictness, report);
    placement::check(group.element(), strictness, report);
    check_values(group, strictness, report);
    check_rules(group, strictness, report);
    if report.wants_warnings() {
        warn_of_likely_mistakes(group, report);
    }
}

/// The parts of `new` in which a fault does not refuse the write, since its writer did not put them
/// there: regroup marks, and encodings that were stored before their names were checked.
pub fn exempt_spans(old: Option<Group<'_>>, new: Group<'_>) -> Vec<Range<usize>> {
    let mut stored = HashMap::<String, usize>::new();
    for (_, name) in old.into_iter().flat_map(misnamed_encodings) {
        *stored.entry(name).or_default() += 1;
    }
    let mut exempt = Vec::from_iter(new.marks().map(Element::span));
    for (encoding, name) in misnamed_encodings(new) {
        if let Some(left) = stored.get_mut(&name).filter(|left| **left > 0) {
            *left -= 1;
            exempt.push(encoding.span().start..encoding.attributes_end());
        }
    }
    exempt
}

/// The schema lets every priority go to 255. Only MCPTT's have a lower limit.
fn check_priorities(document: &Document, policy: &Policy, report: &mut Report) {
    let is_mcptt_priority = |name: Name<'_>| {
        name.local.ends_with("-priority")
            && name.namespace == GI
            && !(name.local.starts_with("mcvideo-") || name.local.starts_with("mcdata-"))
            && Catalogue::get().declares(name)
    };
    let max = policy.highest_priority();
    for element in document
        .root()
        .subtree_where(|element| !is_any_ext(element))
        .filter(|element| is_mcptt_priority(element.name()))
    {
        let Some(priority) = element.number().filter(|&priority| priority > max.into()) else {
            continue;
        };
        let message = || {
            let name = excerpt(element.qname());
            format!("<{name}> is {priority}, above the highest, {max} (groups.max_priority)")
        };
        if policy.max_priority.is_none() && priority <= u8::MAX.into() {
            report.error_if_strict(policy.validation, Fault::Schema, element, message);
        } else {
            report.over_limit(Fault::Schema, element, message);
        }
    }
}

/// 7.2.8 says to ignore an unknown element. But if it is a misspelling of a real one, ignoring it
/// would quietly give the group another meaning than its writer intends.
fn check_names(document: &Document, strictness: Strictness, report: &mut Report) {
    find_undeclared(document, |undeclared| {
        let (element, name) = (undeclared.element, undeclared.element.name());
        let is_element = undeclared.attribute.is_none();
        let advice = advice_on_draft_name(name).filter(|_| is_element);
        let advice = advice.or_else(|| undeclared.correction(NAMESPACES));
        if advice.is_none() && is_element && name.namespace == GI {
            report.warning(element, || undeclared.describe(None) + ", so it is ignored");
        } else {
            let message = || undeclared.describe(advice);
            report.error_if_strict(strictness, Fault::Schema, element, message);
        }
    });
}

/// What to write in place of a name from the standard's drafts.
fn advice_on_draft_name(name: Name<'_>) -> Option<String> {
    let renamed = |today: &str| format!("that is an early draft's name for <{today}>");
    Some(match (name.namespace, name.local) {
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
        _ => return None,
    })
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

fn check_services(group: Group<'_>, strictness: Strictness, report: &mut Report) {
    if group.declared_services().next().is_none() {
        let element = group.element().child(SUPPORTED_SERVICES).unwrap_or(group.element());
        report.error_if_strict(strictness, Fault::Constraint, element, || {
            "the group needs <oxe:supported-services> with an <oxe:service> whose enabler is \
             urn:urn-7:3gpp-service.ims.icsi.mcptt, .mcvideo or .mcdata"
                .into()
        });
    }
    for (service, element) in group.declared_services() {
        if service == Service::Mcptt && !has_speech(element) {
            report.error_if_strict(strictness, Fault::Constraint, element, || {
                "the MCPTT service needs <oxe:group-media> with <mcpttgi:mcptt-speech>".into()
            });
        }
    }
}

fn check_values(group: Group<'_>, strictness: Strictness, report: &mut Report) {
    for (element, why) in group.off_network_faults() {
        report.error_if_strict(strictness, Fault::Constraint, element, || why);
    }
    for (encoding, name) in misnamed_encodings(group) {
        report.error_if_strict(strictness, Fault::Constraint, encoding, || {
            format!(
                "\"{}\" is not an rtpmap encoding name: one word such as AMR-WB, without a clock rate",
                excerpt(&name)
            )
        });
    }
    if let Some(element) = group.setting(TIMEOUT_ACTION) {
        let action = text(element);
        if action.is_empty() || !action.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
            report.error_if_strict(strictness, Fault::Constraint, element, || {
                let action = excerpt(&action);
                format!("the action \"{action}\" is not a word such as proceed or abandon")
            });
        }
    }
}

/// The preferred encodings, of voice, audio or video, whose names could not stand in SDP's
/// `a=rtpmap` (7.2.2). There a name is a `token` of RFC 4566.
fn misnamed_encodings(group: Group<'_>) -> impl Iterator<Item = (Element<'_>, String)> {
    let is_token_char = |c: char| c.is_ascii_graphic() && !"\"(),/:;<=>?@[\\]".contains(c);
    let lists = group.element().children().filter(|child| {
        child.name().local.ends_with("-encodings") && Catalogue::get().declares(child.name())
    });
    lists.flat_map(|list| list.children_named(gi("encoding"))).filter_map(move |encoding| {
        let name = encoding.value_of("name")?;
        (name.is_empty() || !name.chars().all(is_token_char)).then(|| (encoding, name.into_owned()))
    })
}

fn check_rules(group: Group<'_>, strictness: Strictness, report: &mut Report) {
    for conditions in group.rules().filter_map(|rule| rule.child(CONDITIONS)) {
        let mut subjects = conditions.children().filter(|c| rules::is_about_identity(c.name()));
        if let (Some(first), Some(second)) = (subjects.next(), subjects.next()) {
            let fault = Fault::Phrase("Complex rules are not allowed");
            report.error_if_strict(strictness, fault, second, || {
                let (first, second) = (excerpt(first.qname()), excerpt(second.qname()));
                format!("<{first}> and <{second}> need a rule each")
            });
        }
    }
}

/// What is allowed, but probably not meant.
fn warn_of_likely_mistakes(group: Group<'_>, report: &mut Report) {
    let for_mcptt = group.declared_services().any(|(service, _)| service == Service::Mcptt);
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
