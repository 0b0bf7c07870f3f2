//! The header lines of a message or of a MIME part (RFC 3261 7.3).

use super::syntax::list_items;

/// The one-letter names of the headers that we read (RFC 3261 7.3.3, RFC 6665 8.2.1).
const COMPACT_NAMES: [(&str, &str); 9] = [
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("t", "To"),
    ("v", "Via"),
];

/// Names and values, in order. A value is as it was sent, except that it is on one line.
#[derive(Debug, Default)]
pub struct Headers {
    fields: Vec<(String, String)>,
    /// A header had a stray CR or LF, or a NUL, and was left out. If we repeated it in a response,
    /// the sender could add a header of its own choice.
    pub had_control_character: bool,
}

impl Headers {
    /// A line that is no header is ignored (RFC 3261 8.2.2).
    pub fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> Self {
        let mut headers = Self::default();
        let mut lines = lines.peekable();
        while let Some(line) = lines.next() {
            let (name, value) = line.split_once(':').unwrap_or_default();
            let mut value = value.trim_matches([' ', '\t']).to_owned();
            while let Some(continuation) = lines.next_if(|line| line.starts_with([' ', '\t'])) {
                let continuation = continuation.trim_matches([' ', '\t']);
                if !value.is_empty() && !continuation.is_empty() {
                    value.push(' ');
                }
                value.push_str(continuation);
            }
            if value.contains(['\r', '\n', '\0']) {
                headers.had_control_character = true;
            } else if !name.is_empty() {
                headers.fields.push((full_name(name.trim_end()).to_owned(), value));
            }
        }
        headers
    }

    /// The value of each header of this name.
    pub fn all(&self, wanted: &'static str) -> impl Iterator<Item = &str> {
        let named = self.fields.iter().filter(move |(name, _)| name.eq_ignore_ascii_case(wanted));
        named.map(|(_, value)| value.as_str())
    }

    pub fn first(&self, name: &'static str) -> Option<&str> {
        self.all(name).next()
    }

    /// The items of a list, whether they are in one header or in several.
    pub fn items(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.all(name).flat_map(list_items)
    }
}

fn full_name(name: &str) -> &str {
    let found = COMPACT_NAMES.iter().find(|(compact, _)| name.eq_ignore_ascii_case(compact));
    found.map_or(name, |(_, full)| full)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Headers {
        Headers::parse(text.split("\r\n"))
    }

    #[test]
    fn a_name_may_be_compact_in_any_case_and_followed_by_white_space() {
        let headers = parse("V:a\r\nno colon\r\nvIA \t: b , c\r\nAccept:");
        assert_eq!(Vec::from_iter(headers.items("Via")), ["a", "b", "c"]);
        assert_eq!(headers.first("Accept"), Some(""));
    }

    #[test]
    fn a_folded_value_is_joined() {
        let headers = parse("CSeq:\r\n 1\r\n\t SUBSCRIBE\r\nSubject: a\r\n l: 5");
        assert_eq!(headers.first("CSeq"), Some("1 SUBSCRIBE"));
        assert_eq!(headers.first("Content-Length"), None);
    }

    #[test]
    fn a_header_with_a_stray_line_feed_is_left_out() {
        let headers = parse("From: a\nRoute: b");
        assert!(headers.had_control_character);
        assert_eq!((headers.first("From"), headers.first("Route")), (None, None));
    }
}
