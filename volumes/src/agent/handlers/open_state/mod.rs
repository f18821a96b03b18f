//! Requests about instances, locks and client leases.

pub mod byte_locks;
pub mod clients;
pub mod instances;
pub mod lock_lists;
