//! The commands for users, their logins, and the servers that they trust with a password.

pub mod login;
pub mod user;
