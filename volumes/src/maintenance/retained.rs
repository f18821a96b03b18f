//! Counts the data that only snapshots and forks keep.
//!
//! It does on paper what deleting them would do: it drops each of their references, and goes on to a node's children and
//! blocks once none is left. So its cost follows what they keep, and what copies of files share comes out right.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use helixfs_store::format::tables::OBJECTS;
use helixfs_store::format::{Address, Epoch, NodeId, Object, RawKey, Timeline, Totals, Version, keys};
use helixfs_store::index::versions::Slot;
use helixfs_store::{Index, Store, history, index};
use helixfs_wire::Result;
use parking_lot::Mutex;

use crate::fs::content;
use crate::limits;

/// How long a caller counts for, before it makes do with the last figures.
const COUNTING_TIME: Duration = Duration::from_millis(500);
/// A count that has taken longer than that is not repeated for so many times as long.
const REST: u32 = 20;

#[derive(Clone, Default)]
pub struct Figures {
    pub bytes: u64,
    /// What deleting just one pinned epoch would free.
    pub by_epoch: BTreeMap<Epoch, u64>,
}

/// Taken before the store's lock.
#[derive(Default)]
pub struct Retained(Mutex<State>);

#[derive(Default)]
struct State {
    latest: Option<Figures>,
    /// How far the volume had got when the latest count began, and until when that stands in any case.
    counted_at: Option<(Totals, Timeline, Address)>,
    rests_until: Option<Instant>,
    running: Option<Count>,
}

/// The only epoch that has every dropped reference to something, if there is just one.
type Holder = Option<Epoch>;

#[derive(Default)]
struct Count {
    figures: Figures,
    /// The next record of a fork or of the past, unless all have been read.
    next: Option<RawKey>,
    dropping: Vec<(NodeId, Holder)>,
    /// What has lost some of its references, and how many.
    nodes: BTreeMap<NodeId, (u64, Holder)>,
    blocks: HashMap<Address, (u64, Holder)>,
    time: Duration,
}

impl Retained {
    /// There are no figures until a first count has ended. It waits for the disk.
    pub fn figures(&self, store: &Store) -> Result<Option<Figures>> {
        let mut state = self.0.lock();
        // A mirror has no log of its own, and reclaiming a file that a snapshot keeps changes no total.
        let (now, has_past) = store.read(|index| {
            Ok(((index.totals()?, index.timeline, store.log.committed()), index.timeline.pinned.is_some()))
        })?;
        let is_resting = state.rests_until.is_some_and(|until| Instant::now() < until);
        if !has_past {
            *state = State { latest: Some(Figures::default()), ..State::default() };
        } else if state.running.is_none() && state.counted_at != Some(now) && !is_resting {
            let next = Some(RawKey::first_of(OBJECTS).into_version(Version(Version::LIVE.0 + 1)));
            (state.running, state.counted_at) = (Some(Count { next, ..Count::default() }), Some(now));
        }
        state.count(store, COUNTING_TIME).map(|_| state.latest.clone())
    }

    /// Goes on with a count that a caller has left unfinished, and says whether more is left.
    pub fn go_on(&self, store: &Store) -> Result<bool> {
        self.0.try_lock().map_or(Ok(false), |mut state| state.count(store, COUNTING_TIME / 10))
    }
}

impl State {
    fn count(&mut self, store: &Store, most: Duration) -> Result<bool> {
        let (Some(mut count), started) = (self.running.take(), Instant::now()) else { return Ok(false) };
        while count.next.is_some() || !count.dropping.is_empty() {
            if started.elapsed() > most {
                self.running = Some(Count { time: count.time + started.elapsed(), ..count });
                return Ok(true);
            }
            store.read(|index| count.advance(index))?;
        }
        (self.latest, self.rests_until) = (Some(count.figures), Some(Instant::now() + REST * count.time));
        Ok(false)
    }
}

impl Count {
    fn advance(&mut self, index: &Index<'_>) -> Result<()> {
        if let Some(first) = self.next.take_if(|_| self.dropping.is_empty()) {
            for (read, record) in index.records().scan_while(first, |key| key.table == OBJECTS)?.enumerate() {
                let (key, value) = record?;
                if read == limits::BACKGROUND_BATCH {
                    self.next = Some(key);
                    break;
                }
                let Slot { born, record } = Slot::decode(&value)?;
                let object = record.as_deref().map(index::decode::<Object>).transpose()?;
                if let Some(root) = object.and_then(|object| object.root_node()) {
                    self.dropping.push((
                        root,
                        key.superseded_at().map_or(Ok(None), |until| holder(index, born, until))?,
                    ));
                }
            }
        }
        for _ in 0..limits::BACKGROUND_BATCH {
            let Some((id, holder)) = self.dropping.pop() else { break };
            // It may have been freed since it was found.
            let Some(node) = index.get(&keys::node(id))? else { continue };
            let Some(holder) = drop_one(self.nodes.remove(&id), node.references, holder, |left| {
                _ = self.nodes.insert(id, left)
            }) else {
                continue;
            };
            self.dropping.extend(node.body.children().map(|child| (child.node, holder)));
            for (_, block) in node.body.own_blocks() {
                let sharers =
                    if block.shared { index.get(&keys::sharers(block.address))?.unwrap_or(0) } else { 0 };
                let earlier = if sharers > 0 { self.blocks.remove(&block.address) } else { None };
                let keep = |left| _ = self.blocks.insert(block.address, left);
                if let Some(holder) = drop_one(earlier, sharers.saturating_add(1), holder, keep) {
                    let bytes = content::charge(&[block]) as u64;
                    self.figures.bytes += bytes;
                    holder.inspect(|epoch| *self.figures.by_epoch.entry(*epoch).or_default() += bytes);
                }
            }
        }
        Ok(())
    }
}

/// Returns the holder of all references once the last has been dropped. Until then, `keep` gets the count so far.
fn drop_one(
    earlier: Option<(u64, Holder)>,
    references: u64,
    holder: Holder,
    keep: impl FnOnce((u64, Holder)),
) -> Option<Holder> {
    let (dropped, holder) =
        earlier.map_or((1, holder), |(count, other)| (count + 1, holder.filter(|_| holder == other)));
    if dropped < references {
        keep((dropped, holder));
        return None;
    }
    Some(holder)
}

/// Of a record of the past.
fn holder(index: &Index<'_>, born: Epoch, until: Epoch) -> Result<Holder> {
    let Some(last) = history::pin_before(index, until)?.filter(|last| *last >= born) else { return Ok(None) };
    Ok(history::pin_before(index, last)?.is_none_or(|other| other < born).then_some(last))
}
