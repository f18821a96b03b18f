//! The network runtime of helixfs: the request pipeline with its memory budgets, and the TLS transport.
//!
//! This crate is a part of helixfs and has no stable interface of its own.

mod binding;
mod fair_share;
mod limits;
pub mod meters;
pub mod pipeline;
pub mod transport;

pub use binding::Binding;
pub use fair_share::{Allocation, FairShare, is_fair};
