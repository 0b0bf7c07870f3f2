//! Cutting a stream into messages (RFC 3261 18.3).
//!
//! A proxy's connection carries many subscribers' dialogs. So a bad message must not end it, unless
//! we can no longer tell where the next message starts.

use bytes::{Buf, BytesMut};

use super::message::{Defect, END_OF_HEADERS, Message};
use super::syntax::number;

/// A proxy may pass on whatever fits in a datagram.
const MAX_HEAD: usize = 64 * 1024;

/// The body of a larger message is skipped.
pub const MAX_MESSAGE: usize = 256 * 1024;

/// A larger body is not worth waiting for.
const MAX_SKIPPED_BODY: u64 = 16 << 20;

const PING: &[u8] = b"\r\n\r\n";

#[derive(Default)]
pub struct Framer {
    buffer: BytesMut,
    state: State,
}

enum State {
    /// The end of the headers is not within the first `searched` bytes.
    Head {
        searched: usize,
    },
    Body {
        message: Message,
        length: usize,
    },
    Skipping {
        remaining: usize,
    },
}

#[derive(Debug)]
pub enum Frame {
    /// RFC 5626's ping.
    KeepAlive,
    Message(Message),
}

/// Why the rest of a stream cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("the message is not SIP")]
    NotSip,
    #[error("the message is too large")]
    TooLarge,
    #[error("Content-Length is not one number")]
    UnknownLength,
}

impl Default for State {
    fn default() -> Self {
        Self::Head { searched: 0 }
    }
}

impl Framer {
    /// Where to put what is read from the stream.
    pub fn read_buffer(&mut self) -> &mut BytesMut {
        self.buffer.reserve(1024);
        &mut self.buffer
    }

    pub fn is_between_messages(&self) -> bool {
        matches!(self.state, State::Head { .. }) && PING.starts_with(&self.buffer)
    }

    /// `None` if more must be read first.
    pub fn poll_frame(&mut self) -> Result<Option<Frame>, FramingError> {
        match std::mem::take(&mut self.state) {
            State::Head { searched } => self.read_head(searched),
            State::Body { message, length } => Ok(self.read_body(message, length)),
            State::Skipping { remaining } if remaining > self.buffer.len() => {
                self.state = State::Skipping { remaining: remaining - self.buffer.len() };
                self.buffer.clear();
                Ok(None)
            }
            State::Skipping { remaining } => {
                self.buffer.advance(remaining);
                self.read_head(0)
            }
        }
    }

    fn read_head(&mut self, searched: usize) -> Result<Option<Frame>, FramingError> {
        if self.buffer.starts_with(PING) {
            self.buffer.advance(PING.len());
            return Ok(Some(Frame::KeepAlive));
        }
        if PING.starts_with(&self.buffer) {
            return Ok(None);
        }
        // A line break before a message is ignored (RFC 3261 7.5).
        if self.buffer.starts_with(b"\r\n") {
            self.buffer.advance(2);
        }
        let window = &self.buffer[..self.buffer.len().min(MAX_HEAD)];
        let Some(found) = memchr::memmem::find(&window[searched..], END_OF_HEADERS) else {
            self.state =
                State::Head { searched: window.len().saturating_sub(END_OF_HEADERS.len()) };
            return if window.len() == MAX_HEAD { Err(FramingError::TooLarge) } else { Ok(None) };
        };
        let head_length = searched + found + END_OF_HEADERS.len();
        let mut message =
            Message::parse_head(&window[..searched + found]).ok_or(FramingError::NotSip)?;
        self.buffer.advance(head_length);

        let length = body_length(&message)?;
        if head_length + length > MAX_MESSAGE {
            self.state = State::Skipping { remaining: length };
            message.defect = Some(Defect::TooLarge);
            return Ok(Some(Frame::Message(message)));
        }
        Ok(self.read_body(message, length))
    }

    fn read_body(&mut self, mut message: Message, length: usize) -> Option<Frame> {
        if self.buffer.len() < length {
            self.state = State::Body { message, length };
            return None;
        }
        message.body = self.buffer.split_to(length).freeze();
        Some(Frame::Message(message))
    }
}

fn body_length(message: &Message) -> Result<usize, FramingError> {
    let mut lengths = message.headers.all("Content-Length").map(number);
    let first = lengths.next().unwrap_or(Some(0));
    match first.filter(|_| lengths.all(|other| other == first)) {
        Some(length) if length <= MAX_SKIPPED_BODY => Ok(length as usize),
        Some(_) => Err(FramingError::TooLarge),
        None => Err(FramingError::UnknownLength),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: &str = "OPTIONS sip:a SIP/2.0\r\n";

    /// Feeds a stream in chunks, and describes each frame by its body or its defect.
    fn frames(stream: &str, chunk: usize) -> Result<Vec<String>, FramingError> {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for bytes in stream.as_bytes().chunks(chunk) {
            framer.read_buffer().extend_from_slice(bytes);
            while let Some(frame) = framer.poll_frame()? {
                frames.push(match frame {
                    Frame::KeepAlive => "ping".into(),
                    Frame::Message(Message { defect: Some(defect), .. }) => format!("{defect:?}"),
                    Frame::Message(message) => String::from_utf8(message.body.into()).unwrap(),
                });
            }
        }
        assert!(framer.is_between_messages());
        Ok(frames)
    }

    #[test]
    fn frames_are_the_same_however_they_arrive() {
        let stream = format!(
            "{START}l: 6\r\n\r\n\r\n\r\nab\r\n{START}\r\n\r\n\r\n\
             {START}Content-Length :\r\n 1\r\nSubject: a\r\n l: 9\r\n\r\nc\r\n"
        );
        for chunk in 1..stream.len() {
            assert_eq!(frames(&stream, chunk).unwrap(), ["\r\n\r\nab", "", "ping", "c"]);
        }
    }

    #[test]
    fn a_large_body_is_skipped_and_the_next_message_is_read() {
        let body = "x".repeat(MAX_MESSAGE);
        let stream = format!("{START}l: {MAX_MESSAGE}\r\n\r\n{body}{START}l: 1\r\n\r\na");
        for chunk in [7, 1000, usize::MAX] {
            assert_eq!(frames(&stream, chunk).unwrap(), ["TooLarge", "a"]);
        }
    }

    #[test]
    fn a_stream_ends_when_the_next_message_cannot_be_found() {
        for (head, error) in [
            (format!("{START}From: {}", "x".repeat(MAX_HEAD)), FramingError::TooLarge),
            (format!("{START}l: {}", u128::MAX), FramingError::TooLarge),
            (format!("{START}l: 1\r\nl: 2"), FramingError::UnknownLength),
            (format!("{START}l: -1"), FramingError::UnknownLength),
            ("GET / HTTP/1.1".into(), FramingError::NotSip),
        ] {
            assert_eq!(frames(&format!("{head}\r\n\r\n"), 100), Err(error));
        }
    }
}
