//! Runs whole servers on one thread, each on a paused tokio runtime that stands for its clock.
//!
//! While a thread simulates, background jobs are tasks of the current runtime, and blocking work runs in place.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::Instant;

/// The longest that a woken job takes to start, which stands for the disk's latency too.
const JOB_DELAY_MS: u64 = 12;

thread_local! {
    static RUNNING: RefCell<Option<(fastrand::Rng, Instant)>> = const { RefCell::new(None) };
    static IS_BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// The thread simulates from now on. Call it before making the runtimes.
pub fn begin(seed: u64) {
    RUNNING.set(Some((fastrand::Rng::with_seed(seed), Instant::now())));
}

pub(crate) fn is_on() -> bool {
    RUNNING.with_borrow(Option::is_some)
}

/// Whether a request is being made from blocking work, during which no time can pass.
pub fn is_blocking() -> bool {
    IS_BLOCKING.get()
}

/// What the current runtime's clock shows.
pub(crate) fn uptime() -> Option<Duration> {
    RUNNING.with_borrow(|running| running.as_ref().map(|(_, began)| began.elapsed()))
}

pub(crate) fn job_delay() -> Duration {
    let draw =
        |running: &mut Option<(fastrand::Rng, _)>| running.as_mut().map_or(0, |it| it.0.u64(..JOB_DELAY_MS));
    Duration::from_millis(RUNNING.with_borrow_mut(draw))
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, was_blocking) = (pin!(tokio::task::unconstrained(future)), IS_BLOCKING.replace(true));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            IS_BLOCKING.set(was_blocking);
            return output;
        }
    }
}
