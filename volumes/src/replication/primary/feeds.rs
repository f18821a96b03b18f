//! Feeds: all records of a volume, or the changes to them since a point, on their way to a copy.
//!
//! A feed runs between two points and not two snapshots. Grants, users and forks are in no snapshot, and a mirror would
//! need a snapshot every second.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_store as store;
use helixfs_store::format::tables::{CHECKPOINT, TWINS};
use helixfs_store::format::{Address, RawKey, RecordKind, Run, SegmentId, TermState, feed, keys};
use helixfs_store::index::{self, Changes, Records};
use helixfs_store::log::{Log, RetentionPin};
use helixfs_store::{Index, Store, may_block, runs};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, FeedKind, OpenId, Point, Result};
use parking_lot::Mutex;
use tokio::sync::OwnedRwLockWriteGuard;

use crate::limits;
use crate::open_state::AgentId;

/// Keeps commits across volumes out while it is held.
type Cut = OwnedRwLockWriteGuard<()>;

#[derive(Default)]
pub struct Feeds(Mutex<HashMap<(AgentId, OpenId), Arc<Feed>>>);

impl Feeds {
    pub fn add(&self, agent: AgentId, open: OpenId, feed: Feed, cut: Option<Cut>) -> Result<()> {
        let mut feeds = self.0.lock();
        if feeds.len() >= limits::FEEDS {
            return Err(Error::too_many("backups and mirrors reading at once"));
        }
        let feed = Arc::new(feed);
        if cut.is_some() {
            *feed.cut.lock() = cut;
            let feed = Arc::downgrade(&feed);
            tokio::spawn(async move {
                tokio::time::sleep(limits::CUT_TIME).await;
                feed.upgrade().map(|feed| feed.end_cut())
            });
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
    pin: Arc<RetentionPin>,
    cut: Mutex<Option<Cut>>,
    unread: Mutex<Unread>,
}

struct Unread {
    encoded: Bytes,
    /// With the key to go on from. They are dropped once read, as they keep the index from reusing its pages.
    records: Option<(Records, RawKey)>,
}

/// The current point, or `None` until a run has been started. Call it under the store's lock.
fn present(index: &Index<'_>, log: &Log) -> Result<Option<Point>> {
    let cold = index.term_state()?.cold_head.0;
    Ok(runs::current(index)?.map(|run| Point { run: run.id, log: log.committed().0, cold }))
}

/// The point that the volume has reached. The first call starts the volume's first run.
pub async fn current_point(store: &Store) -> Result<Point> {
    loop {
        if let Some(point) = store.read(|index| present(index, &store.log))? {
            return Ok(point);
        }
        store.ready().await;
        store.change(runs::ensure)?;
    }
}

impl Feed {
    /// Gives only the changes if those are asked for and the log still has them, and all records otherwise. Also says
    /// whether `since` is in this volume's history. The caller has started a run.
    pub async fn open(store: &Store, since: Option<Point>, kind: FeedKind) -> Result<(Self, bool)> {
        let (runs, until) = store.read(|index| {
            let committed = store.log.committed();
            Ok((since.map_or(Ok(Vec::new()), |since| runs::since(index, since, committed))?, committed))
        })?;
        let continues = !runs.is_empty();
        if let Some(since) = since.filter(|_| kind == FeedKind::Changes && continues) {
            store.log.synced().await?;
            if let Some(feed) = may_block(|| Self::changes(&store.log, since, &runs, until))? {
                return Ok((feed, continues));
            }
        }
        let feed = may_block(|| Self::whole(store))?;
        store.log.synced().await.map(|()| (feed, continues))
    }

    /// Fails as lapsed if the cut has ended already.
    pub fn end_cut(&self) -> Result<()> {
        self.cut.lock().take().map(drop).ok_or(Error::Lapsed)
    }

    /// Whether a full disk has made the volume delete segments that it kept for this feed.
    pub fn has_lost_data(&self) -> bool {
        self.pin.is_broken()
    }

    fn new(point: Point, pin: Arc<RetentionPin>, unread: Unread) -> Self {
        Self { point, is_whole: unread.records.is_some(), pin, cut: Mutex::default(), unread: unread.into() }
    }

    fn whole(store: &Store) -> Result<Self> {
        // Pin the log before freezing the records, so that the compactor cannot delete blocks in between.
        let pin = store.log.pins.add(SegmentId(0)..=SegmentId::LAST);
        let (records, point) = store.image_with(|records| present(&Index::shared(records)?, &store.log));
        let point = point?.ok_or_else(|| Error::invalid("the volume is being repaired; try again"))?;
        pin.end_at(Address(point.log).segment());
        let records = Some((records, RawKey::first_of(CHECKPOINT + 1)));
        Ok(Self::new(point, pin, Unread { encoded: Bytes::new(), records }))
    }

    /// Reads the changes from the log, which is stable up to `until`. Gives `None` if the log lacks some.
    fn changes(log: &Log, since: Point, runs: &[Run], until: Address) -> Result<Option<Self>> {
        let pin = log.pins.add(Address(since.log).segment()..=until.segment());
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
        if let Some(Some(state)) = changes.get(&keys::term_state().raw) {
            point.cold = index::decode::<TermState>(state)?.cold_head.0;
        }
        let mut encoded = Vec::new();
        changes
            .in_order(None)
            .for_each(|(key, record)| feed::put(&mut encoded, &key.encode(), record.as_deref()));
        Ok(Some(Self::new(point, pin, Unread { encoded: encoded.into(), records: None })))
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
            let mut scanner = log.scan(at)?;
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
