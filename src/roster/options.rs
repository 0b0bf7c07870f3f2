//! What the importer says about a roster that does not explain itself.

use std::str::FromStr;

use encoding_rs::Encoding;

use super::{COLUMNS, header_key, without_invisible};
use crate::xcap::Identity;

#[derive(Clone)]
pub struct Options {
    /// For text that is not Unicode.
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
    /// For IDs that have none.
    pub domain: Option<Domain>,
    /// The group that all rows are for. It may be a bare ID.
    pub group: Option<String>,
    pub columns: Vec<ColumnName>,
    /// Whether the roster is a fleet map.
    pub matrix: bool,
    pub max_priority: u8,
    /// The most that a workbook may unpack to, in bytes.
    pub max_unpacked: usize,
    /// The most memory that the memberships and faults may take, in bytes. A fleet map repeats a
    /// row for each of its marks, so the size of the file does not bound this.
    pub max_memory: usize,
}

#[derive(Clone)]
pub struct Domain(pub(super) String);

/// What a header of the file stands for, written `HEADER=COLUMN`.
#[derive(Clone)]
pub struct ColumnName {
    pub(super) header: String,
    /// One of our columns, `ignore`, or in a fleet map a group's ID.
    pub(super) meaning: String,
}

impl Options {
    pub const MAX_UNPACKED: usize = 128 << 20;

    pub fn new(max_priority: u8) -> Self {
        Self {
            encoding: None,
            sheet: None,
            domain: None,
            group: None,
            columns: Vec::new(),
            matrix: false,
            max_priority,
            max_unpacked: Self::MAX_UNPACKED,
            max_memory: usize::MAX,
        }
    }

    pub fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or("no encoding has that name")
    }

    /// Refuses options that no file could satisfy.
    pub fn check(&self) -> Result<(), String> {
        if self.matrix && self.group.is_some() {
            return Err("a fleet map names its own groups, so --matrix takes no --group".into());
        }
        for (index, name) in self.columns.iter().enumerate() {
            if name.column().is_none() && !name.is_ignored() && !self.matrix {
                let (meaning, known) = (&name.meaning, COLUMNS.join(", "));
                return Err(format!("--column: \"{meaning}\" is not one of {known}, ignore"));
            }
            let clashes = |earlier: &&ColumnName| {
                earlier.is_for(&name.header)
                    || (name.column().is_some() && earlier.column() == name.column())
            };
            if let Some(earlier) = self.columns[..index].iter().find(clashes) {
                let [a, b] =
                    [earlier, name].map(|name| format!("{}={}", name.header, name.meaning));
                return Err(format!("--column: \"{a}\" and \"{b}\" cannot both hold"));
            }
        }
        Ok(())
    }

    /// What the importer has said of this header.
    pub(super) fn name_for(&self, header: &str) -> Option<&ColumnName> {
        self.columns.iter().find(|name| name.is_for(header))
    }
}

impl ColumnName {
    /// Its place in [`COLUMNS`].
    pub(super) fn column(&self) -> Option<usize> {
        column_named(&self.meaning)
    }

    pub(super) fn is_ignored(&self) -> bool {
        self.meaning.eq_ignore_ascii_case("ignore")
    }

    /// Punctuation counts, since `Radio` and `Radio #` are different columns.
    pub(super) fn is_for(&self, header: &str) -> bool {
        let key = |text: &str| without_invisible(text).to_lowercase().replace([' ', '_', '"'], "");
        key(&self.header) == key(header)
    }
}

/// The place in [`COLUMNS`] of a header that is one of ours.
pub(super) fn column_named(header: &str) -> Option<usize> {
    let key = header_key(header);
    COLUMNS.iter().position(|name| name.chars().filter(|&c| c != ' ').eq(key.chars()))
}

impl FromStr for ColumnName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.rsplit_once('=').map(|(header, meaning)| (header.trim(), meaning.trim()));
        let parts = parts.filter(|(header, meaning)| !header.is_empty() && !meaning.is_empty());
        let (header, meaning) =
            parts.ok_or("write it as HEADER=COLUMN, such as \"Radio ID=member\"")?;
        Ok(Self { header: header.into(), meaning: meaning.into() })
    }
}

impl FromStr for Domain {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let domain = text.trim().trim_start_matches('@');
        match format!("sip:user@{domain}").parse::<Identity>() {
            Ok(_) if !domain.contains([';', '?']) => Ok(Self(domain.into())),
            _ => Err("a domain is a name such as police.example"),
        }
    }
}
