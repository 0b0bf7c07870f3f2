//! Keeping a node useful when more radios want it than it can serve.
//!
//! The radios' work waits in queues of its own, and not in those of the processors and the database.
//! So a regroup, which skips these queues, finds the others short. Nothing here measures time taken:
//! a request is refused only because too many are waiting.

mod handshakes;
mod network_queue;
mod queue;
mod retry_schedule;

pub use self::handshakes::HandshakeQueue;
pub use self::queue::{RoutineQueue, Turn, give_up_turn};
pub use self::retry_schedule::RetrySchedule;
