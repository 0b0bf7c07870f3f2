//! Reading and writing the values of headers.

/// The value of a `Warning` header (RFC 3261 20.43).
pub fn warning(why: &str) -> String {
    let plain = why.chars().take(400).map(|c| match c {
        '"' | '\\' => '\'',
        c if c.is_control() => ' ',
        c => c,
    });
    format!("399 gms \"{}\"", String::from_iter(plain))
}

/// Splits a header such as `Event` or `Content-Type` into its value, in lower case, and a
/// function that finds a parameter.
pub fn split_parameters<'a>(header: &'a str) -> (String, impl Fn(&str) -> Option<&'a str>) {
    let (value, parameters) = header.split_once(';').unwrap_or((header, ""));
    let find = move |wanted: &str| {
        let mut pairs = parameters.split(';').filter_map(|parameter| parameter.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim().trim_matches('"'))
    };
    (value.trim().to_ascii_lowercase(), find)
}
