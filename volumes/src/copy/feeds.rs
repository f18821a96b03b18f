//! The feeds that are open: frozen records, or the changes to them since a point, on their way to a copy.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_store as store;
use helixfs_store::format::tables::{CHECKPOINT, TWINS};
use helixfs_store::format::{Address, RawKey, RecordKind, Run, SegmentId, TermState, feed, keys};
use helixfs_store::index::{self, Changes, Index, Records};
use helixfs_store::log::{Log, RetentionPin, Scanner};
use helixfs_store::{Store, runs};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, OpenId, Point, Result};
use parking_lot::Mutex;
use tokio::sync::OwnedRwLockWriteGuard;

use crate::limits;
use crate::opens::locks::AgentId;

#[derive(Default)]
pub struct Feeds(Mutex<HashMap<(AgentId, OpenId), Arc<Feed>>>);

impl Feeds {
    pub fn add(&self, agent: AgentId, open: OpenId, feed: Arc<Feed>) -> Result<()> {
        let mut feeds = self.0.lock();
        if feeds.len() >= limits::FEEDS {
            return Err(Error::too_many("backups and mirrors reading at once"));
        }
        feeds.insert((agent, open), feed);
        Ok(())
    }

    pub fn get(&self, agent: AgentId, open: OpenId) -> Result<Arc<Feed>> {
        self.0.lock().get(&(agent, open)).cloned().ok_or(Error::Lapsed)
    }

    pub fn close(&self, agent: AgentId, open: OpenId) {
        self.0.lock().remove(&(agent, open));
    }

    pub fn close_agent(&self, agent: AgentId) {
        self.0.lock().retain(|(holder, _), _| *holder != agent);
    }
}

pub struct Feed {
    pub point: Point,
    pub is_whole: bool,
    pub keep: Arc<RetentionPin>,
    /// Keeps commits across volumes out.
    pub cut: Mutex<Option<OwnedRwLockWriteGuard<()>>>,
    unread: Mutex<Unread>,
}

struct Unread {
    encoded: Bytes,
    /// With the key to go on from. They are let go once they are read, as they keep the index from using its pages again.
    records: Option<(Records, RawKey)>,
}

/// Under the store's lock. There is none until a run has been started.
pub fn present(index: &Index<'_>, log: &Log) -> Result<Option<Point>> {
    let cold = index.get_or_default(&keys::term_state())?.cold_head.0;
    Ok(runs::current(index)?.map(|run| Point { run: run.id, log: log.committed().0, cold }))
}

impl Feed {
    fn new(point: Point, keep: Arc<RetentionPin>, unread: Unread) -> Self {
        Self { point, is_whole: unread.records.is_some(), keep, cut: Mutex::default(), unread: unread.into() }
    }

    /// The caller has started a run, and syncs the log before anyone reads this.
    pub fn whole(store: &Store) -> Result<Self> {
        // Before the records are frozen, so that the cleaner cannot come between.
        let keep = store.log.pins.add(SegmentId(0)..=SegmentId::LAST);
        let (point, records) =
            store.read(|index| Ok((present(index, &store.log)?, index.records().image(None))))?;
        let point = point.ok_or_else(|| Error::invalid("the volume is being repaired; try again"))?;
        keep.end_at(Address(point.log).segment());
        let records = Some((records, RawKey::first_of(CHECKPOINT + 1)));
        Ok(Self::new(point, keep, Unread { encoded: Bytes::new(), records }))
    }

    /// From the log, which is stable up to `until`. There is none if that no longer has them all.
    pub fn changes(log: &Log, since: Point, runs: &[Run], until: Address) -> Result<Option<Self>> {
        let keep = log.pins.add(Address(since.log).segment()..=until.segment());
        let mut gathered = Gathered { changes: Changes::default(), point: since, read_bytes: 0 };
        for (index, run) in runs.iter().enumerate() {
            let from = if index == 0 { Address(since.log) } else { run.start };
            match gathered.read(log, run, from, run.end.unwrap_or(until)) {
                _ if run.is_rebuilt => return Ok(None),
                Err(Error::Damaged(_)) => return Ok(None),
                read => read?,
            }
            if gathered.is_full() {
                break;
            }
        }
        let Gathered { changes, mut point, .. } = gathered;
        if let Some(Some(term_state)) = changes.get(&keys::term_state().raw) {
            point.cold = index::decode::<TermState>(term_state)?.cold_head.0;
        }
        let mut encoded = Vec::new();
        changes
            .in_order(None)
            .for_each(|(key, record)| feed::put(&mut encoded, &key.encode(), record.as_deref()));
        Ok(Some(Self::new(point, keep, Unread { encoded: encoded.into(), records: None })))
    }

    /// It may wait for the disk.
    pub fn read(&self) -> Result<Bytes> {
        let Unread { encoded, records } = &mut *self.unread.lock();
        if let Some((frozen, from)) = records.as_mut().filter(|_| encoded.is_empty()) {
            let (mut page, mut next) = (Vec::new(), None);
            for record in frozen.scan_while(from.clone(), |key| key.table != TWINS)? {
                let (key, record) = record?;
                if page.len() >= TRANSFER - TRANSFER / 16 {
                    next = Some(key);
                    break;
                }
                feed::put(&mut page, &key.encode(), Some(&record));
            }
            *encoded = page.into();
            match next {
                Some(next) => *from = next,
                None => *records = None,
            }
        }
        Ok(encoded.split_to(encoded.len().min(TRANSFER)))
    }
}

struct Gathered {
    changes: Changes,
    point: Point,
    read_bytes: u64,
}

impl Gathered {
    fn is_full(&self) -> bool {
        self.changes.bytes() >= limits::FEED_BYTES || self.read_bytes >= limits::FEED_LOG_BYTES
    }

    /// Takes in commits until it is full.
    fn read(&mut self, log: &Log, run: &Run, mut at: Address, end: Address) -> Result<()> {
        let unreadable = |at| Error::Damaged(format!("the log is unreadable at {at}"));
        while at < end {
            let mut scanner = Scanner::new(&log.segments, log.salt(), at)?;
            while at < end {
                let record = scanner.next_record()?.ok_or_else(|| unreadable(at))?;
                (at, self.read_bytes) = (record.end(), self.read_bytes + u64::from(record.header.length));
                match record.header.kind {
                    RecordKind::Data => continue,
                    RecordKind::End => {
                        at = record.start().segment().next().start();
                        break;
                    }
                    RecordKind::Commit => {}
                }
                let payload =
                    Some(scanner.payload(&record)?).filter(|payload| record.header.matches(payload));
                for (key, value) in store::changes_in(&payload.ok_or_else(|| unreadable(record.start()))?)? {
                    self.changes.insert(key, value);
                }
                self.point = Point { run: run.id, log: at.0, ..self.point };
                if self.is_full() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
