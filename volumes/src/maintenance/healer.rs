//! Replaces blocks that fail their checksum by copies from elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use helixfs_store::format::{Address, checksum_of_data};
use helixfs_store::index::Records;
use helixfs_store::log::ExtentWriter;
use helixfs_store::{Store, following};
use helixfs_wire::{Error, Extent, Finding, Location, Result};
use parking_lot::RwLock;

use super::damage_list::DamageList;
use crate::fs::content;

/// A spare that takes this long to fail is not asked for the other blocks of one healing.
const SLOW_FAILURE: Duration = Duration::from_secs(1);

/// Something that may have another copy of a volume's blocks.
pub trait Spare: Send + Sync {
    /// Completes "fetched them from …". It must hold no secret.
    fn label(&self) -> String;

    /// Whether the spare exists at the moment.
    fn is_there(&self) -> bool {
        true
    }

    /// Whether no block may be given up while the spare is out of reach.
    fn is_required(&self) -> bool {
        true
    }

    /// Blocks, and fails if it cannot tell whether it has the extent. The volume checks the bytes.
    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>>;
}

pub type Spares = Vec<Arc<dyn Spare>>;

/// Gives the spares that there are at the moment.
pub type FindSpares = Box<dyn Fn() -> Spares + Send + Sync>;

/// One search for good copies of some blocks.
pub struct Healing {
    spares: Spares,
    findings: Vec<Finding>,
    /// Why spares could not be asked for blocks that are still bad, and whether each is required.
    unasked: BTreeMap<String, bool>,
    /// The same for the spares that have failed slowly, and are not asked again.
    dropped: Vec<(String, bool)>,
    failure: Option<Error>,
}

impl Healing {
    fn new(spares: Spares) -> Self {
        Self { spares, findings: Vec::new(), unasked: BTreeMap::new(), dropped: Vec::new(), failure: None }
    }

    /// Why some bad blocks may still be healed later, and so must not be given up.
    pub fn obstacle(&self) -> Option<Error> {
        let mut required = self.unasked.iter().filter(|(_, is_required)| **is_required);
        required.next().map(|(cause, _)| Error::Unreachable(cause.clone())).or_else(|| self.failure.clone())
    }

    /// Fails if a repair that accepts loss would give up blocks which a required spare may have.
    pub fn into_findings(self, accepts_loss: bool) -> Result<Vec<Finding>> {
        if let Some(error) = self.obstacle().filter(|_| accepts_loss) {
            return Err(Error::Invalid(format!(
                "a repair would give up blocks that may be kept elsewhere, and {error}; try again once that is in reach"
            )));
        }
        let remedy = accepts_loss.then(|| "went on without it".to_owned());
        let finding = |problem| Finding { location: Location::default(), problem, remedy: remedy.clone() };
        Ok(self.findings.into_iter().chain(self.unasked.into_keys().map(finding)).collect())
    }

    /// The right bytes, and their source.
    fn fetch(&mut self, extent: Extent) -> Option<(Bytes, String)> {
        let is_right = |bytes: &Bytes| {
            (bytes.len(), checksum_of_data(bytes)) == (extent.length as usize, extent.checksum)
        };
        let mut unasked = Vec::new();
        for spare in self.spares.clone().into_iter().filter(|spare| spare.is_there()) {
            let asked = Instant::now();
            match spare.fetch(extent).map(|bytes| bytes.filter(is_right)) {
                Ok(Some(bytes)) => return Some((bytes, spare.label())),
                Ok(None) => {}
                Err(error) => {
                    let cause = (format!("{} cannot be asked: {error}", spare.label()), spare.is_required());
                    unasked.push(cause);
                    if asked.elapsed() > SLOW_FAILURE {
                        self.spares.retain(|other| !Arc::ptr_eq(other, &spare));
                        self.dropped.extend(unasked.pop());
                    }
                }
            }
        }
        self.unasked.extend(unasked.into_iter().chain(self.dropped.iter().cloned()));
        None
    }
}

pub struct Healer {
    damage: Arc<DamageList>,
    finders: RwLock<Vec<FindSpares>>,
    healed: AtomicU64,
    /// Held by a request while it heals, so that others which meet the same damage wait for one fetch.
    pub turn: tokio::sync::Mutex<()>,
}

impl Healer {
    pub fn new(damage: Arc<DamageList>) -> Self {
        Self { damage, finders: RwLock::default(), healed: AtomicU64::new(0), turn: Default::default() }
    }

    pub fn add(&self, spare: Arc<dyn Spare>) {
        self.add_finder(Box::new(move || vec![Arc::clone(&spare)]));
    }

    pub fn add_finder(&self, find: FindSpares) {
        self.finders.write().push(find);
    }

    fn begin(&self) -> Healing {
        Healing::new(self.finders.read().iter().flat_map(|find| find()).collect())
    }

    pub fn healed(&self) -> u64 {
        self.healed.load(SeqCst)
    }

    /// Heals what it can of these families. It blocks.
    pub fn heal(
        &self,
        store: &Store,
        families: impl IntoIterator<Item = u64>,
        location: &Location,
    ) -> Healing {
        let mut healing = self.begin();
        for family in families {
            // Whoever needs the blocks meets any other error too, and reports it.
            let extents =
                store.read_records(|records| content::extents_of(records, family)).unwrap_or_default();
            for extent in extents {
                let Err(Error::Damaged(problem)) = content::read_extent(&store.log, extent, &mut Vec::new())
                else {
                    continue;
                };
                match replace(store, extent, &mut healing) {
                    Ok(None) => {}
                    Ok(remedy) => {
                        self.healed.fetch_add(1, SeqCst);
                        healing.findings.push(Finding { location: location.clone(), problem, remedy });
                    }
                    Err(error) => healing.failure = Some(error),
                }
            }
        }
        self.damage.add(&healing.findings);
        healing
    }

    /// The right bytes, and their source. Fails if a spare that may have them cannot be asked.
    pub fn fetch(&self, extent: Extent) -> Result<Option<(Bytes, String)>> {
        let mut healing = self.begin();
        let found = healing.fetch(extent);
        healing.obstacle().map_or(Ok(found), Err)
    }
}

/// Heals a volume that is not open. Its bad blocks are overwritten where they are.
pub fn heal_closed(
    spares: Spares,
    writer: &ExtentWriter<'_>,
    records: &Records,
    families: BTreeSet<u64>,
) -> Result<Healing> {
    let mut healing = Healing::new(spares);
    for extent in
        families.into_iter().flat_map(|family| content::extents_of(records, family).unwrap_or_default())
    {
        let (start, segments) = (Address(extent.address), writer.segments);
        if segments.is_archived(start.segment())
            || (segments.exists(start.segment()) && writer.holds(extent, false)?)
        {
            continue;
        }
        if let Some((bytes, source)) = healing.fetch(extent) {
            writer.put(extent, &bytes, false)?;
            let (problem, remedy) =
                (format!("the blocks at {start} are damaged"), Some(fetched_from(&source)));
            healing.findings.push(Finding { location: Location::default(), problem, remedy });
        }
    }
    writer.sync().map(|()| healing)
}

/// The good bytes go to the head of the log, away from where the disk failed. A mirror has no log, and overwrites.
fn replace(store: &Store, extent: Extent, healing: &mut Healing) -> Result<Option<String>> {
    let (segments, start) = (&store.log.segments, Address(extent.address));
    if segments.is_archived(start.segment()) && segments.exists(start.segment()) {
        return segments.remove(start.segment()).map(|()| Some("dropped that copy of the archive's".into()));
    }
    let Some((bytes, source)) = healing.fetch(extent) else { return Ok(None) };
    if following::is_following(store) {
        let extent_writer = ExtentWriter::new(segments, store.log.salt());
        extent_writer.put(extent, &bytes, false).and_then(|()| extent_writer.sync())?;
    } else {
        store.catch_up()?;
        store.change(|transaction| content::relocate(transaction, extent.family, start, &bytes))?;
    }
    Ok(Some(fetched_from(&source)))
}

fn fetched_from(source: &str) -> String {
    format!("fetched them from {source}")
}
