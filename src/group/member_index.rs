//! Finding a member's entry without going through the list.

use super::names::{ENTRY, LIST};
use super::{Group, Member};
use crate::xcap::Identity;
use crate::xml::{Difference, Document, Element, ElementId, ElementTable};

/// The members of one version of a group. Each method takes that version's document.
#[derive(Debug, Default)]
pub struct MemberIndex {
    list: Option<ElementId>,
    /// The entries that have a well-formed URI, by their identity.
    entries: ElementTable,
    is_consistent: bool,
}

impl MemberIndex {
    pub fn of(group: Group<'_>) -> Self {
        let document = group.element().document();
        let (entries, are_well_formed) = by_identity(group.members());
        let index = Self { list: list_of(group), entries, is_consistent: false };
        let is_consistent =
            are_well_formed && index.are_unique(document, index.entries.possible_repeats());
        Self { is_consistent, ..index }
    }

    /// The index of `group`, which is the next version. It reads only the entries that have changed.
    pub fn after(&self, group: Group<'_>, difference: &Difference) -> Self {
        let (document, list) = (group.element().document(), list_of(group));
        if !self.is_consistent || !self.keeps_list(list, difference) {
            return Self::of(group);
        }
        let added = || members_among(document, list, difference.added());
        let (entries, are_well_formed) = by_identity(added());
        let entries = self.entries.after(|id| difference.new_id(id), &entries);
        let index = Self { list, entries, is_consistent: false };
        let is_consistent = are_well_formed
            && index.are_unique(document, added().map(|member| member.element().id()));
        Self { is_consistent, ..index }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether every entry has a well-formed URI, and no two name the same identity.
    pub fn is_consistent(&self) -> bool {
        self.is_consistent
    }

    pub fn find<'a>(&self, document: &'a Document, who: &Identity) -> Option<Member<'a>> {
        self.entries_of(document, who).last()
    }

    /// Everyone in the list.
    pub fn all<'a>(&self, document: &'a Document) -> impl Iterator<Item = Member<'a>> + use<'a> {
        let list = self.list.map(|list| document.element(list));
        list.into_iter().flat_map(|list| list.children_named(ENTRY)).map(Member::of)
    }

    /// Whether the next version has the same `list` element as this one. If so, only the elements
    /// in `difference` can have joined or left.
    pub fn has_same_list(&self, next: &Self, difference: &Difference) -> bool {
        self.keeps_list(next.list, difference)
    }

    /// Those of `elements` that are entries in the list.
    pub fn among<'a>(
        &self,
        document: &'a Document,
        elements: impl Iterator<Item = ElementId>,
    ) -> impl Iterator<Item = Member<'a>> {
        members_among(document, self.list, elements)
    }

    fn keeps_list(&self, next_list: Option<ElementId>, difference: &Difference) -> bool {
        next_list.is_some() && self.list.and_then(|list| difference.new_id(list)) == next_list
    }

    fn entries_of<'a>(
        &self,
        document: &'a Document,
        who: &Identity,
    ) -> impl Iterator<Item = Member<'a>> {
        let candidates = self.entries.candidates(who.as_str());
        let candidates = candidates.map(|id| Member::of(document.element(id)));
        candidates.filter(move |member| member.is(who))
    }

    fn are_unique(&self, document: &Document, entries: impl Iterator<Item = ElementId>) -> bool {
        let mut identities = entries.filter_map(|id| Member::of(document.element(id)).identity());
        identities.all(|who| self.entries_of(document, &who).nth(1).is_none())
    }
}

fn list_of(group: Group<'_>) -> Option<ElementId> {
    group.element().child(LIST).map(Element::id)
}

fn members_among(
    document: &Document,
    list: Option<ElementId>,
    elements: impl Iterator<Item = ElementId>,
) -> impl Iterator<Item = Member<'_>> {
    let is_entry = move |element: &Element<'_>| {
        element.parent().is_some_and(|parent| Some(parent.id()) == list) && element.is(ENTRY)
    };
    elements.map(|id| document.element(id)).filter(is_entry).map(Member::of)
}

/// Also returns whether each of `members` has a well-formed URI.
fn by_identity<'a>(members: impl Iterator<Item = Member<'a>>) -> (ElementTable, bool) {
    let mut count = 0;
    let members = members.inspect(|_| count += 1);
    let table = ElementTable::new(members.filter_map(|m| Some((m.identity()?, m.element().id()))));
    let are_well_formed = table.len() == count;
    (table, are_well_formed)
}
