//! The interface tests again, over TLS on loopback.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../interface/mod.rs"]
mod interface;
#[path = "../rig/mod.rs"]
mod rig;

mod transport;
