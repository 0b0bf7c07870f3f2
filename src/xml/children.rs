//! Setting an element's simple children, in the document's own prefixes and layout.

use super::syntax::{self, escape};
use super::{Element, Name, Splice};

impl<'a> Element<'a> {
    /// The splices that give each named child its text, or with `None` remove it. A new child
    /// goes last, unless its name is `goes_first`.
    pub fn set_children(
        self,
        wanted: &[(Name<'_>, Option<&str>)],
        goes_first: Name<'_>,
    ) -> Vec<Splice> {
        let (mut splices, mut first, mut last) = (Vec::new(), String::new(), String::new());
        for &(name, text) in wanted {
            match (self.child(name), text) {
                (_, None) => splices
                    .extend(self.children_named(name).map(|c| Splice::remove(c.indented_span()))),
                (Some(child), Some(text)) => splices.push(match child.content_span() {
                    Some(content) => Splice::replace(content, escape(text)),
                    None => Splice::append(child, &escape(text)),
                }),
                (None, Some(text)) => {
                    let place = if name == goes_first { &mut first } else { &mut last };
                    place.extend([
                        self.indentation().unwrap_or_default(),
                        &self.new_child(name, "", text),
                    ]);
                }
            }
        }
        match self.content_span().zip(self.children().last()) {
            Some((content, child)) => splices.extend([
                Splice::insert(content.start, first),
                Splice::insert(child.span().end, last),
            ]),
            None if first.is_empty() && last.is_empty() => {}
            None => splices.push(Splice::append(self, &(first + &last))),
        }
        splices
    }

    /// The source of an element that is to go inside this one.
    pub fn new_child(self, name: Name<'_>, attributes: &str, text: &str) -> String {
        let bindings = self.bindings();
        let (qname, declaration) = match bindings.iter().find(|(_, bound)| *bound == name.namespace)
        {
            Some((&"", _)) => (name.local.to_owned(), String::new()),
            Some((prefix, _)) => (format!("{prefix}:{}", name.local), String::new()),
            None => (name.local.to_owned(), syntax::declaration("", name.namespace)),
        };
        match text {
            "" => format!("<{qname}{declaration}{attributes}/>"),
            _ => format!("<{qname}{declaration}{attributes}>{}</{qname}>", escape(text)),
        }
    }

    /// The white space before the first child.
    pub fn indentation(self) -> Option<&'a str> {
        let child = self.children().next()?;
        Some(&self.document().text()[child.indented_span().start..child.span().start])
    }
}
