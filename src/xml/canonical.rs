//! Comparing elements by their content, however it is written.

use std::borrow::Cow;

use super::{Element, Name, syntax};

impl<'a> Element<'a> {
    /// Equal but for prefixes, attribute order, quoting, comments and white space around text.
    pub fn is_equivalent_to(self, other: Self) -> bool {
        self.subtree().map(Self::canonical).eq(other.subtree().map(Self::canonical))
    }

    fn canonical(self) -> CanonicalElement<'a> {
        let mut attributes: Vec<_> = self.attributes().map(|a| (a.name(), a.value())).collect();
        attributes.sort_unstable();
        let text = syntax::trim(&self.text()).to_owned();
        CanonicalElement { name: self.name(), attributes, text, children: self.children().count() }
    }
}

#[derive(PartialEq)]
struct CanonicalElement<'a> {
    name: Name<'a>,
    attributes: Vec<(Name<'a>, Cow<'a, str>)>,
    text: String,
    children: usize,
}
