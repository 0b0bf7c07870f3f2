//! Writing lines to standard error, in order, and several with one system call.
//!
//! `tracing-appender` would send each line to its thread by itself. It also cannot write one line
//! at once, and either drops lines or holds very many when the reader is slow.

use std::io::{self, Write};
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use metrics::counter;

use crate::sync::lock;

/// How long a line waits for others to join it.
const DELAY: Duration = Duration::from_millis(10);

/// With this many bytes waiting, whoever adds a line must write them. So a slow reader of the log
/// slows the server down, and no line is dropped.
const MAX_WAITING: usize = 256 * 1024;

static STDERR: LazyLock<Output<io::Stderr>> = LazyLock::new(|| Output::new(io::stderr()));

/// Whether there is a thread that writes the waiting lines. The first use starts it.
static HAS_THREAD: LazyLock<bool> = LazyLock::new(|| {
    std::thread::Builder::new().name("log".into()).spawn(|| STDERR.keep_flushing()).is_ok()
});

/// The writer for `tracing-subscriber`, which gives it one whole line at a time.
pub struct AtOnce;

struct Output<W> {
    waiting: Mutex<Vec<u8>>,
    has_lines: Condvar,
    /// Locked before the waiting lines are taken, so that no later lines can overtake them.
    destination: Mutex<Destination<W>>,
}

struct Destination<W> {
    writer: W,
    /// Changes places with [`Output::waiting`], so that lines can be added during a write.
    batch: Vec<u8>,
    /// Lines that could not be written, and that the log has not told of yet.
    lost: usize,
}

pub fn write_soon(line: &[u8]) {
    if STDERR.add(line) >= MAX_WAITING || !*HAS_THREAD {
        flush();
    }
}

pub fn write_at_once(line: &[u8]) {
    lock(&STDERR.waiting).extend_from_slice(line);
    flush();
}

/// Writes the lines that are waiting.
pub fn flush() {
    STDERR.flush();
}

impl<W: Write> Output<W> {
    fn new(writer: W) -> Self {
        let destination = Mutex::new(Destination { writer, batch: Vec::new(), lost: 0 });
        Self { waiting: Mutex::default(), has_lines: Condvar::new(), destination }
    }

    /// Returns how many bytes are waiting now.
    fn add(&self, line: &[u8]) -> usize {
        let mut waiting = lock(&self.waiting);
        if waiting.is_empty() {
            self.has_lines.notify_one();
        }
        waiting.extend_from_slice(line);
        waiting.len()
    }

    /// Returns whether it has written something.
    fn flush(&self) -> bool {
        let Destination { writer, batch, lost } = &mut *lock(&self.destination);
        std::mem::swap(batch, &mut *lock(&self.waiting));
        let is_written = !batch.is_empty() && writer.write_all(batch).is_ok();
        if !is_written && !batch.is_empty() {
            let lines = memchr::memchr_iter(b'\n', batch).count();
            counter!("gms_log_lines_lost_total").increment(lines as u64);
            *lost += lines;
        }
        batch.clear();
        is_written
    }

    fn take_lost(&self) -> usize {
        std::mem::take(&mut lock(&self.destination).lost)
    }

    fn keep_flushing(&self) {
        loop {
            let woken = self.has_lines.wait_while(lock(&self.waiting), |lines| lines.is_empty());
            drop(woken.unwrap_or_else(PoisonError::into_inner));
            std::thread::sleep(DELAY);
            if self.flush()
                && let lost @ 1.. = self.take_lost()
            {
                tracing::warn!("up to {lost} lines could not be written to this log");
            }
        }
    }
}

impl Write for AtOnce {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write_at_once(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_keep_their_order_whoever_writes_them() {
        let output = Output::new(Vec::new());
        let next = Mutex::new(0);
        std::thread::scope(|threads| {
            for _ in 0..4 {
                threads.spawn(|| {
                    for _ in 0..500 {
                        let mut number = lock(&next);
                        output.add(format!("{number}\n").as_bytes());
                        *number += 1;
                        drop(number);
                        output.flush();
                    }
                });
            }
        });
        let expected: String = (0..2000).map(|number| format!("{number}\n")).collect();
        assert_eq!(lock(&output.destination).writer, expected.as_bytes());
    }

    #[test]
    fn lines_that_cannot_be_written_are_counted() {
        let mut room = [0; 4];
        let output = Output::new(&mut room[..]);
        output.add(b"one\n");
        assert!(output.flush());
        output.add(b"two\nthree\n");
        assert!(!output.flush());
        assert_eq!([output.take_lost(), output.take_lost()], [2, 0]);
    }
}
