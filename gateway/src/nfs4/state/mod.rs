//! What this gateway remembers of its clients between their calls.

mod client;
mod clients;
mod room;
mod session;
mod states;
mod tenancy;

pub use client::{Client, Principal};
pub use clients::{Clients, Ending};
pub use room::Claim;
pub use session::{Bounds, Seat, Sending, Session};
pub use tenancy::{Landlord, restarted};
