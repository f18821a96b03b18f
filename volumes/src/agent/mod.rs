//! The agent: checks each request against its capability, and carries it out.
//!
//! A request enters at `volume_agent`, and `dispatch` picks its handler. The handler has `request` check the
//! capability and start a transaction, and then works with the layers below.

mod core;
mod dispatch;
mod fair_queue;
mod handlers;
mod recovery;
mod request;
mod volume_agent;

pub use volume_agent::VolumeAgent;

pub use self::core::Core;
