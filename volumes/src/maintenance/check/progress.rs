//! A volume's one check at a time: its progress, its pace and its report, and when the last scheduled one began.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use helixfs_store::disk::{self, Disk};
use helixfs_store::format::CHECKED_FILE;
use helixfs_wire::{CheckOptions, CheckStage, CheckState, CheckSummary, Error, Finding, Result, Timestamp};
use parking_lot::{Condvar, Mutex};

use crate::limits;

const THREAD: &str = "check";
/// After a delay, a check makes up for at most this much lost time.
const CATCH_UP: Duration = Duration::from_millis(100);
const CHECKED_LENGTH: u64 = 64;

type Report = Result<Vec<Finding>>;

#[derive(Default)]
pub struct Checks {
    latest: Mutex<Option<(CheckState, Vec<Finding>)>>,
    is_stopping: AtomicBool,
    unread_bytes: AtomicU64,
    /// Notified when a check is to stop, and when one has ended.
    news: Condvar,
}

/// The check under way, as its work sees it.
pub struct Progress<'a> {
    checks: &'a Checks,
    pub options: CheckOptions,
    paid_until: Mutex<Instant>,
}

fn is_running(latest: &Option<(CheckState, Vec<Finding>)>) -> bool {
    latest.as_ref().is_some_and(|(state, _)| !matches!(state.stage, CheckStage::Ended(_)))
}

impl Checks {
    /// Runs `work` on a thread of its own.
    pub(crate) fn start(
        self: &Arc<Self>,
        options: CheckOptions,
        work: impl FnOnce(&Progress<'_>) -> Report + Send + 'static,
    ) -> Result<CheckState> {
        let (state, checks) = (self.begin(options)?, Arc::clone(self));
        let spawned = thread::Builder::new().name(THREAD.into()).spawn(move || {
            // The outcome is kept for whoever asks.
            if catch_unwind(AssertUnwindSafe(|| checks.carry_out(options, work))).is_err() {
                checks.end(&Err(Error::invalid("the check has crashed; the server's log says why")));
            }
        });
        spawned.map(|_| state).map_err(Error::from).inspect_err(|error| self.end(&Err(error.clone())))
    }

    pub(crate) fn run(&self, options: CheckOptions, work: impl FnOnce(&Progress<'_>) -> Report) -> Report {
        self.begin(options)?;
        self.carry_out(options, work)
    }

    fn begin(&self, options: CheckOptions) -> Result<CheckState> {
        let mut latest = self.latest.lock();
        if is_running(&latest) {
            return Err(Error::Exists);
        }
        if options.rate == Some(0) {
            return Err(Error::invalid("a check cannot go at the rate 0"));
        }
        self.is_stopping.store(false, Relaxed);
        let (started, stage) = (Timestamp::now(), CheckStage::Index);
        let state = CheckState { options, started, stage, read_bytes: 0, total_bytes: 0 };
        Ok(latest.insert((state, Vec::new())).0.clone())
    }

    fn carry_out(&self, options: CheckOptions, work: impl FnOnce(&Progress<'_>) -> Report) -> Report {
        let outcome = work(&Progress { checks: self, options, paid_until: Mutex::new(Instant::now()) });
        self.end(&outcome);
        outcome
    }

    fn end(&self, outcome: &Report) {
        if let Some((state, kept)) = &mut *self.latest.lock() {
            *kept = outcome.iter().flatten().take(limits::REPORTED_FINDINGS).cloned().collect();
            state.stage =
                CheckStage::Ended(outcome.as_ref().map_err(Error::clone).map(|findings| CheckSummary {
                    findings: findings.len() as u64,
                    standing: findings.iter().filter(|finding| finding.remedy.is_none()).count() as u64,
                }));
        }
        self.news.notify_all();
    }

    /// The latest check, and a page of its findings from a number on.
    pub fn latest(&self, from: u64) -> Option<(CheckState, Vec<Finding>)> {
        let latest = self.latest.lock();
        let (state, findings) = latest.as_ref()?;
        let page = findings.iter().skip(from as usize).take(limits::KNOWN_FINDINGS);
        Some((state.clone(), page.cloned().collect()))
    }

    /// The archived data that the latest check of a closed volume could not read.
    pub fn unread_bytes(&self) -> u64 {
        self.unread_bytes.load(Relaxed)
    }

    pub fn is_running(&self) -> bool {
        is_running(&self.latest.lock())
    }

    pub fn stop(&self) {
        let _latest = self.latest.lock();
        self.is_stopping.store(true, Relaxed);
        self.news.notify_all();
    }

    pub(crate) fn stop_and_wait(&self) {
        self.stop();
        // A check that reopens its volume may be the last to hold it, and must not wait for itself.
        if thread::current().name() == Some(THREAD) {
            return;
        }
        self.news.wait_while(&mut self.latest.lock(), |latest| is_running(latest));
    }
}

impl Progress<'_> {
    fn update(&self, change: impl FnOnce(&mut CheckState)) {
        if let Some((state, _)) = &mut *self.checks.latest.lock() {
            change(state);
        }
    }

    pub fn enter(&self, stage: CheckStage) {
        self.update(|state| state.stage = stage);
    }

    /// So many bytes are still to be read.
    pub fn expect(&self, bytes: u64) {
        self.update(|state| state.total_bytes = state.read_bytes.saturating_add(bytes));
    }

    pub fn note_unread(&self, bytes: u64) {
        self.checks.unread_bytes.store(bytes, Relaxed);
    }

    pub fn may_continue(&self) -> Result<()> {
        if self.checks.is_stopping.load(Relaxed) {
            Err(Error::invalid("the check was stopped"))
        } else {
            Ok(())
        }
    }

    /// Waits for as long as the rate asks for so many bytes.
    pub fn pace(&self, bytes: u64) -> Result<()> {
        self.update(|state| {
            state.read_bytes += bytes;
            state.total_bytes = state.total_bytes.max(state.read_bytes);
        });
        if let Some(rate) = self.options.rate {
            let mut paid_until = self.paid_until.lock();
            let earliest = Instant::now().checked_sub(CATCH_UP).unwrap_or(*paid_until);
            *paid_until = earliest.max(*paid_until) + Duration::from_secs_f64(bytes as f64 / rate as f64);
            let Checks { news, latest, is_stopping, .. } = self.checks;
            news.wait_while_until(&mut latest.lock(), |_| !is_stopping.load(Relaxed), *paid_until);
        }
        self.may_continue()
    }
}

pub fn last_scheduled_check(disk: &dyn Disk) -> Option<SystemTime> {
    let text = disk::read_start(disk, CHECKED_FILE, CHECKED_LENGTH).ok()?;
    humantime::parse_rfc3339(str::from_utf8(&text).ok()?.trim()).ok()
}

pub fn note_scheduled_check(disk: &dyn Disk, time: SystemTime) -> Result<()> {
    let line = format!("{}\n", humantime::format_rfc3339_seconds(time));
    Ok(disk::write_synced(disk, CHECKED_FILE, line.as_bytes())?)
}
