//! What the text of one cell means.

use std::str::FromStr;

use super::options::Domain;
use super::without_invisible;
use crate::xcap::Identity;
use crate::xml::syntax::excerpt;

/// What programs write for a missing value, and what stands before a row of sums.
const NOT_IDS: [&str; 13] = [
    "-", "count", "inf", "infinity", "na", "nan", "none", "null", "subtotal", "sum", "tbd",
    "total", "totals",
];

/// A cell of a fleet map.
pub enum Mark {
    Absent,
    Member,
    WithPriority(String),
}

pub fn is_uri(cell: &str) -> bool {
    without_invisible(cell).trim_matches('"').parse::<Identity>().is_ok()
}

/// A URI as it is, `kim@police.example` with `sip:` before it, or a bare ID in `domain`.
pub fn id<T: FromStr<Err: ToString>>(cell: &str, domain: Option<&Domain>) -> Result<T, String> {
    let cell = without_invisible(cell);
    let (user, host) = cell.split_once('@').map_or((&*cell, None), |(u, h)| (u, Some(h)));
    let uri = match (host, domain) {
        _ if cell.is_empty() => return Err("it is empty".into()),
        _ if user.contains(':') => cell.clone(),
        (Some(_), _) => format!("sip:{}@{}", bare_id(user)?, host.unwrap_or_default()),
        (None, Some(Domain(domain))) => format!("sip:{}@{domain}", bare_id(user)?),
        (None, None) => {
            let (shown, bare) = (excerpt(&cell), excerpt(bare_id(user)?));
            return Err(format!(
                "\"{shown}\" is not a sip:, sips: or tel: URI; --domain DOMAIN makes it sip:{bare}@DOMAIN"
            ));
        }
    };
    uri.parse().map_err(|why: T::Err| why.to_string())
}

/// Returns the number as plain digits, or empty text for an empty cell.
pub fn priority(cell: &str, max: u8) -> Result<String, String> {
    // A spreadsheet may write 5 as `5.00` or `5.00E+00`. We do not accept `5.000`, which may mean
    // five thousand, nor any other exponent.
    match without_zero_fraction(without_suffix(cell, &["E+00", "e+00"])).parse::<u8>() {
        Ok(number) if number <= max => Ok(number.to_string()),
        _ if cell.is_empty() => Ok(String::new()),
        _ => Err(format!("\"{}\" is not a whole number from 0 to {max}", excerpt(cell))),
    }
}

pub fn flag(cell: &str) -> Result<bool, String> {
    // A variation selector asks for a tick to be drawn as an emoji.
    match without_zero_fraction(cell.to_lowercase().trim_end_matches('\u{FE0F}')) {
        "yes" | "y" | "true" | "1" | "x" | "×" | "✓" | "✔" | "☑" | "✅" | "√" | "•" | "●" | "*" => {
            Ok(true)
        }
        "no" | "n" | "false" | "0" | "" | "-" | "–" | "—" | "☐" => Ok(false),
        _ => Err(format!("\"{}\" is neither yes nor no", excerpt(cell))),
    }
}

/// A number is a priority, even 0 and 1. So is a number after a P.
pub fn mark(cell: &str, max_priority: u8) -> Result<Mark, String> {
    let number = cell.strip_prefix(['P', 'p']).map_or(cell, str::trim_start);
    if number.starts_with(|c: char| c.is_ascii_digit()) {
        return priority(number, max_priority).map(Mark::WithPriority);
    }
    match flag(cell) {
        Ok(is_member) => Ok(if is_member { Mark::Member } else { Mark::Absent }),
        Err(_) => {
            Err(format!("\"{}\" is neither a mark, such as x, nor a priority", excerpt(cell)))
        }
    }
}

/// Refuses what a URI would allow, but is more likely several IDs, no ID, or a number that a
/// spreadsheet has rounded or grouped.
fn bare_id(text: &str) -> Result<&str, String> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if is_digits(without_zero_fraction(text)) {
        return Ok(without_zero_fraction(text));
    }
    let parts = Vec::from_iter(text.split(['.', ',', '\'', '’', ' ']));
    let has_thousands = parts.iter().all(|part| is_digits(part))
        && parts
            .iter()
            .enumerate()
            .all(|(index, part)| part.len() == 3 || (index == 0 && part.len() < 3));
    let has_exponent = text.to_uppercase().split_once('E').is_some_and(|(digits, exponent)| {
        // `12E4` may well be an ID.
        (digits.contains(['.', ',']) || exponent.starts_with('+'))
            && is_digits(&digits.replace(['.', ','], ""))
            && is_digits(exponent.trim_start_matches('+'))
    });
    let has_zero_fraction = text.split_once(['.', ',']).is_some_and(|(whole, fraction)| {
        is_digits(whole) && is_digits(fraction) && fraction.bytes().all(|digit| digit == b'0')
    });
    let why = if has_thousands || has_exponent || has_zero_fraction || text.starts_with('\'') {
        "looks like a number that a spreadsheet has reformatted; store the column as text"
    } else if text.contains([' ', ',', ';', '/', '?']) {
        "is not one ID: it has a space or a separator"
    } else if text.contains(|c: char| c.is_numeric() && !c.is_ascii()) {
        "has digits other than 0 to 9"
    } else if NOT_IDS.contains(&&*text.to_lowercase()) {
        "does not look like an ID; if it is one, write it as a whole URI"
    } else {
        return Ok(text);
    };
    Err(format!("\"{}\" {why}", excerpt(text)))
}

fn without_zero_fraction(number: &str) -> &str {
    without_suffix(number, &[".0", ".00", ",0", ",00"])
}

fn without_suffix<'a>(text: &'a str, suffixes: &[&str]) -> &'a str {
    suffixes.iter().find_map(|suffix| text.strip_suffix(suffix)).unwrap_or(text)
}
