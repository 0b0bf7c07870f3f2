//! The services that a group offers: MCPTT, MCVideo and MCData.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use super::names::{OXE, SUPPORTED_SERVICES, gi};
use super::{Group, placement};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Element, Name};

const ENABLER_PREFIX: &str = "urn:urn-7:3gpp-service.ims.icsi.";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    Mcptt,
    McVideo,
    McData,
}

/// A set of services. It reads as "MCPTT or MCVideo".
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Services(BTreeSet<Service>);

impl Service {
    pub const ALL: [Self; 3] = [Self::Mcptt, Self::McVideo, Self::McData];

    /// Its name in an `enabler` attribute, in JSON and on the command line.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Mcptt => "mcptt",
            Self::McVideo => "mcvideo",
            Self::McData => "mcdata",
        }
    }

    /// The `service` element that declares it, for a place where `oxe` and `mcpttgi` are bound.
    pub(super) fn declaration(self) -> String {
        let start = format!("<oxe:service enabler=\"{}\"", self.enabler());
        let Some(medium) = self.medium() else { return format!("{start}/>") };
        format!(
            "{start}>\n        <oxe:group-media><mcpttgi:{medium}/></oxe:group-media>\n      \
             </oxe:service>"
        )
    }

    pub(super) fn enabler(self) -> String {
        format!("{ENABLER_PREFIX}{}", self.keyword())
    }

    /// The element that its `group-media` holds.
    pub(super) fn medium(self) -> Option<&'static str> {
        match self {
            Self::Mcptt => Some("mcptt-speech"),
            Self::McVideo => Some("mcvideo-video-media"),
            Self::McData => None,
        }
    }
}

impl FromStr for Service {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|known| known.keyword().eq_ignore_ascii_case(text));
        found.ok_or("a service is mcptt, mcvideo or mcdata")
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mcptt => "MCPTT",
            Self::McVideo => "MCVideo",
            Self::McData => "MCData",
        })
    }
}

impl Services {
    pub fn all() -> Self {
        Self::from_iter(Service::ALL)
    }

    /// What a new temporary group should offer if its maker does not say: MCPTT, unless the
    /// constituents that the maker can read have only other services in common.
    pub fn suited_to<'a>(constituents: impl Iterator<Item = Group<'a>>) -> Self {
        let offers = constituents.filter_map(|group| group.offered_services().ok());
        let common = offers.fold(Self::all(), |common, offered| common.shared_with(&offered));
        if common.is_empty() || common.contains(Service::Mcptt) {
            return Self::from_iter([Service::Mcptt]);
        }
        common
    }

    pub fn shared_with(&self, other: &Self) -> Self {
        Self(&self.0 & &other.0)
    }

    pub fn contains(&self, service: Service) -> bool {
        self.0.contains(&service)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Service> {
        self.0.iter().copied()
    }

    /// As a header's value: "mcptt, mcvideo".
    pub fn to_keywords(&self) -> String {
        Vec::from_iter(self.iter().map(Service::keyword)).join(", ")
    }

    /// Services that a later release may add are passed over.
    pub fn from_keywords(text: &str) -> Self {
        text.split(',').filter_map(|keyword| keyword.trim().parse().ok()).collect()
    }
}

impl FromIterator<Service> for Services {
    fn from_iter<I: IntoIterator<Item = Service>>(services: I) -> Self {
        Self(services.into_iter().collect())
    }
}

impl fmt::Display for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.iter().map(|service| service.to_string())).join(" or "))
    }
}

impl<'a> Group<'a> {
    /// Each `service` element whose enabler we know.
    pub fn declared_services(self) -> impl Iterator<Item = (Service, Element<'a>)> {
        let list = self.element().child(SUPPORTED_SERVICES).into_iter();
        let elements = list.flat_map(|list| list.children_named(Name::new(OXE, "service")));
        elements.filter_map(|element| {
            let service = match trim(&element.value_of("enabler")?).strip_prefix(ENABLER_PREFIX)? {
                "mcptt" => Service::Mcptt,
                "mcvideo" => Service::McVideo,
                "mcdata" | "mcdata.sds" | "mcdata.fd" => Service::McData,
                _ => return None,
            };
            Some((service, element))
        })
    }

    /// The services that the group can be used for (TS 24.481 7.2.8), or why there are none.
    ///
    /// A group that declares no known service counts as an MCPTT group, as it does for other
    /// MCPTT software. Only lenient validation stores one.
    pub fn offered_services(self) -> Result<Services, String> {
        if let Some(element) = placement::not_understood(self.element()).next() {
            return Err(format!("<{}> must be understood", excerpt(element.qname())));
        }
        if self.declared_services().next().is_none() {
            return Ok(Services::from_iter([Service::Mcptt]));
        }
        let usable = self
            .declared_services()
            .filter(|&(service, element)| service != Service::Mcptt || has_speech(element));
        let offered = Services::from_iter(usable.map(|(service, _)| service));
        if offered.is_empty() {
            return Err("it does not support MCPTT speech".into());
        }
        Ok(offered)
    }

    /// Whether this is an MCPTT group document, and if not, why.
    pub fn check_is_mcptt(self) -> Result<(), String> {
        match self.offered_services()?.contains(Service::Mcptt) {
            true => Ok(()),
            false => Err("it does not support MCPTT speech".into()),
        }
    }
}

pub(super) fn has_speech(service: Element<'_>) -> bool {
    let mut media = service.children_named(Name::new(OXE, "group-media"));
    media.any(|media| media.child(gi("mcptt-speech")).is_some())
}
