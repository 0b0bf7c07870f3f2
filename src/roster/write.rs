//! Writing groups as a list or as a fleet map, which an import reads back unchanged.

use std::collections::BTreeMap;

use super::options::Options;
use super::order::NaturalKey;
use super::rows::ZerosAndOnes;
use super::{COLUMNS, csv, ods, tidy, workbook, xlsx};
use crate::group::{Group, Member};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Csv,
    Xlsx,
    Ods,
}

/// What a roster says of one group.
pub struct ExportedGroup {
    id: String,
    name: String,
    members: Vec<[String; 6]>,
}

impl Format {
    pub fn of_extension(extension: &str) -> Option<Self> {
        match extension.to_ascii_lowercase().as_str() {
            "csv" => Some(Self::Csv),
            "xlsx" => Some(Self::Xlsx),
            "ods" => Some(Self::Ods),
            _ => None,
        }
    }

    pub fn mime_type(self) -> &'static str {
        match self {
            Self::Csv => "text/csv; charset=utf-8",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
            Self::Ods => ods::MIME_TYPE,
        }
    }
}

impl ExportedGroup {
    /// `None` for a temporary group, whose entries are not people.
    pub fn of(group: Group<'_>) -> Option<Self> {
        (!group.is_temporary()).then(|| Self {
            id: tidy(&group.uri()),
            name: tidy(&group.display_name().unwrap_or_default()),
            members: group.members().map(member_cells).collect(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}

/// The file for `groups`: a fleet map if `matrix`, and otherwise a list.
pub fn write(
    mut groups: Vec<ExportedGroup>,
    format: Format,
    matrix: bool,
) -> Result<Vec<u8>, String> {
    groups.sort_by_cached_key(|group| (NaturalKey::of(&group.id), group.id.clone()));
    let (sheet, rows): (_, Box<dyn Iterator<Item = Vec<String>>>) = match matrix {
        true => ("Fleet map", Box::new(fleet_map(&groups))),
        false => ("Roster", Box::new(list(&groups))),
    };
    let is_priority =
        |column: usize| if matrix { column >= 2 } else { COLUMNS[column] == "priority" };
    let file = match format {
        Format::Csv => return csv::write(rows),
        Format::Xlsx => xlsx::write(sheet, rows, is_priority).map_err(|why| why.to_string()),
        Format::Ods => ods::write(sheet, rows, is_priority).map_err(|why| why.to_string()),
    };
    let file = file.map_err(|why| format!("it does not fit in a workbook ({why}); use CSV"))?;
    // A file that an import would refuse is no use as an export.
    workbook::open(&file, Options::MAX_UNPACKED)?;
    Ok(file)
}

/// The cells that follow the group's two, in the order of [`COLUMNS`].
pub fn member_cells(member: Member<'_>) -> [String; 6] {
    let yes_no = |holds| if holds { "yes" } else { "no" }.to_owned();
    [
        member.uri(),
        member.display_name().unwrap_or_default(),
        member.stated_priority().map(|priority| priority.to_string()).unwrap_or_default(),
        member.participant_type().unwrap_or_default(),
        yes_no(member.is_required()),
        yes_no(member.is_receive_only()),
    ]
    .map(|cell| tidy(&cell))
}

fn list(groups: &[ExportedGroup]) -> impl Iterator<Item = Vec<String>> {
    let rows = groups.iter().flat_map(|group| {
        let row = |member| [&group.id, &group.name].into_iter().chain(member).cloned().collect();
        group.members.iter().map(row)
    });
    [Vec::from(COLUMNS.map(String::from))].into_iter().chain(rows)
}

/// Someone who has different names in different groups gets a row for each name.
fn fleet_map(groups: &[ExportedGroup]) -> impl Iterator<Item = Vec<String>> {
    let (mut members, mut marks) = (BTreeMap::<_, Vec<_>>::new(), ZerosAndOnes::default());
    for (column, group) in groups.iter().enumerate() {
        for [uri, name, priority, ..] in &group.members {
            let mark = if priority.is_empty() { "x" } else { priority };
            marks.add(mark);
            members.entry((NaturalKey::of(uri), uri, name)).or_default().push((column, mark));
        }
    }
    let zero = if marks.are_ambiguous() { "P0" } else { "0" };
    let rows = members.into_iter().map(move |((_, uri, name), memberships)| {
        let mut cells = vec![String::new(); groups.len()];
        for (column, mark) in memberships {
            cells[column] = if mark == "0" { zero } else { mark }.into();
        }
        [uri.clone(), name.clone()].into_iter().chain(cells).collect()
    });
    let ids = groups.iter().map(|group| group.id.clone());
    [["member", "member name"].map(String::from).into_iter().chain(ids).collect()]
        .into_iter()
        .chain(rows)
}
