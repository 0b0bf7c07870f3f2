//! A lossless XML document: the text as it was sent, and an index of where its parts lie.
//!
//! Nothing here serialises a tree. A change is a [`Splice`] of the text, so every byte outside it
//! stays as it was.

mod canonical;
mod children;
mod difference;
mod document;
mod element_table;
mod encoding;
mod error;
mod graft;
mod lookup;
mod parse;
mod position;
mod splice;
pub mod syntax;

pub use difference::Difference;
pub use document::{Attribute, Document, Element, Name};
pub use element_table::{ElementId, ElementTable};
pub use encoding::{declare_utf8, declared_encoding, decode, decode_stored, wide_encoding};
pub use error::{Error, ErrorKind};
pub use position::{Lines, Position};
pub use splice::Splice;

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// The namespace of the `xml` prefix, which is bound without a declaration.
pub const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// The namespace that declarations themselves are in.
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";
