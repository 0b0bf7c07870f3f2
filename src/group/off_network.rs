//! Whether a group can be used off-network, over ProSe (TS 24.481 7.2.2 m, n and 7.2.8).

use std::net::IpAddr;

use super::Group;
use super::model::text;
use crate::xml::Element;
use crate::xml::syntax::excerpt;

pub(super) const LAYER_2_ID: &str = "off-network-ProSe-layer-2-group-id";
const PDN_TYPE: &str = "off-network-PDN-type";
const ADDRESS: &str = "off-network-IP-multicast-address";

/// What an ordinary call needs. Where a list has two names, either will do: 5G ProSe has a PQI
/// in place of the per-packet priority.
const REQUIRED_SETTINGS: [&[&str]; 5] = [
    &[LAYER_2_ID],
    &[PDN_TYPE],
    &[ADDRESS],
    &["off-network-ProSe-signalling-PPPP", "off-network-ProSe-signalling-PQI"],
    &["off-network-ProSe-media-PPPP", "off-network-ProSe-media-PQI"],
];

impl<'a> Group<'a> {
    /// Whether an MCPTT call can be made off-network, and if not, why.
    pub fn off_network(self) -> Result<(), String> {
        if let Some((_, why)) = self.off_network_faults().into_iter().next() {
            return Err(why);
        }
        match self.missing_off_network_settings() {
            Some(missing) => Err(format!("it lacks {missing}")),
            None => Ok(()),
        }
    }

    /// Whether its members need a group master key. Off-network, it also protects floor control.
    pub fn needs_gmk(self) -> bool {
        self.protects_media()
            || (self.protects_floor_control() && self.first_off_network_setting().is_some())
    }

    pub(super) fn missing_off_network_settings(self) -> Option<String> {
        let missing = REQUIRED_SETTINGS
            .iter()
            .filter(|choices| choices.iter().all(|n| self.setting(n).is_none()));
        let names: Vec<String> = missing.map(|choices| format!("<{}>", choices[0])).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }

    /// The first setting that shows that the group is meant for off-network use. A relay service
    /// code does not show it, since a relay leads to the network.
    pub(super) fn first_off_network_setting(self) -> Option<Element<'a>> {
        REQUIRED_SETTINGS
            .iter()
            .flat_map(|choices| choices.iter())
            .find_map(|name| self.setting(name))
    }

    pub(super) fn off_network_faults(self) -> Vec<(Element<'a>, String)> {
        let mut faults = Vec::new();
        let mut family = None;
        if let Some(element) = self.setting(PDN_TYPE) {
            match text(element) {
                known if known == "IPv4" || known == "IPv6" => family = Some(known),
                other => faults.push((
                    element,
                    format!("the PDN type is \"{}\", not IPv4 or IPv6", excerpt(&other)),
                )),
            }
        }
        if let Some(element) = self.setting(ADDRESS)
            && let Err(why) = check_address(&text(element), family.as_deref())
        {
            let address = excerpt(&text(element));
            faults.push((element, format!("the multicast address \"{address}\" {why}")));
        }
        faults
    }
}

fn check_address(text: &str, pdn_type: Option<&str>) -> Result<(), String> {
    let address: IpAddr = text.parse().map_err(|_| "is not an IP address")?;
    let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
    if !address.is_multicast() {
        Err("is not multicast".into())
    } else if address.to_string() != text {
        Err(format!("is not canonical (RFC 5952); write {address}"))
    } else if let Some(other) = pdn_type.filter(|&pdn_type| pdn_type != family) {
        Err(format!("is {family}, but the PDN type is {other}"))
    } else {
        Ok(())
    }
}
