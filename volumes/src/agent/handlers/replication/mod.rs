//! Requests about backups and mirrors. They check the token and keep the audit log, and `replication` does the rest.

pub mod feeds;
pub mod mirrors;
