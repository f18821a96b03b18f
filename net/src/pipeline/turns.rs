//! How the connections of a thread take turns.

use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::task::{Id, try_id, yield_now};

thread_local! {
    static LAST_SERVED: Cell<Option<Id>> = const { Cell::new(None) };
}

/// A connection that always has requests waiting lets the others go first after this long.
const TIME_SLICE: Duration = Duration::from_micros(400);

pub(super) struct TimeSlice(Instant);

impl TimeSlice {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn is_over(&self) -> bool {
        self.0.elapsed() > TIME_SLICE
    }

    /// If this is pending, the task is woken after the others that are ready, and after a look at the sockets.
    pub fn poll_continue(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.is_over() { pin!(yield_now()).poll(context) } else { Poll::Ready(()) }
    }
}

/// Lets connections work out their replies one after another, and only then send them.
///
/// A client on the same machine takes the processor as soon as it has its reply. If each were sent at once, each
/// request would start with cold caches, which costs a fifth of the rate.
#[derive(Default)]
pub(super) struct Turn {
    has_given_way: bool,
}

impl Turn {
    /// If this returns true, the task is woken after the others that are ready. A task that is alone never waits.
    pub fn gives_way(&mut self, context: &mut Context<'_>) -> bool {
        let own = try_id();
        self.has_given_way = !self.has_given_way
            && LAST_SERVED.replace(own) != own
            && pin!(yield_now()).poll(context).is_pending();
        self.has_given_way
    }
}
