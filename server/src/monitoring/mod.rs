//! What a process shows of itself over HTTP: `/metrics`, `/healthz` and the status page.
//!
//! Anyone who can connect can read all of it. So it holds numbers, plain names, addresses and fixed words, and never
//! the text of an error, which may name a file.

mod history;
mod http;
mod metrics;
mod monitor;
mod neighbours;
mod page;
mod plots;

pub use http::serve;
pub use monitor::{Monitor, Subject};
