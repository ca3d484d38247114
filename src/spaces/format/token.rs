//! The three kinds of JWT that spaces use.

use std::{ops::Range, time::Duration};

use serde::Deserialize;

use crate::proto::{Did, Timestamp, jwt::Jwt};

pub const DELEGATION: &str = "atproto-space-delegation+jwt";
pub const ATTESTATION: &str = "atproto-client-attestation+jwt";
pub const CREDENTIAL: &str = "atproto-space-credential+jwt";

pub const MAX_CREDENTIAL_LIFE: Duration = Duration::from_secs(60 * 60);
/// An assertion usually lasts a minute, and is remembered for as long as it does.
const MAX_ASSERTION_LIFE: Duration = Duration::from_secs(10 * 60);
const CLOCK_SKEW: Duration = Duration::from_secs(60);

pub type Token<'a> = Jwt<'a, Claims>;

#[derive(Deserialize)]
pub struct Claims {
    pub iss: String,
    pub sub: String,
    aud: Option<String>,
    iat: f64,
    nbf: Option<f64>,
    exp: f64,
    pub jti: String,
    lxm: Option<String>,
    pub cnf: Option<Confirmation>,
}

#[derive(Deserialize)]
pub struct Confirmation {
    pub kid: String,
}

fn time(seconds: f64) -> Timestamp {
    Timestamp::from_seconds(seconds as i64)
}

impl Claims {
    pub fn life(&self) -> Range<Timestamp> {
        time(self.iat)..time(self.exp)
    }

    /// What is wrong with it as a delegation token or an attestation for that space host.
    pub fn fault_as_assertion(&self, authority: &Did, now: Timestamp) -> Option<String> {
        let (life, audience) = (self.life(), format!("{authority}#atproto_pds"));
        let start = life.start.max(time(self.nbf.unwrap_or(0.0)));
        Some(match () {
            () if life.end <= now => "it has expired; get a new one".into(),
            () if start > now + CLOCK_SKEW || life.end > now + MAX_ASSERTION_LIFE => {
                "it is not valid yet, or lasts over 10 minutes".into()
            }
            () if self.aud.as_ref() != Some(&audience) => format!("its `aud` is not {audience}"),
            () if self.jti.is_empty() || self.lxm.is_some() => {
                "it needs a `jti`, and no `lxm`".into()
            }
            () => return None,
        })
    }
}
