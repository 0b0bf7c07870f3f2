//! Locking without a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock of ours guards an invariant that a panic could leave half kept, so poison is ignored.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
