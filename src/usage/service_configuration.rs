//! `org.3gpp.mcptt.service-config`: the settings that all radios and MCPTT servers of an
//! organisation share (TS 24.484).

use super::configuration::{check_domain, wrong_auid};
use super::{Address, Descriptor, Home, Scope, Source, Usage, check_strictly};
use crate::validation::Report;
use crate::xcap::{Conflict, DocumentSelector, NodeSelector, Tree};
use crate::xml::{Document, Name};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttServiceConfig:1.0";
const ROOT: Name<'_> = Name::new(NAMESPACE, "service-configuration-info");
const FILE_NAME: &str = "service-config.xml";

pub struct ServiceConfiguration {
    /// In lower case. If empty, no domain is unknown.
    pub domains: Vec<String>,
}

impl Usage for ServiceConfiguration {
    fn descriptor(&self) -> &'static Descriptor {
        &Descriptor {
            auid: "org.3gpp.mcptt.service-config",
            mime_type: "application/vnd.3gpp.mcptt-service-config+xml",
            root: ROOT,
            prefixes: &[],
            scope: Some(Scope::ConfigurationManagement),
            home: Home::Global { name: FILE_NAME },
        }
    }

    fn source(
        &self,
        selector: &DocumentSelector,
        _node: Option<&NodeSelector>,
    ) -> Result<Source, &'static str> {
        match (&selector.tree, selector.name()) {
            (Tree::Global, Some(FILE_NAME)) => Ok(Source::Stored(Address::Path(selector.clone()))),
            _ => Err("the service configuration is at global/service-config.xml"),
        }
    }

    fn misdirected(&self) -> Option<Conflict> {
        Some(wrong_auid(self.descriptor()))
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        let parameters = Name::new(NAMESPACE, "service-configuration-params");
        if let Some(parameters) = document.root().child(parameters) {
            check_domain(parameters, &self.domains, report);
        }
        check_strictly(document, ROOT, report);
    }
}
