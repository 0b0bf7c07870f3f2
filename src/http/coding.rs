//! Content codings (RFC 9110 8.4 and 12.5.3): which one a client wants, and which one it has used.

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use encoding_rs::Encoding;

use super::Error;
use super::headers::values;

/// Below this many bytes, gzip saves little more than its own header and trailer take.
const SMALLEST_TO_COMPRESS: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Identity,
    Gzip,
}

impl Coding {
    /// The coding for an answer of `length` bytes. A client that accepts neither of ours gets the
    /// text as it is, which RFC 9110 12.4.1 allows.
    pub fn for_answer(request: &HeaderMap, length: usize) -> Self {
        let (mut gzip, mut identity, mut any) = (None, None, None);
        for item in values(request, &ACCEPT_ENCODING).flat_map(|line| line.split(',')) {
            let (name, parameters) = item.split_once(';').unwrap_or((item, ""));
            match name.trim() {
                "*" => any = Some(weight(parameters)),
                name if is_gzip(name) => gzip = Some(weight(parameters)),
                name if name.eq_ignore_ascii_case("identity") => {
                    identity = Some(weight(parameters));
                }
                _ => {}
            }
        }
        let (gzip, identity) = (gzip.or(any).unwrap_or(0.0), identity.or(any));
        let is_preferred = gzip > 0.0 && identity.is_none_or(|identity| gzip >= identity);
        let is_worthwhile = length >= SMALLEST_TO_COMPRESS || identity == Some(0.0);
        if is_preferred && is_worthwhile { Self::Gzip } else { Self::Identity }
    }

    /// The coding of a request's body.
    pub fn of_body(request: &HeaderMap) -> Result<Self, Error> {
        let names = values(request, &CONTENT_ENCODING).flat_map(|line| line.split(','));
        let mut names = names.map(str::trim).filter(|name| !leaves_body_as_it_is(name));
        match (names.next(), names.next()) {
            (None, _) => Ok(Self::Identity),
            (Some(name), None) if is_gzip(name) => Ok(Self::Gzip),
            _ => Err(Error::UnsupportedCoding),
        }
    }
}

fn is_gzip(name: &str) -> bool {
    name.eq_ignore_ascii_case("gzip") || name.eq_ignore_ascii_case("x-gzip")
}

/// The `q` among an item's parameters. One that cannot be read counts as a refusal.
fn weight(parameters: &str) -> f32 {
    let mut pairs = parameters.split(';').filter_map(|parameter| parameter.split_once('='));
    match pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("q")) {
        Some((_, q)) => q.trim().parse().ok().filter(|q| (0.0..=1.0).contains(q)).unwrap_or(0.0),
        None => 1.0,
    }
}

/// Some clients, such as Jitsi, put a character set in `Content-Encoding`. Whichever it is, the body
/// is still refused later if it is not UTF-8.
fn leaves_body_as_it_is(name: &str) -> bool {
    name.is_empty()
        || name.eq_ignore_ascii_case("identity")
        || Encoding::for_label(name.as_bytes()).is_some_and(Encoding::is_ascii_compatible)
}
