//! What every application usage checks (RFC 4825 8.2.5), and how findings are reported.

mod catalogue;
mod excerpt;
mod report;
mod schema;

pub use catalogue::{Catalogue, check_declared};
pub use excerpt::excerpt;
pub use report::{Fault, Report, Severity};
pub use schema::check_schema;
