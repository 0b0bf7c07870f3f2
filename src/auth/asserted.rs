//! The headers in which a proxy or a peer says on whose behalf it speaks.

use crate::xcap::Identity;

/// The identity that all these header values assert. `None` if one is unreadable or they disagree:
/// a proxy that sets only one of the headers may have let a client's forged one through.
pub fn identity(headers: &[&str]) -> Option<Identity> {
    let mut identities = headers.iter().map(|header| preferred_identity(header));
    let first = identities.next()??;
    identities.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

/// One header may list several URIs of the same user. The SIP URI wins, since it is the MCPTT ID.
fn preferred_identity(header: &str) -> Option<Identity> {
    let identities: Vec<Identity> = entries(header).into_iter().filter_map(uri).collect();
    identities.iter().find(|identity| identity.domain().is_some()).or(identities.first()).cloned()
}

/// Splits at commas, except inside quotes and angle brackets.
fn entries(header: &str) -> Vec<&str> {
    let (mut closing_delimiter, mut escaped) = (None, false);
    let is_separator = |c| {
        match (closing_delimiter, c) {
            _ if std::mem::take(&mut escaped) => {}
            (Some('"'), '\\') => escaped = true,
            (None, '"') => closing_delimiter = Some('"'),
            (None, '<') => closing_delimiter = Some('>'),
            (Some(expected), c) if c == expected => closing_delimiter = None,
            _ => {}
        }
        c == ',' && closing_delimiter.is_none()
    };
    header.split(is_separator).collect()
}

/// The URI in `uri`, `"uri"` or `name <uri>`.
fn uri(entry: &str) -> Option<Identity> {
    let entry = entry.trim().trim_matches('"');
    let bracketed = entry.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>'));
    bracketed.map_or(entry, |(uri, _)| uri).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::identity;

    #[test]
    fn every_spelling_gives_the_sip_uri() {
        for header in [
            "sip:a@x",
            "\"sip:a@X\"",
            "\"<sip:a@x>\"",
            "\"tel:+1\", \"sip:a@x\"",
            "\"B \\\", <sip:b@x>, C\" <sip:a@x>, <tel:+1>",
        ] {
            assert_eq!(identity(&[header]).unwrap().as_str(), "sip:a@x", "{header}");
        }
    }

    #[test]
    fn headers_that_disagree_name_nobody() {
        assert!(identity(&["sip:a@x", "\"sip:a@x\""]).is_some());
        assert!(identity(&["sip:a@x", "sip:b@x"]).is_none());
        assert!(identity(&["sip:a@x", "nobody"]).is_none());
    }
}
