//! Working out what an import of documents and rosters would write. It reads no file and sends no
//! request, so any edge can use it.

mod plan;
mod sources;
mod wanted;

pub use self::plan::{PlannedWrite, totals};
pub use self::sources::Sources;
pub use self::wanted::WantedDocument;
