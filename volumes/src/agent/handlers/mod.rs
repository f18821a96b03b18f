//! The handlers of requests, grouped as the layers that they are mainly about.

pub mod access;
pub mod commits;
pub mod fs;
pub mod maintenance;
pub mod open_state;
pub mod replication;
pub mod trees;
