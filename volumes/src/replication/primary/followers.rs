//! A volume's mirrors, as it sees them: how far each has got, and until when it may serve.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use helixfs_store::format::{Address, MirrorRecord, SegmentId, keys};
use helixfs_store::log::{Log, RetentionPin};
use helixfs_store::{Index, Store, Until};
use helixfs_wire::{Error, Extent, MirrorInfo, PlainName, Report, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::limits;
use crate::maintenance::Spare;

pub struct Followers {
    state: Mutex<State>,
    are_any: AtomicBool,
    /// Notified when a mirror should hear from the volume at once.
    pub news: Notify,
    reports: Notify,
}

struct State {
    by_name: BTreeMap<PlainName, Follower>,
    /// No lease is given to a mirror that has not got this far.
    revoked_at: Address,
}

struct Follower {
    lease: Duration,
    lease_until: Instant,
    is_leaving: bool,
    is_serving: bool,
    lacks_copy: bool,
    heard: Instant,
    has: Option<Address>,
    problem: Option<String>,
    address: Option<String>,
    /// The mirror had all that the volume had at `current_at`. At the address in `aim`, that moves to the time there.
    current_at: Instant,
    aim: (Instant, Address),
    /// Keeps the log that the mirror has yet to read.
    pin: Option<Arc<RetentionPin>>,
    wanted: Vec<(Extent, mpsc::SyncSender<Option<Bytes>>)>,
}

impl Follower {
    fn new(lease: Duration, committed: Address) -> Self {
        let now = Instant::now();
        Self {
            lease,
            lease_until: now,
            is_leaving: false,
            is_serving: false,
            lacks_copy: false,
            heard: now,
            has: None,
            problem: None,
            address: None,
            current_at: now,
            aim: (now, committed),
            pin: None,
            wanted: Vec::new(),
        }
    }

    fn has_reached(&self, address: Address) -> bool {
        self.has.is_some_and(|has| has >= address)
    }

    /// After a start, each mirror counts as heard from for the length of its lease.
    fn is_heard(&self) -> bool {
        self.heard.elapsed() < self.lease
    }
}

fn pin_from(log: &Log, first: SegmentId) -> Option<Arc<RetentionPin>> {
    Some(log.pins.add(first..=SegmentId(first.0.saturating_add(limits::SEGMENTS_FOR_MIRROR))))
}

pub fn records(index: &Index<'_>) -> Result<Vec<(PlainName, MirrorRecord)>> {
    let stored = index.scan(&keys::mirror(""), Until::EndOfId, limits::MIRRORS)?.into_iter();
    Ok(stored
        .filter_map(|(key, record)| Some((str::from_utf8(&key.tail).ok()?.parse().ok()?, record)))
        .collect())
}

impl Followers {
    /// Each mirror may have got a lease just before this start, and so is taken to have one.
    pub fn new(store: &Store, records: &[(PlainName, MirrorRecord)]) -> Self {
        let committed = store.log.committed();
        let by_name = BTreeMap::from_iter(records.iter().map(|(name, record)| {
            let lease = record.lease.min(limits::LONGEST_MIRROR_LEASE);
            let pin = pin_from(&store.log, SegmentId(store.earlier_end.segment().0.saturating_sub(1)));
            let lease_until = Instant::now() + lease;
            (name.clone(), Follower { lease_until, pin, ..Follower::new(lease, committed) })
        }));
        let (are_any, state) =
            (AtomicBool::new(!by_name.is_empty()), State { by_name, revoked_at: committed });
        Self { state: state.into(), are_any, news: Notify::new(), reports: Notify::new() }
    }

    pub fn are_any(&self) -> bool {
        self.are_any.load(SeqCst)
    }

    /// Earlier revocations did not wait for this mirror, so it gets no lease before it has all of them.
    pub fn add(&self, name: &PlainName, lease: Duration, log: &Log) {
        let state = &mut *self.state.lock();
        self.are_any.store(true, SeqCst);
        state.revoked_at = log.committed().plus(1);
        let follower =
            state.by_name.entry(name.clone()).or_insert_with(|| Follower::new(lease, state.revoked_at));
        (follower.lease, follower.is_leaving) = (lease, false);
    }

    /// Gives a mirror no further lease, and returns once its last has lapsed.
    pub async fn wind_down(&self, name: &PlainName) -> Result<()> {
        let until = self.with(name, |follower, _| {
            follower.is_leaving = true;
            follower.lease_until
        })?;
        tokio::time::sleep_until(until).await;
        Ok(())
    }

    /// Fails if the mirror has been added again since it was wound down.
    pub fn remove(&self, name: &PlainName) -> Result<()> {
        let by_name = &mut self.state.lock().by_name;
        if by_name.get(name).is_some_and(|follower| !follower.is_leaving) {
            return Err(Error::ChangedMeanwhile);
        }
        by_name.remove(name);
        self.are_any.store(!by_name.is_empty(), SeqCst);
        Ok(())
    }

    fn with<T>(&self, name: &PlainName, work: impl FnOnce(&mut Follower, Address) -> T) -> Result<T> {
        let State { by_name, revoked_at } = &mut *self.state.lock();
        by_name.get_mut(name).map(|follower| work(follower, *revoked_at)).ok_or(Error::NotFound)
    }

    /// `has` is how far the copy has got, if it is of this history. Returns how long the reply may wait.
    pub fn take_report(
        &self,
        name: &PlainName,
        has: Option<Address>,
        report: &Report,
        log: &Log,
    ) -> Result<Duration> {
        let pause = self.with(name, |follower, _| {
            (follower.heard, follower.has, follower.is_serving) = (Instant::now(), has, report.is_serving);
            follower.lacks_copy = report.has.is_none();
            let problem = report.problem.as_deref();
            follower.problem =
                problem.map(|text| text[..text.floor_char_boundary(limits::PROBLEM_BYTES)].into());
            follower.pin = has.and_then(|has| pin_from(log, has.segment()));
            if follower.has_reached(follower.aim.1) {
                follower.current_at =
                    std::mem::replace(&mut follower.aim, (follower.heard, log.committed())).0;
            }
            for (extent, bytes) in &report.supplied {
                let answered = follower.wanted.extract_if(.., |(wanted, _)| wanted == extent);
                answered.for_each(|(_, answer)| drop(answer.try_send(bytes.clone())));
            }
            limits::FOLLOWING_PAUSE.min(follower.lease / 4)
        });
        self.reports.notify_waiters();
        pause
    }

    /// Notes where a mirror's server is, and returns where those of the others are.
    pub fn exchange_addresses(&self, name: &PlainName, address: Option<String>) -> Result<Vec<String>> {
        self.with(name, |follower, _| follower.address = address.filter(|it| !it.is_empty()))?;
        let state = self.state.lock();
        let others = state.by_name.iter().filter(|(other, _)| *other != name);
        Ok(others.filter_map(|(_, other)| other.address.clone()).collect())
    }

    pub fn is_urgent(&self, name: &PlainName) -> bool {
        self.with(name, |follower, revoked_at| {
            !follower.is_serving || !follower.has_reached(revoked_at) || !follower.wanted.is_empty()
        })
        .unwrap_or(true)
    }

    /// The mirror's lease if it may have one, and the extents that it should supply.
    pub fn answer(&self, name: &PlainName, may_lend: bool) -> Result<(Option<Duration>, Vec<Extent>)> {
        self.with(name, |follower, revoked_at| {
            let is_fit = may_lend && follower.has_reached(revoked_at) && !follower.is_leaving;
            let lease = is_fit.then_some(follower.lease);
            follower.lease_until = follower.lease_until.max(Instant::now() + lease.unwrap_or_default());
            let wanted = follower.wanted.iter().map(|(extent, _)| *extent);
            (lease, wanted.take(limits::SUPPLIED_EXTENTS).collect())
        })
    }

    /// Something has been revoked before this address.
    pub fn note_revocation(&self, at: Address) {
        let revoked_at = &mut self.state.lock().revoked_at;
        *revoked_at = at.max(*revoked_at);
        self.news.notify_waiters();
    }

    /// Returns once every mirror has reached this address, or has lost its lease.
    pub async fn await_reached(&self, of: Address) {
        loop {
            let (reported, now) = (self.reports.notified(), Instant::now());
            let lapse = {
                let state = self.state.lock();
                let behind = state.by_name.values().filter(|follower| !follower.has_reached(of));
                behind.map(|follower| follower.lease_until).filter(|until| *until > now).max()
            };
            let Some(lapse) = lapse else { return };
            let _ = timeout_at(lapse, reported).await;
        }
    }

    /// Stops keeping the log for mirrors that seem to be lost.
    pub fn give_up_on_silent(&self, log: &Log) {
        let mut state = self.state.lock();
        let silent = state.by_name.iter_mut().filter(|(_, it)| it.heard.elapsed() > limits::MIRROR_SILENCE);
        let lost = Vec::from_iter(silent.filter_map(|(name, it)| it.pin.take().map(|_| name.clone())));
        drop(state);
        for mirror in lost {
            let volume = log.segments.disk().label();
            tracing::warn!(volume, %mirror, "a mirror has long been silent; if its server is lost, remove it and add another");
        }
    }

    pub fn describe(&self, log: &Log) -> Vec<MirrorInfo> {
        let describe = |(name, follower): (&PlainName, &Follower)| MirrorInfo {
            name: name.clone(),
            silence: follower.heard.elapsed(),
            is_serving: follower.is_serving
                && follower.has.is_some()
                && follower.lease_until > Instant::now(),
            lag: follower.has.map(|has| {
                if has >= log.committed() { Duration::ZERO } else { follower.current_at.elapsed() }
            }),
            problem: follower.problem.clone(),
        };
        self.state.lock().by_name.iter().map(describe).collect()
    }
}

/// The volume cannot call its mirrors, so it asks for blocks in its replies to their reports.
impl Spare for Followers {
    fn label(&self) -> String {
        "a mirror".into()
    }

    fn is_there(&self) -> bool {
        self.are_any()
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>> {
        let ((answer, answers), mut unanswered) = (mpsc::sync_channel(limits::MIRRORS), 0);
        // A mirror that is heard from and has no copy yet has nothing to give.
        for follower in self.state.lock().by_name.values_mut().filter(|it| !it.is_heard() || !it.lacks_copy) {
            unanswered += 1;
            if follower.is_heard() {
                follower.wanted.push((extent, answer.clone()));
            }
        }
        drop(answer);
        self.news.notify_waiters();
        let given = std::iter::from_fn(|| answers.recv_timeout(limits::SUPPLY_TIME).ok());
        let found = given.inspect(|_| unanswered -= 1).flatten().next();
        for follower in self.state.lock().by_name.values_mut() {
            follower.wanted.retain(|(wanted, _)| *wanted != extent);
        }
        if found.is_none() && unanswered > 0 {
            Err(Error::Unreachable(
                "it does not reply; `helixfs mirror list` shows which mirror is silent".into(),
            ))
        } else {
            Ok(found)
        }
    }
}
