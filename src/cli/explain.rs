//! `gms check --explain`: a group in plain words.

use std::io::{self, Write};

use super::printable;
use crate::group::{CallModel, Group, Member, Right, TimeoutAction};

pub fn group(out: &mut impl Write, group: Group<'_>) -> io::Result<()> {
    let yes_or_why_not = |result: Result<(), String>| {
        result.map_or_else(|why| format!("no: {why}"), |()| "yes".into())
    };
    let either = |holds, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
    let services = group.declared_services().map(|(service, _)| service.to_string());
    let floor_control =
        match (group.protects_floor_control(), group.requires_multicast_floor_control()) {
            (true, true) => "protected, by multicast",
            (true, false) => "protected",
            (false, _) => "in clear",
        };
    let mut lines = vec![
        ("name", group.display_name().unwrap_or_default()),
        ("services", services.collect::<Vec<_>>().join(", ")),
        ("MCPTT group", yes_or_why_not(group.check_is_mcptt())),
        ("on-network", either(group.is_disabled(), "no: it is disabled", "yes")),
        ("off-network", yes_or_why_not(group.off_network())),
        ("call model", either(group.call_model() == CallModel::Chat, "chat", "pre-arranged")),
        ("priority", group.priority().to_string()),
        ("media", either(group.protects_media(), "protected", "in clear")),
        ("floor control", floor_control.into()),
    ];
    lines.extend(group.timeout_action().map(|action| {
        ("on time-out", either(action == TimeoutAction::Proceed, "proceed", "abandon"))
    }));
    lines.extend(group.constituents().iter().map(|id| ("constituent", id.to_string())));
    lines.extend(group.regrouped_into().iter().map(|id| ("regrouped into", id.to_string())));
    if !group.is_temporary() {
        lines.extend(group.members().map(|entry| ("member", member(group, entry))));
    }

    writeln!(out, "{}", printable(group.uri().chars()))?;
    for (label, value) in lines.iter().filter(|(_, value)| !value.is_empty()) {
        writeln!(out, "  {label:15} {}", printable(value.chars()))?;
    }
    Ok(())
}

fn member(group: Group<'_>, member: Member<'_>) -> String {
    let mut facts = vec![member.uri()];
    facts.extend(member.display_name().map(|name| format!("\"{name}\"")));
    facts.push(format!("priority {}", member.priority()));
    facts.extend(member.participant_type());
    facts.extend(member.is_required().then(|| "required".into()));
    facts.extend(member.is_receive_only().then(|| "receive only".into()));
    if let Some(identity) = member.identity() {
        let rights = Right::ALL.into_iter().filter(|&right| group.grants(&identity, right));
        facts.extend(rights.map(|right| right.name().into()));
    }
    facts.join(", ")
}
