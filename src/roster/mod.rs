//! Rosters: spreadsheets that say who is in which group.
//!
//! A file of any format becomes rows of cells. Those are read as a list, with one row for each
//! membership, or as a fleet map, with one row for each member and one column for each group.

mod cells;
mod csv;
mod encoding;
mod header;
mod ods;
mod options;
mod order;
mod read;
mod record;
mod rows;
mod workbook;
mod write;
mod xlsx;

pub use self::encoding::decode;
pub use self::options::{ColumnName, Domain, Options};
pub use self::order::NaturalKey;
pub use self::read::{read_text, read_workbook};
pub use self::rows::{Roster, Row};
pub use self::workbook::is_workbook;
pub use self::write::{ExportedGroup, Format, member_cells, write};

const COLUMNS: [&str; 8] = [
    "group",
    "group name",
    "member",
    "member name",
    "priority",
    "participant type",
    "required",
    "receive only",
];

/// Each run of white space becomes one space, and none is left at the ends.
fn tidy(cell: &str) -> String {
    Vec::from_iter(cell.split_whitespace()).join(" ")
}

/// Removes soft hyphens, zero-width characters and direction marks. Pasted into a URI, they would
/// silently make it another identity.
fn without_invisible(cell: &str) -> String {
    let is_invisible = |c| matches!(c, '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}');
    tidy(&cell.replace(is_invisible, ""))
}

/// A header, whatever its case and spacing.
fn header_key(cell: &str) -> String {
    cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
