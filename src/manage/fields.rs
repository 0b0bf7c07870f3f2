//! Reads the JSON of an edit. A field that is left out stays as it is, and null puts its default
//! back. Every error starts with the path of the field at fault.

use std::str::FromStr;

use serde_json::{Map, Value};

use super::members::MemberChanges;
use crate::group::compose::{MemberDetails, Settings};
use crate::group::settings::{Kind, Setting, as_text};
use crate::group::{GroupId, Right, RightChanges};
use crate::service::Error;
use crate::xcap::{Conflict, Identity};
use crate::xml::syntax::excerpt;

/// Fields of a group that change by themselves. They are ignored, so that the answer to a GET can
/// be edited and sent back.
const INFORMATIVE: [&str; 6] =
    ["document", "etag", "writable", "member_count", "regrouped_into", "warnings"];

/// What a request says of a group.
#[derive(Default)]
pub struct GroupFields {
    pub settings: Settings,
    /// Fields that cannot be set, with the values that were sent. They must fit the group.
    pub(super) read_only: Vec<(&'static str, Value)>,
}

/// A request to form a temporary group.
pub struct Regrouping {
    pub id: GroupId,
    pub constituents: Vec<GroupId>,
    pub settings: Settings,
}

/// A JSON object whose fields are taken out one by one, so that the unknown ones remain.
struct Object {
    /// Empty at the top, and otherwise with a final dot.
    path: String,
    fields: Map<String, Value>,
    known: Vec<&'static str>,
}

impl From<Settings> for GroupFields {
    fn from(settings: Settings) -> Self {
        Self { settings, read_only: Vec::new() }
    }
}

pub fn group(id: &GroupId, body: Value) -> Result<GroupFields, Error> {
    let mut object = Object::new("", body)?;
    if object.uri::<GroupId>("id")?.is_some_and(|sent| sent != *id) {
        return Err(
            Conflict::constraint(format!("id: the group ID cannot change from {id}")).into()
        );
    }
    let mut fields = group_fields(&mut object)?;
    for name in ["owner", "temporary", "constituents"] {
        fields.read_only.extend(object.take(name).map(|value| (name, value)));
    }
    for name in INFORMATIVE {
        object.take(name);
    }
    if object.fields.contains_key("members") {
        return Err(malformed("members", format!("send them to groups/{id}/members")));
    }
    object.finish().map(|()| fields)
}

pub fn regrouping(body: Value) -> Result<Regrouping, Error> {
    let mut object = Object::new("", body)?;
    let (id, constituents) = (object.uri("id")?, object.uris("constituents")?);
    let GroupFields { settings, read_only } = group_fields(&mut object)?;
    object.finish()?;
    if let Some((field, _)) = read_only.first() {
        return Err(malformed(field, "it follows from the other settings, and cannot be set"));
    }
    if constituents.is_empty() {
        return Err(Conflict::constraint("constituents: name at least one group").into());
    }
    Ok(Regrouping {
        id: id.ok_or_else(|| malformed("id", "it is missing"))?,
        constituents,
        settings,
    })
}

pub fn member(identity: &Identity, body: Value) -> Result<MemberDetails, Error> {
    match member_fields(Object::new("", body)?)? {
        (Some(sent), _) if sent != *identity => {
            Err(malformed("uri", format!("it differs from the path, which has {identity}")))
        }
        (_, details) => Ok(details),
    }
}

pub fn members(body: Value) -> Result<MemberChanges, Error> {
    let mut object = Object::new("", body)?;
    let mut changes = MemberChanges { put: Vec::new(), remove: object.uris("remove")? };
    for (path, item) in object.list("members")? {
        let (identity, details) = member_fields(Object::new(&path, item)?)?;
        changes.put.push((identity.ok_or_else(|| malformed(&path, "it has no uri"))?, details));
    }
    // These two come with the answer to a GET.
    object.take("etag");
    object.take("total");
    object.finish().map(|()| changes)
}

/// The one option of a request to block an identity.
pub fn removes_from_groups(body: Value) -> Result<bool, Error> {
    let mut object = Object::new("", body)?;
    let option = object.value("remove_from_groups", Kind::Flag)?;
    object.finish().map(|()| option == Some(Value::Bool(true)))
}

fn group_fields(object: &mut Object) -> Result<GroupFields, Error> {
    let name = object.text("name", Kind::Text)?;
    let mut fields =
        GroupFields::from(Settings { name, values: Vec::new(), rights: rights(object)? });
    let mut settings = object.nested("settings")?;
    for setting in Setting::ALL {
        let value = settings.value(setting.field, setting.kind)?;
        fields.settings.values.extend(value.map(|value| (setting, value)));
    }
    for (name, path) in [("mcptt", "settings.mcptt"), ("off_network", "settings.off_network")] {
        fields.read_only.extend(settings.take(name).map(|value| (path, value)));
    }
    settings.finish().map(|()| fields)
}

fn member_fields(mut object: Object) -> Result<(Option<Identity>, MemberDetails), Error> {
    let identity = object.uri("uri")?;
    let details = MemberDetails {
        name: object.text("name", Kind::Text)?,
        priority: object.text("priority", Kind::Priority)?,
        participant_type: object.text("participant_type", Kind::Text)?,
        required: object.flag("required")?,
        receive_only: object.flag("receive_only")?,
        rights: rights(&mut object)?,
    };
    object.finish().map(|()| (identity, details))
}

fn rights(holder: &mut Object) -> Result<RightChanges, Error> {
    let (mut object, mut changes) = (holder.nested("rights")?, Vec::new());
    for right in Right::ALL {
        changes.extend(object.flag(right.name())?.map(|is_granted| (right, is_granted)));
    }
    object.finish().map(|()| changes)
}

impl Object {
    fn new(path: &str, value: Value) -> Result<Self, Error> {
        let Value::Object(fields) = value else {
            let what = if path.is_empty() { "the body" } else { path };
            return Err(malformed(what, "it must be a JSON object"));
        };
        let path = if path.is_empty() { String::new() } else { format!("{path}.") };
        Ok(Self { path, fields, known: Vec::new() })
    }

    fn take(&mut self, name: &'static str) -> Option<Value> {
        self.known.push(name);
        self.fields.remove(name)
    }

    fn path_to(&self, name: &str) -> String {
        format!("{}{name}", self.path)
    }

    /// An empty object if the field is left out.
    fn nested(&mut self, name: &'static str) -> Result<Self, Error> {
        let value = self.take(name).unwrap_or_else(|| Map::new().into());
        Self::new(&self.path_to(name), value)
    }

    fn value(&mut self, name: &'static str, kind: Kind) -> Result<Option<Value>, Error> {
        let value = self.take(name).map(|value| kind.normalise(value)).transpose();
        value.map_err(|why| malformed(&self.path_to(name), why))
    }

    fn text(&mut self, name: &'static str, kind: Kind) -> Result<Option<String>, Error> {
        Ok(self.value(name, kind)?.as_ref().map(as_text))
    }

    fn flag(&mut self, name: &'static str) -> Result<Option<bool>, Error> {
        Ok(self.value(name, Kind::Flag)?.map(|value| value == true))
    }

    fn uri<T: FromStr<Err: ToString>>(&mut self, name: &'static str) -> Result<Option<T>, Error> {
        self.take(name).map(|value| uri(&self.path_to(name), &value)).transpose()
    }

    fn uris<T: FromStr<Err: ToString>>(&mut self, name: &'static str) -> Result<Vec<T>, Error> {
        self.list(name)?.iter().map(|(path, item)| uri(path, item)).collect()
    }

    /// Each item with its path.
    fn list(&mut self, name: &'static str) -> Result<Vec<(String, Value)>, Error> {
        let path = self.path_to(name);
        match self.take(name) {
            None => Ok(Vec::new()),
            Some(Value::Array(items)) => {
                Ok((0..).map(|index: usize| format!("{path}[{index}]")).zip(items).collect())
            }
            Some(_) => Err(malformed(&path, "it must be a list")),
        }
    }

    /// Refuses a field that has not been taken.
    fn finish(self) -> Result<(), Error> {
        let Some(unknown) = self.fields.keys().next().map(|name| excerpt(name)) else {
            return Ok(());
        };
        let advice = if !self.path.ends_with("settings.")
            && self.known.contains(&"settings")
            && Setting::named(&unknown).is_some()
        {
            "it belongs in settings".into()
        } else {
            advice_on_unknown(&unknown, &self.known)
        };
        Err(malformed(&self.path_to(&unknown), format!("there is no such field; {advice}")))
    }
}

/// Points to the name that was probably meant, or else lists them all.
pub fn advice_on_unknown(unknown: &str, known: &[&str]) -> String {
    let distance = |name: &&&str| strsim::damerau_levenshtein(name, unknown);
    match known.iter().min_by_key(distance).filter(|nearest| distance(nearest) <= 3) {
        Some(nearest) => format!("the nearest name is {nearest}"),
        None => format!("the names are {}", known.join(", ")),
    }
}

/// A malformed URI in a document is a conflict in XCAP, so it is one here too.
fn uri<T: FromStr<Err: ToString>>(path: &str, value: &Value) -> Result<T, Error> {
    let text = value.as_str().ok_or_else(|| malformed(path, "it must be a URI in a string"))?;
    text.trim().parse().map_err(|why: T::Err| {
        Conflict::constraint(format!("{path}: URI syntax error: {}", why.to_string())).into()
    })
}

fn malformed(path: &str, why: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("{path}: {why}"))
}
