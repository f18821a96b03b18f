//! What a mirror is a copy of, and how far its promotion has got. It is a file in the server's folder.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use helixfs_store::disk::Disk;
use helixfs_store::format::{MirrorAssignment, MirrorStage, Rejoining};
use helixfs_store::may_block;
use helixfs_wire::{MirrorConfig, Result, VolumeId};
use tokio::sync::watch;

use crate::limits;
use crate::replication::notes;

pub struct Assignment {
    disk: Arc<dyn Disk>,
    file: String,
    stored: watch::Sender<MirrorAssignment>,
    is_dismissed: AtomicBool,
    /// The mirror is the primary, and the old one knows.
    is_done: AtomicBool,
}

impl Assignment {
    pub fn new(disk: Arc<dyn Disk>, file: String, stored: MirrorAssignment) -> Self {
        let stored = watch::Sender::new(stored);
        Self { disk, file, stored, is_dismissed: false.into(), is_done: false.into() }
    }

    pub fn config(&self) -> MirrorConfig {
        self.stored.borrow().config.clone()
    }

    /// Where the primary may be.
    pub fn addresses(&self) -> Vec<String> {
        let stored = self.stored.borrow();
        stored.config.primary.iter().chain(&stored.others).cloned().collect()
    }

    pub fn volume(&self) -> VolumeId {
        self.stored.borrow().config.owner.volume
    }

    pub fn stage(&self) -> MirrorStage {
        self.stored.borrow().stage
    }

    pub fn is_move(&self) -> bool {
        self.stored.borrow().is_move
    }

    pub fn was_primary(&self) -> bool {
        self.stored.borrow().was_primary
    }

    pub fn rejoining(&self) -> Option<Rejoining> {
        self.stored.borrow().rejoining.clone()
    }

    pub fn stored(&self) -> MirrorAssignment {
        self.stored.borrow().clone()
    }

    pub fn is_following(&self) -> bool {
        matches!(self.stage(), MirrorStage::Following | MirrorStage::Receiving)
    }

    pub fn is_copy(&self) -> bool {
        matches!(self.stage(), MirrorStage::Following | MirrorStage::Receiving | MirrorStage::Claiming { .. })
    }

    pub fn has_succeeded(&self) -> bool {
        matches!(self.stage(), MirrorStage::Succeeded { .. })
    }

    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(SeqCst)
    }

    pub fn is_done(&self) -> bool {
        self.is_done.load(SeqCst)
    }

    /// Returns once `condition` holds. It is asked again after each change.
    pub async fn until(&self, condition: impl Fn(MirrorStage) -> bool) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.stored.subscribe().wait_for(|stored| condition(stored.stage)).await;
    }

    /// Stores a change, unless `change` returns false.
    pub fn update(&self, change: impl FnOnce(&mut MirrorAssignment) -> bool) -> Result<()> {
        let mut outcome = Ok(());
        may_block(|| {
            self.stored.send_if_modified(|stored| {
                let mut new = stored.clone();
                if self.is_dismissed() || !change(&mut new) {
                    return false;
                }
                outcome = notes::write(&*self.disk, &self.file, &new).map(|()| *stored = new);
                outcome.is_ok()
            })
        });
        outcome
    }

    /// A primary that has just started knows of no others yet.
    pub fn note_others(&self, others: &[String]) -> Result<()> {
        let others = &others[..others.len().min(limits::MIRRORS)];
        if others.is_empty() || self.stored.borrow().others == others {
            return Ok(());
        }
        self.update(|stored| std::mem::replace(&mut stored.others, others.into()) != others)
    }

    /// Does nothing unless the stage is `from`.
    pub fn move_on(&self, from: MirrorStage, to: MirrorStage) -> Result<()> {
        self.update(|stored| std::mem::replace(&mut stored.stage, to) == from)
    }

    pub fn begin_receiving(&self, is_move: bool) -> Result<()> {
        self.update(|stored| {
            stored.is_move = is_move;
            std::mem::replace(&mut stored.stage, MirrorStage::Receiving) == MirrorStage::Following
        })
    }

    /// Does nothing if a claim has begun already.
    pub fn begin_claim(&self, claim: MirrorStage) -> Result<()> {
        self.update(|stored| {
            matches!(
                std::mem::replace(&mut stored.stage, claim),
                MirrorStage::Following | MirrorStage::Receiving
            )
        })
    }

    /// The file does not change after this returns.
    pub fn dismiss(&self) {
        self.stored.send_modify(|_| self.is_dismissed.store(true, SeqCst));
    }

    /// Removes the file at the end of a promotion.
    pub fn finish(&self) -> Result<()> {
        let mut removed = Ok(());
        self.stored.send_modify(|_| {
            if !self.is_dismissed() {
                removed = may_block(|| notes::remove(&*self.disk, &self.file));
            }
            self.is_done.store(removed.is_ok(), SeqCst);
        });
        removed
    }
}
