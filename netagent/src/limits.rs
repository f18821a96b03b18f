//! The bounds of a netagent's buffers and waits.

use std::time::Duration;

/// Circuits that each end may have open.
pub const CIRCUITS: u32 = 4096;
/// Bytes under way in one direction: of one circuit, and of all. The first allows 160 MiB a second at a
/// round trip of 50 ms. The second is a multiple, so that a few stalled circuits cannot stop the others.
pub const CIRCUIT_WINDOW: u32 = 8 << 20;
pub const LINK_WINDOW: u32 = 16 * CIRCUIT_WINDOW;
/// Circuits that may be stalled, which is to be unable to write to their socket for this long. Each can hold its whole
/// window, so further ones are dropped. Their sessions resume if their clients wake.
pub const STALLED_CIRCUITS: usize = (LINK_WINDOW / CIRCUIT_WINDOW / 2) as usize;
pub const STALLED_AFTER: Duration = Duration::from_secs(1);
/// Bytes that a circuit moves at once.
pub const PIECE: usize = 32 << 10;
/// What the kernel is asked to buffer, so that a burst of datagrams is not taken for congestion.
pub const SOCKET_BUFFER: usize = 4 << 20;
/// Bytes in the list of offered volumes.
pub const LISTING: usize = 1 << 20;
/// Handshakes under way. Beyond the first number, a sender must first show that it can receive.
pub const UNPROVEN_HANDSHAKES: usize = 8;
pub const HANDSHAKES: usize = 256;
/// Connections at once. There is more than one only until that of a restarted peer has timed out.
pub const CONNECTIONS: usize = 4;

/// The time between keep-alives, and the silence after which a connection is given up.
pub const KEEP_ALIVE: Duration = Duration::from_millis(500);
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// The pause between two attempts to dial is a twentieth of the outage so far, within these. So the link
/// is back before the lease of a client that was cut off for nearly that long has run out.
pub const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(2)];
pub const OUTAGE_PER_PAUSE: u32 = 20;
/// How long a client waits here for a link that is down.
pub const LINK_TIMEOUT: Duration = Duration::from_secs(2);
/// The time for a client to say what it wants, and for a circuit to be set up.
pub const OPENING_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a circuit may be unable to deliver a piece, and how long one direction may outlive the other.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);
pub const LINGER: Duration = Duration::from_secs(5);
/// How long a server has to say what it holds, and how long its answer is cached.
pub const LIST_TIMEOUT: Duration = Duration::from_secs(3);
pub const LIST_LIFETIME: Duration = Duration::from_millis(500);
