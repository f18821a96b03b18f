//! Replaces blocks that fail their checksum by copies from elsewhere.

use std::collections::BTreeSet;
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

    /// Blocks, and fails if it cannot tell whether it has the extent. The volume checks the bytes.
    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>>;
}

pub type Spares = Vec<Arc<dyn Spare>>;

#[derive(Default)]
pub struct Healing {
    pub findings: Vec<Finding>,
    /// Why a spare could not be asked. Some bad blocks may still be there, and must not be given up.
    pub obstacle: Option<Error>,
}

impl Healing {
    /// Fails if a repair that accepts loss would give up blocks which a spare may have.
    pub fn into_findings(self, accepts_loss: bool) -> Result<Vec<Finding>> {
        self.obstacle.filter(|_| accepts_loss).map_or(Ok(self.findings), |error| {
            Err(Error::Invalid(format!(
                "a repair would give up blocks that may be kept elsewhere, and {error}; try again once that is in reach"
            )))
        })
    }
}

pub struct Healer {
    damage: Arc<DamageList>,
    spares: RwLock<Spares>,
    healed: AtomicU64,
    /// Held by a request while it heals, so that others which meet the same damage wait for one fetch.
    pub turn: tokio::sync::Mutex<()>,
}

impl Healer {
    pub fn new(damage: Arc<DamageList>) -> Self {
        Self { damage, spares: RwLock::default(), healed: AtomicU64::new(0), turn: Default::default() }
    }

    pub fn add(&self, spare: Arc<dyn Spare>) {
        self.spares.write().push(spare);
    }

    pub fn has_spares(&self) -> bool {
        self.spares.read().iter().any(|spare| spare.is_there())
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
        let (mut healing, mut spares) = (Healing::default(), self.spares.read().clone());
        for family in families {
            // Whoever needs the blocks meets any other error too, and reports it.
            let extents =
                store.read_records(|records| content::extents_of(records, family)).unwrap_or_default();
            for extent in extents {
                let Err(Error::Damaged(problem)) = content::read_extent(&store.log, extent, &mut Vec::new())
                else {
                    continue;
                };
                match replace(store, extent, &mut spares) {
                    Ok(None) => {}
                    Ok(remedy) => {
                        self.healed.fetch_add(1, SeqCst);
                        healing.findings.push(Finding { location: location.clone(), problem, remedy });
                    }
                    Err(error) => healing.obstacle = Some(error),
                }
            }
        }
        self.damage.add(&healing.findings);
        healing
    }

    /// The right bytes, and their source. Fails if a spare that may have them cannot be asked.
    pub fn fetch(&self, extent: Extent) -> Result<Option<(Bytes, String)>> {
        let mut spares = self.spares.read().clone();
        fetch(extent, &mut spares)
    }
}

/// Heals a volume that is not open. Its bad blocks are overwritten where they are.
pub fn heal_closed(
    mut spares: Spares,
    writer: &ExtentWriter<'_>,
    records: &Records,
    families: BTreeSet<u64>,
) -> Result<Healing> {
    let mut healing = Healing::default();
    for extent in
        families.into_iter().flat_map(|family| content::extents_of(records, family).unwrap_or_default())
    {
        let (start, segments) = (Address(extent.address), writer.segments);
        if segments.is_archived(start.segment())
            || (segments.exists(start.segment()) && writer.holds(extent, false)?)
        {
            continue;
        }
        match fetch(extent, &mut spares) {
            Ok(None) => {}
            Ok(Some((bytes, source))) => {
                writer.put(extent, &bytes, false)?;
                let (problem, remedy) =
                    (format!("the blocks at {start} are damaged"), Some(fetched_from(&source)));
                healing.findings.push(Finding { location: Location::default(), problem, remedy });
            }
            Err(error) => healing.obstacle = Some(error),
        }
    }
    writer.sync().map(|()| healing)
}

/// The good bytes go to the head of the log, away from where the disk failed. A mirror has no log, and overwrites.
fn replace(store: &Store, extent: Extent, spares: &mut Spares) -> Result<Option<String>> {
    let (segments, start) = (&store.log.segments, Address(extent.address));
    if segments.is_archived(start.segment()) && segments.exists(start.segment()) {
        return segments.remove(start.segment()).map(|()| Some("dropped that copy of the archive's".into()));
    }
    let Some((bytes, source)) = fetch(extent, spares)? else { return Ok(None) };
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

fn fetch(extent: Extent, spares: &mut Spares) -> Result<Option<(Bytes, String)>> {
    let is_right =
        |bytes: &Bytes| (bytes.len(), checksum_of_data(bytes)) == (extent.length as usize, extent.checksum);
    let mut outcome = Ok(None);
    for spare in spares.clone().into_iter().filter(|spare| spare.is_there()) {
        let asked = Instant::now();
        match spare.fetch(extent).map(|bytes| bytes.filter(is_right)) {
            Ok(Some(bytes)) => return Ok(Some((bytes, spare.label()))),
            Ok(None) => {}
            Err(error) => {
                outcome = Err(Error::Unreachable(format!("{} cannot be asked: {error}", spare.label())));
                if asked.elapsed() > SLOW_FAILURE {
                    spares.retain(|other| !Arc::ptr_eq(other, &spare));
                }
            }
        }
    }
    outcome
}
