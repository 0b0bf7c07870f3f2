//! The settings of a group as named JSON values, and the element that holds each.
//!
//! They are the rows of TS 23.179's tables B.4-1 to B.4-3 that are neither about one member nor a
//! right. The API, the command line and the console all work from [`Setting::ALL`].

use serde_json::{Value, json};

use super::model::{TIMEOUT_ACTION, text};
use super::names::{SUPPORTED_SERVICES, gi};
use super::{Group, Service};
use crate::xml::syntax::excerpt;
use crate::xml::{Element, Name};

#[derive(Debug, PartialEq)]
pub struct Setting {
    /// Its name in JSON, in a form and on the command line.
    pub field: &'static str,
    /// What the console calls it.
    pub label: &'static str,
    pub kind: Kind,
    /// A child of `list-service`.
    pub element: Name<'static>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// True if the element is there.
    Flag,
    /// An `xs:boolean`, which is true if the element is absent.
    OnByDefault,
    CallModel,
    TimeoutAction,
    Priority,
    Number,
    Duration,
    Hex,
    Text,
    Encodings,
    Services,
}

const fn setting(
    field: &'static str,
    kind: Kind,
    element: &'static str,
    label: &'static str,
) -> Setting {
    Setting { field, label, kind, element: gi(element) }
}

impl Setting {
    #[rustfmt::skip] // A table: field, kind, element, label.
    pub const ALL: &'static [Self] = &[
        Self { field: "services", label: "Services", kind: Kind::Services, element: SUPPORTED_SERVICES },
        setting("disabled", Kind::Flag, "on-network-disabled", "Disabled"),
        setting("priority", Kind::Priority, "on-network-group-priority", "Priority"),
        setting("call_model", Kind::CallModel, "on-network-invite-members", "Call model"),
        setting("protect_media", Kind::OnByDefault, "protect-media", "Protect media"),
        setting("protect_floor_control", Kind::OnByDefault, "protect-floor-control-signalling", "Protect floor control"),
        setting("multicast_floor_control", Kind::Flag, "require-multicast-floor-control-signalling", "Floor control by multicast"),
        setting("organisation", Kind::Text, "owner", "Owning organisation"),
        setting("voice_encodings", Kind::Encodings, "preferred-voice-encodings", "Preferred voice codecs"),
        setting("group_hierarchy_level", Kind::Number, "level-within-group-hierarchy", "Level as a broadcast group of groups"),
        setting("user_hierarchy_level", Kind::Number, "level-within-user-hierarchy", "Level as a broadcast group of users"),
        setting("hang_timer", Kind::Duration, "on-network-hang-timer", "Silence that ends a call"),
        setting("maximum_duration", Kind::Duration, "on-network-maximum-duration", "Longest call"),
        setting("emergency_timeout", Kind::Duration, "on-network-in-progress-emergency-state-cancellation-timeout", "Time until an emergency lapses"),
        setting("imminent_peril_timeout", Kind::Duration, "on-network-in-progress-imminent-peril-state-cancellation-timeout", "Time until imminent peril lapses"),
        setting("max_participants", Kind::Number, "on-network-max-participant-count", "Most participants in a call"),
        setting("minimum_to_start", Kind::Number, "on-network-minimum-number-to-start", "Answers needed before audio starts"),
        setting("acknowledgement_timeout", Kind::Duration, "on-network-timeout-for-acknowledgement-of-required-members", "Time to wait for required members"),
        setting("timeout_action", Kind::TimeoutAction, TIMEOUT_ACTION, "If they do not answer"),
        setting("off_network_layer_2_id", Kind::Hex, "off-network-ProSe-layer-2-group-id", "ProSe layer-2 group ID"),
        setting("off_network_pdn_type", Kind::Text, "off-network-PDN-type", "IPv4 or IPv6"),
        setting("off_network_multicast_address", Kind::Text, "off-network-IP-multicast-address", "Multicast address"),
        setting("off_network_relay_service_code", Kind::Hex, "off-network-ProSe-relay-service-code", "Relay service code"),
        setting("off_network_hang_timer", Kind::Duration, "off-network-hang-timer", "Silence that ends a call"),
        setting("off_network_maximum_duration", Kind::Duration, "off-network-maximum-duration", "Longest call"),
        setting("off_network_emergency_timeout", Kind::Duration, "off-network-in-progress-emergency-state-cancellation-timeout", "Time until an emergency lapses"),
        setting("off_network_imminent_peril_timeout", Kind::Duration, "off-network-in-progress-imminent-peril-state-cancellation-timeout", "Time until imminent peril lapses"),
        setting("off_network_signalling_pppp", Kind::Hex, "off-network-ProSe-signalling-PPPP", "Packet priority of signalling"),
        setting("off_network_media_pppp", Kind::Hex, "off-network-ProSe-media-PPPP", "Packet priority of media"),
        setting("off_network_emergency_signalling_pppp", Kind::Hex, "off-network-ProSe-emergency-call-signalling-PPPP", "Packet priority of emergency signalling"),
        setting("off_network_emergency_media_pppp", Kind::Hex, "off-network-ProSe-emergency-call-media-PPPP", "Packet priority of emergency media"),
        setting("off_network_imminent_peril_signalling_pppp", Kind::Hex, "off-network-ProSe-imminent-peril-call-signalling-PPPP", "Packet priority of imminent peril signalling"),
        setting("off_network_imminent_peril_media_pppp", Kind::Hex, "off-network-ProSe-imminent-peril-call-media-PPPP", "Packet priority of imminent peril media"),
    ];

    pub fn named(field: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|setting| setting.field == field)
    }

    /// Its value in `group`, with the default of TS 24.481 7.2.8 filled in. Null if it has neither.
    pub fn value_in(&self, group: Group<'_>) -> Value {
        let element = group.element().child(self.element);
        match self.kind {
            Kind::Flag => json!(element.is_some()),
            Kind::OnByDefault => json!(element.is_none_or(Element::is_true)),
            Kind::CallModel => json!(group.call_model()),
            Kind::TimeoutAction => json!(group.timeout_action()),
            Kind::Priority => json!(group.priority()),
            Kind::Number => json!(element.and_then(Element::number)),
            Kind::Duration | Kind::Hex | Kind::Text => {
                json!(element.map(text).filter(|text| !text.is_empty()))
            }
            Kind::Encodings => {
                let encodings = element.into_iter().flat_map(|e| e.children_named(gi("encoding")));
                encodings.filter_map(|encoding| encoding.value_of("name")).collect()
            }
            Kind::Services => {
                group.declared_services().map(|(service, _)| service.keyword()).collect()
            }
        }
    }
}

impl Kind {
    /// What a value must be, to follow "is not".
    pub fn expected(self) -> &'static str {
        match self {
            Self::Flag | Self::OnByDefault => "true or false",
            Self::CallModel => "chat or pre-arranged",
            Self::TimeoutAction => "proceed or abandon",
            Self::Priority | Self::Number => "a whole number",
            Self::Duration => "a duration such as 30s, 2h or PT30S",
            Self::Hex => "text with an even number of hex digits, such as \"0A\"",
            Self::Text => "text",
            Self::Encodings => "a list of codecs, such as AMR-WB",
            Self::Services => "a list of mcptt, mcvideo and mcdata",
        }
    }

    /// Checks the type of `value`, and returns it as [`Setting::value_in`] would. Null asks for the
    /// default. Ranges and formats are left to the validation of the document.
    pub fn normalise(self, value: Value) -> Result<Value, String> {
        if has_control_character(&value) {
            return Err("it has a control character".into());
        }
        let value = match value {
            Value::String(text) if text.trim().is_empty() => Value::Null,
            Value::String(text) => text.trim().into(),
            other => other,
        };
        let is_among = |words: [&str; 2]| words.iter().any(|word| value == *word);
        let normal = match (self, &value) {
            (_, Value::Null)
            | (Self::Flag | Self::OnByDefault, Value::Bool(_))
            | (Self::Hex | Self::Text, Value::String(_)) => Some(value.clone()),
            (Self::CallModel, _) => is_among(["chat", "pre-arranged"]).then(|| value.clone()),
            (Self::TimeoutAction, _) => is_among(["proceed", "abandon"]).then(|| value.clone()),
            (Self::Priority | Self::Number, Value::Number(number)) => whole_number(number),
            (Self::Duration, Value::String(_) | Value::Number(_)) => {
                xml_duration(&as_text(&value)).map(Value::from)
            }
            (Self::Encodings, Value::Array(names)) => {
                names.iter().all(Value::is_string).then(|| value.clone())
            }
            (Self::Services, Value::Array(names)) => names
                .iter()
                .map(|name| Some(name.as_str()?.parse::<Service>().ok()?.keyword()))
                .collect(),
            _ => None,
        };
        normal.ok_or_else(|| format!("{} is not {}", excerpt(&value.to_string()), self.expected()))
    }

    /// A value as it is typed in a form or on the command line. Empty text asks for the default.
    pub fn parse(self, text: &str) -> Result<Value, String> {
        let text = text.trim();
        self.normalise(match (self, text.to_lowercase().as_str()) {
            (_, "") => Value::Null,
            (Self::Flag | Self::OnByDefault, "true" | "yes" | "on") => true.into(),
            (Self::Flag | Self::OnByDefault, "false" | "no" | "off") => false.into(),
            (Self::Priority | Self::Number, _) => {
                text.parse::<i64>().map_or_else(|_| text.into(), Value::from)
            }
            (Self::Encodings | Self::Services, _) => text.split(',').map(str::trim).collect(),
            _ => text.into(),
        })
    }
}

/// A value as [`Kind::parse`] takes it.
pub fn as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(as_text)).join(", "),
        other => other.to_string(),
    }
}

/// XML cannot carry these, so they would be replaced without a word.
fn has_control_character(value: &Value) -> bool {
    as_text(value).contains(|c: char| {
        (c < ' ' && !matches!(c, '\t' | '\r' | '\n')) || matches!(c, '\u{FFFE}' | '\u{FFFF}')
    })
}

/// Some programs write 3 as `3.0`.
fn whole_number(number: &serde_json::Number) -> Option<Value> {
    if !number.is_f64() {
        return Some(number.clone().into());
    }
    number
        .as_f64()
        .filter(|float| float.fract() == 0.0 && float.abs() < 1e15)
        .map(|float| (float as i64).into())
}

/// Turns seconds, or text such as `1h 30m`, into an `xs:duration`. Any other text stays as it is.
/// `None` for one that is negative, absurdly long, or has an `M` that may mean months or minutes.
fn xml_duration(text: &str) -> Option<String> {
    // humantime panics on some sums that overflow.
    let has_huge_number = text.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() > 9);
    if text.starts_with('-') || has_huge_number || text.len() > 64 {
        return None;
    }
    if text.contains('M') && !text.starts_with('P') {
        return None;
    }
    let parsed = humantime::parse_duration(text).or(humantime::parse_duration(&format!("{text}s")));
    let Ok(duration) = parsed else { return Some(text.into()) };
    let whole = duration.as_secs();
    let seconds = format!("{}.{:09}", whole % 60, duration.subsec_nanos());
    let seconds = seconds.trim_end_matches('0').trim_end_matches('.').to_owned();
    let parts =
        [((whole / 3600).to_string(), 'H'), ((whole / 60 % 60).to_string(), 'M'), (seconds, 'S')];
    let parts = parts.iter().filter(|(amount, _)| amount != "0");
    let parts = String::from_iter(parts.map(|(amount, unit)| format!("{amount}{unit}")));
    Some(format!("PT{}", if parts.is_empty() { "0S" } else { &parts }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::validation::Catalogue;

    #[test]
    fn every_setting_has_an_element_of_the_schema() {
        for setting in Setting::ALL {
            assert!(Catalogue::get().declares_globally(setting.element), "{}", setting.field);
        }
    }

    #[test]
    fn durations_are_taken_as_people_write_them() {
        for (typed, stored) in [
            ("30", "PT30S"),
            ("0", "PT0S"),
            ("1h 30m", "PT1H30M"),
            ("1500ms", "PT1.5S"),
            ("2days", "PT48H"),
            ("P1D", "P1D"),
        ] {
            assert_eq!(Kind::Duration.parse(typed).unwrap(), stored);
        }
        for typed in ["5M", "-PT5S", "18446744073709551615s 1000ms"] {
            assert!(Kind::Duration.parse(typed).is_err(), "{typed}");
        }
    }
}
