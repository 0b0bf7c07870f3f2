//! Builds a [`Document`] from quick-xml's events, in linear time and without recursion.
//!
//! quick-xml finds the markup and matches the tags. The rest of well-formedness is checked here.

mod scope;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytestring::ByteString;
use quick_xml::Reader;
use quick_xml::errors::{Error as ReadError, IllFormedError};
use quick_xml::events::Event;

use self::scope::Scope;
use super::document::{AttributeData, ElementData, NameData};
use super::error::Fault;
use super::syntax::{self, RawAttribute, excerpt};
use super::{Document, Element, Error, ErrorKind};

impl Document {
    /// Parses a whole document whose elements nest at most `max_depth` deep.
    pub fn parse(text: ByteString, max_depth: usize) -> Result<Self, Error> {
        Self::parse_in(text, None, max_depth)
    }

    /// Parses text that is to go inside `context`, and so may use the prefixes in scope there.
    pub fn parse_in(
        text: ByteString,
        context: Option<Element<'_>>,
        max_depth: usize,
    ) -> Result<Self, Error> {
        let mut builder = Builder { text: &text, max_depth, ..Builder::default() };
        // Most elements have two tags. Growing the table by steps would take twice its memory.
        builder.elements.reserve(memchr::memchr_iter(b'<', text.as_bytes()).count() * 5 / 9);
        for (prefix, namespace) in context.map(Element::bindings).unwrap_or_default() {
            builder.scope.bind(prefix, &namespace);
        }
        builder.read().map_err(|fault| fault.locate(&text))?;
        let Builder { mut elements, mut attributes, comments_and_instructions, scope, .. } =
            builder;
        elements.shrink_to_fit();
        attributes.shrink_to_fit();
        let namespaces = scope.into_namespaces();
        Ok(Self {
            text,
            elements,
            attributes,
            namespaces,
            comments_and_instructions,
            ..Self::default()
        })
    }
}

#[derive(Default)]
struct Builder<'a> {
    text: &'a str,
    max_depth: usize,
    elements: Vec<ElementData>,
    attributes: Vec<AttributeData>,
    comments_and_instructions: Vec<Range<u32>>,
    scope: Scope<'a>,
    /// The elements whose end tag is still to come.
    open: Vec<u32>,
    /// Those of the start tag that is being read. It is a field so that its memory is used again.
    attributes_in_tag: Vec<RawAttribute<'a>>,
}

impl<'a> Builder<'a> {
    fn read(&mut self) -> Result<(), Fault> {
        // From here on, every offset fits a `u32`.
        if u32::try_from(self.text.len()).is_err() {
            return Err(Fault::new(ErrorKind::Refused, 0, "the text is larger than 4 GiB"));
        }
        syntax::check_characters(self.text).map_err(|(at, why)| Fault::malformed(at, why))?;

        // quick-xml does not count a byte-order mark in its offsets.
        let base = self.text.len() - syntax::without_bom(self.text).len();
        let mut reader = Reader::from_str(self.text);
        reader.config_mut().check_comments = true;
        loop {
            let start = base + reader.buffer_position() as usize;
            let event = reader.read_event().map_err(|error| {
                Fault::malformed(base + reader.error_position() as usize, describe(&error))
            })?;
            let span = start..base + reader.buffer_position() as usize;
            match event {
                Event::Start(_) => self.start_tag(span, ">")?,
                Event::Empty(_) => {
                    self.start_tag(span.clone(), "/>")?;
                    self.end_tag(span.end..span.end);
                }
                Event::End(_) => self.end_tag(span),
                Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) => self.data(span)?,
                Event::Comment(_) => self.comments_and_instructions.push(narrow(span)),
                Event::PI(instruction) => self.instruction(instruction.target(), span)?,
                Event::Decl(_) if start == base => self.declaration(span)?,
                Event::Decl(_) => {
                    return Err(Fault::malformed(start, "nothing may precede the XML declaration"));
                }
                Event::DocType(_) => {
                    return Err(Fault::new(ErrorKind::Refused, start, "a DOCTYPE is not allowed"));
                }
                Event::Eof => return self.finish(),
            }
        }
    }

    fn start_tag(&mut self, span: Range<usize>, closer: &str) -> Result<(), Fault> {
        if self.open.is_empty() && !self.elements.is_empty() {
            return Err(Fault::malformed(span.start, "there is a second top-level element"));
        }
        if self.open.len() >= self.max_depth {
            let message = format!("elements nest deeper than {} (limits.depth)", self.max_depth);
            return Err(Fault::new(ErrorKind::Refused, span.start, message));
        }
        let inside = span.start + 1..span.end - closer.len();
        let name_length =
            self.text[inside.clone()].bytes().position(|byte| syntax::is_space(byte.into()));
        let name_end = name_length.map_or(inside.end, |length| inside.start + length);

        self.scope.enter();
        let attributes = self.read_attributes(name_end..inside.end)?;
        let name = self.name(inside.start..name_end, Scope::of_element)?;
        let (index, end) = (self.elements.len() as u32, span.end as u32);
        let parent = self.open.last().copied().unwrap_or_default();
        let content = end..end;
        self.elements.push(ElementData { name, content, end, attributes, parent, after: 0 });
        self.open.push(index);
        Ok(())
    }

    fn end_tag(&mut self, span: Range<usize>) {
        let after = self.elements.len() as u32;
        if let Some(index) = self.open.pop() {
            let element = &mut self.elements[index as usize];
            (element.content.end, element.end) = (span.start as u32, span.end as u32);
            element.after = after;
            self.scope.leave();
        }
    }

    /// Takes two passes, since a declaration also covers the attributes that come before it.
    fn read_attributes(&mut self, span: Range<usize>) -> Result<Range<u32>, Fault> {
        let source: &'a str = &self.text[span.clone()];
        self.attributes_in_tag.clear();
        for raw in syntax::attributes(source) {
            let raw = raw.map_err(|(at, why)| Fault::malformed(span.start + at, why))?;
            syntax::attribute_value(raw.value)
                .and_then(|value| self.scope.note_attribute(raw.name, &value))
                .map_err(|why| Fault::malformed(span.start + raw.start, why))?;
            self.attributes_in_tag.push(raw);
        }
        let first = self.attributes.len();
        for raw in &self.attributes_in_tag {
            let (start, end) = (span.start + raw.start, span.start + raw.end);
            let name = self.name(start..start + raw.name.len(), Scope::of_attribute)?;
            let quote = (end - raw.value.len() - 2) as u32;
            self.attributes.push(AttributeData { name, quote, end: end as u32 });
        }
        self.check_distinct(&self.attributes[first..])?;
        Ok(narrow(first..self.attributes.len()))
    }

    fn check_distinct(&self, attributes: &[AttributeData]) -> Result<(), Fault> {
        if attributes.len() < 2 {
            return Ok(());
        }
        let mut seen = std::collections::HashSet::with_capacity(attributes.len());
        for AttributeData { name, .. } in attributes {
            let local = &self.text[name.local as usize..name.end as usize];
            if !seen.insert((name.namespace, local)) {
                let message = format!("the attribute {} appears twice", excerpt(local));
                return Err(Fault::malformed(name.start as usize, message));
            }
        }
        Ok(())
    }

    fn name(
        &self,
        span: Range<usize>,
        resolve: fn(&Scope<'a>, &str, &str) -> Option<u32>,
    ) -> Result<NameData, Fault> {
        let qname = &self.text[span.clone()];
        let (prefix, local) = syntax::split_qname(qname).ok_or_else(|| {
            Fault::malformed(span.start, format!("\"{}\" is not an XML name", excerpt(qname)))
        })?;
        let namespace = resolve(&self.scope, prefix, local).ok_or_else(|| {
            Fault::malformed(span.start, format!("the prefix {} is not declared", excerpt(prefix)))
        })?;
        let Range { start, end } = narrow(span);
        Ok(NameData { start, local: end - local.len() as u32, end, namespace })
    }

    /// Text, a CDATA section or a reference.
    fn data(&self, span: Range<usize>) -> Result<(), Fault> {
        let source = &self.text[span.clone()];
        if self.open.is_empty() {
            return match source.find(|c| !syntax::is_space(c)) {
                Some(at) => Err(Fault::malformed(span.start + at, "text outside any element")),
                None => Ok(()),
            };
        }
        if source.starts_with('&') {
            syntax::attribute_value(source).map_err(|why| Fault::malformed(span.start, why))?;
        } else if !source.starts_with('<')
            && let Some(at) = memchr::memchr_iter(b']', source.as_bytes())
                .find(|&at| source[at..].starts_with("]]>"))
        {
            return Err(Fault::malformed(span.start + at, "text cannot contain \"]]>\""));
        }
        Ok(())
    }

    fn instruction(&mut self, target: &str, span: Range<usize>) -> Result<(), Fault> {
        if !syntax::is_ncname(target) || target.eq_ignore_ascii_case("xml") {
            let message = format!("\"{}\" cannot name a processing instruction", excerpt(target));
            return Err(Fault::malformed(span.start, message));
        }
        self.comments_and_instructions.push(narrow(span));
        Ok(())
    }

    fn declaration(&self, span: Range<usize>) -> Result<(), Fault> {
        let inside = &self.text[span.start + "<?xml".len()..span.end - "?>".len()];
        let items: Result<Vec<_>, _> =
            syntax::attributes(inside).map(|raw| raw.map(|raw| (raw.name, raw.value))).collect();
        match items.as_deref() {
            Ok(
                [("version", "1.0")]
                | [("version", "1.0"), ("encoding", _) | ("standalone", "yes" | "no")]
                | [("version", "1.0"), ("encoding", _), ("standalone", "yes" | "no")],
            ) => Ok(()),
            _ => Err(Fault::malformed(
                span.start,
                "the XML declaration should read <?xml version=\"1.0\" encoding=\"UTF-8\"?>",
            )),
        }
    }

    fn finish(&self) -> Result<(), Fault> {
        if let Some(&index) = self.open.last() {
            let NameData { start, end, .. } = self.elements[index as usize].name;
            let name = excerpt(&self.text[start as usize..end as usize]);
            return Err(Fault::malformed(start as usize - 1, format!("<{name}> is never closed")));
        }
        if self.elements.is_empty() {
            return Err(Fault::malformed(self.text.len(), "there is no element"));
        }
        Ok(())
    }
}

fn describe(error: &ReadError) -> String {
    match error {
        ReadError::IllFormed(IllFormedError::UnclosedReference) => syntax::BAD_REFERENCE.into(),
        ReadError::IllFormed(error) => excerpt(&error.to_string()),
        error => excerpt(&error.to_string()),
    }
}

fn narrow(span: Range<usize>) -> Range<u32> {
    span.start as u32..span.end as u32
}
