//! The one way in which a document changes.

use std::cmp::Reverse;
use std::ops::Range;

use super::{Document, Element, Error};

/// Replaces a range of a text with other text.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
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

    /// The smallest splice that turns `old` into `new`, and does not start inside a tag. Otherwise
    /// an entry that is added to a list would seem to be a change of the tag that follows it.
    pub fn between(old: &str, new: &str) -> Self {
        let same = common_length(old.as_bytes(), new.as_bytes(), <[u8]>::chunks);
        let last_bracket = memchr::memrchr2(b'<', b'>', &old.as_bytes()[..same]);
        let open_tag = last_bracket.filter(|&at| old.as_bytes()[at] == b'<');
        let start = open_tag.unwrap_or(old.floor_char_boundary(same));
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
        let start = splices.first().map_or(0, |first| first.range.start);
        let (mut pieces, mut end) = (Vec::new(), start);
        for splice in &splices {
            if splice.range.start >= end {
                pieces.extend([&self.text[end..splice.range.start], &splice.text]);
                end = splice.range.end;
            }
        }
        let all = Splice::replace(start..end, pieces.concat());
        let text = [&self.text[..start], &all.text, &self.text[end..]].concat();
        self.parse_changed(text.into(), &all, max_depth)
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
