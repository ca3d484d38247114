//! The one outbound client, with its address guard, its rate limits and its recordings.
//!
//! Start reading at `http`.

mod body;
mod dns;
mod error;
mod guard;
pub mod http;
pub mod pace;
pub mod recording;
mod transport;

pub use error::HttpError;
pub use http::{HttpClient, UntrustedResponse};
#[cfg(test)]
pub use transport::{ByteStream, Transport};
pub use transport::{ClientWebSocket, TransportOptions};
