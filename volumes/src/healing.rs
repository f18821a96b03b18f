//! Replaces blocks that fail their checksum by copies from elsewhere.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use helixfs_protocol::{Error, Extent, Finding, Result, Site};
use parking_lot::RwLock;

use crate::ailments::Ailments;
use crate::content;
use crate::format::{Address, checksum_of_data};
use crate::log::Placer;
use crate::store::{Store, following};

/// Something that may have another copy of a volume's blocks.
pub trait Spare: Send + Sync {
    /// As in "fetched them from …". It is safe to show.
    fn label(&self) -> String;

    /// Whether it is worth asking now.
    fn is_there(&self) -> bool {
        true
    }

    /// It blocks. The volume checks what it gets.
    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>>;
}

pub struct Healer {
    ailments: Arc<Ailments>,
    spares: RwLock<Vec<Arc<dyn Spare>>>,
    healed: AtomicU64,
    /// Taken by a request, so that those which meet the same damage wait for one fetch.
    pub turn: tokio::sync::Mutex<()>,
}

impl Healer {
    pub fn new(ailments: Arc<Ailments>) -> Self {
        Self { ailments, spares: RwLock::default(), healed: AtomicU64::new(0), turn: Default::default() }
    }

    pub fn add(&self, spare: Arc<dyn Spare>) {
        self.spares.write().push(spare);
    }

    pub fn has_spares(&self) -> bool {
        self.spares.read().iter().any(|spare| spare.is_there())
    }

    /// How many extents it has put right so far.
    pub fn healed(&self) -> u64 {
        self.healed.load(SeqCst)
    }

    /// Puts right what it can of these families, and returns what that was. It blocks.
    pub fn heal(&self, store: &Store, families: impl IntoIterator<Item = u64>, site: &Site) -> Vec<Finding> {
        let mut findings = Vec::new();
        for family in families {
            // Whoever needs the blocks meets any other error too, and reports it.
            let extents =
                store.read_records(|records| content::extents_of(records, family)).unwrap_or_default();
            for extent in extents {
                let Err(Error::Damaged(problem)) = content::read_extent(&store.log, extent, &mut Vec::new())
                else {
                    continue;
                };
                let Ok(Some(remedy)) = self.replace(store, extent) else { continue };
                self.healed.fetch_add(1, SeqCst);
                findings.push(Finding { site: site.clone(), problem, remedy: Some(remedy) });
            }
        }
        self.ailments.add(&findings);
        findings
    }

    /// The good bytes go to the head of the log, and not to where the disk has failed. Only a mirror has no such choice.
    fn replace(&self, store: &Store, extent: Extent) -> Result<Option<String>> {
        let (segments, start) = (&store.log.segments, Address(extent.address));
        if segments.is_archived(start.segment()) && segments.exists(start.segment()) {
            return segments
                .remove(start.segment())
                .map(|()| Some("dropped that copy of the archive's".into()));
        }
        let Some((bytes, source)) = self.fetch(extent) else { return Ok(None) };
        if following::is_following(store) {
            let placer = Placer::new(segments, store.log.salt());
            placer.put(extent, &bytes, false).and_then(|()| placer.sync())?;
        } else {
            store.catch_up()?;
            store.change(|transaction| content::relocate(transaction, extent.family, start, &bytes))?;
        }
        Ok(Some(format!("fetched them from {source}")))
    }

    /// The right bytes, and where they are from.
    pub fn fetch(&self, extent: Extent) -> Option<(Bytes, String)> {
        let is_right = |bytes: &Bytes| {
            (bytes.len(), checksum_of_data(bytes)) == (extent.length as usize, extent.checksum)
        };
        let spares = self.spares.read().clone();
        spares.into_iter().filter(|spare| spare.is_there()).find_map(|spare| {
            let fetched = spare.fetch(extent);
            let fetched = fetched
                .inspect_err(|error| tracing::warn!(%error, "cannot fetch blocks from {}", spare.label()));
            Some((fetched.ok()?.filter(is_right)?, spare.label()))
        })
    }
}
