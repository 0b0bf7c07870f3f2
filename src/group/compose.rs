//! Writing group documents from plain facts, for those who do not write XML.
//!
//! In [`Settings`] and [`MemberDetails`], `None` leaves a value as it is, and empty text removes
//! it. The rest of the document stays byte for byte.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::grants::{with_rights_of_all, with_rights_of_members, without_rights_of};
use super::markup::{Result, add_children, edit_group, new_element, remove_element};
use super::names::{CP, ENTRY, GI, LIST, LS, OXE, RL, SUPPORTED_SERVICES, gi};
use super::settings::{Kind, Setting, as_text};
use super::{Group, GroupId, Member, RightChanges, Service, Services, regroup};
use crate::xcap::Identity;
use crate::xml::syntax::{declaration, escape};
use crate::xml::{DECLARATION, Document, Element, Name, Splice};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct MemberDetails {
    pub name: Option<String>,
    pub priority: Option<String>,
    pub participant_type: Option<String>,
    pub required: Option<bool>,
    pub receive_only: Option<bool>,
    pub rights: RightChanges,
}

#[derive(Default)]
pub struct Settings {
    pub name: Option<String>,
    /// Each as [`Kind::normalise`] returns it. Null puts the default back.
    pub values: Vec<(&'static Setting, Value)>,
    /// Those of all members.
    pub rights: RightChanges,
}

impl Settings {
    /// Adds a setting as it is typed in a form or on the command line.
    pub fn set_text(&mut self, field: &str, text: &str) -> std::result::Result<(), String> {
        let setting = Setting::named(field).ok_or_else(|| format!("{field} is not a setting"))?;
        let value = setting.kind.parse(text).map_err(|why| format!("{field}: {why}"))?;
        self.values.push((setting, value));
        Ok(())
    }
}

/// A child element with its new text, or with `None` if it is to be removed. The outer `None` is no
/// change.
type ChildChange<'a> = Option<(Name<'static>, Option<&'a str>)>;

/// An MCPTT group with no members yet. They will be able to call and join, but not to list it.
pub fn new_group(id: &GroupId) -> Result {
    let rules = "<list>
    </list>
    <cp:ruleset>
      <cp:rule id=\"members\">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <allow-initiate-conference>true</allow-initiate-conference>
          <join-handling>true</join-handling>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>";
    minimal_group(id, rules, &Services::from_iter([Service::Mcptt]))
}

pub fn new_temporary_group(
    id: &GroupId,
    constituents: &[GroupId],
    services: &Services,
    settings: &Settings,
) -> Result {
    let element = |name: &str, content: &str| format!("<mcpttgi:{name}>{content}</mcpttgi:{name}>");
    let ids: String = constituents
        .iter()
        .map(|id| element("constituent-MCPTT-group-ID", &escape(id.as_str())))
        .collect();
    let temporary = element("on-network-temporary", &element("constituent-MCPTT-group-IDs", &ids));
    with_settings(&minimal_group(id, &temporary, services)?, settings)
}

fn minimal_group(id: &GroupId, content: &str, services: &Services) -> Result {
    let services = Vec::from_iter(services.iter().map(Service::declaration)).join("\n      ");
    let text = format!(
        r#"{DECLARATION}<group xmlns="{LS}"
       xmlns:rl="{RL}"
       xmlns:cp="{CP}"
       xmlns:oxe="{OXE}"
       xmlns:mcpttgi="{GI}">
  <list-service uri="{}">
    {content}
    <oxe:supported-services>
      {services}
    </oxe:supported-services>
  </list-service>
</group>
"#,
        escape(id.as_str()),
    );
    Document::parse(text.into(), usize::MAX)
}

/// A setting that has the wanted value already is left as it is written.
pub fn with_settings(document: &Document, settings: &Settings) -> Result {
    let name = Name::new(LS, "display-name");
    let mut edited = edit_group(document, |group| {
        let change = text_change(name, &settings.name, group.display_name());
        group.element().set_children(change.as_slice(), name)
    })?;
    for (setting, value) in &settings.values {
        edited = edit_group(&edited, |group| change_setting(group, setting, value))?;
    }
    with_rights_of_all(&edited, &settings.rights)
}

/// Removes members, with the rights that [`with_members`] gave them.
pub fn without_members(document: &Document, members: &[Identity]) -> Result {
    if members.is_empty() {
        return Ok(document.clone());
    }
    let members = HashSet::from_iter(members);
    without_rights_of(&with_members(document, &[], |who| !members.contains(who))?, &members)
}

/// Adds or updates `members`, and removes each of the others unless `keeps` says otherwise.
pub fn with_members(
    document: &Document,
    members: &[(Identity, MemberDetails)],
    keeps: impl Fn(&Identity) -> bool,
) -> Result {
    let details: HashMap<&Identity, &MemberDetails> =
        members.iter().map(|(who, details)| (who, details)).collect();
    let with_list = edit_group(document, |group| add_list(group).into_iter().collect())?;
    let with_entries = edit_group(&with_list, |group| {
        let (mut splices, mut missing) = (Vec::new(), details.clone());
        for member in group.members() {
            let Some(who) = member.identity() else { continue };
            let is_wanted = missing.remove(&who).is_some();
            if !is_wanted && !keeps(&who) {
                splices.push(remove_element(member.element()));
            }
        }
        let newcomers = members.iter().map(|(who, _)| who).filter(|who| missing.contains_key(who));
        splices.extend(group.element().child(LIST).and_then(|list| add_entries(list, newcomers)));
        splices
    })?;
    let with_details = edit_group(&with_entries, |group| {
        let name = Name::new(RL, "display-name");
        let splices = group.members().filter_map(|member| {
            let details = details.get(&member.identity()?)?;
            let wanted = [
                text_change(name, &details.name, member.display_name()),
                text_change(
                    gi("user-priority"),
                    &details.priority,
                    member.stated_priority().map(|n| n.to_string()),
                ),
                text_change(
                    gi("participant-type"),
                    &details.participant_type,
                    member.participant_type(),
                ),
                flag_change("on-network-required", details.required, member.is_required()),
                flag_change("on-network-recvonly", details.receive_only, member.is_receive_only()),
            ];
            Some(member.element().set_children(&Vec::from_iter(wanted.into_iter().flatten()), name))
        });
        splices.flatten().collect()
    })?;
    let rights = members.iter().map(|(who, details)| (who, &details.rights));
    let rights = Vec::from_iter(rights.filter(|(_, changes)| !changes.is_empty()));
    with_rights_of_members(&with_details, &rights)
}

/// `document` with the regroup marks that `current` has, in place of its own.
pub fn with_marks_of(document: &Document, current: Option<&Document>) -> Result {
    let present = Vec::from_iter(current.and_then(Group::of).into_iter().flat_map(Group::marks));
    edit_group(document, |group| {
        if regroup::are_equivalent(present.clone(), group.marks().collect()) {
            return Vec::new();
        }
        let sources: String =
            present.iter().map(|&mark| moved_into(group.element(), mark)).collect();
        group
            .marks()
            .map(|mark| Splice::remove(mark.span()))
            .chain([regroup::place_mark(group, &sources)])
            .collect()
    })
}

/// A member's entry as a small document, from which [`with_saved_entry`] can put it back.
pub fn save_entry(entry: Element<'_>) -> String {
    let bindings = entry.needed_bindings();
    let declarations = bindings.iter().map(|(prefix, namespace)| declaration(prefix, namespace));
    format!("<saved{}>{}</saved>", String::from_iter(declarations), entry.source())
}

/// Adds the entry at the end of the list, unless its member is there already.
pub fn with_saved_entry(document: &Document, saved: &Document) -> Result {
    let with_list = edit_group(document, |group| add_list(group).into_iter().collect())?;
    edit_group(&with_list, |group| {
        let is_absent = |&entry: &Element<'_>| {
            let identity = Member::of(entry).identity();
            group.members().all(|member| member.identity() != identity)
        };
        let place = group.element().child(LIST).zip(saved.root().children().find(is_absent));
        Vec::from_iter(place.map(|(list, entry)| add_children(list, [moved_into(list, entry)])))
    })
}

/// The source of an element of another document, declaring the prefixes that `parent` lacks.
fn moved_into(parent: Element<'_>, element: Element<'_>) -> String {
    let (mut needed, in_scope) = (element.needed_bindings(), parent.bindings());
    needed.retain(|prefix, namespace| in_scope.get(prefix) != Some(namespace));
    element.declaring(&needed)
}

fn change_setting(group: Group<'_>, setting: &Setting, value: &Value) -> Vec<Splice> {
    if setting.value_in(group) == *value {
        return Vec::new();
    }
    let names = Vec::from_iter(value.as_array().into_iter().flatten().filter_map(Value::as_str));
    let content = match (setting.kind, value) {
        (Kind::Services, Value::Null) => return change_services(group, &["mcptt"]),
        (Kind::Services, _) => return change_services(group, &names),
        (Kind::Encodings, _) if !names.is_empty() => {
            return change_encodings(group, setting.element, &names);
        }
        (Kind::Encodings, _) | (Kind::Flag, Value::Bool(false)) | (_, Value::Null) => None,
        (Kind::Flag, _) => Some(String::new()),
        (Kind::CallModel, _) => Some((value == "pre-arranged").to_string()),
        _ => Some(as_text(value)),
    };
    let change = [(setting.element, content.as_deref())];
    group.element().set_children(&change, Name::new(LS, "display-name"))
}

/// A service that stays keeps its element, and so does one that we do not know.
fn change_services(group: Group<'_>, wanted: &[&str]) -> Vec<Splice> {
    let is_wanted = |service: Service| wanted.contains(&service.keyword());
    let unwanted = group.declared_services().filter(|&(service, _)| !is_wanted(service));
    let mut splices = Vec::from_iter(unwanted.map(|(_, element)| remove_element(element)));

    let list = group.element().child(SUPPORTED_SERVICES);
    let scope = list.unwrap_or(group.element());
    let declare = |service: Service| {
        let media = service.medium().map(|medium| {
            let medium = new_element(scope, gi(medium), "", "");
            new_element(scope, Name::new(OXE, "group-media"), "", &medium)
        });
        let enabler = format!(" enabler=\"{}\"", service.enabler());
        new_element(scope, Name::new(OXE, "service"), &enabler, &media.unwrap_or_default())
    };
    let is_missing = |&service: &Service| {
        is_wanted(service) && group.declared_services().all(|(declared, _)| declared != service)
    };
    let missing = Vec::from_iter(Service::ALL.into_iter().filter(is_missing).map(declare));
    splices.extend((!missing.is_empty()).then(|| match list {
        Some(list) => add_children(list, missing),
        None => {
            add_children(scope, [new_element(scope, SUPPORTED_SERVICES, "", &missing.concat())])
        }
    }));
    splices
}

/// An encoding that stays keeps its element, with any extensions in it.
fn change_encodings(group: Group<'_>, list_name: Name<'_>, wanted: &[&str]) -> Vec<Splice> {
    let list = group.element().child(list_name);
    let scope = list.unwrap_or(group.element());
    let old = Vec::from_iter(list.into_iter().flat_map(|list| list.children_named(gi("encoding"))));
    let source = |name: &&str| match old
        .iter()
        .find(|encoding| encoding.value_of("name").as_deref() == Some(name))
    {
        Some(encoding) => encoding.source().to_owned(),
        None => new_element(scope, gi("encoding"), &format!(" name=\"{}\"", escape(name)), ""),
    };
    let new = Vec::from_iter(wanted.iter().map(source));
    let Some((first, others)) = old.split_first() else {
        return vec![add_children(scope, [new_element(scope, list_name, "", &new.concat())])];
    };
    let replacement = Splice::replace(first.span(), new.join(scope.indentation().unwrap_or("")));
    others.iter().copied().map(remove_element).chain([replacement]).collect()
}

fn add_list(group: Group<'_>) -> Option<Splice> {
    let element = group.element();
    if element.child(LIST).is_some() {
        return None;
    }
    let list = element.new_child(LIST, "", "");
    Some(match element.children().find(|child| !child.is(Name::new(LS, "display-name"))) {
        Some(next) => Splice::insert(next.span().start, list),
        None => Splice::append(element, &list),
    })
}

fn add_entries<'a>(
    list: Element<'_>,
    newcomers: impl Iterator<Item = &'a Identity>,
) -> Option<Splice> {
    let indentation = list.indentation().unwrap_or("\n      ");
    let entry =
        |who: &Identity| list.new_child(ENTRY, &format!(" uri=\"{}\"", escape(who.as_str())), "");
    let entries: String = newcomers.map(|who| indentation.to_owned() + &entry(who)).collect();
    let after = list.children_named(ENTRY).last().map(|last| last.span().end);
    (!entries.is_empty()).then(|| {
        match after.or(list.content_span().map(|content| content.start)) {
            Some(offset) => Splice::insert(offset, entries),
            None => Splice::append(list, &entries),
        }
    })
}

/// Differences in white space alone are no change.
fn text_change<'a>(
    name: Name<'static>,
    wanted: &'a Option<String>,
    present: Option<String>,
) -> ChildChange<'a> {
    let (wanted, present) = (wanted.as_deref()?, present.unwrap_or_default());
    let differs = wanted.split_whitespace().ne(present.split_whitespace());
    differs.then_some((name, Some(wanted).filter(|text| !text.is_empty())))
}

/// For an empty element that means "yes" by being there.
fn flag_change(local: &'static str, wanted: Option<bool>, present: bool) -> ChildChange<'static> {
    let wanted = wanted.filter(|&wanted| wanted != present)?;
    Some((gi(local), wanted.then_some("")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(content: &str) -> Document {
        let text = format!(
            "<l:group xmlns:l='{LS}'><l:list-service uri='sip:g@a'>{content}</l:list-service></l:group>"
        );
        Document::parse(text.into(), 64).unwrap()
    }

    #[test]
    fn members_go_into_any_shape_of_list() {
        let details = MemberDetails {
            name: Some("A & B".into()),
            required: Some(true),
            ..MemberDetails::default()
        };
        let members = [("sip:a@a".parse().unwrap(), details)];
        for list in [
            "",
            "<l:display-name>G</l:display-name><x xmlns='urn:x'/>",
            "<l:list/>",
            "<l:list><l:external anchor='http://a'/></l:list>",
            "<l:list><l:entry uri='sip:b@a'/></l:list>",
            &format!(
                "<l:list><l:entry uri='sip:a@A'><on-network-required xmlns='{GI}'/></l:entry></l:list>"
            ),
        ] {
            let edited = with_members(&group(list), &members, |_| false).unwrap();
            let found = Vec::from_iter(Group::of(&edited).unwrap().members());
            assert_eq!(found.len(), 1, "{}", edited.text());
            assert_eq!(
                (found[0].display_name().as_deref(), found[0].is_required()),
                (Some("A & B"), true)
            );
            assert_eq!(with_members(&edited, &members, |_| false).unwrap().text(), edited.text());
        }
    }

    #[test]
    fn a_child_may_be_added_where_another_is_removed() {
        let before = group(&format!("<on-network-disabled xmlns='{GI}'/>"));
        let mut settings = Settings { name: Some("G".into()), ..Settings::default() };
        settings.set_text("disabled", "no").unwrap();
        let after = with_settings(&before, &settings).unwrap();
        assert_eq!(after.text(), group("<l:display-name>G</l:display-name>").text());
    }
}
