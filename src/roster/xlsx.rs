//! Excel workbooks.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, Xlsx};
use rust_xlsxwriter::{Format, Workbook, XlsxError};

use super::record::{
    Allowance, Cell, HAS_NO_RESULT, IS_DATE, IS_ERROR, Merge, Record, Sheet, number_as_text,
    unreadable,
};
use super::{tidy, without_invisible};

type Source<'a> = Xlsx<Cursor<&'a [u8]>>;

pub fn read(bytes: &[u8], max_unpacked: usize) -> Result<Vec<Sheet>, String> {
    // The file comes from outside, and a damaged one must not end the program.
    let reading = std::panic::catch_unwind(|| {
        let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
        let sheets = workbook.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet);
        let names = Vec::from_iter(sheets.map(|sheet| sheet.name.clone()));
        let mut allowance = Allowance::new(max_unpacked);
        names.into_iter().map(|name| read_sheet(&mut workbook, name, &mut allowance)).collect()
    });
    reading.unwrap_or_else(|_| Err(unreadable("it is damaged")))
}

/// The first row is the headers. A cell is a number if `is_number` says so of its column.
pub fn write(
    sheet_name: &str,
    rows: impl Iterator<Item = Vec<String>>,
    is_number: impl Fn(usize) -> bool,
) -> Result<Vec<u8>, XlsxError> {
    let (mut workbook, bold) = (Workbook::new(), Format::new().set_bold());
    let sheet = workbook.add_worksheet().set_name(sheet_name)?.set_freeze_panes(1, 0)?;
    for (row, cells) in (0..).zip(rows) {
        for (position, text) in cells.iter().enumerate().filter(|(_, text)| !text.is_empty()) {
            let column = u16::try_from(position).or(Err(XlsxError::RowColumnLimitError))?;
            match text.parse::<u32>().ok().filter(|_| is_number(position)) {
                _ if row == 0 => sheet.write_string_with_format(row, column, text, &bold)?,
                Some(number) => sheet.write_number(row, column, number)?,
                None => sheet.write_string(row, column, text)?,
            };
        }
    }
    sheet.autofit();
    workbook.save_to_buffer()
}

/// Reads cell by cell. As a grid, two cells in far corners would fill the memory.
fn read_sheet(
    workbook: &mut Source<'_>,
    name: String,
    allowance: &mut Allowance,
) -> Result<Sheet, String> {
    let mut rows = BTreeMap::<usize, Vec<Cell>>::new();
    let mut reader = workbook.worksheet_cells_reader(&name).map_err(unreadable)?;
    while let Some((found, style)) = reader.next_cell_with_style_id().map_err(unreadable)? {
        let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
        let (text, fault) = content(found.get_value(), format.map_or("", |f| &f.format_code));
        let (row, column) = found.get_position();
        let cell = Cell { position: column as usize, text, fault };
        allowance.spend(cell.text.len())?;
        if !without_invisible(&cell.text).is_empty() {
            allowance.spend(size_of::<Cell>())?;
            rows.entry(row as usize + 1).or_default().push(Cell { text: tidy(&cell.text), ..cell });
        }
    }
    drop(reader);
    // A program that writes a formula seldom works it out. Such a cell must not pass for empty.
    let mut reader = workbook.worksheet_cells_reader(&name).map_err(unreadable)?;
    while let Some(found) = reader.next_cell_with_formula_metadata().map_err(unreadable)? {
        if found.formula.is_some() && found.value == DataRef::Empty {
            let (row, column) = found.pos;
            let (text, fault) = ("a formula".into(), Some(HAS_NO_RESULT));
            let cell = Cell { position: column as usize, text, fault };
            allowance.spend_on(&cell)?;
            rows.entry(row as usize + 1).or_default().push(cell);
        }
    }
    drop(reader);
    let records = rows.into_iter().map(|(line, mut cells)| {
        cells.sort_by_key(|cell| cell.position);
        Record { line, cells, ..Record::default() }
    });
    let merges = workbook.merge_cells_by_sheet_name(&name).map_err(unreadable)?;
    let mut sheet = Sheet { name, records: records.collect() };
    for merged in merges {
        let lines = merged.start.0 as usize + 1..=merged.end.0 as usize + 1;
        sheet.fill(
            &Merge { lines, positions: merged.start.1 as usize..=merged.end.1 as usize },
            allowance,
        )?;
    }
    Ok(sheet)
}

fn content(value: &DataRef<'_>, format: &str) -> (String, Option<&'static str>) {
    // A format such as 0000000 shows a radio ID with its leading zeros.
    // What follows `;` is for other kinds of value, and what follows `_` is padding.
    let format = format.split([';', '_']).next().unwrap_or_default();
    let digits = if format.bytes().all(|byte| byte == b'0') { format.len().min(32) } else { 0 };
    let adds_digits = !format.contains('[') && format.contains(|c| matches!(c, '1'..='9'));
    let fault =
        adds_digits.then_some("its format shows other digits than it has; store it as text");
    let number = |number: f64| (format!("{:0>digits$}", number_as_text(number)), fault);
    match value {
        DataRef::Empty => (String::new(), None),
        DataRef::String(text) => (text.clone(), None),
        DataRef::SharedString(text) => (text.to_string(), None),
        DataRef::Int(whole) => number(*whole as f64),
        DataRef::Float(float) => number(*float),
        DataRef::Bool(holds) => (holds.to_string(), None),
        DataRef::Error(error) => (error.to_string(), Some(IS_ERROR)),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
            ("a date".into(), Some(IS_DATE))
        }
    }
}
