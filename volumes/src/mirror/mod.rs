//! A copy of a volume on another server, which follows that and can take its place.

mod copying;
mod following;
mod peers;
mod promotion;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use copying::Copying;
use following::Primary;
use helixfs_store::disk::Disk;
use helixfs_store::format::{MIRROR_PREFIX, MirrorAssignment, MirrorStage, keys};
use helixfs_wire::{Error, PlainName, Point, Result, Timestamp, VolumeId};
use parking_lot::{Mutex, RwLock};
pub use peers::{Arbiter, Peers};
use tokio::sync::watch;

use crate::Volume;
use crate::check::progress::Checks;
use crate::identity::notes;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Mirror {
    pub name: PlainName,
    pub checks: Arc<Checks>,
    folder: PathBuf,
    /// The server's folder, where the posting is kept.
    above: Arc<dyn Disk>,
    assignment: watch::Sender<MirrorAssignment>,
    volume: RwLock<Option<Arc<Volume>>>,
    /// Held across any work on the folder.
    copying: Mutex<Copying>,
    primary: Arc<Primary>,
    problem: Mutex<Option<String>>,
    current_at: Mutex<Option<Timestamp>>,
    is_dismissed: AtomicBool,
    /// It is the primary, and the old one knows.
    is_done: AtomicBool,
}

impl Mirror {
    /// A copy that will not open is filled again.
    pub fn open(
        name: PlainName,
        folder: PathBuf,
        above: Arc<dyn Disk>,
        assignment: MirrorAssignment,
    ) -> Arc<Self> {
        let mirror = Arc::new(Self {
            name,
            checks: Arc::default(),
            folder,
            above,
            assignment: watch::Sender::new(assignment),
            volume: RwLock::default(),
            copying: Mutex::default(),
            primary: Arc::default(),
            problem: Mutex::default(),
            current_at: Mutex::default(),
            is_dismissed: AtomicBool::new(false),
            is_done: AtomicBool::new(false),
        });
        if mirror.is_copy() && Volume::id_in(&mirror.folder).is_some() {
            mirror.note(mirror.open_volume().err());
        }
        mirror
    }

    pub fn id(&self) -> VolumeId {
        self.assignment.borrow().order.owner.volume
    }

    pub fn stage(&self) -> MirrorStage {
        self.assignment.borrow().stage
    }

    fn is_copy(&self) -> bool {
        matches!(self.stage(), MirrorStage::Following | MirrorStage::Receiving | MirrorStage::Claiming { .. })
    }

    pub fn has_succeeded(&self) -> bool {
        matches!(self.stage(), MirrorStage::Succeeded { .. })
    }

    /// Or why it has none.
    pub fn volume(&self) -> Result<Arc<Volume>> {
        let lacking = || self.problem().unwrap_or("the mirror is being filled".into());
        self.volume.read().clone().ok_or_else(|| Error::Unreachable(lacking()))
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    fn point(&self) -> Option<Point> {
        self.volume().ok()?.core.store.read(|index| index.get(&keys::copied())).ok()?
    }

    fn note(&self, problem: Option<Error>) {
        let (problem, mirror) = (problem.map(|problem| problem.to_string()), &self.name);
        match (std::mem::replace(&mut *self.problem.lock(), problem.clone()), problem) {
            (None, Some(cause)) => {
                tracing::warn!(%mirror, cause, "a mirror is held up, and will keep trying")
            }
            (Some(_), None) => tracing::info!(%mirror, "a mirror follows again"),
            _ => {}
        }
    }

    /// Stores a change to its posting, unless `change` declines. It waits for the disk.
    pub fn repost(&self, change: impl FnOnce(&mut MirrorAssignment) -> bool) -> Result<()> {
        let mut outcome = Ok(());
        self.assignment.send_if_modified(|assignment| {
            let mut new = assignment.clone();
            if self.is_dismissed.load(SeqCst) || !change(&mut new) {
                return false;
            }
            outcome = notes::write(&*self.above, &self.note_name(), &new).map(|()| *assignment = new);
            outcome.is_ok()
        });
        outcome
    }

    pub fn note_name(&self) -> String {
        format!("{MIRROR_PREFIX}{}", self.name)
    }

    /// It does nothing more to its folder or its posting on return.
    pub fn dismiss(&self) {
        self.assignment.send_modify(|_| self.is_dismissed.store(true, SeqCst));
        self.close_volume(&mut self.copying.lock());
    }

    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(SeqCst)
    }

    /// It returns once it is the primary and has told the old one. `install` opens its folder as a volume.
    pub async fn run(self: Arc<Self>, peers: Arc<Peers>, install: Arc<dyn Fn() + Send + Sync>) {
        let mut assignment = self.assignment.subscribe();
        while !self.is_done.load(SeqCst) {
            let outcome = match self.stage() {
                MirrorStage::Following | MirrorStage::Receiving => tokio::select! {
                    followed = self.follow(&peers) => followed,
                    _ = assignment.wait_for(|assignment| matches!(assignment.stage, MirrorStage::Claiming { .. })) => Ok(()),
                },
                MirrorStage::Claiming { seen, term, is_lossless } => {
                    self.claim((seen, term), is_lossless, &peers).await
                }
                MirrorStage::TakingOver { term, is_lossless } => {
                    self.take_over(term, is_lossless, &install).await
                }
                MirrorStage::Succeeded { term, is_lossless } => {
                    self.tell_predecessor(term, is_lossless, &peers).await
                }
            };
            if let Err(error) = outcome {
                if !self.has_succeeded() {
                    self.note(Some(error));
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }
}
