//! A running helixfs process: a server, a gateway or a netagent. [`serve`] starts each.
//!
//! The commands share some of this crate, such as the keyring, the catalog and the parsers of values. It serves only
//! the `helixfs` binary, and can change at any time.
#![warn(clippy::print_stderr, clippy::print_stdout, reason = "they panic on a closed pipe")]

/// Like `eprintln!`, but it escapes control characters, and does not panic if standard error is closed.
#[macro_export]
macro_rules! remark {
    ($($words:tt)*) => { $crate::logs::remark(&format!($($words)*)) };
}

pub mod address;
pub mod amounts;
pub mod catalog;
pub mod config;
pub mod endpoint;
pub mod home;
pub mod key_file;
pub mod logs;
mod monitoring;
pub mod parse;
pub mod probe;
mod schedules;
pub mod serve;
mod settings_file;
pub mod shell;
pub mod spares;
mod spelling;
