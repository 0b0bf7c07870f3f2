//! Finding the roster in a file: by which separator, or on which sheet.

use super::header::{advice, is_header};
use super::options::Options;
use super::record::Sheet;
use super::rows::Roster;
use super::{csv, ods, workbook, xlsx};

/// How many rows are looked at to say what a file without headers has instead.
const FIRST_ROWS: usize = 20;

pub fn read_text(text: &str, options: &Options) -> Roster {
    let (text, separators) = csv::prepare(text);
    // The separator is the one that gives a header row. Of several, it is the one that splits it most.
    let header_width = |separator: u8| {
        csv::records(&text, separator).find(|record| is_header(record, options))?.width
    };
    let best = separators.iter().rev().max_by_key(|&&separator| header_width(separator));
    best.and_then(|&separator| Roster::read(csv::records(&text, separator), options))
        .unwrap_or_else(|| {
            let first_rows =
                separators.iter().flat_map(|&s| csv::records(&text, s).take(FIRST_ROWS));
            let (line, why) = advice(&Vec::from_iter(first_rows), options);
            Roster::refused(line, why)
        })
}

pub fn read_workbook(bytes: &[u8], options: &Options) -> Result<Roster, String> {
    let mut archive = workbook::open(bytes, options.max_unpacked)?;
    let sheets = match archive.by_name(ods::CONTENT) {
        Ok(content) => ods::read(content, options.max_unpacked)?,
        Err(_) => xlsx::read(bytes, options.max_unpacked)?,
    };
    let Sheet { name, records } = choose_sheet(sheets, options)?;
    let first_rows = Vec::from_iter(records.iter().take(FIRST_ROWS).cloned());
    let roster = Roster::read(records.into_iter(), options).unwrap_or_else(|| {
        let (line, why) = advice(&first_rows, options);
        Roster::refused(line, why)
    });
    Ok(Roster { sheet: Some(name), ..roster })
}

/// The sheet that the importer has named, or else the only one that has a roster's headers. If none
/// has, it is the longest, so that the refusal is about the likeliest one.
fn choose_sheet(sheets: Vec<Sheet>, options: &Options) -> Result<Sheet, String> {
    let names = |sheets: &[Sheet]| {
        Vec::from_iter(sheets.iter().take(20).map(|sheet| format!("\"{}\"", sheet.name))).join(", ")
    };
    let chosen = if let Some(wanted) = &options.sheet {
        let absent = format!("--sheet: there is no sheet \"{wanted}\", only {}", names(&sheets));
        let key = |name: &str| name.trim().to_lowercase();
        sheets.into_iter().find(|sheet| key(&sheet.name) == key(wanted)).ok_or(absent)?
    } else {
        let has_roster = |sheet: &Sheet| sheet.records.iter().any(|row| is_header(row, options));
        let (rosters, others): (Vec<_>, Vec<_>) = sheets.into_iter().partition(has_roster);
        if rosters.len() > 1 {
            return Err(format!(
                "the sheets {} have rosters; choose one with --sheet",
                names(&rosters)
            ));
        }
        let longest = others.into_iter().rev().max_by_key(|sheet| sheet.records.len());
        rosters.into_iter().next().or(longest).ok_or("the workbook has no sheet")?
    };
    match chosen.records.is_empty() {
        true => Err(format!("the sheet \"{}\" is empty", chosen.name)),
        false => Ok(chosen),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_that_share_one_string_count_against_the_limit() {
        let rows = std::iter::repeat_n(vec!["x".repeat(30_000)], 40);
        let file = xlsx::write("Roster", rows, |_| false).unwrap();
        let options = Options { max_unpacked: 1 << 20, ..Options::new(7) };
        assert!(workbook::open(&file, options.max_unpacked).is_ok());
        assert!(read_workbook(&file, &options).is_err_and(|why| why.contains("more than 1 MiB")));
    }
}
