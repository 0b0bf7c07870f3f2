//! What every application usage checks (RFC 4825 8.2.5), and how findings are reported.

mod catalogue;
mod report;
mod schema;
mod shorten;
mod undeclared;

pub use catalogue::Catalogue;
pub use report::{Fault, Report, Severity, Strictness};
pub use schema::check_schema;
pub use shorten::without_redundant_entries;
pub use undeclared::{find_undeclared, is_any_ext};
