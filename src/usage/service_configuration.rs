//! `org.3gpp.mcptt.service-config`: the settings that all radios and MCPTT servers of an
//! organisation share (TS 24.484).

use super::configuration::{self, check_domain};
use super::{Address, Descriptor, Home, Source, Usage, check_strictly};
use crate::validation::Report;
use crate::xcap::{DocumentSelector, NodeSelector, Tree};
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
        &const {
            Descriptor {
                home: Home::Global { name: FILE_NAME },
                ..configuration::descriptor(
                    "org.3gpp.mcptt.service-config",
                    "application/vnd.3gpp.mcptt-service-config+xml",
                    ROOT,
                )
            }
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

    fn validate(&self, document: &Document, report: &mut Report) {
        let parameters = Name::new(NAMESPACE, "service-configuration-params");
        if let Some(parameters) = document.root().child(parameters) {
            check_domain(parameters, &self.domains, report);
        }
        check_strictly(document, ROOT, report);
    }
}
