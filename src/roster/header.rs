//! Which row holds the headers, and what each column is for.

use super::options::{Options, column_named};
use super::record::{Cell, Record};
use super::{COLUMNS, cells, header_key};
use crate::group::GroupId;
use crate::xml::syntax::excerpt;

const GROUP: usize = 0;
const GROUP_NAME: usize = 1;
const MEMBER: usize = 2;

#[derive(Default)]
pub struct Layout {
    /// Where each of [`COLUMNS`] is in the file, if it is there.
    pub positions: [Option<usize>; 8],
    /// The columns of a fleet map, in the order of their positions.
    pub groups: Vec<GroupColumn>,
    pub faults: Vec<String>,
    pub notes: Vec<String>,
}

pub struct GroupColumn {
    pub position: usize,
    pub header: String,
    pub id: GroupId,
}

/// Whether this row has the headers that a roster needs.
pub fn is_header(record: &Record, options: &Options) -> bool {
    let names_own_groups = options.matrix || options.group.is_some();
    has_column(record, MEMBER, options)
        && (names_own_groups || has_column(record, GROUP, options))
        && (!options.matrix || record.cells.len() > 1)
}

/// Says what is missing from a file that has no header, and which option would supply it. `records`
/// are its first rows.
pub fn advice(records: &[Record], options: &Options) -> (usize, String) {
    let with_member = records.iter().find(|record| has_column(record, MEMBER, options));
    if let Some(record) = with_member {
        let why = match options.matrix {
            true => "a fleet map needs a column for each group, beside \"member\"",
            false => {
                "there is no \"group\" column; use --matrix if each group has a column, --group ID \
                 if all rows are for one group, or --column \"HEADER=group\""
            }
        };
        return (record.line, why.into());
    }
    let widest = records.iter().rev().max_by_key(|record| record.cells.len());
    let cells = widest.iter().flat_map(|record| &record.cells);
    let found = excerpt(&Vec::from_iter(cells.map(|cell| format!("\"{}\"", cell.text))).join(", "));
    let needed = match options.matrix || options.group.is_some() {
        true => "the header \"member\"; name your own with --column \"HEADER=member\"",
        false => {
            "the headers \"group\" and \"member\"; name your own with --column \"HEADER=member\", and \
             use --group ID or --matrix if there is no group column"
        }
    };
    let unusual_separator =
        ['|', '^', '~'].into_iter().find(|&separator| found.contains(separator));
    let hint =
        unusual_separator.map(|c| format!(". If {c} is the separator, add a first line sep={c}"));
    let why = format!("no row has {needed}. This row has {found}{}", hint.unwrap_or_default());
    (widest.map_or(1, |record| record.line), why)
}

impl Layout {
    pub fn of(header: &Record, options: &Options) -> Self {
        let mut layout = Self::default();
        for cell in &header.cells {
            if let Err(why) = layout.add(cell, options) {
                layout.faults.push(why);
            }
        }
        for name in &options.columns {
            if !header.cells.iter().any(|cell| name.is_for(&cell.text)) {
                layout.faults.push(format!("--column: there is no header \"{}\"", name.header));
            }
        }
        let unwanted = match (options.matrix, &options.group) {
            (true, _) => [GROUP, GROUP_NAME].as_slice(),
            (false, Some(_)) => &[GROUP],
            (false, None) => &[],
        };
        for cell in unwanted.iter().filter_map(|&column| header.cell(layout.positions[column]?)) {
            let option = if options.matrix { "--matrix" } else { "--group" };
            layout.faults.push(format!(
                "the column \"{}\" does not go with {option}; leave {option} out, or add {}",
                excerpt(&cell.text),
                option_to_ignore(&cell.text)
            ));
        }
        layout
    }

    pub fn group_at(&self, position: usize) -> Option<&GroupColumn> {
        let index = self.groups.binary_search_by_key(&position, |column| column.position).ok()?;
        self.groups.get(index)
    }

    fn add(&mut self, cell: &Cell, options: &Options) -> Result<(), String> {
        let (name, shown) = (options.name_for(&cell.text), excerpt(&cell.text));
        let key = header_key(&cell.text);
        let column = column_of(cell, options);
        if let Some(column) = column.filter(|&column| self.positions[column].is_none()) {
            self.positions[column] = Some(cell.position);
            return Ok(());
        }
        // One of our headers gives way if another column has been given its name.
        let has_given_way = column.is_none() && column_named(&cell.text).is_some();
        if name.is_some_and(|name| name.is_ignored()) || (name.is_none() && key.is_empty()) {
            return Ok(());
        }
        let resembles = |&known: &usize| {
            name.is_none()
                && options.columns.iter().all(|name| name.column() != Some(known))
                && strsim::damerau_levenshtein(&header_key(COLUMNS[known]), &key) <= 1
                // In a fleet map, `group1` is a group.
                && !(options.matrix && known == GROUP)
        };
        if let Some(known) =
            column.or((0..COLUMNS.len()).find(resembles)).map(|known| COLUMNS[known])
        {
            return Err(format!(
                "column {} repeats or misspells \"{known}\"; mend it, or use --column \"{shown}={known}\" or {}",
                cell.position + 1,
                option_to_ignore(&cell.text),
            ));
        }
        if options.matrix && (name.is_some() || !has_given_way) {
            return self.add_group(cell, name.map_or(&cell.text, |name| &name.meaning), options);
        }
        self.notes.push(format!("the column \"{shown}\" is ignored"));
        Ok(())
    }

    fn add_group(&mut self, cell: &Cell, id: &str, options: &Options) -> Result<(), String> {
        let header = excerpt(&cell.text);
        let id = cell
            .fault
            .map_or_else(|| cells::id(id, options.domain.as_ref()), |why| Err(why.into()));
        let id: GroupId = id.map_err(|why| {
            format!(
                "column {}: {why}. To say what the column is, use --column \"{header}=GROUP-ID\" or {}",
                cell.position + 1,
                option_to_ignore(&cell.text)
            )
        })?;
        self.groups.push(GroupColumn { position: cell.position, header, id });
        Ok(())
    }
}

pub fn option_to_ignore(header: &str) -> String {
    format!("--column \"{}=ignore\"", excerpt(header))
}

fn has_column(record: &Record, column: usize, options: &Options) -> bool {
    record.cells.iter().any(|cell| column_of(cell, options) == Some(column))
}

/// The place in [`COLUMNS`] of the column that has this header.
fn column_of(header: &Cell, options: &Options) -> Option<usize> {
    let is_free =
        |&column: &usize| options.columns.iter().all(|name| name.column() != Some(column));
    match options.name_for(&header.text) {
        Some(name) => name.column(),
        None => column_named(&header.text).filter(is_free),
    }
}
