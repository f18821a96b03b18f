//! The clock by which leases end.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Milliseconds on a clock that goes on while the machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn now() -> Self {
        #[cfg(feature = "testing")]
        if let Some(uptime) = crate::simulation::uptime() {
            return Self(uptime.as_millis() as u64);
        }
        let time = clock_gettime(ClockId::Boottime);
        Self(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
    }

    /// The end of a lease that starts now. It is 3% early, as the other machine's clock may run faster.
    pub fn after(self, lease: Duration) -> Self {
        Self(self.0.saturating_add((lease - lease / 32).as_millis() as u64))
    }

    pub fn elapsed(self) -> Duration {
        Duration::from_millis(Self::now().0.saturating_sub(self.0))
    }
}
