//! NFS version 4, in minor versions 1 (RFC 8881) and 2 (RFC 7862 and RFC 8276).
//!
//! Clients, sessions and state ids live here, in memory. Openings and locks live in the volumes, where each client is a
//! [`ClientRecordId`](helixfs_wire::ClientRecordId). So this gateway has no grace period of its own.
//!
//! Each operation asks a volume once, and a GETATTR is answered from the reply before it. So Linux's calls to read,
//! write, look up and change names take one round trip. Its CLOSE takes two, and its OPEN two or three.

mod attributes;
mod bitmap;
mod compound;
mod dispatch;
mod exchange;
mod listed_errors;
mod main_operation;
mod operations;
mod request;
mod request_ids;
mod service;
mod state;
mod wire;

pub use compound::Compound;
pub use service::Service;

pub const NULL: u32 = 0;
pub const COMPOUND: u32 = 1;
