//! From the rows of a file to memberships.

use std::collections::HashSet;

use super::cells::{self, Mark};
use super::header::{Layout, is_header, option_to_ignore};
use super::options::Options;
use super::record::{Cell, Record};
use super::{COLUMNS, header_key};
use crate::group::GroupId;
use crate::group::compose::MemberDetails;
use crate::xcap::Identity;

/// As many as a spreadsheet can have.
const MAX_COLUMNS: usize = 16_384;

/// Roughly the memory that an import needs for a membership or a fault, apart from its text.
const ITEM_SIZE: usize = 512;

/// One membership.
pub struct Row {
    pub line: usize,
    pub group: GroupId,
    /// Empty if this row does not say.
    pub group_name: String,
    pub member: Identity,
    pub details: MemberDetails,
}

#[derive(Default)]
pub struct Roster {
    /// The sheet that was read, if the file is a workbook.
    pub sheet: Option<String>,
    pub rows: Vec<Row>,
    /// The columns of a fleet map, with the line of their headers. One may have no members.
    pub groups: Vec<(usize, GroupId)>,
    /// Each with its line.
    pub faults: Vec<(usize, String)>,
    pub notes: Vec<String>,
}

/// Reads the rows below one header.
struct RowReader<'a> {
    header: &'a Record,
    layout: &'a Layout,
    options: &'a Options,
    /// The group of every row, if the importer has named one.
    only_group: Option<GroupId>,
}

impl Roster {
    pub(super) fn refused(line: usize, why: String) -> Self {
        Self { faults: vec![(line, why)], ..Self::default() }
    }

    /// `None` if no row has the headers. Any rows above them are titles.
    pub(super) fn read(
        mut records: impl Iterator<Item = Record>,
        options: &Options,
    ) -> Option<Self> {
        let mut roster = Self::default();
        let mut titles = Vec::new();
        let header = loop {
            let record = records.next()?;
            if is_header(&record, options) {
                break record;
            }
            if record.cells.iter().filter(|cell| cells::is_uri(&cell.text)).count() > 1 {
                roster.faults.push((record.line, "this row is above the headers".into()));
            }
            titles.push((record.line, record.cells.len()));
        };
        if header.cells.len() > MAX_COLUMNS {
            return Some(Self::refused(
                header.line,
                format!("it has more than {MAX_COLUMNS} columns"),
            ));
        }
        let only_group = options.group.as_ref().map(|id| cells::id(id, options.domain.as_ref()));
        let only_group = match only_group.transpose() {
            Ok(group) => group,
            Err(why) => return Some(Self::refused(header.line, format!("--group: {why}"))),
        };
        let layout = Layout::of(&header, options);
        roster.take_layout(&layout, header.line);
        let like_data = titles.iter().find(|(_, cells)| *cells >= header.cells.len().max(2));
        roster.notes.extend(
            like_data.map(|(line, _)| format!("line {line} is above the headers, and is skipped")),
        );
        roster.read_rows(
            records,
            &RowReader { header: &header, layout: &layout, options, only_group },
        );
        Some(roster)
    }

    fn take_layout(&mut self, layout: &Layout, line: usize) {
        self.notes.clone_from(&layout.notes);
        self.faults.extend(layout.faults.iter().map(|why| (line, why.clone())));
        let mut seen = HashSet::new();
        for column in &layout.groups {
            match seen.insert(&column.id) {
                true => self.groups.push((line, column.id.clone())),
                false => self.faults.push((line, format!("{} has two columns", column.id))),
            }
        }
    }

    fn read_rows(&mut self, records: impl Iterator<Item = Record>, reader: &RowReader<'_>) {
        let (mut first_short_row, mut has_rows) = (None, false);
        let (mut marks, mut memory) = (ZerosAndOnes::default(), 0_usize);
        for record in records.filter(|record| !reader.repeats_header(record)) {
            has_rows = true;
            memory = memory.saturating_add(reader.memory_for(&record));
            if memory > reader.options.max_memory {
                let why = "the roster is too large to be read here; load it with gms import";
                *self = Self::refused(record.line, why.into());
                return;
            }
            let group_cells =
                record.cells.iter().filter(|c| reader.layout.group_at(c.position).is_some());
            group_cells.for_each(|cell| marks.add(&cell.text));
            let is_short = reader.is_short(&record);
            match reader.memberships(&record) {
                Ok(_) if is_short && record.is_unterminated => {
                    self.faults
                        .push((record.line, "the file ends in the middle of this row".into()));
                }
                Ok(rows) => {
                    first_short_row = first_short_row.or(is_short.then_some(record.line));
                    self.rows.extend(rows);
                }
                Err(why) => self.faults.push((record.line, why)),
            }
        }
        self.notes.extend(first_short_row.map(|line| {
            format!("from line {line} on, some rows stop early; their missing cells count as empty")
        }));
        if marks.are_ambiguous() && marks.has_plain_marks {
            self.notes
                .push("a 0 makes a member with priority 0; empty the cell if it means no".into());
        }
        let used = HashSet::<&GroupId>::from_iter(self.rows.iter().map(|row| &row.group));
        let unused = self.groups.iter().filter(|(_, id)| !used.contains(id));
        let unused =
            Vec::from_iter(unused.map(|(_, id)| format!("the column of {id} has no marks")));
        self.notes.extend(unused);
        let why = if !has_rows && self.faults.is_empty() {
            "there are no rows below the headers"
        } else if marks.are_ambiguous() && !marks.has_plain_marks {
            "the cells hold only 0 and 1, so 0 may mean no or priority 0; empty those cells for no, \
             or write P0"
        } else {
            return;
        };
        self.faults.push((reader.header.line, why.into()));
    }
}

/// Notices a fleet map that may use 1 for yes and 0 for no. Read as priorities, it would put
/// everyone in every group.
#[derive(Default)]
pub(super) struct ZerosAndOnes {
    has_zero: bool,
    /// Such as `x`. Whoever writes those may still mean no by 0.
    has_plain_marks: bool,
    has_other_priorities: bool,
}

impl ZerosAndOnes {
    pub(super) fn add(&mut self, cell: &str) {
        match (cells::priority(cell, 1).as_deref(), cells::mark(cell, u8::MAX)) {
            (Ok("0"), _) => self.has_zero = true,
            (Ok(_), _) | (_, Ok(Mark::Absent) | Err(_)) => {}
            (_, Ok(Mark::Member)) => self.has_plain_marks = true,
            (_, Ok(Mark::WithPriority(_))) => self.has_other_priorities = true,
        }
    }

    pub(super) fn are_ambiguous(&self) -> bool {
        self.has_zero && !self.has_other_priorities
    }
}

impl RowReader<'_> {
    fn repeats_header(&self, record: &Record) -> bool {
        let key = |cell: &Cell| (cell.position, header_key(&cell.text));
        record.cells.iter().map(key).eq(self.header.cells.iter().map(key))
    }

    /// Roughly what the memberships or the faults of a row will take.
    fn memory_for(&self, record: &Record) -> usize {
        let marks = record.cells.iter().filter(|c| self.layout.group_at(c.position).is_some());
        let shared = self.layout.positions.iter().filter_map(|&position| record.cell(position?));
        let each = ITEM_SIZE + shared.map(|cell| cell.text.len()).sum::<usize>();
        each.saturating_mul(marks.count().max(1))
    }

    fn is_short(&self, record: &Record) -> bool {
        let last_group = self.layout.groups.last().map(|column| column.position);
        let last_used = self.layout.positions.iter().flatten().copied().chain(last_group).max();
        record.width.zip(last_used).is_some_and(|(width, last_used)| last_used >= width)
    }

    /// One for a row of a list, and any number for a row of a fleet map.
    fn memberships(&self, record: &Record) -> Result<Vec<Row>, String> {
        if is_header(record, self.options) {
            return Err("these headers differ from those above".into());
        }
        self.check_shape(record)?;
        let mut faults = Vec::new();
        let mut note = |column: &str, why: String| faults.push(format!("{column}: {why}"));
        let [group, group_name, member, name, priority, participant_type, required, receive_only] =
            std::array::from_fn(|column| {
                let text = usable_text(record.cell(self.layout.positions[column]?));
                text.map_err(|why| note(COLUMNS[column], why)).ok()
            });
        let (domain, max_priority) = (self.options.domain.as_ref(), self.options.max_priority);
        let group =
            group.and_then(|id| cells::id(id, domain).map_err(|why| note("group", why)).ok());
        let member =
            member.and_then(|id| cells::id(id, domain).map_err(|why| note("member", why)).ok());
        let priority = priority.and_then(|cell| {
            cells::priority(cell, max_priority).map_err(|why| note("priority", why)).ok()
        });
        let [required, receive_only] = [("required", required), ("receive only", receive_only)]
            .map(|(column, cell)| cells::flag(cell?).map_err(|why| note(column, why)).ok());

        // Each group with the priority that its own cell gives.
        let mut groups = Vec::from_iter(group.or(self.only_group.clone()).map(|id| (id, None)));
        for cell in &record.cells {
            let Some(column) = self.layout.group_at(cell.position) else { continue };
            match usable_text(Some(cell)).and_then(|text| cells::mark(text, max_priority)) {
                Ok(Mark::Absent) => {}
                Ok(Mark::Member) => groups.push((column.id.clone(), None)),
                Ok(Mark::WithPriority(own)) => groups.push((column.id.clone(), Some(own))),
                Err(why) => {
                    let option = option_to_ignore(&column.header);
                    note(
                        &column.header,
                        format!("{why} (if this column is no group, use {option})"),
                    );
                }
            }
        }
        let Some::<Identity>(member) = member.filter(|_| faults.is_empty()) else {
            return Err(faults.join("; "));
        };
        let row = |(group, own_priority): (GroupId, Option<String>)| Row {
            line: record.line,
            group,
            group_name: group_name.unwrap_or_default().into(),
            member: member.clone(),
            details: MemberDetails {
                name: name.map(String::from),
                priority: own_priority.or(priority.clone()),
                participant_type: participant_type.map(String::from),
                required,
                receive_only,
                rights: Vec::new(),
            },
        };
        Ok(groups.into_iter().map(row).collect())
    }

    fn check_shape(&self, record: &Record) -> Result<(), String> {
        // Some programs number the rows in a first column that has no header.
        let lacks_header = |cell: &&Cell| {
            self.header.cell(cell.position).is_none()
                && (cell.position > 0 || cell.text.parse::<u32>().is_err())
        };
        match (record.fault, record.cells.iter().find(lacks_header)) {
            (Some(why), _) => Err(why.into()),
            (None, Some(cell)) => {
                let advice = match record.width {
                    Some(_) => "put quotes round a cell that holds a separator",
                    None => "give its column one",
                };
                Err(format!("cell {} has no header; {advice}", cell.position + 1))
            }
            (None, None) => Ok(()),
        }
    }
}

fn usable_text(cell: Option<&Cell>) -> Result<&str, String> {
    match cell {
        None => Ok(""),
        Some(Cell { fault: Some(why), .. }) => Err(why.to_string()),
        Some(cell) if cell.text.contains(|c| c < ' ') => Err("it has a control character".into()),
        Some(cell) => Ok(&cell.text),
    }
}
