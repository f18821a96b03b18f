//! The standard server interface over TLS.
//!
//! A client names a volume in the handshake, and accepts only the key that the volume's id is the
//! fingerprint of, so it shows its token to no other server. It then has a *session*: an agent, and
//! the latest answer in each of its slots. A session outlives its connection by a lease, so a client
//! that comes back in time sends its unanswered calls again, and each takes effect once.

mod calls;
pub mod circuit;
mod client_session;
mod dial;
mod frames;
mod remote_server;
mod server;
mod server_sessions;
mod tls;

use std::time::Duration;

pub use dial::Catalog;
pub use remote_server::{RemoteServer, describe, describe_any};
pub use server::{KeyedServer, NativeServer, Policy, serve};
pub use tls::between_holders_of;

/// How often an idle client renews its lease, and how often a cut-off one tries to connect.
fn heartbeat_period(lease: Duration) -> Duration {
    (lease / 8).clamp(Duration::from_millis(10), Duration::from_secs(1))
}

/// The silence after which a session ends. A client that is cut off for just under the lease was last heard a heartbeat
/// before that, and needs up to two more to be heard again.
fn silence_allowed(lease: Duration) -> Duration {
    lease.saturating_add(3 * heartbeat_period(lease))
}
