//! Printing an answer of the API: in columns for people, or as it came for scripts.

use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::{Result, printable};
use crate::group::settings::as_text;

#[derive(clap::Args)]
pub struct Output {
    /// Print the API's JSON, for scripts
    #[arg(long)]
    json: bool,
}

impl Output {
    /// Prints `answer`, or the rows that `for_people` makes of it.
    pub fn print(
        &self,
        answer: &Value,
        for_people: impl FnOnce(&Value) -> Vec<Vec<String>>,
    ) -> Result {
        let text = if self.json { format!("{answer:#}\n") } else { aligned(for_people(answer)) };
        match io::stdout().write_all(text.as_bytes()) {
            // A reader such as `head` has seen enough.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            outcome => outcome?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        other => as_text(other),
    }
}

pub fn headings(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.into()).collect()
}

fn aligned(mut rows: Vec<Vec<String>>) -> String {
    let mut widths = Vec::new();
    for row in &mut rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (cell, width) in row.iter_mut().zip(&mut widths) {
            *cell = printable(cell.chars());
            *width = cell.width().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let padded = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        String::from_iter(padded).trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
