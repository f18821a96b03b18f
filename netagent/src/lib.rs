//! A pair of netagents joins two LANs with one QUIC link.
//!
//! To clients on its own LAN, each is a server that holds the volumes which the other offers. A client's connection
//! becomes a *circuit*: a stream on the link that carries its bytes, still under the TLS that runs between the client
//! and the volume. A netagent holds no capability and keeps nothing on disk. A circuit ends with the link, as the
//! client's session outlives its connection and sends its calls again.
//!
//! This crate is a part of the `helixfs` program, and has no stable interface of its own.

mod circuit;
mod key;
mod limits;
mod link;
mod offers;
mod quic;
mod surrogate_client;
mod surrogate_server;

pub use key::LinkKey;
pub use offers::{Offer, Offers};
pub use quic::End;
pub use surrogate_server::Netagent;
