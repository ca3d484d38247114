//! Accounts, holds and times, as people type them.

use std::{str::FromStr, time::Duration};

use crate::{
    acl::{HoldName, parse_reference},
    proto::{Authority, Clock, SyntaxError, Timestamp},
    query::At,
};

#[derive(Clone, Debug)]
pub struct Account(pub Authority);

impl FromStr for Account {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        Authority::from_typed(text).map(Self)
    }
}

#[derive(Clone, Debug)]
pub struct Hold(pub Account, pub HoldName);

impl FromStr for Hold {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let named = parse_reference(text).map(|(account, name)| Self(Account(account), name));
        let hold = named.or_else(|| Some(Self(text.parse().ok()?, HoldName::Itself)));
        hold.ok_or_else(|| {
            SyntaxError::new(
                text,
                "a hold: give at://<account>/io.atcr.hold/<name>, or its own DID or handle",
            )
        })
    }
}

type Parsed = Result<String, &'static str>;

/// The API's form of a moment. A date means its start, in UTC.
pub fn moment(text: &str) -> Parsed {
    read(text, false, Clock::System.now())
}

/// The same for the end of a span, where a date means the whole of that day.
pub fn end(text: &str) -> Parsed {
    read(text, true, Clock::System.now())
}

fn read(text: &str, whole_day: bool, now: Timestamp) -> Parsed {
    let text = text.trim().to_ascii_lowercase();
    let day = Duration::from_secs(24 * 60 * 60) - Duration::from_micros(1);
    let date = format!("{text}T00:00:00Z").parse::<Timestamp>().ok();
    let date = date.map(|start| if whole_day { (start + day).min(now.max(start)) } else { start });
    let ago = text
        .strip_suffix("ago")
        .and_then(|span| humantime::parse_duration(&span.replace(' ', "")).ok());
    match (
        date.or(ago.map(|span| now.minus(span))).or((text == "now").then_some(now)),
        text.parse(),
    ) {
        (Some(time), _) | (None, Ok(At::Time(time))) => Ok(time.to_string()),
        (None, Ok(At::Seq(seq))) => Ok(seq.to_string()),
        (None, Err(_)) => Err(
            "write a seq, a date such as 2030-01-31, a time with its zone such as 2030-01-31T12:00:00Z, or \"2h ago\"",
        ),
    }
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
            assert_eq!(read(text, whole_day, now).unwrap(), expected, "{text}");
        }
        for text in ["2030-01-30T09:00:00", "01/02/2030", "2h", ""] {
            assert!(read(text, false, now).is_err(), "{text}");
        }
    }
}
