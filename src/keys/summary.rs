//! All that an operator may know of a key.

use std::time::SystemTime;

use super::system_time;
use crate::mikey::{GroupKey, KeyId, Purpose};

pub struct KeySummary {
    pub id: KeyId,
    pub activation: SystemTime,
    /// `None` if it never expires, which only another server's key can.
    pub expiry: Option<SystemTime>,
}

impl KeySummary {
    pub fn of(key: &GroupKey) -> Self {
        let expiry = (key.expiry != 0).then(|| system_time(key.expiry));
        Self { id: key.id, activation: system_time(key.activation), expiry }
    }

    pub fn kind(&self) -> &'static str {
        match self.id.purpose() {
            Some(Purpose::Gmk) => "GMK",
            Some(Purpose::Mkfc) => "MKFC",
            None => "other",
        }
    }
}
