//! Between the controls of a form and a group's settings and rights.
//!
//! A checkbox that is off sends nothing, so each is followed by a hidden field that says "false".
//! What a form does not send at all stays as it is.

use serde_json::Value;

use super::{Failure, Fields, Result};
use crate::group::compose::Settings;
use crate::group::settings::{Kind, Setting, as_text};
use crate::group::{Right, RightChanges, Service};
use crate::manage::Overview;

/// Settings that are folded away together. The first section has no title, and is always open.
pub struct Section {
    pub title: &'static str,
    pub controls: Vec<Control>,
}

pub struct Control {
    pub field: &'static str,
    pub label: &'static str,
    pub input: Input,
}

pub enum Input {
    Checkbox(bool),
    /// One of these.
    Select(Vec<Choice>),
    /// Any of these.
    Checkboxes(Vec<Choice>),
    /// The text, and an example.
    Text(String, &'static str),
}

pub struct Choice {
    pub value: &'static str,
    pub label: String,
    pub is_chosen: bool,
}

/// The priority is beside the name and `disabled` has a button, so they have no control here.
pub fn sections(group: &Overview) -> Vec<Section> {
    let title_of = |setting: &Setting| match setting.field {
        "priority" | "disabled" => None,
        "call_model" | "protect_media" | "protect_floor_control" => Some(""),
        field if field.starts_with("off_network_") => Some("Off the network"),
        "max_participants" | "minimum_to_start" | "timeout_action" => Some("Timers and limits"),
        _ if setting.kind == Kind::Duration => Some("Timers and limits"),
        _ => Some("Services and broadcast"),
    };
    let section = |title| {
        let settings = Setting::ALL.iter().filter(|setting| title_of(setting) == Some(title));
        let controls = settings.map(|setting| control(setting, group.settings.get(setting.field)));
        Section { title, controls: controls.collect() }
    };
    ["", "Timers and limits", "Services and broadcast", "Off the network"].map(section).into()
}

pub fn settings(form: &Fields) -> Result<Settings> {
    let name = form.has("name").then(|| form.text("name"));
    let mut settings = Settings { name, values: Vec::new(), rights: rights(form)? };
    for setting in Setting::ALL.iter().filter(|setting| form.has(setting.field)) {
        let value = match setting.kind {
            Kind::Services => {
                setting.kind.normalise(form.all(setting.field).filter(|s| !s.is_empty()).collect())
            }
            kind => kind.parse(&form.text(setting.field)),
        };
        let value = value.map_err(|why| Failure::malformed(format!("{}: {why}", setting.label)))?;
        settings.values.push((setting, value));
    }
    Ok(settings)
}

pub fn rights(form: &Fields) -> Result<RightChanges> {
    let sent = Right::ALL.into_iter().filter(|right| form.has(right.name()));
    sent.map(|right| Ok((right, form.parse(right.name())?))).collect()
}

/// Calls each setting in a refusal what the form calls it.
pub fn with_labels(mut failure: Failure) -> Failure {
    for Setting { field, label, .. } in Setting::ALL {
        failure.message = failure.message.replace(&format!("settings.{field}"), label);
    }
    failure
}

fn control(setting: &Setting, value: &Value) -> Control {
    let text = as_text(value);
    let choice = |value: &'static str, label: &str| Choice {
        value,
        label: label.into(),
        is_chosen: text.split(", ").any(|chosen| chosen == value),
    };
    let input = match setting.kind {
        Kind::Flag | Kind::OnByDefault => Input::Checkbox(*value == true),
        Kind::CallModel => Input::Select(vec![
            choice("chat", "Chat: members join"),
            choice("pre-arranged", "Pre-arranged: a call invites"),
        ]),
        Kind::TimeoutAction => Input::Select(vec![
            choice("", "Not set"),
            choice("proceed", "Proceed"),
            choice("abandon", "Abandon the call"),
        ]),
        Kind::Services => Input::Checkboxes(
            Service::ALL.map(|service| choice(service.keyword(), &service.to_string())).into(),
        ),
        Kind::Duration => Input::Text(text, "such as 30s or 2h"),
        Kind::Hex => Input::Text(text, "hex digits"),
        Kind::Encodings => Input::Text(text, "such as AMR-WB, EVS"),
        Kind::Priority | Kind::Number | Kind::Text => Input::Text(text, ""),
    };
    Control { field: setting.field, label: setting.label, input }
}
