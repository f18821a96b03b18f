//! What this gateway remembers of its clients between their calls.

mod client;
mod clients;
mod lease_keeper;
mod memory;
mod session;
mod states;

pub use client::{Client, EndReason, LeaseState, Principal};
pub use clients::Clients;
pub use lease_keeper::{LeaseKeeper, restarted};
pub use memory::Reservation;
pub use session::{Admission, Bounds, CallSummary, Session};
