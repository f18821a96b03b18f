//! The threads that do all volumes' background work.
//!
//! A job that is woken gets a thread at once, so one slow disk holds up no other. Jobs that are only due share a thread,
//! and the thread that has been idle for the shortest time is used first. So idle volumes keep no threads alive.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// How often jobs are looked at. Those that still wait for a thread from the last time get more threads.
const TICK: Duration = Duration::from_millis(50);
const IDLE_LIFETIME: Duration = Duration::from_secs(2);

/// Its argument is true once in each interval, however often the job is woken.
type Work = Arc<dyn Fn(bool) + Send + Sync>;

static POOL: Mutex<Pool> = Mutex::new(Pool {
    woken: VecDeque::new(),
    due: VecDeque::new(),
    idle: Vec::new(),
    schedule: Vec::new(),
    has_timer: false,
});

struct Pool {
    woken: VecDeque<Arc<Job>>,
    due: VecDeque<Arc<Job>>,
    idle: Vec<Arc<Condvar>>,
    /// Each job with its interval, and when it is next due.
    schedule: Vec<(Arc<Job>, Duration, Instant)>,
    has_timer: bool,
}

#[derive(Default)]
struct Job {
    /// Never held together with the pool's lock.
    state: Mutex<JobState>,
    ended: Condvar,
    #[cfg(feature = "testing")]
    woken: tokio::sync::Notify,
}

#[derive(Default)]
struct JobState {
    work: Option<Work>,
    is_running: bool,
    is_woken: bool,
    is_due: bool,
}

/// Wakes a job, which never runs twice at once. A signal that comes while it runs is remembered.
#[derive(Default)]
pub struct Wakeup(Arc<Job>);

/// Dropping it waits for the job's work to end, after which it does not run again.
pub struct Started(Arc<Job>);

impl Wakeup {
    pub fn wake(&self) {
        let mut state = self.0.state.lock();
        if !std::mem::replace(&mut state.is_woken, true) && !state.is_running && state.work.is_some() {
            drop(state);
            #[cfg(feature = "testing")]
            if crate::simulation::is_on() {
                return self.0.woken.notify_one();
            }
            let mut pool = POOL.lock();
            pool.woken.push_back(Arc::clone(&self.0));
            add_worker(pool);
        }
    }

    /// From now on, `work` runs when this is woken, and at least once in each `interval`.
    pub fn start(
        &self,
        interval: Duration,
        work: impl Fn(bool) + Send + Sync + 'static,
    ) -> io::Result<Started> {
        schedule(Arc::clone(&self.0), interval.saturating_sub(TICK))?;
        let mut state = self.0.state.lock();
        state.work = Some(Arc::new(work));
        if std::mem::take(&mut state.is_woken) {
            drop(state);
            self.wake();
        }
        Ok(Started(Arc::clone(&self.0)))
    }
}

fn schedule(job: Arc<Job>, interval: Duration) -> io::Result<()> {
    #[cfg(feature = "testing")]
    if crate::simulation::is_on() {
        tokio::spawn(simulate(job, interval));
        return Ok(());
    }
    let mut pool = POOL.lock();
    if !pool.has_timer {
        thread::Builder::new().name("timer".into()).spawn(keep_time)?;
        pool.has_timer = true;
    }
    pool.schedule.push((job, interval, Instant::now() + interval));
    Ok(())
}

#[cfg(feature = "testing")]
async fn simulate(job: Arc<Job>, interval: Duration) {
    let mut next = tokio::time::Instant::now() + interval;
    while job.state.lock().work.is_some() {
        let _ = tokio::time::timeout_at(next, job.woken.notified()).await;
        tokio::time::sleep(crate::simulation::job_delay()).await;
        let is_due = next <= tokio::time::Instant::now();
        next = if is_due { tokio::time::Instant::now() + interval } else { next };
        job.run(is_due);
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        POOL.lock().schedule.retain(|(job, ..)| !Arc::ptr_eq(job, &self.0));
        let mut state = self.0.state.lock();
        let _work = state.work.take();
        self.0.ended.wait_while(&mut state, |state| state.is_running);
    }
}

impl Job {
    fn run(&self, is_due: bool) {
        let mut state = self.state.lock();
        state.is_due |= is_due;
        while let Some(work) =
            state.work.clone().filter(|_| !state.is_running && (state.is_woken || state.is_due))
        {
            let is_due = std::mem::take(&mut state.is_due);
            (state.is_running, state.is_woken) = (true, false);
            // A panic has been reported by now, and the job's state cannot be trusted.
            if MutexGuard::unlocked(&mut state, move || catch_unwind(AssertUnwindSafe(|| work(is_due))))
                .is_err()
            {
                state.work = None;
            }
            state.is_running = false;
            self.ended.notify_all();
        }
    }
}

/// If no thread can be had, the timer tries again.
fn add_worker(mut pool: MutexGuard<'_, Pool>) {
    let idle = pool.idle.pop();
    drop(pool);
    match idle {
        Some(worker) => _ = worker.notify_one(),
        None => drop(thread::Builder::new().name("worker".into()).spawn(work)),
    }
}

fn work() {
    let (own, mut pool) = (Arc::new(Condvar::new()), POOL.lock());
    loop {
        let next = pool.woken.pop_front().map(|job| (job, false));
        if let Some((job, is_due)) = next.or_else(|| pool.due.pop_front().map(|job| (job, true))) {
            MutexGuard::unlocked(&mut pool, move || job.run(is_due));
            continue;
        }
        pool.idle.push(Arc::clone(&own));
        own.wait_for(&mut pool, IDLE_LIFETIME);
        if pool.idle.extract_if(.., |worker| Arc::ptr_eq(worker, &own)).count() > 0 {
            return;
        }
    }
}

fn keep_time() {
    let mut added = 0;
    loop {
        thread::sleep(TICK);
        let (now, mut pool) = (Instant::now(), POOL.lock());
        let Pool { woken, due, schedule, .. } = &mut *pool;
        let left_over = woken.len() + due.len();
        for (job, interval, next) in schedule.iter_mut().filter(|(.., next)| *next <= now) {
            *next = now + *interval;
            due.push_back(Arc::clone(job));
        }
        added = if left_over > 0 { left_over.min(2 * added).max(1) } else { due.len().min(1) };
        drop(pool);
        (0..added).for_each(|_| add_worker(POOL.lock()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn jobs_that_hang_hold_up_neither_one_that_is_woken_nor_one_that_is_due() {
        let (gate, (ran, runs)) = (Arc::new(Mutex::new(())), mpsc::channel());
        let (closed, wakeups) = (gate.lock(), [(); 20].map(|()| Wakeup::default()));
        let hang = |wakeup: &Wakeup| {
            let gate = Arc::clone(&gate);
            wakeup.start(TICK, move |_| drop(gate.lock())).unwrap()
        };
        let hanging = Vec::from_iter(wakeups[1..].iter().map(hang));
        wakeups[0].wake();
        let started = wakeups[0].start(10 * TICK, move |is_due| ran.send(is_due).unwrap()).unwrap();
        while !runs.recv().unwrap() {}
        drop((closed, started, hanging));
        wakeups[0].wake();
        runs.try_iter().count();
        assert_eq!(runs.recv(), Err(mpsc::RecvError));
    }
}
