//! Reading a roster from CSV, as people and spreadsheets save it.

use csv::{ReaderBuilder, StringRecord};

use super::{COLUMNS, looks_like_formula, tidy};
use crate::group::GroupId;
use crate::group::compose::MemberDetails;
use crate::xcap::Identity;
use crate::xml::syntax::excerpt;

pub struct Row {
    pub line: usize,
    pub group: GroupId,
    /// Empty if this row does not say.
    pub group_name: String,
    pub member: Identity,
    pub details: MemberDetails,
}

/// A row as it stands in the file.
struct Record<'a> {
    line: usize,
    source: &'a str,
    cells: StringRecord,
}

#[derive(Default)]
pub struct Roster {
    pub rows: Vec<Row>,
    /// Each with its line.
    pub faults: Vec<(usize, String)>,
    pub notes: Vec<String>,
}

pub fn parse(text: &str, max_priority: u8) -> Roster {
    // DOS programs end a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n");
    // The separator is whichever one yields a header row. Any rows above that are titles.
    let table = [b',', b';', b'\t'].into_iter().find_map(|delimiter| {
        let position = records(&text, delimiter).position(|record| is_header(&record.cells))?;
        let mut records = records(&text, delimiter);
        Some((Vec::from_iter(records.by_ref().take(position)), records.next()?, records))
    });
    let Some((titles, Record { line, cells: header, .. }, records)) = table else {
        let why = "no row has the headers \"group\" and \"member\", separated by a comma, a semicolon or a tab";
        return Roster { faults: vec![(1, why.into())], ..Roster::default() };
    };

    let mut roster = Roster::default();
    for title in titles {
        let looks_like_membership = title.cells.iter().filter(|cell| is_uri(cell)).count() > 1;
        if looks_like_membership {
            roster.faults.push((title.line, "this row is above the headers".into()));
        }
    }
    // Where each of our columns is in the file, if it is there.
    let positions =
        COLUMNS.map(|name| header.iter().position(|cell| header_key(cell) == header_key(name)));
    for (position, cell) in
        header.iter().enumerate().filter(|(position, _)| !positions.contains(&Some(*position)))
    {
        let resembles =
            |name: &&&str| strsim::damerau_levenshtein(&header_key(name), &header_key(cell)) <= 1;
        match COLUMNS.iter().find(resembles) {
            Some(name) => roster
                .faults
                .push((line, format!("column {} repeats or misspells \"{name}\"", position + 1))),
            None if header_key(cell).is_empty() => {}
            None => {
                roster.notes.push(format!("the column \"{}\" is ignored", excerpt(cell.trim())))
            }
        }
    }
    let repeats_header =
        |record: &StringRecord| record.iter().map(header_key).eq(header.iter().map(header_key));
    let mut records = records
        .filter(|Record { cells, .. }| {
            !repeats_header(cells) && cells.iter().any(|cell| !without_invisible(cell).is_empty())
        })
        .peekable();
    let mut short_rows = Vec::new();
    while let Some(Record { line, source, cells: record }) = records.next() {
        let cells = positions
            .map(|position| position.map(|position| record.get(position).unwrap_or_default()));
        let is_short = positions.iter().flatten().any(|&position| position >= record.len());
        let shape = check_shape(&record, &header).and_then(|()| check_quotes(cells, source));
        match shape.and_then(|()| row(line, cells, max_priority)) {
            Ok(_) if is_short && records.peek().is_none() && !text.ends_with('\n') => {
                roster.faults.push((line, "the file ends in the middle of this row".into()));
            }
            Ok(row) => {
                short_rows.extend(is_short.then_some(line));
                roster.rows.push(row);
            }
            Err(why) => roster.faults.push((line, why)),
        }
    }
    if let Some(first) = short_rows.first() {
        roster.notes.push(format!(
            "from line {first} on, some rows stop early; their missing cells count as empty"
        ));
    }
    if roster.rows.is_empty() && roster.faults.is_empty() {
        roster.faults.push((line, "there are no rows below the headers".into()));
    }
    roster
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record<'_>> {
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || {
        let (start, mut cells) = (reader.position().clone(), StringRecord::new());
        reader.read_record(&mut cells).ok()?.then_some(())?;
        let source =
            text.get(start.byte() as usize..reader.position().byte() as usize).unwrap_or(text);
        // A record begins with any blank lines before it.
        let blank = source.bytes().take_while(|&byte| byte == b'\n').count();
        Some(Record { line: start.line() as usize + blank, source, cells })
    })
}

fn is_header(record: &StringRecord) -> bool {
    ["group", "member"].iter().all(|name| record.iter().any(|cell| header_key(cell) == *name))
}

/// A quote that is not closed swallows the rows after it, whose members would then be removed.
fn check_shape(record: &StringRecord, header: &StringRecord) -> Result<(), String> {
    let has_swallowed_rows =
        |cell: &str| cell.lines().skip(1).any(|line| line.split([',', ';', '\t']).any(is_uri));
    let has_space_before_quote =
        |cell: &str| cell.starts_with(' ') && cell.trim_start().starts_with('"');
    // Some programs number the rows in a first column that has no header.
    let lacks_header = |&(position, cell): &(usize, &str)| {
        header.get(position).is_none_or(|name| without_invisible(name).is_empty())
            && !without_invisible(cell).is_empty()
            && (position > 0 || cell.parse::<u32>().is_err())
    };
    if record.iter().any(has_swallowed_rows) {
        Err("a quote on this line is not closed".into())
    } else if record
        .iter()
        .any(|cell| has_space_before_quote(cell) && cell.matches('"').count() % 2 == 1)
    {
        Err("a quoted cell has a space before its opening quote".into())
    } else if let Some((position, _)) = record.iter().enumerate().find(lacks_header) {
        Err(format!(
            "cell {} has no header; put quotes round a cell that holds a separator",
            position + 1
        ))
    } else {
        Ok(())
    }
}

/// Refuses text after a closing quote. The CSV reader silently turns `"Big" Al` into `Big Al`,
/// which we notice because the row's source does not contain that.
fn check_quotes(cells: [Option<&str>; 8], source: &str) -> Result<(), String> {
    let is_intact =
        |cell: &str| source.contains(cell) || source.contains(&cell.replace('"', "\"\""));
    match cells.iter().position(|cell| cell.is_some_and(|cell| !is_intact(cell.trim_end()))) {
        Some(column) => Err(format!(
            "{}: text follows a closing quote; put quotes round the whole cell, and double those inside",
            COLUMNS[column]
        )),
        None => Ok(()),
    }
}

fn is_uri(cell: &str) -> bool {
    without_invisible(cell).trim_matches('"').parse::<Identity>().is_ok()
}

fn row(line: usize, cells: [Option<&str>; 8], max_priority: u8) -> Result<Row, String> {
    let [group, group_name, member, name, priority, participant_type, required, receive_only] =
        cells.map(|cell| cell.map(cell_text));
    let mut faults = Vec::new();
    let mut note = |column: &str, why: String| faults.push(format!("{column}: {why}"));
    let group = uri(group).map_err(|why| note("group", why));
    let member = uri(member).map_err(|why| note("member", why));
    let priority = priority
        .and_then(|cell| number(&cell, max_priority).map_err(|why| note("priority", why)).ok());
    let [required, receive_only] = [("required", required), ("receive only", receive_only)]
        .map(|(column, cell)| flag(&cell?).map_err(|why| note(column, why)).ok());
    if cells.iter().flatten().any(|cell| cell.contains(|c: char| c < ' ' && !c.is_whitespace())) {
        note("text", "it has a control character".into());
    }
    match (group, member) {
        (Ok(group), Ok(member)) if faults.is_empty() => {
            let details = MemberDetails {
                name,
                priority,
                participant_type,
                required,
                receive_only,
                rights: Vec::new(),
            };
            Ok(Row { line, group, group_name: group_name.unwrap_or_default(), member, details })
        }
        _ => Err(faults.join("; ")),
    }
}

fn cell_text(cell: &str) -> String {
    let tidied = tidy(cell);
    // The CSV reader keeps a cell's quotes if a space comes before them, so we take them off.
    let quoted = tidied
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .filter(|_| cell.starts_with(' '));
    let tidied = quoted.map(|inside| tidy(&inside.replace("\"\"", "\""))).unwrap_or(tidied);
    match tidied.strip_prefix('\'') {
        Some(rest) if looks_like_formula(rest) => rest.to_owned(),
        _ => tidied,
    }
}

fn uri<T: std::str::FromStr<Err: ToString>>(cell: Option<String>) -> Result<T, String> {
    cell.map(|cell| without_invisible(&cell))
        .filter(|cell| !cell.is_empty())
        .ok_or("it is empty")?
        .parse()
        .map_err(|why: T::Err| why.to_string())
}

fn number(cell: &str, max: u8) -> Result<String, String> {
    // A spreadsheet may write 5 as `5.00` or `5.00E+00`. We do not accept `5.000`, which may mean
    // five thousand, nor any other exponent.
    let without = |text, ends: &[&str]| {
        ends.iter().find_map(|end| str::strip_suffix(text, end)).unwrap_or(text)
    };
    let whole = without(without(cell, &["E+00", "e+00"]), &[".0", ".00", ",0", ",00"]);
    match whole.parse::<u8>() {
        Ok(number) if number <= max => Ok(number.to_string()),
        _ if cell.is_empty() => Ok(String::new()),
        _ => Err(format!("\"{}\" is not a whole number from 0 to {max}", excerpt(cell))),
    }
}

fn flag(cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" | "x" => Ok(true),
        "no" | "n" | "false" | "0" | "" => Ok(false),
        _ => Err(format!("\"{}\" is neither yes nor no", excerpt(cell))),
    }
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
