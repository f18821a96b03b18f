//! The jobs that do a volume's disk writes, so that no request's thread has to.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::{Started, Wakeup};
use helixfs_wire::{Error, Result};

use crate::agent::Core;
use crate::limits;

#[derive(Clone, Copy, Debug)]
pub enum Duty {
    Write,
    Sync,
    Checkpoint,
    Reclaim,
    Archive,
}

impl Duty {
    const USUAL: [Self; 4] = [Self::Write, Self::Sync, Self::Checkpoint, Self::Reclaim];

    /// What wakes the job, and how often it runs without being woken.
    fn schedule(self, core: &Core) -> (&Wakeup, Duration) {
        let reclaimer = core.maintenance.reclaimer();
        match self {
            Self::Write => (&core.store.log.write_due, limits::CHECKPOINT_INTERVAL),
            Self::Sync => (&core.store.log.sync_due, limits::SYNC_INTERVAL),
            Self::Checkpoint => (&core.store.checkpoint_due, limits::CHECKPOINT_INTERVAL),
            Self::Reclaim => (&reclaimer.due, limits::RECLAIM_INTERVAL),
            Self::Archive => (&core.tier.due, limits::ARCHIVE_INTERVAL),
        }
    }

    /// `on_schedule` is set once per interval, however often the job is woken.
    fn perform(self, core: &Core, on_schedule: bool) -> Result<()> {
        let (log, reclaimer) = (&core.store.log, core.maintenance.reclaimer());
        match self {
            Self::Write => log.write(),
            Self::Sync if on_schedule => {
                core.authority.audit().sync();
                log.sync().and_then(|()| log.raise_mark())
            }
            Self::Sync => log.sync(),
            Self::Checkpoint if on_schedule && core.store.can_put_off_checkpoint() => Ok(()),
            Self::Checkpoint => core.store.checkpoint(),
            Self::Reclaim => {
                if on_schedule {
                    reclaimer.tick(&core.store);
                }
                if core.reclaim() {
                    reclaimer.due.wake();
                }
                Ok(())
            }
            Self::Archive => match core.tier.round(&core.store) {
                Ok(true) => {
                    reclaimer.due.wake();
                    core.tier.due.wake();
                    Ok(())
                }
                // The archive's failures have been logged.
                Ok(false) | Err(Error::Unreachable(_)) => Ok(()),
                Err(error) => Err(error),
            },
        }
    }
}

/// Dropping it stops the jobs, and leaves the volume with nothing to replay.
pub struct Background {
    core: Arc<Core>,
    jobs: Vec<Started>,
}

impl Background {
    pub fn start(core: &Arc<Core>) -> io::Result<Self> {
        let mut background = Self { core: Arc::clone(core), jobs: Vec::new() };
        Duty::USUAL.into_iter().try_for_each(|duty| background.add(duty)).map(|()| background)
    }

    pub fn add(&mut self, duty: Duty) -> io::Result<()> {
        let (core, (wakeup, interval)) = (Arc::clone(&self.core), duty.schedule(&self.core));
        wakeup
            .start(interval, move |on_schedule| serve(duty, &core, on_schedule))
            .map(|job| self.jobs.push(job))
    }
}

fn serve(duty: Duty, core: &Core, on_schedule: bool) {
    // What has stopped the volume has been logged. Anything else is tried again.
    let passing = duty.perform(core, on_schedule).err().filter(|_| core.store.log.check_health().is_ok());
    if let Some((error, total)) = passing.and_then(|error| Some((error, core.maintenance.note_fault()?))) {
        let volume = core.store.log.segments.disk().label();
        tracing::error!(volume, %error, total, ?duty, "the volume cannot do its background work, and will try again");
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.core.maintenance.checks().stop_and_wait();
        self.jobs.clear();
        self.core.authority.audit().sync();
        // A failure has been logged, and means only that the next start has more to do.
        let _ = self.core.authority.uses().store(&self.core.store);
        let _ = self.core.store.checkpoint().and_then(|()| self.core.store.log.raise_mark());
        self.core.store.log.close();
    }
}
