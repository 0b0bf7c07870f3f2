//! Cutting a stream into messages (RFC 3261 18.3), looking at each byte only once.

use std::io;

use bytes::{Buf, BytesMut};
use rsipstack::sip::SipMessage;

const MAX_HEAD: usize = 16 * 1024;
const MAX_MESSAGE: usize = 256 * 1024;
const BLANK_LINE: &[u8] = b"\r\n\r\n";

#[derive(Default)]
pub struct Framer {
    buffer: BytesMut,
    /// How many bytes have been searched for the end of the headers.
    searched: usize,
    /// The length of the first message, known once all its headers have arrived.
    length: Option<usize>,
}

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// RFC 5626's ping.
    KeepAlive,
    Message(BytesMut),
}

impl Framer {
    /// Where to put what is read.
    pub fn read_buffer(&mut self) -> &mut BytesMut {
        self.buffer.reserve(1024);
        &mut self.buffer
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn poll_frame(&mut self) -> io::Result<Option<Frame>> {
        if self.buffer.starts_with(BLANK_LINE) {
            self.buffer.advance(BLANK_LINE.len());
            return Ok(Some(Frame::KeepAlive));
        }
        if self.buffer.starts_with(b"\r\n") {
            self.buffer.advance(2);
        }
        if self.length.is_none() {
            self.length = self.measure()?;
        }
        let length = self.length.take_if(|length| *length <= self.buffer.len());
        Ok(length.map(|length| Frame::Message(self.buffer.split_to(length))))
    }

    fn measure(&mut self) -> io::Result<Option<usize>> {
        let too_large = || io::Error::other("the message is too large");
        let window = &self.buffer[..self.buffer.len().min(MAX_HEAD)];
        let Some(found) = memchr::memmem::find(&window[self.searched..], BLANK_LINE) else {
            self.searched = window.len().saturating_sub(BLANK_LINE.len());
            return if window.len() == MAX_HEAD { Err(too_large()) } else { Ok(None) };
        };
        let head = &window[..std::mem::take(&mut self.searched) + found + BLANK_LINE.len()];
        let text = String::from_utf8_lossy(head);
        let mut headers = text.lines().filter_map(|line| line.split_once(':'));
        let declared = headers.rfind(|(name, _)| {
            ["content-length", "l"].iter().any(|n| name.trim_end().eq_ignore_ascii_case(n))
        });
        let body: usize =
            declared.map_or(Ok(0), |(_, value)| value.trim().parse()).map_err(io::Error::other)?;
        let length = body.checked_add(head.len()).filter(|&length| length <= MAX_MESSAGE);
        length.map(Some).ok_or_else(too_large)
    }
}

/// A panic in the parser must lose only that message, and not stop the listener.
pub fn parse(bytes: &[u8]) -> Option<SipMessage> {
    std::panic::catch_unwind(|| SipMessage::try_from(bytes).ok()).ok().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(stream: &str, chunk: usize) -> io::Result<Vec<Frame>> {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for bytes in stream.as_bytes().chunks(chunk) {
            framer.read_buffer().extend_from_slice(bytes);
            while let Some(frame) = framer.poll_frame()? {
                frames.push(frame);
            }
        }
        Ok(frames)
    }

    #[test]
    fn messages_are_the_same_however_they_arrive() {
        let messages =
            ["A\r\nl: 6\r\n\r\n\r\n\r\nab", "B\r\n\r\n", "C\r\nContent-Length : 1\r\n\r\nc"];
        for chunk in 1..60 {
            let found = frames(&messages.join("\r\n"), chunk).unwrap();
            assert_eq!(found, messages.map(|message| Frame::Message(message.into())));
        }
    }

    #[test]
    fn a_long_head_or_body_is_refused() {
        assert!(
            frames(&format!("A\r\nFrom: {}\r\n\r\n", "x".repeat(MAX_HEAD)), usize::MAX).is_err()
        );
        assert!(frames(&format!("A\r\nl: {MAX_MESSAGE}\r\n\r\n"), 1).is_err());
    }
}
