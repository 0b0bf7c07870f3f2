//! The UUID by which a radio names itself before anyone has signed in on it.

use super::Identity;

/// What radios put before the UUID. The first comes from prefixing a `+sip.instance` with `sip:`.
const PREFIXES: [&str; 3] = ["sip:urn:uuid:", "urn:uuid:", "sip:"];

/// A UUID in lower case. Only its shape is checked, since some radios make theirs from a hash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeviceId(String);

impl DeviceId {
    /// Reads a UUID that is bare, or follows `sip:` or `urn:uuid:`.
    pub fn parse(text: &str) -> Option<Self> {
        let bare = PREFIXES.iter().find_map(|prefix| {
            let (start, rest) = text.split_at_checked(prefix.len())?;
            start.eq_ignore_ascii_case(prefix).then_some(rest)
        });
        let uuid = bare.unwrap_or(text);
        let is_uuid = uuid.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && uuid.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
        is_uuid.then(|| Self(uuid.to_ascii_lowercase()))
    }

    /// The device whose tree this is, if it is no user's.
    pub fn of_xui(xui: &Identity) -> Option<Self> {
        Self::parse(xui.as_str())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn urn(&self) -> String {
        format!("urn:uuid:{}", self.0)
    }

    /// The XUI under which its documents are stored, however a request spells it.
    pub fn xui(&self) -> Option<Identity> {
        format!("sip:{}", self.0).parse().ok()
    }
}
