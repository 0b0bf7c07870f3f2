//! XSD validation. This is the only module that knows the `xsd-schema` crate.
//!
//! The validator is fed from our own tree. That spares a second parse, gives each error a line,
//! and avoids the crate's reader, whose work per element grows with the namespaces in scope.

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::cell::RefCell;
use std::panic::AssertUnwindSafe;

use xsd_schema::namespace::context::NamespaceContextSnapshot;
use xsd_schema::parser::resolver::{SchemaLoader, SchemaResolver};
use xsd_schema::validation::{
    SchemaValidator, ValidationError, ValidationFlags, ValidationRuntime, ValidationSink,
    ValidationWarning,
};
use xsd_schema::{NameId, SchemaError, SchemaResult, SchemaSet, SchemaSetBuilder, XsdVersion};

use super::{Catalogue, Fault, Report, catalogue, is_any_ext};
use crate::xml::syntax::{self, excerpt};
use crate::xml::{Document, Element, Name};

const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// A schema set remembers every name that it meets, so past this size it is compiled afresh.
const MAX_NAME_BYTES: usize = 1 << 20;

/// A longer number is refused without being given to the validator.
pub(super) const MAX_DIGITS: usize = 1000;

self_cell::self_cell! {
    struct Compiled {
        owner: SchemaSet,
        #[covariant]
        dependent: SchemaValidator,
    }
}

thread_local! {
    /// A schema set is not `Sync`.
    static COMPILED: RefCell<Option<Compiled>> = const { RefCell::new(None) };
}

/// Validates `document`, which must have the element `root` at its top.
pub fn check_schema(document: &Document, root: Name<'_>, report: &mut Report) {
    let top = document.root();
    if !top.is(root) {
        return report.error(Fault::Schema, top, || {
            let (found, namespace) = (excerpt(top.name().local), excerpt(top.name().namespace));
            format!(
                "the root element must be <{} xmlns=\"{}\">, not <{found} xmlns=\"{namespace}\">",
                root.local, root.namespace
            )
        });
    }
    match COMPILED.take().map_or_else(compile, Ok) {
        Ok(compiled) => {
            let walk = AssertUnwindSafe(|| Walk::new(&compiled, document, report).run(top));
            if std::panic::catch_unwind(walk).is_err() {
                return report
                    .error(Fault::Schema, top, || "the validator failed on this document".into());
            }
            let keep = compiled.borrow_owner().name_table.heap_bytes() <= MAX_NAME_BYTES;
            COMPILED.set(keep.then_some(compiled));
        }
        Err(error) => report.error(Fault::Schema, top, || format!("a schema is broken: {error}")),
    }
}

fn compile() -> SchemaResult<Compiled> {
    let resolver = SchemaResolver::with_loader(Box::new(NoFiles));
    let mut builder = SchemaSetBuilder::with_resolver(resolver, XsdVersion::V1_0);
    for (name, text) in catalogue::files() {
        builder = builder.add_source(text, name)?;
    }
    let set = builder.compile()?.into_schema_set();
    Ok(Compiled::new(set, |set| SchemaValidator::new(set, ValidationFlags::empty())))
}

/// Every import is among the embedded schemas, so nothing is ever read from disk.
#[derive(Debug)]
struct NoFiles;

impl SchemaLoader for NoFiles {
    fn load(&self, location: &str) -> SchemaResult<String> {
        Err(SchemaError::feature(format!("{location} is not embedded"), None))
    }

    fn can_load(&self, _location: &str) -> bool {
        false
    }
}

#[derive(Default)]
struct Errors(Vec<ValidationError>);

impl ValidationSink for Errors {
    fn on_error(&mut self, error: ValidationError) {
        self.0.push(error);
    }

    fn on_warning(&mut self, _warning: ValidationWarning) {}
}

struct Walk<'a> {
    set: &'a SchemaSet,
    runtime: ValidationRuntime<'a, Errors>,
    /// The document's namespaces, looked up once however long they are.
    namespaces: Vec<Option<NameId>>,
    report: &'a mut Report,
}

impl<'a> Walk<'a> {
    fn new(compiled: &'a Compiled, document: &Document, report: &'a mut Report) -> Self {
        let set = compiled.borrow_owner();
        let intern = |name: &str| (!name.is_empty()).then(|| set.name_table.add(name));
        let runtime = compiled.borrow_dependent().start_run(Errors::default());
        Self { set, runtime, namespaces: document.namespaces().map(intern).collect(), report }
    }

    fn run(mut self, root: Element<'_>) {
        self.start(root);
        let mut open = vec![(root, root.children())];
        while !self.report.is_full()
            && let Some((element, children)) = open.last_mut()
        {
            if let Some(child) = children.next() {
                // Skip an unknown element in `anyExt`. It is from a later release, which may give
                // the names inside it other types than our schemas do.
                if is_any_ext(*element) && !Catalogue::get().declares(child.name()) {
                    continue;
                }
                self.start(child);
                open.push((child, child.children()));
            } else {
                self.runtime.validate_end_element_novalue();
                self.report_errors_at(*element);
                open.pop();
            }
        }
        if open.is_empty() {
            let outcome = self.runtime.end_validation();
            self.runtime.sink.0.extend(outcome.err());
            self.report_errors_at(root);
        }
    }

    /// `xsi:type` is not passed on: type names are our own, and the declared type always applies.
    fn start(&mut self, element: Element<'_>) {
        let names = &self.set.name_table;
        let nil = element.attribute(Name::new(XSI, "nil")).map(|nil| nil.value());
        self.runtime.validate_element_by_id_novalue(
            names.add(element.name().local),
            self.namespaces[element.namespace_index()],
            None,
            nil.as_deref(),
            &NamespaceContextSnapshot::default(),
        );
        for attribute in element.attributes().filter(|a| !is_xsi_hint(a.name())) {
            let value = self.refuse_huge_number(element, attribute.value());
            let namespace = self.namespaces[attribute.namespace_index()];
            let local = self.set.name_table.add(attribute.name().local);
            self.runtime.validate_attribute_by_id(local, namespace, &value);
            self.report_errors_at(element);
            if self.report.is_full() {
                return;
            }
        }
        self.runtime.validate_end_of_attributes_novalue();
        // None of our types has mixed content, so text may come ahead of the children.
        match self.refuse_huge_number(element, element.text()) {
            text if text.is_empty() => {}
            text if syntax::trim(&text).is_empty() => self.runtime.validate_whitespace(&text),
            text if text.trim().is_empty() => self.validate_non_xml_space(&text),
            text => self.runtime.validate_text(&text),
        }
        self.report_errors_at(element);
    }

    /// For text that is all Unicode spaces, such as U+00A0. The crate would take it for XML's white
    /// space, so it is given other characters instead.
    fn validate_non_xml_space(&mut self, text: &str) {
        self.runtime.validate_text(&text.replace(|c| !syntax::is_space(c), "\u{FFFD}"));
        let code = syntax::trim(text).chars().next().map_or(0, u32::from);
        for error in &mut self.runtime.sink.0 {
            error.message += &format!("; U+{code:04X} is not white space in XML");
        }
    }

    /// Returns `value`, or reports it and returns nothing if the validator could not cope with it.
    /// The validator's time grows with the square of a number's length, and it overflows on years
    /// near 2³¹. XSD allows such limits.
    fn refuse_huge_number<'v>(
        &mut self,
        element: Element<'_>,
        value: Cow<'v, str>,
    ) -> Cow<'v, str> {
        let is_date = matches!(element.name().local, "from" | "until" | "start-time" | "end-time");
        let has_digits =
            |most: usize| value.split(|c: char| !c.is_ascii_digit()).any(|run| run.len() > most);
        let has_huge_year =
            is_date && syntax::trim(&value).trim_start_matches('-').find('-') > Some(9);
        if (has_huge_year || (value.len() > MAX_DIGITS && has_digits(MAX_DIGITS)))
            && Catalogue::get().declares(element.name())
        {
            let message = || format!("<{}>: a number is too long", excerpt(element.qname()));
            self.report.error(Fault::Schema, element, message);
            return Cow::default();
        }
        value
    }

    /// Reports the errors since the last call as faults of `element`.
    fn report_errors_at(&mut self, element: Element<'_>) {
        for error in self.runtime.sink.0.drain(..) {
            self.report.error(Fault::Schema, element, || {
                let message: String = error.message.chars().take(600).collect();
                format!("<{}>: {message}", excerpt(element.qname()))
            });
        }
    }
}

fn is_xsi_hint(name: Name<'_>) -> bool {
    name.namespace == XSI
        && matches!(name.local, "type" | "schemaLocation" | "noNamespaceSchemaLocation")
}
