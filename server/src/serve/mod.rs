//! `helixfs serve`, `gateway` and `netagent`, which run until they are told to stop.

mod exports;
mod gateway;
mod joined;
mod listeners;
mod native;
mod netagent;
mod process;
mod recovery;
mod server;
mod tree_copies;

pub use gateway::run as run_gateway;
pub use netagent::run as run_netagent;
pub use server::run as run_server;
