//! OpenDocument spreadsheets.
//!
//! calamine, which reads our `.xlsx` files, expands repeated cells as it opens an `.ods` file, so a
//! few hundred bytes can take gigabytes. This reader counts them first. It goes by the usual
//! prefixes, as calamine does.

use std::error::Error;
use std::io::{BufReader, Cursor, Read, Write};

use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::record::{
    Allowance, Cell, IS_DATE, IS_ERROR, Merge, Record, Sheet, number_as_text, unreadable,
};
use super::{tidy, without_invisible};
use crate::xml::DECLARATION;
use crate::xml::syntax::escape;

/// The part of the archive that holds the sheets.
pub const CONTENT: &str = "content.xml";
pub const MIME_TYPE: &str = "application/vnd.oasis.opendocument.spreadsheet";

const NAMESPACE_PREFIX: &str = "urn:oasis:names:tc:opendocument:xmlns";

/// Collects sheets from the events of `content.xml`.
struct Collector {
    sheets: Vec<Sheet>,
    allowance: Allowance,
    merges: Vec<Merge>,
    /// The row that is being read, and how often it is repeated.
    row: Record,
    row_repeats: usize,
    next_position: usize,
    cell: Option<OpenCell>,
}

/// A cell whose end tag is still to come.
struct OpenCell {
    repeats: usize,
    number: Option<f64>,
    /// A value in an attribute, which counts instead of the text that is shown.
    value: Option<String>,
    shown: String,
    fault: Option<&'static str>,
}

pub fn read(content: impl Read, max_unpacked: usize) -> Result<Vec<Sheet>, String> {
    let mut reader = Reader::from_reader(BufReader::new(content));
    reader.config_mut().expand_empty_elements = true;
    let mut collector = Collector {
        sheets: Vec::new(),
        allowance: Allowance::new(max_unpacked),
        merges: Vec::new(),
        row: Record::default(),
        row_repeats: 1,
        next_position: 0,
        cell: None,
    };
    let (mut buffer, mut skipped) = (Vec::new(), Vec::new());
    loop {
        buffer.clear();
        match reader.read_event_into(&mut buffer).map_err(unreadable)? {
            // The text of a comment or a drawing is no part of its cell.
            Event::Start(tag)
                if tag.name().0 == "office:annotation" || tag.name().0.starts_with("draw:") =>
            {
                reader.read_to_end_into(tag.name(), &mut skipped).map_err(unreadable)?;
            }
            Event::Start(tag) => collector.start(&tag)?,
            Event::End(tag) => collector.end(tag.name().0)?,
            Event::Text(text) => collector.text(&text.xml10_content()),
            Event::CData(text) => collector.text(&text.xml10_content()),
            Event::GeneralRef(name) => {
                collector.text(&unescape(&format!("&{};", &*name)).map_err(unreadable)?);
            }
            Event::Eof => return Ok(collector.sheets),
            _ => {}
        }
    }
}

/// A cell is a number if `is_number` says so of its column.
pub fn write(
    sheet_name: &str,
    rows: impl Iterator<Item = Vec<String>>,
    is_number: impl Fn(usize) -> bool,
) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default();
    archive.start_file("mimetype", options.compression_method(CompressionMethod::Stored))?;
    archive.write_all(MIME_TYPE.as_bytes())?;
    archive.start_file("META-INF/manifest.xml", options)?;
    write!(
        archive,
        r#"{DECLARATION}<manifest:manifest xmlns:manifest="{NAMESPACE_PREFIX}:manifest:1.0" manifest:version="1.2">
<manifest:file-entry manifest:full-path="/" manifest:media-type="{MIME_TYPE}"/>
<manifest:file-entry manifest:full-path="{CONTENT}" manifest:media-type="text/xml"/>
</manifest:manifest>"#
    )?;
    archive.start_file(CONTENT, options)?;
    let mut rows = rows.peekable();
    let columns = rows.peek().map_or(1, Vec::len);
    write!(
        archive,
        r#"{DECLARATION}<office:document-content xmlns:office="{NAMESPACE_PREFIX}:office:1.0"
 xmlns:table="{NAMESPACE_PREFIX}:table:1.0" xmlns:text="{NAMESPACE_PREFIX}:text:1.0" office:version="1.2">
<office:body><office:spreadsheet><table:table table:name="{sheet_name}">
<table:table-column table:number-columns-repeated="{columns}"/>"#
    )?;
    for row in rows {
        archive.write_all(row_source(&row, &is_number).as_bytes())?;
    }
    write!(archive, "</table:table></office:spreadsheet></office:body></office:document-content>")?;
    Ok(archive.finish()?.into_inner())
}

fn row_source(row: &[String], is_number: impl Fn(usize) -> bool) -> String {
    let (mut source, mut position) = (String::from("\n<table:table-row>"), 0);
    for run in row.chunk_by(|a, b| a.is_empty() && b.is_empty()) {
        let text = run.first().map(|text| escape(text)).unwrap_or_default();
        let kind = match text.parse::<u32>().ok().filter(|_| is_number(position)) {
            Some(number) => format!("\"float\" office:value=\"{number}\""),
            None => "\"string\"".into(),
        };
        source += &match text.is_empty() {
            true => format!("<table:table-cell table:number-columns-repeated=\"{}\"/>", run.len()),
            false => format!(
                "<table:table-cell office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"
            ),
        };
        position += run.len();
    }
    source + "</table:table-row>"
}

impl Collector {
    fn start(&mut self, tag: &BytesStart<'_>) -> Result<(), String> {
        match tag.name().0 {
            "table:table" => {
                self.allowance.spend(size_of::<Sheet>())?;
                let name = attribute(tag, "table:name").unwrap_or_default();
                self.sheets.push(Sheet { name, records: Vec::new() });
                self.row = Record { line: 1, ..Record::default() };
            }
            "table:table-row" => {
                (self.row_repeats, self.next_position) =
                    (count(tag, "table:number-rows-repeated"), 0);
            }
            "table:table-cell" | "table:covered-table-cell" => {
                let last_line =
                    self.row.line.saturating_add(count(tag, "table:number-rows-spanned") - 1);
                let last_position = self
                    .next_position
                    .saturating_add(count(tag, "table:number-columns-spanned") - 1);
                if last_line > self.row.line || last_position > self.next_position {
                    self.merges.push(Merge {
                        lines: self.row.line..=last_line,
                        positions: self.next_position..=last_position,
                    });
                }
                self.cell = Some(OpenCell::new(tag));
            }
            "text:p" | "text:s" | "text:tab" | "text:line-break" => self.text(" "),
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self, text: &str) {
        if let Some(cell) = &mut self.cell {
            cell.shown += text;
        }
    }

    fn end(&mut self, name: &str) -> Result<(), String> {
        match (name, self.sheets.last_mut()) {
            ("table:table-cell" | "table:covered-table-cell", _) => self.end_cell()?,
            ("table:table-row", Some(sheet)) => {
                let Record { line: first, cells, .. } = std::mem::take(&mut self.row);
                self.row.line = first.saturating_add(self.row_repeats);
                for line in (first..self.row.line).take_while(|_| !cells.is_empty()) {
                    self.allowance.spend(size_of::<Record>())?;
                    // The first of these rows has been counted cell by cell.
                    let mut copies = cells.iter().filter(|_| line > first);
                    copies.try_for_each(|cell| self.allowance.spend_on(cell))?;
                    sheet.records.push(Record { line, cells: cells.clone(), ..Record::default() });
                }
            }
            ("table:table", Some(sheet)) => {
                self.merges
                    .drain(..)
                    .try_for_each(|merge| sheet.fill(&merge, &mut self.allowance))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn end_cell(&mut self) -> Result<(), String> {
        let Some(open) = self.cell.take() else { return Ok(()) };
        let (first, text) = (self.next_position, open.text());
        self.next_position = first.saturating_add(open.repeats);
        if without_invisible(&text).is_empty() {
            return Ok(());
        }
        for position in first..self.next_position {
            let cell = Cell { position, text: text.clone(), fault: open.fault };
            self.allowance.spend_on(&cell)?;
            self.row.cells.push(cell);
        }
        Ok(())
    }
}

impl OpenCell {
    fn new(tag: &BytesStart<'_>) -> Self {
        let kind = attribute(tag, "calcext:value-type").or(attribute(tag, "office:value-type"));
        let fault = match kind.as_deref() {
            Some("date" | "time") => Some(IS_DATE),
            Some("error") => Some(IS_ERROR),
            _ => None,
        };
        let values = ["office:boolean-value", "office:string-value", "office:date-value"];
        Self {
            repeats: count(tag, "table:number-columns-repeated"),
            number: attribute(tag, "office:value").and_then(|number| number.parse().ok()),
            value: values.iter().find_map(|name| attribute(tag, name).filter(|v| !v.is_empty())),
            shown: String::new(),
            fault,
        }
    }

    fn text(&self) -> String {
        let shown = tidy(&self.shown);
        match (self.number.map(number_as_text), &self.value) {
            // A format may show a radio ID with leading zeros.
            (Some(number), _) if shown.trim_start_matches('0') == number => shown,
            (Some(number), _) if self.fault.is_none() => number,
            (_, Some(value)) => tidy(value),
            _ => shown,
        }
    }
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    let found = tag.try_get_attribute(name).ok()??;
    Some(found.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
}

/// At least 1.
fn count(tag: &BytesStart<'_>, name: &str) -> usize {
    attribute(tag, name).and_then(|count| count.parse().ok()).unwrap_or(1).max(1)
}
