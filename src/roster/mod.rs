//! Rosters: spreadsheets with one row for each membership.

mod encoding;
mod order;
mod read;
mod write;

pub use self::encoding::decode;
pub use self::order::NaturalKey;
pub use self::read::{Row, parse};
pub use self::write::{header, member_cells, rows};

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

fn looks_like_formula(cell: &str) -> bool {
    cell.trim_start_matches('\'').starts_with(['=', '+', '-', '@'])
}

/// Each run of white space becomes one space, and none is left at the ends.
fn tidy(cell: &str) -> String {
    Vec::from_iter(cell.split_whitespace()).join(" ")
}
