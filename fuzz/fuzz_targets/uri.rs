//! A canonical form parses back to what it came from.
#![no_main]

use gms_fuzz::xcap::{Identity, TagList, XcapUri};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (path, query) = text.split_once('?').unwrap_or((text, ""));
    if let Ok(uri) = XcapUri::parse(path, query) {
        let again = XcapUri::parse(&uri.document.to_string(), "").unwrap();
        assert_eq!((again.document, again.node), (uri.document, None));
    }
    if let Ok(identity) = text.parse::<Identity>() {
        let again: Identity = identity.as_str().parse().unwrap();
        assert_eq!((again.domain(), again.user()), (identity.domain(), identity.user()));
        assert_eq!(again, identity);
    }
    TagList::parse(text);
});
