//! Accounts, holds and times, as people type them.

use std::{str::FromStr, time::Duration};

use crate::{
    acl::{HoldName, parse_typed_hold},
    proto::{Clock, DidOrHandle, SyntaxError, Timestamp},
    query::HistoryPoint,
};

/// An argument that names an account, by its DID or its handle.
#[derive(Clone, Debug)]
pub struct AccountArg(pub DidOrHandle);

impl FromStr for AccountArg {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        DidOrHandle::from_typed(text).map(Self)
    }
}

/// An argument that names a hold: the account whose repo has the hold, and the hold's name there.
#[derive(Clone, Debug)]
pub struct HoldArg(pub AccountArg, pub HoldName);

impl FromStr for HoldArg {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if let Some(hold) = parse_typed_hold(text) {
            return Ok(Self(AccountArg(hold.account), hold.name));
        }
        match text.parse() {
            Ok(account) => Ok(Self(account, HoldName::Itself)),
            Err(_) => Err(SyntaxError::new(
                text,
                "a hold: give at://<account>/io.atcr.hold/<name>, or its own DID or handle",
            )),
        }
    }
}

/// A seq or a time in the API's form, or else advice on what to write.
type ParsedMoment = Result<String, &'static str>;

/// Parses a moment. A date means its start, in UTC.
pub fn moment(text: &str) -> ParsedMoment {
    parse_moment(text, false, Clock::System.now())
}

/// Parses the end of a span, where a date means the whole of that day.
pub fn end(text: &str) -> ParsedMoment {
    parse_moment(text, true, Clock::System.now())
}

fn parse_moment(text: &str, whole_day: bool, now: Timestamp) -> ParsedMoment {
    let text = text.trim().to_ascii_lowercase();
    if text == "now" {
        return Ok(now.to_string());
    }

    if let Ok(start) = format!("{text}T00:00:00Z").parse::<Timestamp>() {
        let time = if whole_day { end_of_day(start, now) } else { start };
        return Ok(time.to_string());
    }

    if let Some(span) = text.strip_suffix("ago")
        && let Ok(span) = humantime::parse_duration(&span.replace(' ', ""))
    {
        return Ok(now.minus(span).to_string());
    }

    match text.parse() {
        Ok(HistoryPoint::Time(time)) => Ok(time.to_string()),
        Ok(HistoryPoint::Seq(seq)) => Ok(seq.to_string()),
        Err(_) => Err(
            "write a seq, a date such as 2030-01-31, a time with its zone such as 2030-01-31T12:00:00Z, or \"2h ago\"",
        ),
    }
}

/// The last microsecond of the day that begins at `start`. Today ends now, and a later day ends as
/// it begins.
fn end_of_day(start: Timestamp, now: Timestamp) -> Timestamp {
    let day = Duration::from_secs(24 * 60 * 60) - Duration::from_micros(1);
    (start + day).min(now.max(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_each_form() {
        let now = "2030-01-31T12:00:00Z".parse().unwrap();
        for (text, whole_day, expected) in [
            ("412", false, "412"),
            (" 2h ago ", false, "2030-01-31T10:00:00Z"),
            ("3 Days Ago", false, "2030-01-28T12:00:00Z"),
            ("now", false, "2030-01-31T12:00:00Z"),
            ("2030-01-30", false, "2030-01-30T00:00:00Z"),
            ("2030-01-30", true, "2030-01-30T23:59:59.999999Z"),
            ("2030-01-31", true, "2030-01-31T12:00:00Z"),
            ("2030-01-30 09:00:00+02:00", false, "2030-01-30T07:00:00Z"),
        ] {
            assert_eq!(parse_moment(text, whole_day, now).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn ambiguous_times_are_refused() {
        let now = "2030-01-31T12:00:00Z".parse().unwrap();
        for text in ["2030-01-30T09:00:00", "01/02/2030", "2h", ""] {
            assert!(parse_moment(text, false, now).is_err(), "{text}");
        }
    }
}
