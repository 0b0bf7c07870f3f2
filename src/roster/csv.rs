//! Rows of separated text, as people and spreadsheets save them.

use csv::{ReaderBuilder, StringRecord};

use super::cells::is_uri;
use super::record::{Cell, Record};
use super::{tidy, without_invisible};

/// Stands in for a separator that is not one byte in UTF-8.
const UNIT_SEPARATOR: u8 = 0x1F;

/// Returns the text with plain line ends, and the separators that it may have. A first line such as
/// `sep=|` names the one.
pub fn prepare(text: &str) -> (String, Vec<u8>) {
    // DOS programs end a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n");
    let (first, rest) = text.split_once('\n').unwrap_or((&text, ""));
    // The first line stays as an empty one, so that the others keep their numbers.
    match declared_separator(first) {
        None => (text, vec![b',', b';', b'\t']),
        Some(separator) if separator.is_ascii() => (format!("\n{rest}"), vec![separator as u8]),
        Some(separator) => {
            (format!("\n{}", replace_unquoted(rest, separator)), vec![UNIT_SEPARATOR])
        }
    }
}

/// Leaves out rows that are empty.
pub fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let all = std::iter::from_fn(move || {
        let (start, mut raw) = (reader.position().clone(), StringRecord::new());
        reader.read_record(&mut raw).ok()?.then_some(())?;
        let end = reader.position().byte() as usize;
        let source = text.get(start.byte() as usize..end).unwrap_or(text);
        // A record begins with any blank lines before it.
        let blank = source.bytes().take_while(|&byte| byte == b'\n').count();
        let sources = cell_sources(&source[blank..], separator);
        let sourced = || raw.iter().zip(sources.iter().copied().chain(std::iter::repeat(source)));
        let filled =
            sourced().enumerate().filter(|(_, (raw, _))| !without_invisible(raw).is_empty());
        Some(Record {
            line: start.line() as usize + blank,
            cells: filled.map(|(position, (raw, source))| cell(position, raw, source)).collect(),
            width: Some(raw.len()),
            fault: sourced().find_map(|(raw, source)| quoting_fault(raw, source, separator)),
            is_unterminated: end >= text.len() && !text.ends_with('\n'),
        })
    });
    all.filter(|record| !record.cells.is_empty())
}

/// The byte-order mark tells a spreadsheet that the file is UTF-8.
pub fn write(rows: impl Iterator<Item = Vec<String>>) -> Result<Vec<u8>, String> {
    let mut writer = csv::Writer::from_writer(Vec::from("\u{FEFF}"));
    for row in rows {
        writer.write_record(row.into_iter().map(escape_formula)).map_err(|why| why.to_string())?;
    }
    writer.into_inner().map_err(|why| why.to_string())
}

fn declared_separator(line: &str) -> Option<char> {
    let (name, value) = line.trim_start().trim_start_matches('"').split_once('=')?;
    if !name.trim().eq_ignore_ascii_case("sep") {
        return None;
    }
    match value.trim_start_matches([' ', '"']) {
        tab if tab.starts_with("\\t") => Some('\t'),
        "" => value.starts_with(' ').then_some(' '),
        other => other.chars().next(),
    }
}

fn replace_unquoted(text: &str, separator: char) -> String {
    let mut is_quoted = false;
    let replace = |c: char| {
        is_quoted = c != '\n' && (is_quoted != (c == '"'));
        if c == separator && !is_quoted { UNIT_SEPARATOR.into() } else { c }
    };
    text.chars().map(replace).collect()
}

/// Each cell of a row as it is written, with its quotes.
fn cell_sources(row: &str, separator: u8) -> Vec<&str> {
    let (mut sources, mut start) = (Vec::new(), 0);
    // Quotes count only from the start of a cell, until other text follows a closing one.
    let (mut quotes_count, mut is_in_quotes) = (true, false);
    for (index, byte) in row.bytes().enumerate() {
        if byte == b'"' && quotes_count {
            is_in_quotes = !is_in_quotes;
        } else if !is_in_quotes {
            quotes_count = byte == separator;
            if byte == separator {
                sources.push(&row[start..index]);
                start = index + 1;
            }
        }
    }
    sources.push(&row[start..]);
    sources
}

fn cell(position: usize, raw: &str, source: &str) -> Cell {
    // The CSV reader silently turns `"Big" Al` into `Big Al`, which the source does not contain.
    let read = raw.trim_end();
    let is_intact = !source.contains('"')
        || source.contains(read)
        || source.contains(&read.replace('"', "\"\""));
    let fault = (!is_intact).then_some(
        "text follows a closing quote; put quotes round the whole cell, and double those inside",
    );
    // The CSV reader keeps a cell's quotes if a space comes before them, so we take them off.
    let text = tidy(raw);
    let quoted = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let quoted = quoted.filter(|_| raw.starts_with(' '));
    let text = quoted.map(|inside| tidy(&inside.replace("\"\"", "\""))).unwrap_or(text);
    let text = match text.strip_prefix('\'') {
        Some(rest) if looks_like_formula(rest) => rest.to_owned(),
        _ => text,
    };
    Cell { position, text, fault }
}

/// A quote that is not closed swallows the rows after it, whose members would then be removed.
fn quoting_fault(raw: &str, source: &str, separator: u8) -> Option<&'static str> {
    let has_uri = |line: &str| line.split([',', ';', '\t', separator.into()]).any(is_uri);
    let is_closed = || source.contains(&format!("\"{}\"", raw.replace('"', "\"\"")));
    if raw.contains('\n') && (raw.lines().skip(1).any(has_uri) || !is_closed()) {
        return Some("a quote on this line is not closed");
    }
    let has_space_before_quote = raw.starts_with(' ') && raw.trim_start().starts_with('"');
    (has_space_before_quote && raw.matches('"').count() % 2 == 1)
        .then_some("a quoted cell has a space before its opening quote")
}

/// An apostrophe keeps a spreadsheet from running the cell. Reading takes it off again.
fn escape_formula(cell: String) -> String {
    if looks_like_formula(&cell) { format!("'{cell}") } else { cell }
}

fn looks_like_formula(cell: &str) -> bool {
    cell.trim_start_matches('\'').starts_with(['=', '+', '-', '@'])
}
