//! A row of a file, whatever the file's format.

use super::cells;

/// Empty cells are left out, since a fleet map is mostly empty.
#[derive(Clone, Default)]
pub struct Record {
    /// The line of a text file, or the row of a sheet, from 1.
    pub line: usize,
    /// In the order of their positions.
    pub cells: Vec<Cell>,
    /// How many cells a row of text has, with the empty ones. A sheet's rows have no end.
    pub width: Option<usize>,
    /// Why the row as a whole cannot be trusted.
    pub fault: Option<&'static str>,
    /// Whether a text file ends in this row, without a line break.
    pub is_unterminated: bool,
}

#[derive(Clone)]
pub struct Cell {
    /// Its column, from 0.
    pub position: usize,
    pub text: String,
    /// Why `text` may not be what its writer meant. That matters only in a column that is used.
    pub fault: Option<&'static str>,
}

pub struct Sheet {
    pub name: String,
    /// Only those that have a cell.
    pub records: Vec<Record>,
}

/// A cell that has been merged with those below it or beside it.
pub struct Merge {
    pub lines: std::ops::RangeInclusive<usize>,
    pub positions: std::ops::RangeInclusive<usize>,
}

/// The memory that the cells of a workbook may still take. One string in the file can stand for any
/// number of cells, so the unpacked size does not bound this.
pub struct Allowance {
    total: usize,
    used: usize,
}

pub const IS_DATE: &str = "the spreadsheet has made a date or a time of it; store it as text";
pub const HAS_NO_RESULT: &str =
    "its formula has no result; open the file in a spreadsheet, and save it";
pub const IS_ERROR: &str = "its formula gives an error";

impl Record {
    pub fn cell(&self, position: usize) -> Option<&Cell> {
        self.index_of(position).ok().map(|index| &self.cells[index])
    }

    fn index_of(&self, position: usize) -> Result<usize, usize> {
        self.cells.binary_search_by_key(&position, |cell| cell.position)
    }
}

impl Sheet {
    /// Gives the value of a merged cell to each row that it spans, as a reader of the sheet would.
    /// A mark also counts for each of its columns. Other text, such as a title, only needed room.
    pub fn fill(&mut self, merge: &Merge, allowance: &mut Allowance) -> Result<(), String> {
        let first = self.records.partition_point(|record| record.line < *merge.lines.start());
        let top = self.records.get(first).filter(|top| top.line == *merge.lines.start());
        let Some(cell) = top.and_then(|top| top.cell(*merge.positions.start())).cloned() else {
            return Ok(());
        };
        let is_mark = cells::mark(&cell.text, u8::MAX).is_ok();
        let last = if is_mark { *merge.positions.end() } else { cell.position };
        for record in self.records[first..].iter_mut().take_while(|r| merge.lines.contains(&r.line))
        {
            for position in cell.position..=last {
                allowance.spend_on(&cell)?;
                if let Err(index) = record.index_of(position) {
                    record.cells.insert(index, Cell { position, ..cell.clone() });
                }
            }
        }
        Ok(())
    }
}

impl Allowance {
    pub fn new(total: usize) -> Self {
        Self { total, used: 0 }
    }

    pub fn spend_on(&mut self, cell: &Cell) -> Result<(), String> {
        self.spend(cell.text.len() + size_of::<Cell>())
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.used = self.used.saturating_add(bytes);
        if self.used > self.total { Err(too_large(self.total)) } else { Ok(()) }
    }
}

pub fn too_large(limit: usize) -> String {
    format!(
        "the workbook unpacks to more than {} MiB; use CSV for a roster of that size",
        limit >> 20
    )
}

pub fn unreadable(why: impl std::fmt::Display) -> String {
    format!("it cannot be read as a workbook ({why}); save the roster as CSV, .xlsx or .ods")
}

/// A spreadsheet keeps 15 digits. A longer number has lost some, which the exponent then shows.
pub fn number_as_text(number: f64) -> String {
    if number.abs() < 1e15 {
        number.to_string()
    } else {
        format!("{number:.5e}").replace('e', "E+")
    }
}
