//! The `xmlns()` parts of a query (RFC 4825 6.4, and the XPointer framework).

use crate::xml::syntax::{excerpt, is_ncname, is_space, split_qname, trim};

/// The query from the part that cannot be read.
pub struct Malformed(pub String);

/// The bindings in a decoded query, in order. Parts of other schemes are ignored.
pub fn bindings(query: &str) -> Result<Vec<(&str, String)>, Malformed> {
    let mut bindings = Vec::new();
    // A query without parentheses is a shorthand pointer or something else that binds nothing.
    let mut rest = if query.contains(['(', ')']) { query } else { "" };
    loop {
        // Clients that treat the query as a form join its parts with "&" or "+".
        rest = rest.trim_start_matches(|c| is_space(c) || matches!(c, '&' | '+'));
        if rest.is_empty() {
            return Ok(bindings);
        }
        let malformed = || Malformed(excerpt(rest));
        let (scheme, data) = rest.split_once('(').ok_or_else(malformed)?;
        split_qname(scheme).ok_or_else(malformed)?;
        let (unescaped, after) = scheme_data(data).ok_or_else(malformed)?;
        if scheme == "xmlns" {
            let (prefix, _) = data.split_once('=').ok_or_else(malformed)?;
            let (_, namespace) = unescaped.split_once('=').ok_or_else(malformed)?;
            if !is_ncname(trim(prefix)) || trim(namespace).is_empty() {
                return Err(malformed());
            }
            bindings.push((trim(prefix), trim(namespace).to_owned()));
        }
        rest = after;
    }
}

pub fn part((prefix, namespace): (&str, &str)) -> String {
    let escaped = namespace.replace('^', "^^").replace('(', "^(").replace(')', "^)");
    format!("xmlns({prefix}={escaped})")
}

/// Unescapes up to the parenthesis that closes the part, and returns what follows it.
fn scheme_data(text: &str) -> Option<(String, &str)> {
    let mut data = String::new();
    let mut depth = 0_usize;
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '^' => data.push(chars.next().filter(|c| matches!(c, '^' | '(' | ')'))?),
            ')' if depth == 0 => return Some((data, chars.as_str())),
            c => {
                depth = depth + usize::from(c == '(') - usize::from(c == ')');
                data.push(c);
            }
        }
    }
}
