//! The routes of the hold's listener, which anyone can reach. Start reading at `hold`.

mod delegation;
pub mod hold;
mod repo;
pub mod spaces;
