//! Writing groups as a roster in CSV.

use super::{COLUMNS, looks_like_formula, tidy};
use crate::group::{Group, Member};

/// The first line. Its byte-order mark tells a spreadsheet that the file is UTF-8.
pub fn header() -> String {
    format!("\u{FEFF}{}\n", COLUMNS.join(","))
}

/// A line for each member. A temporary group has none.
pub fn rows(group: Group<'_>) -> csv::Result<Vec<u8>> {
    if group.is_temporary() {
        return Ok(Vec::new());
    }
    let group_cells =
        [group.uri(), group.display_name().unwrap_or_default()].map(|cell| tidy(&cell));
    let mut rows = csv::Writer::from_writer(Vec::new());
    for member in group.members() {
        let cells = group_cells.iter().cloned().chain(member_cells(member));
        rows.write_record(cells.map(escape_formula))?;
    }
    Ok(rows.into_inner().map_err(csv::IntoInnerError::into_error)?)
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

/// An apostrophe keeps a spreadsheet from running the cell. Reading takes it off again.
fn escape_formula(cell: String) -> String {
    if looks_like_formula(&cell) { format!("'{cell}") } else { cell }
}
