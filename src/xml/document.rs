//! A parsed document, and the cursors that walk it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;

use bytestring::ByteString;

use super::{ElementId, ElementTable, XML_NAMESPACE, XMLNS_NAMESPACE, syntax};

/// A well-formed XML text. Elements and attributes are offsets into it, in document order.
#[derive(Debug, Clone, Default)]
pub struct Document {
    pub(super) text: ByteString,
    pub(super) elements: Vec<ElementData>,
    pub(super) attributes: Vec<AttributeData>,
    pub(super) namespaces: Vec<Box<str>>,
    /// Comments and processing instructions.
    pub(super) comments_and_instructions: Vec<Range<u32>>,
    /// Each element under the values of its attributes. It is built when
    /// [`Element::children_with`] first needs it.
    pub(super) by_value: OnceLock<ElementTable>,
}

/// An expanded name. The namespace is empty for a name that has none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name<'a> {
    pub local: &'a str,
    pub namespace: &'a str,
}

#[derive(Clone, Copy)]
pub struct Element<'a> {
    document: &'a Document,
    index: u32,
}

#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    document: &'a Document,
    data: &'a AttributeData,
}

impl<'a> Name<'a> {
    pub const fn new(namespace: &'a str, local: &'a str) -> Self {
        Self { local, namespace }
    }
}

impl Document {
    pub fn text(&self) -> &ByteString {
        &self.text
    }

    pub fn root(&self) -> Element<'_> {
        self.element(ElementId(0))
    }

    pub fn element(&self, id: ElementId) -> Element<'_> {
        Element { document: self, index: id.0 }
    }

    /// The innermost element whose span holds `offset`.
    pub fn innermost_at(&self, offset: usize) -> Option<Element<'_>> {
        let started =
            self.elements.partition_point(|element| element.name.start as usize <= offset + 1);
        let last = self.element(ElementId(started.checked_sub(1)? as u32));
        std::iter::successors(Some(last), |element| element.parent())
            .find(|e| offset < e.span().end)
    }

    /// The document's namespaces, in the order of `namespace_index`. After an edit, some may no
    /// longer be in use.
    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.namespaces.iter().map(AsRef::as_ref)
    }

    /// Where the comments and processing instructions are.
    pub fn comments_and_instructions(&self) -> impl Iterator<Item = Range<usize>> {
        self.comments_and_instructions.iter().map(|range| span(range.start, range.end))
    }

    /// Where the attributes with this local name start, in document order.
    pub fn offsets_of_attributes(&self, local: &str) -> impl Iterator<Item = usize> {
        let names = self.attributes.iter().map(|attribute| &attribute.name);
        let named = names.filter(move |name| {
            (name.end - name.local) as usize == local.len()
                && self.slice(name.local, name.end) == local
        });
        named.map(|name| name.start as usize)
    }

    /// The same as [`Element::is`], but quicker for many elements of this document.
    pub fn name_test<'a>(&self, name: Name<'a>) -> impl Fn(Element<'_>) -> bool + use<'a> {
        let namespace = self.namespaces().position(|known| known == name.namespace);
        move |element| {
            let NameData { local, end, .. } = element.data().name;
            let local = element.document.text.as_bytes()[span(local, end)].iter();
            Some(element.namespace_index()) == namespace && local.eq(name.local.as_bytes())
        }
    }

    /// Roughly the memory that the document holds, in bytes.
    pub fn weight(&self) -> usize {
        self.text.len()
            + size_of_val(self.elements.as_slice())
            + self.attributes.len() * (size_of::<AttributeData>() + ElementTable::BYTES_PER_ROW)
            + size_of_val(self.comments_and_instructions.as_slice())
            + self.namespaces().map(|name| name.len() + size_of::<Box<str>>()).sum::<usize>()
    }

    fn slice(&self, start: u32, end: u32) -> &str {
        &self.text[span(start, end)]
    }

    #[inline]
    fn name(&self, name: &NameData) -> Name<'_> {
        Name::new(&self.namespaces[name.namespace as usize], self.slice(name.local, name.end))
    }
}

impl<'a> Element<'a> {
    pub fn id(self) -> ElementId {
        ElementId(self.index)
    }

    pub fn document(self) -> &'a Document {
        self.document
    }

    #[inline]
    pub fn name(self) -> Name<'a> {
        self.document.name(&self.data().name)
    }

    pub fn is(self, name: Name<'_>) -> bool {
        let NameData { local, end, .. } = self.data().name;
        (end - local) as usize == name.local.len() && self.name() == name
    }

    /// The name as written, with its prefix.
    pub fn qname(self) -> &'a str {
        self.document.slice(self.data().name.start, self.data().name.end)
    }

    pub fn namespace_index(self) -> usize {
        self.data().name.namespace as usize
    }

    /// From the `<` of the start tag to just past the `>` of the end tag.
    pub fn span(self) -> Range<usize> {
        span(self.data().name.start - 1, self.data().end)
    }

    /// The element with the white space that leads up to it.
    pub fn indented_span(self) -> Range<usize> {
        with_leading_space(&self.document.text, self.span())
    }

    /// What lies between the tags; `None` for an empty-element tag.
    pub fn content_span(self) -> Option<Range<usize>> {
        let data = self.data();
        (data.content.start != data.end).then(|| span(data.content.start, data.content.end))
    }

    /// Where a further attribute would go.
    pub fn attributes_end(self) -> usize {
        let last = self.attribute_data().last();
        last.map_or(self.data().name.end, |attribute| attribute.end) as usize
    }

    pub fn source(self) -> &'a str {
        &self.document.text[self.span()]
    }

    /// The source, with the declarations that it inherits added, so that it means the same alone
    /// or inside any other element.
    pub fn detached(self) -> String {
        let mut inherited = self.bindings();
        if self.subtree().any(|element| element.name().namespace.is_empty()) {
            inherited.entry("").or_default();
        }
        for (prefix, _) in self.declarations() {
            inherited.remove(prefix);
        }
        self.declaring(&inherited)
    }

    /// The inherited bindings that names in this element use. The default namespace is always
    /// among them unless the element declares it, and is empty if there is none.
    pub fn needed_bindings(self) -> BTreeMap<&'a str, Cow<'a, str>> {
        let names =
            self.subtree().flat_map(|e| e.attributes().map(Attribute::qname).chain([e.qname()]));
        let used: BTreeSet<&str> = names.filter_map(|name| Some(name.split_once(':')?.0)).collect();
        let mut bindings = self.bindings();
        bindings.retain(|prefix, _| prefix.is_empty() || used.contains(prefix));
        bindings.entry("").or_default();
        for (prefix, _) in self.declarations() {
            bindings.remove(prefix);
        }
        bindings
    }

    /// The source, with declarations of `inherited` added to the start tag.
    pub fn declaring(self, inherited: &BTreeMap<&str, Cow<'_, str>>) -> String {
        let declarations: String =
            inherited.iter().map(|(prefix, name)| syntax::declaration(prefix, name)).collect();
        let (head, tail) = self.source().split_at(1 + self.qname().len());
        [head, &declarations, tail].concat()
    }

    pub fn parent(self) -> Option<Self> {
        (self.index != 0).then(|| self.at(self.data().parent))
    }

    pub fn children(self) -> impl Iterator<Item = Self> + Clone {
        let inside = move |index| (index < self.data().after).then(|| self.at(index));
        std::iter::successors(inside(self.index + 1), move |child| inside(child.data().after))
    }

    pub fn children_named(self, name: Name<'_>) -> impl Iterator<Item = Self> + Clone {
        self.children().filter(move |child| child.is(name))
    }

    pub fn child(self, name: Name<'_>) -> Option<Self> {
        self.children_named(name).next()
    }

    /// This element and all that are inside it, in document order.
    pub fn subtree(self) -> impl Iterator<Item = Self> {
        self.subtree_where(|_| true)
    }

    /// Like [`Self::subtree`], but passes over the insides of elements that fail `enter`.
    pub fn subtree_where(self, enter: impl Fn(Self) -> bool) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), move |&element| {
            let next = if enter(element) { element.index + 1 } else { element.data().after };
            (next < self.data().after).then(|| self.at(next))
        })
    }

    /// The attributes. Namespace declarations are not among them.
    pub fn attributes(self) -> impl Iterator<Item = Attribute<'a>> {
        self.attributes_and_declarations().filter(|item| item.name().namespace != XMLNS_NAMESPACE)
    }

    pub fn attribute(self, name: Name<'_>) -> Option<Attribute<'a>> {
        self.attributes().find(|attribute| attribute.name() == name)
    }

    /// The value of an attribute that has no namespace.
    pub fn value_of(self, local: &str) -> Option<Cow<'a, str>> {
        self.attribute(Name::new("", local)).map(Attribute::value)
    }

    /// The namespaces in scope, by prefix. The default namespace has the empty prefix.
    pub fn bindings(self) -> BTreeMap<&'a str, Cow<'a, str>> {
        let mut bindings = BTreeMap::new();
        let lineage = std::iter::successors(Some(self), |element| element.parent());
        for (prefix, namespace) in lineage.flat_map(Self::declarations) {
            bindings.entry(prefix).or_insert(namespace);
        }
        bindings.retain(|_, namespace| !namespace.is_empty() && namespace != XML_NAMESPACE);
        bindings
    }

    /// The element's own character data, without that of its children.
    pub fn text(self) -> Cow<'a, str> {
        let mut runs = self.text_runs();
        let first = runs.next().unwrap_or_default();
        runs.fold(first, |text, run| text + run)
    }

    /// The text as an `xs:boolean`.
    pub fn is_true(self) -> bool {
        matches!(syntax::trim(&self.text()), "true" | "1")
    }

    /// The text as an `xs:nonNegativeInteger`.
    pub fn number(self) -> Option<u64> {
        syntax::trim(&self.text()).parse().ok()
    }

    fn text_runs(self) -> impl Iterator<Item = Cow<'a, str>> {
        let content = self.content_span().unwrap_or_default();
        let mut start = content.start;
        let stops = self.children().map(Self::span).chain(Some(content.end..content.end));
        stops.map(move |stop| {
            let run = std::mem::replace(&mut start, stop.end)..stop.start;
            syntax::character_data(&self.document.text[run])
        })
    }

    fn declarations(self) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
        self.attributes_and_declarations()
            .filter(|item| item.name().namespace == XMLNS_NAMESPACE)
            .map(|item| (item.qname().strip_prefix("xmlns:").unwrap_or(""), item.value()))
    }

    fn attributes_and_declarations(self) -> impl Iterator<Item = Attribute<'a>> {
        self.attribute_data().iter().map(move |data| Attribute { document: self.document, data })
    }

    fn attribute_data(self) -> &'a [AttributeData] {
        let range = &self.data().attributes;
        &self.document.attributes[span(range.start, range.end)]
    }

    fn data(self) -> &'a ElementData {
        &self.document.elements[self.index as usize]
    }

    fn at(self, index: u32) -> Self {
        Self { index, ..self }
    }
}

impl<'a> Attribute<'a> {
    pub fn name(self) -> Name<'a> {
        self.document.name(&self.data.name)
    }

    /// The name as written, with its prefix.
    pub fn qname(self) -> &'a str {
        self.document.slice(self.data.name.start, self.data.name.end)
    }

    pub fn namespace_index(self) -> usize {
        self.data.name.namespace as usize
    }

    pub fn value(self) -> Cow<'a, str> {
        let raw = self.document.slice(self.data.quote + 1, self.data.end - 1);
        syntax::normalized(raw).unwrap_or(raw.into())
    }

    /// The name and the value.
    pub fn span(self) -> Range<usize> {
        span(self.data.name.start, self.data.end)
    }

    /// The attribute with the white space that leads up to it.
    pub fn indented_span(self) -> Range<usize> {
        with_leading_space(&self.document.text, self.span())
    }

    /// The value as written, with its quotes.
    pub fn value_span(self) -> Range<usize> {
        span(self.data.quote, self.data.end)
    }
}

#[derive(Debug, Clone)]
pub(super) struct ElementData {
    pub name: NameData,
    /// For an empty-element tag, `end..end`.
    pub content: Range<u32>,
    pub end: u32,
    pub attributes: Range<u32>,
    pub parent: u32,
    /// The index of the first element past this one's descendants.
    pub after: u32,
}

#[derive(Debug, Clone)]
pub(super) struct AttributeData {
    pub name: NameData,
    /// The offset of the value's opening quote.
    pub quote: u32,
    pub end: u32,
}

#[derive(Debug, Clone)]
pub(super) struct NameData {
    pub start: u32,
    /// The offset of the local part, past any prefix.
    pub local: u32,
    pub end: u32,
    /// An index into [`Document::namespaces`].
    pub namespace: u32,
}

fn span(start: u32, end: u32) -> Range<usize> {
    start as usize..end as usize
}

fn with_leading_space(text: &str, span: Range<usize>) -> Range<usize> {
    text[..span.start].trim_end_matches(syntax::is_space).len()..span.end
}
