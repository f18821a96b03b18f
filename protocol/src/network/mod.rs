//! The standard server interface over TLS.
//!
//! A connection is one agent on one volume. The client names the volume in the handshake and
//! accepts only the key that the volume's id is the fingerprint of, so it shows its token to no
//! other server.

mod client;
mod frames;
mod server;
mod tls;

pub use client::RemoteServer;
pub use server::serve;
