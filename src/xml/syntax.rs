//! The productions of XML 1.0 that quick-xml leaves unchecked, and escaping for output.

use std::borrow::Cow;
use std::fmt::Write;

use quick_xml::XmlVersion;
use quick_xml::escape::unescape;
use quick_xml::events::BytesText;
use quick_xml::name::QName;

pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\r' | '\n')
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

pub fn without_bom(text: &str) -> &str {
    text.strip_prefix('\u{FEFF}').unwrap_or(text)
}

/// A name without a colon (Namespaces in XML, production 4).
pub fn is_ncname(name: &str) -> bool {
    let mut chars = name.chars();
    chars.next().is_some_and(starts_name)
        && (name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-')
            || chars.all(continues_name))
}

/// Splits a qualified name into its prefix, which may be empty, and its local part.
pub fn split_qname(name: &str) -> Option<(&str, &str)> {
    match split_at_byte(name, b':') {
        Some((prefix, local)) => (is_ncname(prefix) && is_ncname(local)).then_some((prefix, local)),
        None => is_ncname(name).then_some(("", name)),
    }
}

/// Splits a text that starts with a quoted string into what is in the quotes and what follows.
pub fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let quote = text.bytes().next().filter(|byte| matches!(byte, b'"' | b'\''))?;
    split_at_byte(&text[1..], quote)
}

/// Checks what stands between the quotes of an `AttValue`, and returns the value that it means.
pub fn attribute_value(raw: &str) -> Result<Cow<'_, str>, String> {
    let needs_a_look = |byte: u8| !(b' '..=b'~').contains(&byte) | (byte == b'<') | (byte == b'&');
    if !raw.bytes().fold(false, |any, byte| any | needs_a_look(byte)) {
        return Ok(raw.into());
    }
    if raw.contains('<') {
        return Err("an attribute value cannot contain \"<\"; write &lt;".into());
    }
    let value = normalized(raw).ok_or(BAD_REFERENCE)?;
    check_characters(&value).map_err(|(_, message)| message)?;
    Ok(value)
}

/// Makes `text` safe as character data or an attribute value. Characters that XML cannot carry
/// at all are replaced.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '"' => escaped.push_str("&quot;"),
            '\t' | '\r' | '\n' => _ = write!(escaped, "&#{};", u32::from(c)),
            c => escaped.push(or_replacement(c)),
        }
    }
    escaped
}

/// An XML comment that holds `text`, altered where a comment could not carry it.
pub fn comment(text: &str) -> String {
    let text: String = text.chars().map(or_replacement).collect();
    format!("<!-- {} -->", text.replace("--", "- -").replace("--", "- -"))
}

/// A namespace declaration, with the space before it.
pub fn declaration(prefix: &str, namespace: &str) -> String {
    let colon = if prefix.is_empty() { "" } else { ":" };
    format!(" xmlns{colon}{prefix}=\"{}\"", escape(namespace))
}

/// Text from a client, cut to a length that suits an error message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

pub(super) const BAD_REFERENCE: &str = "\"&\" must start &amp;, &lt;, &gt;, &apos;, &quot; or a \
                                        character reference; write &amp; for \"&\" itself";

/// Finds the first character that XML 1.0 forbids (production 2).
pub(super) fn check_characters(text: &str) -> Result<(), (usize, String)> {
    // A quick scan first: a forbidden character is a control, or its UTF-8 begins with 0xEF. `fold`
    // has no early exit, so the compiler can vectorise it.
    let is_suspect =
        |byte: u8| (byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r')) || byte == 0xEF;
    if !text.bytes().fold(false, |any, byte| any | is_suspect(byte)) {
        return Ok(());
    }
    match text.char_indices().find(|&(_, c)| !is_char(c)) {
        Some((at, c)) => Err((at, format!("XML does not allow U+{:04X}", u32::from(c)))),
        None => Ok(()),
    }
}

/// Attribute-value normalisation (XML 1.0 3.3.3). `None` if a reference is bad.
pub(super) fn normalized(raw: &str) -> Option<Cow<'_, str>> {
    if !raw.bytes().fold(false, |any, byte| any | (byte == b'&') | (byte < b' ')) {
        return Some(raw.into());
    }
    let attribute = quick_xml::events::attributes::Attribute { key: QName(""), value: raw.into() };
    attribute.normalized_value(XmlVersion::Implicit1_0).ok()
}

/// The character data in well-formed content that holds no elements.
pub(super) fn character_data(mut raw: &str) -> Cow<'_, str> {
    if memchr::memchr3(b'<', b'&', b'\r', raw.as_bytes()).is_none() {
        return raw.into();
    }
    let lines = |text| BytesText::from_escaped(text).xml10_content();
    let mut data = String::new();
    while !raw.is_empty() {
        let (text, markup) = raw.split_at(raw.find('<').unwrap_or(raw.len()));
        data += &unescape(&lines(text)).unwrap_or_default();
        let (inside, rest) = [("<![CDATA[", "]]>"), ("<!--", "-->"), ("<?", "?>")]
            .iter()
            .find_map(|(open, close)| markup.strip_prefix(open)?.split_once(close))
            .unwrap_or_default();
        if markup.starts_with("<![CDATA[") {
            data += &lines(inside);
        }
        raw = rest;
    }
    data.into()
}

/// One `name="value"` in a tag. Offsets count from the start of the text that was scanned.
pub(super) struct RawAttribute<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub start: usize,
    pub end: usize,
}

/// Scans what follows the name in a tag. Stops after the first fault, given with its offset.
pub(super) fn attributes(
    text: &str,
) -> impl Iterator<Item = Result<RawAttribute<'_>, (usize, &'static str)>> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let spaced = std::mem::take(&mut rest);
        let attribute = spaced.trim_start_matches(is_space);
        let start = text.len() - attribute.len();
        if attribute.is_empty() {
            return None;
        }
        if attribute.len() == spaced.len() {
            return Some(Err((start, "white space must come before an attribute")));
        }
        let parts = split_at_byte(attribute, b'=').and_then(|(name, quoted)| {
            Some((name, split_quoted(quoted.trim_start_matches(is_space))?))
        });
        let Some((name, (value, after))) = parts else {
            return Some(Err((start, "expected name=\"value\", with straight quotes")));
        };
        rest = after;
        Some(Ok(RawAttribute { name: trim(name), value, start, end: text.len() - after.len() }))
    })
}

/// `str::split_once` for an ASCII character. It is much quicker on texts as short as names.
fn split_at_byte(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

fn is_char(c: char) -> bool {
    matches!(c, ' '..='\u{FFFD}' | '\t' | '\n' | '\r' | '\u{10000}'..)
}

fn or_replacement(c: char) -> char {
    if is_char(c) { c } else { char::REPLACEMENT_CHARACTER }
}

fn starts_name(c: char) -> bool {
    matches!(c,
        'a'..='z' | 'A'..='Z' | '_' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}'
        | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}'
        | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}'
        | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}'
        | '\u{10000}'..='\u{EFFFF}')
}

fn continues_name(c: char) -> bool {
    starts_name(c)
        || matches!(c,
            '-' | '.' | '0'..='9' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}')
}
