//! The one way in which a document changes.

use std::ops::Range;

use bytestring::ByteString;

use super::{Document, Element, Error};

/// Replaces a range of a text with other text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Splice {
    pub range: Range<usize>,
    pub text: String,
}

impl Splice {
    pub fn replace(range: Range<usize>, text: impl Into<String>) -> Self {
        Self { range, text: text.into() }
    }

    pub fn insert(offset: usize, text: impl Into<String>) -> Self {
        Self::replace(offset..offset, text)
    }

    pub fn remove(range: Range<usize>) -> Self {
        Self::replace(range, "")
    }

    /// Makes `child` the very last node in `parent`, opening up an empty-element tag if need be.
    pub fn append(parent: Element<'_>, child: &str) -> Self {
        let end = parent.span().end;
        match parent.content_span() {
            Some(content) => Self::insert(content.end, child),
            None => Self::replace(end - "/>".len()..end, format!(">{child}</{}>", parent.qname())),
        }
    }

    /// The smallest splice that turns `old` into `new`.
    pub fn between(old: &str, new: &str) -> Self {
        let same = |(a, b): &(u8, u8)| a == b;
        let start = old.floor_char_boundary(old.bytes().zip(new.bytes()).take_while(same).count());
        let (old_rest, new_rest) = (&old[start..], &new[start..]);
        let tail = old_rest.bytes().rev().zip(new_rest.bytes().rev()).take_while(same).count();
        let end = old.ceil_char_boundary(old.len() - tail);
        Self::replace(start..end, &new[start..new.len() - (old.len() - end)])
    }
}

impl Document {
    /// The document that results from `splices`. One that lies inside another is ignored.
    pub fn spliced(
        &self,
        splices: impl IntoIterator<Item = Splice>,
        max_depth: usize,
    ) -> Result<Self, Error> {
        let mut splices: Vec<Splice> = splices.into_iter().collect();
        splices.sort_by_key(|splice| (splice.range.start, usize::MAX - splice.range.end));
        let mut pieces = Vec::new();
        let mut kept_from = 0;
        for splice in &splices {
            if splice.range.start >= kept_from {
                pieces.extend([&self.text[kept_from..splice.range.start], &splice.text]);
                kept_from = splice.range.end;
            }
        }
        pieces.push(&self.text[kept_from..]);
        Self::parse(ByteString::from(pieces.concat()), max_depth)
    }
}
