//! The group key transport payloads (GKTP) document of TS 24.481: its URIs and its elements.
//!
//! It is never stored or served whole. Each subscriber gets an element that is made for it alone.

use std::fmt::Write;

use super::date;
use crate::group::GroupId;
use crate::group::names::{GROUP, KEYS_AUID, LIST_SERVICE, LS};
use crate::mikey::{KeyId, Purpose};
use crate::xcap::{GKTP_NAMESPACE, NodeSelector, Tree, Vocabulary, XcapUri, encode_segment};
use crate::xml::syntax::{escape, trim};
use crate::xml::{Element, Name};

const ALL: Name<'_> = Name::new(GKTP_NAMESPACE, "GKTPs");
const MESSAGE: Name<'_> = Name::new(GKTP_NAMESPACE, "GKTP");
const BY_PURPOSE: [(Purpose, &str); 2] =
    [(Purpose::Gmk, "GMK-GKTPs"), (Purpose::Mkfc, "MKFC-GKTPs")];

/// What an entry in a subscription names.
#[derive(Clone, PartialEq)]
pub struct KeysUri {
    pub group: GroupId,
    pub part: Part,
}

/// `GKTPs`, or one of its two children.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    All,
    Only(Purpose),
}

/// The messages that carry one group's keys.
pub struct Messages {
    pub group: String,
    pub messages: Vec<Message>,
}

pub struct Message {
    pub id: KeyId,
    pub activation: u64,
    pub bytes: Vec<u8>,
}

impl KeysUri {
    /// `uri` must have the AUID of keys.
    pub fn parse(uri: &XcapUri) -> Result<Self, String> {
        const FORM: &str =
            "keys are at global/byGroupID/<group ID>/~~/group/list-service/mgktp:GKTPs";
        let (Tree::Global, [folder, id @ ..], Some(node)) =
            (&uri.document.tree, uri.document.path.as_slice(), &uri.node)
        else {
            return Err(FORM.into());
        };
        let group: GroupId = id.join("/").parse().or(Err(FORM))?;
        let vocabulary =
            Vocabulary { default_namespace: LS, prefixes: &[("mgktp", GKTP_NAMESPACE)] };
        let node =
            NodeSelector::parse(node, &uri.query, vocabulary).map_err(|why| why.to_string())?;
        let named = node.tested_value(1, Name::new("", "uri"));
        if !matches!(folder.as_str(), "byGroupID" | "byGroup")
            || named.is_some_and(|named| named.parse().as_ref() != Ok(&group))
        {
            return Err(FORM.into());
        }
        let is_selected = |(_, name): &(Purpose, &str)| {
            node.is_path(&[GROUP, LIST_SERVICE, ALL, Name::new(GKTP_NAMESPACE, name)])
        };
        let part = match BY_PURPOSE.into_iter().find(is_selected) {
            Some((purpose, _)) => Part::Only(purpose),
            None if node.is_path(&[GROUP, LIST_SERVICE, ALL]) => Part::All,
            None => return Err(FORM.into()),
        };
        Ok(Self { group, part })
    }

    /// Below the XCAP root of the group's owner.
    pub fn at_owner(&self) -> String {
        let child = BY_PURPOSE.iter().find(|(purpose, _)| self.part == Part::Only(*purpose));
        format!(
            "{KEYS_AUID}/global/byGroupID/{}/~~/group/list-service/mgktp:GKTPs{}\
             ?xmlns(mgktp={GKTP_NAMESPACE})",
            encode_segment(self.group.as_str()),
            child.map(|(_, name)| format!("/mgktp:{name}")).unwrap_or_default()
        )
    }
}

/// The element that `part` names. It declares its own prefix, since it travels inside a report.
pub fn element(part: Part, own: &Messages, regrouped: &[Messages]) -> String {
    let declaration = format!(" xmlns:mgktp=\"{GKTP_NAMESPACE}\"");
    let mut xml = String::new();
    for (purpose, name) in BY_PURPOSE {
        let mut content = own.elements(purpose);
        for temporary in regrouped {
            let id = format!(" temporary-MCPTT-group-ID=\"{}\"", escape(&temporary.group));
            content +=
                &unless_empty("on-network-regrouped-GKTPs", &id, &temporary.elements(purpose));
        }
        xml += &unless_empty(name, if part == Part::All { "" } else { &declaration }, &content);
    }
    match part {
        Part::All => format!("<mgktp:GKTPs{declaration}>{xml}</mgktp:GKTPs>"),
        Part::Only(_) => xml,
    }
}

/// Every message in or below `element`, in order.
pub fn messages_in(element: Element<'_>) -> Result<Vec<Vec<u8>>, &'static str> {
    let messages = element.subtree().filter(|element| element.is(MESSAGE));
    messages
        .map(|message| hex::decode(trim(&message.text())).or(Err("a GKTP is not hex")))
        .collect()
}

/// The schema allows any text. We write the key's ID in decimal, as openMCX does.
pub fn id_attribute(key: KeyId) -> String {
    format!("id=\"{}\"", u32::from(key))
}

impl Messages {
    fn elements(&self, purpose: Purpose) -> String {
        let mut xml = String::new();
        for message in self.messages.iter().filter(|m| m.id.purpose() == Some(purpose)) {
            _ = write!(
                xml,
                "<mgktp:GKTP {} activationtime=\"{}\">{}</mgktp:GKTP>",
                id_attribute(message.id),
                date(message.activation),
                hex::encode(&message.bytes)
            );
        }
        xml
    }
}

fn unless_empty(name: &str, attributes: &str, content: &str) -> String {
    match content {
        "" => String::new(),
        _ => format!("<mgktp:{name}{attributes}>{content}</mgktp:{name}>"),
    }
}
