//! Entity tags, and the conditions that requests put on them (RFC 4825 8.2.6 and 8.5).

use std::fmt;

/// The version of a whole document, without quotes. `Display` adds them.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ETag(Box<str>);

#[derive(Debug, Clone, Default)]
pub struct Preconditions {
    pub if_match: Option<TagList>,
    pub if_none_match: Option<TagList>,
}

/// The precondition that failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Precondition {
    #[error("If-Match failed: the document has changed or does not exist")]
    IfMatch,
    #[error("If-None-Match failed: the document exists and matches")]
    IfNoneMatch,
}

/// The value of `If-Match` or `If-None-Match`.
#[derive(Debug, Clone)]
pub enum TagList {
    Any,
    Tags { strong: Vec<ETag>, weak: Vec<ETag> },
}

impl ETag {
    pub fn new(opaque: impl Into<Box<str>>) -> Self {
        Self(opaque.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0)
    }
}

impl Preconditions {
    /// Evaluates the conditions against the current version, if there is one.
    pub fn check(&self, current: Option<&ETag>) -> Result<(), Precondition> {
        let matches_current = |list: &TagList, allow_weak: bool| match (list, current) {
            (_, None) => false,
            (TagList::Any, Some(_)) => true,
            (TagList::Tags { strong, weak }, Some(tag)) => {
                strong.contains(tag) || (allow_weak && weak.contains(tag))
            }
        };
        if self.if_match.as_ref().is_some_and(|list| !matches_current(list, false)) {
            return Err(Precondition::IfMatch);
        }
        if self.if_none_match.as_ref().is_some_and(|list| matches_current(list, true)) {
            return Err(Precondition::IfNoneMatch);
        }
        Ok(())
    }
}

impl fmt::Display for TagList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Tags { strong, weak } = self else { return f.write_str("*") };
        let tags =
            strong.iter().map(ETag::to_string).chain(weak.iter().map(|tag| format!("W/{tag}")));
        f.write_str(&Vec::from_iter(tags).join(", "))
    }
}

impl TagList {
    /// Also takes tags without quotes, since a shell often strips them from a `curl` command.
    pub fn parse(text: &str) -> Option<Self> {
        let is_separator = |c| matches!(c, ',' | ' ' | '\t');
        let mut rest = text.trim_matches(is_separator);
        if rest == "*" {
            return Some(Self::Any);
        }
        let (mut strong, mut weak) = (Vec::new(), Vec::new());
        loop {
            let (list, tag) = match rest.strip_prefix("W/") {
                Some(tag) => (&mut weak, tag),
                None => (&mut strong, rest),
            };
            let (opaque, after) = match tag.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"')?,
                None => Some(tag.split_at(tag.find(is_separator).unwrap_or(tag.len())))
                    .filter(|(bare, _)| !bare.is_empty() && !bare.contains(['"', '*']))?,
            };
            list.push(ETag::new(opaque));
            rest = after.trim_start_matches(is_separator);
            if rest.is_empty() {
                return Some(Self::Tags { strong, weak });
            }
        }
    }
}
