//! Compressed bodies (RFC 3261 20.12).

use std::io::{self, Read};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder, ZlibDecoder, ZlibEncoder};

use super::framing::MAX_MESSAGE;
use super::request::Request;
use super::response::Refusal;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Deflate,
    Gzip,
}

impl Encoding {
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Deflate, Self::Gzip]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Deflate => "deflate",
            Self::Gzip => "gzip",
        }
    }

    pub fn compress(self, plain: &[u8]) -> io::Result<Vec<u8>> {
        let mut compressed = Vec::new();
        match self {
            Self::Deflate => {
                ZlibEncoder::new(plain, Compression::fast()).read_to_end(&mut compressed)?
            }
            Self::Gzip => {
                GzEncoder::new(plain, Compression::fast()).read_to_end(&mut compressed)?
            }
        };
        Ok(compressed)
    }

    /// The result may be no larger than an uncompressed message.
    fn decompress(self, compressed: &[u8]) -> Result<Bytes, Refusal> {
        let decoder: Box<dyn Read> = match self {
            Self::Deflate => Box::new(ZlibDecoder::new(compressed)),
            Self::Gzip => Box::new(GzDecoder::new(compressed)),
        };
        let mut plain = Vec::new();
        match decoder.take(MAX_MESSAGE as u64 + 1).read_to_end(&mut plain) {
            Ok(..=MAX_MESSAGE) => Ok(plain.into()),
            Ok(_) => Err(Refusal::new(413, "the body inflates to more than 256 KiB")),
            Err(_) => Err(Refusal::new(400, format!("the body is not valid {}", self.name()))),
        }
    }
}

/// The body of `request`, decompressed if need be.
pub fn decoded_body(request: &Request) -> Result<Bytes, Refusal> {
    let names = request.headers.items("Content-Encoding");
    let mut names = names.filter(|name| !name.eq_ignore_ascii_case("identity"));
    match (names.next().map(Encoding::from_name), names.next()) {
        (None, _) => Ok(request.body.clone()),
        (Some(Some(encoding)), None) => encoding.decompress(&request.body),
        _ => Err(Refusal::new(415, "Content-Encoding must be deflate or gzip")),
    }
}
