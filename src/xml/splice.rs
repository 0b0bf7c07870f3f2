//! The one way in which a document changes.

use std::cmp::Reverse;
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

    /// Where the new text lies afterwards.
    pub fn written(&self) -> Range<usize> {
        self.range.start..self.range.start + self.text.len()
    }

    /// The smallest splice that turns `old` into `new`.
    pub fn between(old: &str, new: &str) -> Self {
        let start =
            old.floor_char_boundary(common_length(old.as_bytes(), new.as_bytes(), <[u8]>::chunks));
        let tail =
            common_length(&old.as_bytes()[start..], &new.as_bytes()[start..], <[u8]>::rchunks);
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
        // At one offset, insertions come first, and then the longest range, which covers the
        // others.
        splices.sort_by_key(|splice| {
            (splice.range.start, !splice.range.is_empty(), Reverse(splice.range.end))
        });
        let mut pieces = Vec::new();
        let mut kept_from = 0;
        for splice in &splices {
            if splice.range.start >= kept_from {
                pieces.extend([&self.text[kept_from..splice.range.start], &splice.text]);
                kept_from = splice.range.end;
            }
        }
        pieces.push(&self.text[kept_from..]);
        let text = ByteString::from(pieces.concat());
        let only = splices.first().filter(|_| splices.len() == 1);
        match only.and_then(|splice| self.grafted(splice, &text, max_depth)) {
            Some(document) => Ok(document),
            None => Self::parse(text, max_depth),
        }
    }
}

/// The length of the common prefix of `a` and `b`, or with `rchunks` of their common suffix. Whole
/// chunks are compared first, since that is much faster than going byte by byte.
fn common_length<'a, I>(a: &'a [u8], b: &'a [u8], chunks: fn(&'a [u8], usize) -> I) -> usize
where
    I: Iterator<Item = &'a [u8]>,
{
    let mut length = 0;
    for (a, b) in chunks(a, 256).zip(chunks(b, 256)) {
        if a != b {
            return length + chunks(a, 1).zip(chunks(b, 1)).take_while(|(a, b)| a == b).count();
        }
        length += a.len();
    }
    length
}
