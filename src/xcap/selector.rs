//! The syntax of node selectors (RFC 4825 6.3).

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use super::{uri, xpointer};
use crate::xml::syntax::{self, excerpt};
use crate::xml::{Name, XML_NAMESPACE};

/// The namespaces that a usage's selectors may use without binding them in the query.
#[derive(Debug, Clone, Copy)]
pub struct Vocabulary {
    pub default_namespace: &'static str,
    pub prefixes: &'static [(&'static str, &'static str)],
}

/// A node selector with all its names expanded.
#[derive(Debug, Clone)]
pub struct NodeSelector {
    pub(super) ancestors: Vec<Step>,
    /// The last element step.
    pub(super) element: Step,
    pub(super) terminal: Option<Terminal>,
    source: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeKind {
    Element,
    Attribute,
    Namespaces,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SelectorError {
    #[error("the node selector has an empty step")]
    EmptyStep,
    /// The grammar reads any other text as an extension, of which we have none.
    #[error("the step \"{0}\" is not of the form name[position][@attribute=\"value\"]")]
    UnknownExtension(String),
    #[error("the prefix {0} is not bound; add the query ?xmlns({0}=<namespace>)")]
    UnboundPrefix(String),
    #[error("the query is not of the form xmlns(prefix=namespace) at \"{0}\"")]
    MalformedQuery(String),
}

#[derive(Debug, Clone)]
pub(super) struct Step {
    pub source: String,
    /// `None` is the wildcard.
    pub name: Option<QName>,
    pub position: Option<usize>,
    pub test: Option<(QName, String)>,
}

#[derive(Debug, Clone)]
pub(super) enum Terminal {
    Attribute(QName),
    Namespaces,
}

#[derive(Debug, Clone)]
pub(super) struct QName {
    pub prefix: String,
    local: String,
    namespace: Arc<str>,
}

impl NodeKind {
    pub fn mime_type(self) -> &'static str {
        match self {
            Self::Element => "application/xcap-el+xml",
            Self::Attribute => "application/xcap-att+xml",
            Self::Namespaces => "application/xcap-ns+xml",
        }
    }
}

impl NodeSelector {
    /// Parses a selector and its query, both percent-decoded.
    pub fn parse(text: &str, query: &str, vocabulary: Vocabulary) -> Result<Self, SelectorError> {
        let names = Names::new(query, vocabulary)?;
        let mut sources = split_steps(text);
        let terminal = match sources.as_slice() {
            [_, .., "namespace::*"] => Some(Terminal::Namespaces),
            [_, .., last] if last.starts_with('@') => {
                Some(Terminal::Attribute(names.expand(&last[1..], "", last)?))
            }
            _ => None,
        };
        sources.truncate(sources.len() - usize::from(terminal.is_some()));
        let steps = sources.iter().map(|source| Step::parse(source, &names));
        let mut ancestors = steps.collect::<Result<Vec<_>, _>>()?;
        let element = ancestors.pop().ok_or(SelectorError::EmptyStep)?;
        Ok(Self { ancestors, element, terminal, source: text.to_owned() })
    }

    pub fn kind(&self) -> NodeKind {
        match self.terminal {
            None => NodeKind::Element,
            Some(Terminal::Attribute(_)) => NodeKind::Attribute,
            Some(Terminal::Namespaces) => NodeKind::Namespaces,
        }
    }

    /// Whether this selects an element by steps with just these names, whatever their predicates.
    pub fn is_path(&self, names: &[Name<'_>]) -> bool {
        let own = self.steps().map(|step| step.name.as_ref().map(QName::expanded));
        self.terminal.is_none() && own.eq(names.iter().copied().map(Some))
    }

    /// The value that the step at `depth` demands of an attribute, if it tests that attribute.
    pub fn tested_value(&self, depth: usize, attribute: Name<'_>) -> Option<&str> {
        let (name, value) = self.steps().nth(depth)?.test.as_ref()?;
        (name.expanded() == attribute).then_some(value)
    }

    pub(super) fn steps(&self) -> impl Iterator<Item = &Step> {
        self.ancestors.iter().chain([&self.element])
    }

    /// What follows the document's URI to select only the first `count` steps.
    pub(super) fn uri_suffix(&self, count: usize) -> String {
        if count == 0 {
            return String::new();
        }
        let steps: Vec<String> = self.steps().take(count).map(|s| uri::encode(&s.source)).collect();
        format!("/~~/{}{}", steps.join("/"), self.encoded_query())
    }

    /// Binds every prefix in use, so that the selector means the same to any server.
    fn encoded_query(&self) -> String {
        let tested = self.steps().filter_map(|step| Some(&step.test.as_ref()?.0));
        let last = match &self.terminal {
            Some(Terminal::Attribute(name)) => Some(name),
            _ => None,
        };
        let names = self.steps().filter_map(|step| step.name.as_ref()).chain(tested).chain(last);
        let mut bindings: BTreeMap<&str, &str> =
            names.map(|n| (&*n.prefix, &*n.namespace)).collect();
        bindings.retain(|&prefix, _| !matches!(prefix, "" | "xml"));
        let query: String = bindings.into_iter().map(xpointer::part).collect();
        if query.is_empty() { query } else { format!("?{}", uri::encode(&query)) }
    }
}

/// The selector and its query, percent-encoded.
impl fmt::Display for NodeSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps: Vec<String> = split_steps(&self.source).into_iter().map(uri::encode).collect();
        write!(f, "{}{}", steps.join("/"), self.encoded_query())
    }
}

impl Step {
    fn parse(source: &str, names: &Names<'_>) -> Result<Self, SelectorError> {
        if source.is_empty() {
            return Err(SelectorError::EmptyStep);
        }
        let unknown = || SelectorError::UnknownExtension(excerpt(source));
        let (name, mut rest) = source.split_at(source.find('[').unwrap_or(source.len()));

        let mut position = None;
        if let Some((digits, after)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']'))
            && !digits.is_empty()
            && digits.bytes().all(|byte| byte.is_ascii_digit())
        {
            // A position that overflows matches nothing, like any other past the end.
            position = Some(digits.parse().unwrap_or(usize::MAX));
            rest = after;
        }

        let mut test = None;
        if !rest.is_empty() {
            let predicate = rest.strip_prefix("[@").and_then(|rest| rest.split_once('='));
            let (attribute, quoted) = predicate.ok_or_else(unknown)?;
            let Some((raw, "]")) = syntax::split_quoted(quoted) else { return Err(unknown()) };
            let value = syntax::attribute_value(raw).map_err(|_| unknown())?;
            test = Some((names.expand(attribute, "", source)?, value.into_owned()));
        }

        let name = (name != "*").then(|| names.expand(name, names.default, source)).transpose()?;
        Ok(Self { source: source.to_owned(), name, position, test })
    }
}

impl QName {
    pub fn expanded(&self) -> Name<'_> {
        Name::new(&self.namespace, &self.local)
    }
}

struct Names<'a> {
    default: &'static str,
    prefixes: HashMap<&'a str, Arc<str>>,
}

impl<'a> Names<'a> {
    fn new(query: &'a str, vocabulary: Vocabulary) -> Result<Self, SelectorError> {
        let mut prefixes: HashMap<&str, Arc<str>> =
            vocabulary.prefixes.iter().map(|&(prefix, name)| (prefix, name.into())).collect();
        let bindings =
            xpointer::bindings(query).map_err(|at| SelectorError::MalformedQuery(at.0))?;
        prefixes.extend(bindings.into_iter().map(|(prefix, name)| (prefix, name.into())));
        // The xmlns() scheme can rebind neither of these.
        prefixes.insert("xml", XML_NAMESPACE.into());
        prefixes.remove("xmlns");
        Ok(Self { default: vocabulary.default_namespace, prefixes })
    }

    fn expand(&self, qname: &str, unprefixed: &str, step: &str) -> Result<QName, SelectorError> {
        let (prefix, local) = syntax::split_qname(qname)
            .ok_or_else(|| SelectorError::UnknownExtension(excerpt(step)))?;
        let namespace = match self.prefixes.get(prefix) {
            Some(namespace) => namespace.clone(),
            None if prefix.is_empty() => unprefixed.into(),
            None => return Err(SelectorError::UnboundPrefix(excerpt(prefix))),
        };
        Ok(QName { prefix: prefix.to_owned(), local: local.to_owned(), namespace })
    }
}

/// Splits at slashes, except inside quotes.
fn split_steps(text: &str) -> Vec<&str> {
    let mut quote = None;
    let is_separator = |c| {
        match quote {
            None if matches!(c, '"' | '\'') => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        c == '/' && quote.is_none()
    };
    text.split(is_separator).collect()
}
