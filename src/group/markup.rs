//! Writing new elements in the prefixes and the layout of the document that they go into.

use crate::xml::syntax::declaration;
use crate::xml::{self, Document, Element, ErrorKind, Name, Position, Splice};

use super::Group;
use super::names::PREFIXES;

pub type Result = std::result::Result<Document, xml::Error>;

/// Applies the splices that are worked out from the group in `document`.
pub fn edit_group(document: &Document, splices: impl FnOnce(Group<'_>) -> Vec<Splice>) -> Result {
    let mut splices = Group::of(document).map(splices).unwrap_or_default();
    splices.retain(|splice| !splice.range.is_empty() || !splice.text.is_empty());
    if splices.is_empty() { Ok(document.clone()) } else { document.spliced(splices, usize::MAX) }
}

/// Why an edit cannot be made at `element`.
pub fn refusal(element: Element<'_>, message: String) -> xml::Error {
    let offset = element.span().start;
    let position = Position::of(offset, element.document().text());
    xml::Error { kind: ErrorKind::Refused, message, position, offset }
}

/// The source of an element for somewhere inside `scope`. `content` is source too. It never
/// changes the default namespace, so that the results can be nested.
pub fn new_element(scope: Element<'_>, name: Name<'_>, attributes: &str, content: &str) -> String {
    let bindings = scope.bindings();
    let (prefix, declared) = match bindings.iter().find(|(_, bound)| *bound == name.namespace) {
        Some((prefix, _)) => (prefix.to_string(), String::new()),
        None => {
            let usual = PREFIXES.iter().find(|(_, namespace)| *namespace == name.namespace);
            let mut prefix = usual.map_or("ls", |(prefix, _)| prefix).to_owned();
            while bindings.contains_key(prefix.as_str()) {
                prefix.push('_');
            }
            let declared = declaration(&prefix, name.namespace);
            (prefix, declared)
        }
    };
    let qname =
        if prefix.is_empty() { name.local.into() } else { format!("{prefix}:{}", name.local) };
    match content {
        "" => format!("<{qname}{declared}{attributes}/>"),
        _ => format!("<{qname}{declared}{attributes}>{content}</{qname}>"),
    }
}

/// Puts `children` after the last child of `parent`, indented like the first.
pub fn add_children(parent: Element<'_>, children: impl IntoIterator<Item = String>) -> Splice {
    let indentation = parent.indentation().unwrap_or_default();
    let source: String =
        children.into_iter().map(|child| indentation.to_owned() + &child).collect();
    match parent.children().last() {
        Some(last) => Splice::insert(last.span().end, source),
        None => Splice::append(parent, &source),
    }
}

pub fn remove_element(element: Element<'_>) -> Splice {
    Splice::remove(element.indented_span())
}
