//! The rules that many headers share (RFC 3261 25.1): lists, parameters and quoted strings.

use std::time::Duration;

/// The parameters of a header: the text after its first `;`.
#[derive(Debug, Clone, Copy)]
pub struct Parameters<'a>(&'a str);

impl<'a> Parameters<'a> {
    /// Each parameter as it was written, with its name.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let parameters = split_unquoted(self.0, ';').filter(|text| !text.trim().is_empty());
        parameters.map(|text| (text.split_once('=').map_or(text, |(name, _)| name).trim(), text))
    }

    /// The value without its quotes. It is empty for a parameter that has only a name.
    pub fn get(self, wanted: &str) -> Option<&'a str> {
        let (_, text) = self.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        let value = text.split_once('=').map_or("", |(_, value)| value.trim());
        Some(value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value))
    }
}

/// Splits a header such as `Event` into its value and its parameters.
pub fn split_parameters(header: &str) -> (&str, Parameters<'_>) {
    let (value, parameters) = header.split_once(';').unwrap_or((header, ""));
    (value.trim(), Parameters(parameters))
}

/// Splits `Content-Type`, or an item of `Accept`, into `type/subtype` in lower case and parameters.
pub fn media_type(header: &str) -> (String, Parameters<'_>) {
    let (value, parameters) = split_parameters(header);
    (value.replace([' ', '\t'], "").to_ascii_lowercase(), parameters)
}

/// The items of a header whose value is a list.
pub fn list_items(header: &str) -> impl Iterator<Item = &str> {
    split_unquoted(header, ',').map(str::trim).filter(|item| !item.is_empty())
}

/// Splits at each `separator` that is not inside a quoted string or angle brackets.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut closing_character = None;
    let mut is_escaped = false;
    text.split(move |character| {
        match (closing_character, character) {
            _ if is_escaped => is_escaped = false,
            (None, _) if character == separator => return true,
            (None, '"') => closing_character = Some('"'),
            (None, '<') => closing_character = Some('>'),
            (Some('"'), '\\') => is_escaped = true,
            (Some(closing), _) if character == closing => closing_character = None,
            _ => {}
        }
        false
    })
}

pub fn is_token(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte);
    !text.is_empty() && text.bytes().all(is_allowed)
}

/// A number of any length, without a sign. One that is too large becomes the largest there is.
pub fn number(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

/// A number of seconds, which is at most 2^32 - 1 (RFC 3261 20.19).
pub fn seconds(text: &str) -> Option<Duration> {
    Some(Duration::from_secs(number(text)?.min(u32::MAX.into())))
}

/// The value of a `Warning` header (RFC 3261 20.43).
pub fn warning(text: &str) -> String {
    let harmless = text.chars().take(400).map(|character| match character {
        '"' | '\\' => '\'',
        character if character.is_control() => ' ',
        character => character,
    });
    format!("399 gms \"{}\"", String::from_iter(harmless))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_not_split_inside_quotes_or_brackets() {
        let items = [r#""a, \", <b" <sip:c,d@e>;f="g,\\""#, "<sip:h>", "i"];
        assert_eq!(Vec::from_iter(list_items(&items.join(" ,\t, "))), items);
    }

    #[test]
    fn parameters_may_have_white_space_quotes_and_any_case() {
        let (value, parameters) = split_parameters("xcap-diff ; x = \"a;id=1\" ;\tID = 7 ; lr");
        assert_eq!(value, "xcap-diff");
        let found = ["x", "id", "lr", "other"].map(|name| parameters.get(name));
        assert_eq!(found, [Some("a;id=1"), Some("7"), Some(""), None]);
    }

    #[test]
    fn a_media_type_may_have_white_space_around_its_slash() {
        assert_eq!(media_type("Multipart / Mixed ;boundary=b").0, "multipart/mixed");
    }

    #[test]
    fn seconds_are_digits_alone_and_have_a_ceiling() {
        assert_eq!(seconds("0060"), Some(Duration::from_secs(60)));
        assert_eq!(seconds(&"9".repeat(30)), Some(Duration::from_secs(4_294_967_295)));
        assert_eq!(["", "+1", "-1", "1.5"].map(seconds), [None; 4]);
    }

    #[test]
    fn a_warning_cannot_break_out_of_its_quotes() {
        assert_eq!(warning("a\"\r\nb\\"), "399 gms \"a'  b'\"");
    }
}
