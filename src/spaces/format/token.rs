//! The three kinds of JWT that spaces use.

use std::{ops::Range, time::Duration};

use serde::Deserialize;

use crate::proto::{Did, Timestamp, jwt::Jwt};

/// The type of the token by which an account lets an app ask for a credential.
pub const DELEGATION: &str = "atproto-space-delegation+jwt";
/// The type of the token by which an app proves which app it is.
pub const ATTESTATION: &str = "atproto-client-attestation+jwt";
/// The type of the token by which a space's authority lets its holder read the space.
pub const CREDENTIAL: &str = "atproto-space-credential+jwt";

pub const MAX_CREDENTIAL_LIFE: Duration = Duration::from_secs(60 * 60);
/// An assertion is a delegation token or an attestation. It usually lasts a minute, and must be
/// remembered for as long as it lasts.
const MAX_ASSERTION_LIFE: Duration = Duration::from_secs(10 * 60);
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// A parsed JWT of any of the three kinds.
pub type SpaceToken<'a> = Jwt<'a, SpaceClaims>;

/// The claims of a [`SpaceToken`], by their JWT names.
#[derive(Deserialize)]
pub struct SpaceClaims {
    pub iss: String,
    pub sub: String,
    aud: Option<String>,
    iat: f64,
    nbf: Option<f64>,
    exp: f64,
    pub jti: String,
    lxm: Option<String>,
    pub cnf: Option<KeyConfirmation>,
}

/// A credential's `cnf` claim: the key that must sign each request that presents the credential.
#[derive(Deserialize)]
pub struct KeyConfirmation {
    pub kid: String,
}

fn time(seconds: f64) -> Timestamp {
    Timestamp::from_seconds(seconds as i64)
}

impl SpaceClaims {
    /// From when the token was issued until it expires.
    pub fn life(&self) -> Range<Timestamp> {
        time(self.iat)..time(self.exp)
    }

    /// What is wrong with these claims in a delegation token or an attestation for `authority`.
    pub fn fault_as_assertion(&self, authority: &Did, now: Timestamp) -> Option<String> {
        let life = self.life();
        let start = life.start.max(time(self.nbf.unwrap_or(0.0)));
        let audience = format!("{authority}#atproto_pds");

        if life.end <= now {
            Some("it has expired; get a new one".into())
        } else if start > now + CLOCK_SKEW || life.end > now + MAX_ASSERTION_LIFE {
            Some("it is not valid yet, or lasts over 10 minutes".into())
        } else if self.aud.as_ref() != Some(&audience) {
            Some(format!("its `aud` is not {audience}"))
        } else if self.jti.is_empty() || self.lxm.is_some() {
            Some("it needs a `jti`, and no `lxm`".into())
        } else {
            None
        }
    }
}
