//! `org.openmobilealliance.groups`: MCPTT group documents (TS 24.481 7.2).

use std::ops::Range;

use super::{
    Address, Descriptor, Index, Privilege, Scope, Share, Sharing, Source, Usage, WriteRules,
};
use crate::group::{
    self, Group, GroupId, Member, MemberIndex, Pattern, Policy, Right, names, regroup, view,
};
use crate::validation::Report;
use crate::xcap::{Conflict, DocumentSelector, Identity, NodeSelector, Tree};
use crate::xml::{Difference, Document, Element, Name, Splice};

pub struct Groups {
    pub policy: Policy,
}

impl Usage for Groups {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                prefixes: names::PREFIXES,
                scope: Some(Scope::GroupManagement),
                ..Descriptor::new(
                    names::GROUPS_AUID,
                    "application/vnd.oma.poc.groups+xml",
                    names::GROUP,
                )
            }
        }
    }

    fn source(
        &self,
        document: &DocumentSelector,
        node: Option<&NodeSelector>,
    ) -> Result<Source, &'static str> {
        match (&document.tree, document.path.as_slice()) {
            (Tree::User(_), _) => Ok(Source::Stored(Address::Path(document.clone()))),
            (Tree::Global, [folder, id @ ..]) if folder == "byGroupID" || folder == "byGroup" => {
                let id = id.join("/").parse().or(Err("a group ID is a sip:, sips: or tel: URI"))?;
                Ok(Source::Stored(Address::GroupId(id)))
            }
            (Tree::Global, [name]) if name == "index" => {
                let uri = node.and_then(|node| node.tested_value(1, Name::new("", "uri"))).ok_or(
                    "the index is served one group at a time, at \
                     global/index/~~/group/list-service[@uri=\"<group ID>\"]",
                )?;
                Ok(Source::LookUp(uri.parse().ok().map(Address::GroupId)))
            }
            _ => Err("a group is at users/<XUI>/<name> or global/byGroupID/<group ID>"),
        }
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        group::check(document, names::GROUP, &self.policy, report);
    }

    fn consistent_entries(
        &self,
        _document: &Document,
        index: &Index,
        _difference: Option<&Difference>,
    ) -> Option<Name<'static>> {
        let is_allowed = self.policy.max_members.is_none_or(|max| index.members.len() <= max);
        (is_allowed && index.members.is_consistent()).then_some(names::ENTRY)
    }

    fn index(&self, _selector: &DocumentSelector, document: &Document) -> Index {
        Group::of(document).map(|group| index(group, MemberIndex::of(group))).unwrap_or_default()
    }

    fn index_after(
        &self,
        _selector: &DocumentSelector,
        document: &Document,
        previous: &Index,
        difference: &Difference,
    ) -> Index {
        let group = Group::of(document);
        group
            .map(|group| index(group, previous.members.after(group, difference)))
            .unwrap_or_default()
    }

    fn sharing(&self) -> Option<&dyn Sharing> {
        Some(self)
    }

    fn write_rules(&self) -> Option<&dyn WriteRules> {
        Some(self)
    }
}

fn index(group: Group<'_>, members: MemberIndex) -> Index {
    let regroupings =
        if group.is_temporary() { Vec::from_iter(group.id()) } else { group.regrouped_into() };
    let member_span =
        group.element().child(names::LIST).and_then(Element::content_span).unwrap_or_default();
    Index {
        group_id: group.id(),
        name: group.display_name().map(|name| name.chars().take(256).collect()),
        members,
        member_span,
        regroupings,
        constituents: group.constituents(),
        ..Index::default()
    }
}

impl Sharing for Groups {
    fn share(&self, viewer: &[Identity], document: &Document, index: &Index) -> Share {
        let Some(group) = Group::of(document) else { return Share::Nothing };
        if group.is_temporary() {
            return Share::PartIfMemberOf(group.constituents());
        }
        let mut listed =
            viewer.iter().filter(|who| index.members.find(document, who).is_some()).peekable();
        if listed.peek().is_none() {
            Share::Nothing
        } else if listed.any(|member| group.grants(member, Right::GET_MEMBER_LIST)) {
            Share::Whole
        } else {
            Share::Part
        }
    }

    fn redact(&self, viewer: &[Identity], document: &Document, index: &Index) -> Vec<Splice> {
        let own_entries = viewer.iter().filter_map(|who| index.members.find(document, who));
        let own_entries = own_entries.map(Member::element).collect();
        Group::of(document)
            .map(|group| view::reduced(group, viewer, own_entries))
            .unwrap_or_default()
    }
}

impl WriteRules for Groups {
    fn is_shared_tree(&self, xui: &Identity) -> bool {
        self.policy.creation_xui.as_ref() == Some(xui)
    }

    fn may_create(&self, creator: &[Identity]) -> bool {
        self.policy.creators.as_ref().is_none_or(|allowed| Pattern::any_matches(allowed, creator))
    }

    fn requested_id(&self, document: &Document) -> Result<GroupId, String> {
        self.policy.admit(&Group::of(document).map(Group::uri).unwrap_or_default())
    }

    fn alternative_ids(&self, document: &Document) -> Vec<GroupId> {
        self.policy.alternatives(&Group::of(document).map(Group::uri).unwrap_or_default())
    }

    fn id_field(&self) -> &'static str {
        "group/list-service/@uri"
    }

    fn privileges(&self, old: Option<&Document>, new: &Document) -> Vec<Privilege> {
        // A level makes a group a broadcast group, so setting or changing one takes a privilege.
        let levels = |document: Option<&Document>, name| {
            let Some(group) = document.and_then(Group::of) else { return Vec::new() };
            group.element().children_named(names::gi(name)).map(Element::number).collect()
        };
        let is_set_or_changed = |name| {
            let after = levels(Some(new), name);
            !after.is_empty() && after != levels(old, name)
        };
        let guarded = [
            ("level-within-group-hierarchy", Privilege::GROUP_BROADCAST),
            ("level-within-user-hierarchy", Privilege::USER_BROADCAST),
        ];
        guarded
            .into_iter()
            .filter_map(|(name, privilege)| is_set_or_changed(name).then_some(privilege))
            .collect()
    }

    fn exempt_spans(&self, old: Option<&Document>, new: &Document) -> Vec<Range<usize>> {
        let old = old.and_then(Group::of);
        Group::of(new).map(|new| group::exempt_spans(old, new)).unwrap_or_default()
    }

    fn check_change(&self, old: Option<&Document>, new: Option<&Document>) -> Result<(), Conflict> {
        match (old.and_then(Group::of), new.and_then(Group::of)) {
            (old, Some(new)) => regroup::check_write(old, new),
            (Some(old), None) => regroup::check_delete(old),
            (None, None) => Ok(()),
        }
        .map_err(Conflict::constraint)
    }

    /// TS 24.481 6.3.15.3.2.
    fn forbids_deleting(&self, element: Element<'_>) -> Option<&'static str> {
        let mut marks = Group::of(element.document())?.marks();
        marks.any(|mark| mark.id() == element.id()).then_some(
            "a regroup mark is removed by GMOP, when its temporary group is torn down. An admin \
             may remove a peer's mark, selecting it by temporary-MCPTT-group-ID",
        )
    }
}
