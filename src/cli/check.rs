//! `gms check`: the server's validation on files, reported as a compiler would.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{ConfigFile, Result, count, explain, load, printable};
use crate::config::Limits;
use crate::gmop;
use crate::group::{Group, GroupId, Policy, regroup};
use crate::usage::Registry;
use crate::validation::{Fault, Report, Severity};
use crate::xml::syntax::excerpt;
use crate::xml::{self, Document, Lines, Position};

/// How much of a long line is shown on each side of a fault, in characters.
const CONTEXT: usize = 60;

#[derive(clap::Args)]
pub struct Check {
    /// Documents of any kind that the server stores, or GMOP requests; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Also print what each group means, with its defaults filled in
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    file: ConfigFile,
}

struct Checker<W> {
    out: W,
    registry: Registry,
    policy: Policy,
    limits: Limits,
    max_constituents: usize,
    explain: bool,
    /// The file in which each group ID was first seen.
    seen: HashMap<GroupId, PathBuf>,
    errors: usize,
    warnings: usize,
}

impl Check {
    pub fn run(self) -> Result {
        let config = load(self.file)?;
        let mut checker = Checker {
            out: io::BufWriter::new(io::stdout().lock()),
            registry: Registry::new(config.usage_settings()),
            policy: config.group_policy(),
            limits: config.limits,
            max_constituents: config.regroup.max_constituents,
            explain: self.explain,
            seen: HashMap::new(),
            errors: 0,
            warnings: 0,
        };
        for path in &self.files {
            checker.check(path)?;
        }
        let Checker { mut out, errors, warnings, .. } = checker;
        let files = count(self.files.len(), "file");
        writeln!(out, "{files}: {}, {}", count(errors, "error"), count(warnings, "warning"))?;
        out.flush()?;
        Ok(if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

impl<W: Write> Checker<W> {
    fn check(&mut self, path: &Path) -> io::Result<()> {
        let bytes = match self.read(path) {
            Ok(bytes) => bytes::Bytes::from(bytes),
            Err(error) => {
                self.errors += 1;
                return writeln!(self.out, "{}: error: {error}", path.display());
            }
        };
        let parsed = xml::decode(bytes.clone()).and_then(|t| Document::parse(t, self.limits.depth));
        let document = match parsed {
            Ok(document) => document,
            Err(xml::Error { message, position, offset, .. }) => {
                let text = String::from_utf8_lossy(&bytes);
                return self.print(path, Severity::Error, &message, position, (&text, offset));
            }
        };

        let mut lines = Lines::new(document.text());
        for finding in self.validate(path, &document).into_findings() {
            let message = match finding.fault {
                Fault::Phrase(phrase) => format!("{phrase}: {}", finding.message),
                _ => finding.message,
            };
            let position = lines.advance_to(finding.offset);
            self.print(
                path,
                finding.severity,
                &message,
                position,
                (document.text(), finding.offset),
            )?;
        }
        match Group::of(&document) {
            Some(group) if self.explain => explain::group(&mut self.out, group),
            _ => Ok(()),
        }
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let source: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(std::fs::File::open(path)?),
        };
        let mut bytes = Vec::new();
        let length = source.take(self.limits.body.as_u64() + 1).read_to_end(&mut bytes)?;
        if length > self.limits.body_bytes() {
            return Err(io::Error::other(format!(
                "larger than {} (limits.body)",
                self.limits.body
            )));
        }
        Ok(bytes)
    }

    fn validate(&mut self, path: &Path, document: &Document) -> Report {
        let (mut report, root) = (Report::everything(), document.root());
        if root.is(gmop::ROOT) {
            gmop::check(document, &self.policy, self.max_constituents, &mut report);
            return report;
        }
        // The usage is chosen by the root's local name alone, so that its validation can tell the
        // writer of a wrong namespace which is the right one.
        let mut usages = self.registry.iter();
        match usages.find(|usage| usage.descriptor().root.local == root.name().local) {
            Some(usage) => usage.validate(document, &mut report),
            None => report.error(Fault::Schema, root, || {
                let known: Vec<_> =
                    self.registry.iter().map(|u| u.descriptor().root.local).collect();
                format!("<{}> is not one of <{}>", excerpt(root.qname()), known.join(">, <"))
            }),
        }
        if let Some(group) = Group::of(document) {
            if let Err(why) = regroup::check_write(None, group) {
                report.warning(group.element(), || {
                    format!("it cannot be stored as a new group: {why}")
                });
            }
            match self.policy.admit(&group.uri()) {
                Err(why) => report.error(Fault::Constraint, group.element(), || why),
                Ok(id) => match self.seen.entry(id).or_insert_with(|| path.to_owned()) {
                    first if first == path => {}
                    first => report.warning(group.element(), || {
                        format!("{} has the same group ID; only one can be stored", first.display())
                    }),
                },
            }
        }
        report
    }

    fn print(
        &mut self,
        path: &Path,
        severity: Severity,
        message: &str,
        Position { line, column }: Position,
        (text, offset): (&str, usize),
    ) -> io::Result<()> {
        let (label, total) = match severity {
            Severity::Error => ("error", &mut self.errors),
            Severity::Warning => ("warning", &mut self.warnings),
        };
        *total += 1;
        writeln!(
            self.out,
            "{}:{line}:{column}: {label}: {}",
            path.display(),
            printable(message.chars())
        )?;

        let (before, after) = text.split_at(text.floor_char_boundary(offset));
        let on_line = |c: &char| !matches!(c, '\r' | '\n' | '\u{FEFF}');
        let before: Vec<char> = before.chars().rev().take_while(on_line).take(CONTEXT).collect();
        let before = printable(before.into_iter().rev());
        let after = printable(after.chars().take_while(on_line).take(2 * CONTEXT));
        let indent = unicode_width::UnicodeWidthStr::width(before.as_str());
        writeln!(self.out, "{line:>6} | {before}{after}\n{:6} | {:indent$}^", "", "")
    }
}
