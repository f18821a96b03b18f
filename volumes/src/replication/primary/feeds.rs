//! Feeds: all records of a volume at one point, on their way to a copy.
//!
//! A feed is of a point and not of a snapshot, since grants, users and forks are in no snapshot.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_store::format::tables::{CHECKPOINT, TWINS};
use helixfs_store::format::{Address, RawKey, SegmentId, feed};
use helixfs_store::index::Records;
use helixfs_store::log::{Log, RetentionPin};
use helixfs_store::{Index, Store, may_block, runs};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, OpenId, Point, Result};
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
        store.ready().await?;
        store.change(runs::ensure)?;
    }
}

impl Feed {
    /// Also says whether `since` is in this volume's history. The caller has started a run.
    pub async fn open(store: &Store, since: Option<Point>) -> Result<(Self, bool)> {
        let is_own =
            |since| store.read(|index| Ok(!runs::since(index, since, store.log.committed())?.is_empty()));
        let (continues, feed) = (since.map_or(Ok(false), is_own)?, may_block(|| Self::whole(store))?);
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

    fn whole(store: &Store) -> Result<Self> {
        // Pin the log before freezing the records, so that the compactor cannot delete blocks in between.
        let pin = store.log.pins.add(SegmentId(0)..=SegmentId::LAST);
        let (records, point) = store.image_with(|records| present(&Index::shared(records)?, &store.log));
        let point = point?.ok_or_else(|| Error::invalid("the volume is being repaired; try again"))?;
        pin.end_at(Address(point.log).segment());
        let records = Some((records, RawKey::first_of(CHECKPOINT + 1)));
        Ok(Self {
            point,
            pin,
            cut: Mutex::default(),
            unread: Unread { encoded: Bytes::new(), records }.into(),
        })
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
