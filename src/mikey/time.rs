//! Converts Unix seconds to and from the forms that MIKEY and a KMS use.

use std::time::{Duration, UNIX_EPOCH};

/// NTP, and with it MIKEY and a KMS's periods, counts from 1900.
pub const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;

/// The last second of the year 9999.
const LATEST_PRINTABLE: u64 = 253_402_300_799;

/// NTP's seconds, which start again from zero in 2036.
pub fn to_ntp(time: u64) -> u32 {
    time.wrapping_add(SECONDS_FROM_1900_TO_1970) as u32
}

/// Takes the time to lie between 1970 and 2106.
pub fn from_ntp(seconds: u32) -> u64 {
    seconds.wrapping_sub(SECONDS_FROM_1900_TO_1970 as u32).into()
}

/// An `xs:dateTime` in UTC.
pub fn format(time: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(time.min(LATEST_PRINTABLE));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Reads an `xs:dateTime`. One without a zone is in UTC, and one before 1970 gives zero.
pub fn parse(text: &str) -> Option<u64> {
    let (local, seconds_east) = split_zone(text).unwrap_or((text, 0));
    if !local.is_ascii() {
        return None;
    }
    if local.split_once('-')?.0.parse::<u16>().ok()? < 1970 {
        return Some(0);
    }
    let local = humantime::parse_rfc3339_weak(local).ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(local.as_secs().saturating_add_signed(-seconds_east))
}

/// Takes a zone such as `+02:00` off the end.
fn split_zone(text: &str) -> Option<(&str, i64)> {
    let (local, zone) = text.split_at(text.rfind(['+', '-'])?);
    let (hours, minutes) = zone[1..].split_once(':')?;
    let [hours, minutes] = [hours.parse::<u8>().ok()?, minutes.parse().ok()?].map(i64::from);
    let seconds = hours * 3600 + minutes * 60;
    Some((local, if zone.starts_with('-') { -seconds } else { seconds }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ntp_seconds_wrap_in_2036() {
        let wrap = parse("2036-02-07T06:28:16Z").unwrap();
        assert_eq!([wrap - 1, wrap].map(to_ntp), [u32::MAX, 0]);
        assert_eq!([u32::MAX, 0].map(from_ntp), [wrap - 1, wrap]);
    }

    #[test]
    fn a_time_may_have_any_zone_or_none() {
        for text in [
            "2001-09-09T01:46:40Z",
            "2001-09-09T01:46:40",
            "2001-09-09T01:46:40.25Z",
            "2001-09-09T07:16:40+05:30",
            "2001-09-08T20:46:40.000-05:00",
        ] {
            assert_eq!(parse(text), Some(1_000_000_000), "{text}");
        }
        assert_eq!(parse("1900-01-01T00:00:00Z"), Some(0));
        assert_eq!(["", "tomorrow", "2001-09-09", "2001-13-09T01:46:40Z"].map(parse), [None; 4]);
    }
}
