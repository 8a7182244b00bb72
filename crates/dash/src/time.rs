//! XML Schema durations and dates, and conversion to and from a timescale.

use std::time::{Duration, SystemTime};

const NANOS: u128 = 1_000_000_000;
const DAY: u64 = 86_400;
/// Some 34,000 years: sums of shorter durations and dates stay far from overflow.
pub(crate) const TOO_LONG: Duration = Duration::from_secs(1 << 40);

/// Reads an `xs:duration`. A year is 365 days and a month 30, as players take them.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.to_ascii_uppercase();
    let body = text.strip_prefix('P')?;
    let (mut date, mut clock) = body.split_once('T').unwrap_or((body, ""));
    if date.is_empty() && clock.is_empty() {
        return None;
    }
    let days = take_units(&mut date, &[('Y', 365 * DAY), ('M', 30 * DAY), ('W', 7 * DAY), ('D', DAY)])?;
    let rest = take_units(&mut clock, &[('H', 3600), ('M', 60), ('S', 1)])?;
    Some(from_nanos(days.checked_add(rest)?)).filter(|total| *total < TOO_LONG)
}

fn take_units(text: &mut &str, units: &[(char, u64)]) -> Option<u128> {
    let mut total = 0u128;
    for &(letter, seconds) in units {
        if let Some((number, rest)) = text.split_once(letter) {
            total = total.checked_add(decimal_nanos(number)?.checked_mul(seconds.into())?)?;
            *text = rest;
        }
    }
    text.is_empty().then_some(total)
}

/// A decimal number, in billionths.
fn decimal_nanos(text: &str) -> Option<u128> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    if whole.len() + fraction.len() == 0 || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    format!("{whole}{fraction:0<9.9}").parse().ok()
}

/// Reads an `xs:dateTime`. One without a zone is in UTC.
pub(crate) fn parse_date(text: &str) -> Option<SystemTime> {
    let instant: jiff::Timestamp = text.parse().or_else(|_| format!("{text}Z").parse()).ok()?;
    let nanos = instant.as_nanosecond();
    let distance = from_nanos(nanos.unsigned_abs());
    if nanos < 0 { SystemTime::UNIX_EPOCH.checked_sub(distance) } else { SystemTime::UNIX_EPOCH.checked_add(distance) }
}

pub(crate) fn format_duration(duration: Duration) -> String {
    let seconds = format!("{}.{:09}", duration.as_secs(), duration.subsec_nanos());
    format!("PT{}S", seconds.trim_end_matches('0').trim_end_matches('.'))
}

fn from_nanos(nanos: u128) -> Duration {
    u64::try_from(nanos / NANOS).map_or(Duration::MAX, |seconds| Duration::new(seconds, (nanos % NANOS) as u32))
}

/// Rounds up, so that [`to_ticks`] gives the same ticks back.
pub(crate) fn from_ticks(ticks: u64, timescale: u64) -> Duration {
    from_nanos((u128::from(ticks) * NANOS).div_ceil(timescale.max(1).into()))
}

/// Rounds down.
pub(crate) fn to_ticks(duration: Duration, timescale: u64) -> u64 {
    (duration.as_nanos().saturating_mul(timescale.into()) / NANOS).try_into().unwrap_or(u64::MAX)
}

#[test]
fn a_duration_must_be_under_the_limit() {
    assert_eq!(parse_duration("PT1099511627775S"), Some(Duration::from_secs((1 << 40) - 1)));
    assert_eq!(parse_duration("PT1099511627776S"), None);
}
