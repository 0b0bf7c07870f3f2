//! Rights as an operator thinks of them: those that all members have, and those of one member.
//!
//! A rule set can say more than that. So an edit touches only rules that are for all members or
//! for a plain list of people, and is refused if another kind of rule stands in its way.

use std::collections::{HashMap, HashSet};

use super::markup::{Result, add_children, edit_group, new_element, refusal, remove_element};
use super::names::{ACTIONS, CONDITIONS, IDENTITY, RULE, RULESET};
use super::rules::{IS_LIST_MEMBER, ONE, OTHER_IDENTITY, conditions, id_of};
use super::{Group, Right};
use crate::xcap::Identity;
use crate::xml::syntax::escape;
use crate::xml::{Document, Element, Name, Splice};

/// Rights to grant (`true`) or to withdraw (`false`).
pub type RightChanges = Vec<(Right, bool)>;

/// Who has which right. It reads the rule set once, so that a long list of members stays cheap.
pub struct Grants<'a> {
    group: Group<'a>,
    of_all: Vec<Right>,
    by_name: HashMap<Identity, Vec<Right>>,
    has_other_rules: bool,
}

/// Whom a rule is for.
enum Subject<'a> {
    AllMembers,
    /// An `identity` condition that holds nothing but `one` elements.
    Named(Element<'a>),
    Other,
}

impl<'a> Grants<'a> {
    pub fn of(group: Group<'a>) -> Self {
        let mut grants =
            Self { group, of_all: Vec::new(), by_name: HashMap::new(), has_other_rules: false };
        for rule in group.rules() {
            let rights = Right::ALL.into_iter().filter(|&right| granting(rule, right).is_some());
            let rights = Vec::from_iter(rights);
            match subject(rule) {
                Subject::AllMembers => grants.of_all.extend(rights),
                Subject::Named(identity) => {
                    for who in identity.children().filter_map(|one| id_of(one).flatten()) {
                        grants.by_name.entry(who).or_default().extend(&rights);
                    }
                }
                Subject::Other => grants.has_other_rules = true,
            }
        }
        grants
    }

    pub fn all_have(&self, right: Right) -> bool {
        self.of_all.contains(&right)
    }

    pub fn member_has(&self, member: &Identity, right: Right) -> bool {
        self.all_have(right)
            || self.by_name.get(member).is_some_and(|rights| rights.contains(&right))
            || (self.has_other_rules && self.group.grants(member, right))
    }
}

/// Changes what all members may do. Those who have a right by name keep it.
pub fn with_rights_of_all(document: &Document, changes: &RightChanges) -> Result {
    changes.iter().try_fold(document.clone(), |document, &(right, is_granted)| {
        let Some(group) = Group::of(&document) else { return Ok(document) };
        match (Grants::of(group).all_have(right), is_granted) {
            (false, true) => grant_to_all(&document, group, right),
            (true, false) => edit_group(&document, |group| {
                let actions = rules_for_all(group).filter_map(|rule| granting(rule, right));
                actions.map(remove_element).collect()
            }),
            _ => Ok(document),
        }
    })
}

/// Changes what single members may do, and leaves the rights of the others as they are.
pub fn with_rights_of_members(
    document: &Document,
    changes: &[(&Identity, &RightChanges)],
) -> Result {
    let Some(before) = Group::of(document).filter(|_| !changes.is_empty()).map(Grants::of) else {
        return Ok(document.clone());
    };
    let wants = |who: &Identity, changes: &RightChanges, right: Right| {
        let change = changes.iter().find(|(changed, _)| *changed == right);
        change.map_or_else(|| before.member_has(who, right), |&(_, is_granted)| is_granted)
    };
    let mut edited = document.clone();
    for right in Right::ALL {
        let (mut gaining, mut losing) = (Vec::new(), HashSet::new());
        for &(who, changes) in changes {
            match (before.member_has(who, right), wants(who, changes, right)) {
                (false, true) => gaining.push(who),
                (true, false) => _ = losing.insert(who),
                _ => {}
            }
        }
        edited = edit_group(&edited, |group| withdraw_by_name(group, right, &losing))?;
        edited =
            edit_group(&edited, |group| Vec::from_iter(grant_by_name(group, right, &gaining)))?;
    }
    if let Some(after) = Group::of(&edited).map(Grants::of) {
        for &(who, changes) in changes {
            let is_wrong =
                |&right: &Right| after.member_has(who, right) != wants(who, changes, right);
            if let Some(right) = Right::ALL.into_iter().find(is_wrong) {
                return Err(refusal(after.group.element(), obstacle(&after, who, right)));
            }
        }
    }
    Ok(edited)
}

/// Takes former members out of the rules that [`with_rights_of_members`] made, so that they do not
/// get those rights back if they are added again.
pub fn without_rights_of(document: &Document, former: &HashSet<&Identity>) -> Result {
    edit_group(document, |group| {
        let own_rules = Right::ALL.into_iter().filter_map(|right| own_rule(group, right));
        let removals = own_rules.flat_map(|(rule, identity)| match split_by(identity, former) {
            (leaving, staying) if staying.is_empty() && !leaving.is_empty() => vec![rule],
            (leaving, _) => leaving,
        });
        removals.map(remove_element).collect()
    })
}

fn grant_to_all(document: &Document, group: Group<'_>, right: Right) -> Result {
    let has_condition = |rule: &Element<'_>, name| conditions(*rule).any(|c| c.is(name));
    // A rule without conditions would grant the right to strangers too.
    let member_rules = || rules_for_all(group).filter(|rule| has_condition(rule, IS_LIST_MEMBER));
    if let Some(actions) = member_rules().find_map(|rule| rule.child(ACTIONS)) {
        let splices = actions.set_children(&[(right.element(), Some("true"))], Name::new("", ""));
        return edit_group(document, |_| splices);
    }
    if member_rules().next().is_none()
        && let Some(rule) = group.rules().find(|rule| has_condition(rule, OTHER_IDENTITY))
    {
        let (right, id) = (right.name(), rule_id(rule));
        let why = format!(
            "rights.{right}: a rule for all members would end what the rule \"{id}\" grants them \
             as other-identity; edit the rules over XCAP"
        );
        return Err(refusal(rule, why));
    }
    let condition = |scope: Element<'_>| new_element(scope, IS_LIST_MEMBER, "", "");
    edit_group(document, |group| vec![add_rule(group, "members", condition, right)])
}

/// Each right has one rule, named after it, that lists those who have it by name.
fn grant_by_name(group: Group<'_>, right: Right, members: &[&Identity]) -> Option<Splice> {
    members.first()?;
    let ones = |scope: Element<'_>| {
        let one = |who: &&Identity| {
            new_element(scope, ONE, &format!(" id=\"{}\"", escape(who.as_str())), "")
        };
        Vec::from_iter(members.iter().map(one))
    };
    let condition = |scope: Element<'_>| new_element(scope, IDENTITY, "", &ones(scope).concat());
    Some(match own_rule(group, right) {
        Some((_, identity)) => add_children(identity, ones(identity)),
        None => add_rule(group, right.name(), condition, right),
    })
}

fn withdraw_by_name(group: Group<'_>, right: Right, members: &HashSet<&Identity>) -> Vec<Splice> {
    let (mut splices, mut taken_ids) = (Vec::new(), rule_ids(group));
    for rule in group.rules() {
        let (Subject::Named(identity), Some(action)) = (subject(rule), granting(rule, right))
        else {
            continue;
        };
        let (leaving, staying) = split_by(identity, members);
        if leaving.is_empty() {
            continue;
        }
        if staying.is_empty() {
            splices.push(remove_element(if is_only_child(action) { rule } else { action }));
            continue;
        }
        splices.extend(leaving.into_iter().map(remove_element));
        if !is_only_child(action) {
            // They keep the rule's other actions, in a copy of it.
            let id = unused_id(&rule_id(rule), &mut taken_ids);
            let copy = copy_of_rule(rule, &id, staying.into_iter().chain([action]));
            splices.push(Splice::insert(rule.span().end, copy));
        }
    }
    splices
}

/// Why `member` has `right`, or lacks it, against the operator's wish.
fn obstacle(grants: &Grants<'_>, member: &Identity, right: Right) -> String {
    let rules = grants.group.rules_granting(member, right).join(", ");
    let why = if grants.all_have(right) {
        "all members have it; withdraw it in the group's rights, then grant it to those who need it"
            .into()
    } else if rules.is_empty() {
        "it comes from a rule for other-identity, which this change would end; edit the rules over XCAP"
            .into()
    } else {
        format!(
            "the rule \"{rules}\" grants it, and is not a plain list of people; edit it over XCAP"
        )
    };
    format!("{member}: rights.{}: {why}", right.name())
}

fn add_rule(
    group: Group<'_>,
    id: &str,
    condition: impl Fn(Element<'_>) -> String,
    right: Right,
) -> Splice {
    let ruleset = group.element().child(RULESET);
    let scope = ruleset.unwrap_or(group.element());
    let element = |name, content: &str| new_element(scope, name, "", content);
    let content = element(CONDITIONS, &condition(scope))
        + &element(ACTIONS, &element(right.element(), "true"));
    let id = format!(" id=\"{}\"", unused_id(id, &mut rule_ids(group)));
    let rule = new_element(scope, RULE, &id, &content);
    add_children(scope, [if ruleset.is_some() { rule } else { element(RULESET, &rule) }])
}

/// The source of `rule` with its indentation, under another ID and without the elements `left_out`,
/// which are in document order.
fn copy_of_rule<'a>(
    rule: Element<'a>,
    id: &str,
    left_out: impl Iterator<Item = Element<'a>>,
) -> String {
    let (text, span) = (rule.document().text(), rule.indented_span());
    let renaming = rule.attribute(Name::new("", "id"));
    let renaming = renaming.map(|old| Splice::replace(old.value_span(), format!("\"{id}\"")));
    let (mut copy, mut kept_from) = (String::new(), span.start);
    for splice in renaming.into_iter().chain(left_out.map(remove_element)) {
        copy.extend([text.get(kept_from..splice.range.start).unwrap_or_default(), &splice.text]);
        kept_from = splice.range.end;
    }
    copy + &text[kept_from..span.end]
}

/// The rule that [`grant_by_name`] made for `right`, and its `identity` condition.
fn own_rule(group: Group<'_>, right: Right) -> Option<(Element<'_>, Element<'_>)> {
    group.rules().find_map(|rule| {
        let is_ours = rule_id(rule).starts_with(right.name())
            && granting(rule, right).is_some_and(is_only_child);
        match subject(rule) {
            Subject::Named(identity) if is_ours => Some((rule, identity)),
            _ => None,
        }
    })
}

fn subject(rule: Element<'_>) -> Subject<'_> {
    let is_plain_one = |child: Element<'_>| child.is(ONE) && child.children().next().is_none();
    match Vec::from_iter(conditions(rule))[..] {
        [only] if only.is(IDENTITY) && only.children().all(is_plain_one) => Subject::Named(only),
        ref all if all.iter().all(|condition| condition.is(IS_LIST_MEMBER)) => Subject::AllMembers,
        _ => Subject::Other,
    }
}

fn rules_for_all(group: Group<'_>) -> impl Iterator<Item = Element<'_>> {
    group.rules().filter(|&rule| matches!(subject(rule), Subject::AllMembers))
}

/// The action by which `rule` grants `right`.
fn granting(rule: Element<'_>, right: Right) -> Option<Element<'_>> {
    rule.child(ACTIONS)?.child(right.element()).filter(|action| action.is_true())
}

/// The `one` elements that name any of `people`, and the others.
fn split_by<'a>(
    identity: Element<'a>,
    people: &HashSet<&Identity>,
) -> (Vec<Element<'a>>, Vec<Element<'a>>) {
    identity
        .children()
        .partition(|&one| id_of(one).flatten().is_some_and(|id| people.contains(&id)))
}

fn is_only_child(element: Element<'_>) -> bool {
    element.parent().is_some_and(|parent| parent.children().count() == 1)
}

fn rule_id(rule: Element<'_>) -> String {
    rule.value_of("id").unwrap_or_default().trim().to_owned()
}

fn rule_ids(group: Group<'_>) -> HashSet<String> {
    group.rules().map(rule_id).collect()
}

/// `wanted`, with a number after it if need be. The result is added to `taken`.
fn unused_id(wanted: &str, taken: &mut HashSet<String>) -> String {
    let numbered = (2..).map(|number: usize| format!("{wanted}-{number}"));
    let mut candidates = std::iter::once(wanted.to_owned()).chain(numbered);
    candidates.find(|id| taken.insert(id.clone())).unwrap_or_default()
}
