//! Takes back a volume that has given way to a server which is gone.

use helixfs_store::format::{SUCCESSOR_FILE, VOLUME_FILES};
use helixfs_store::{Store, Tuning};
use helixfs_wire::{Error, PlainName, Promoted, Result};

use super::{Host, Hosted};
use crate::identity::{notes, secrets};
use crate::mirror::Peers;
use crate::{copy, volume};

impl Host {
    /// It starts a new term, so that the arbiter turns down a successor that was only slow.
    pub(super) async fn resume(&self, name: PlainName, peers: &Peers) -> Result<Promoted> {
        let hosted = self.volumes.read().get(&name).cloned().ok_or(Error::NotFound)?;
        let id = hosted.id().ok_or(Error::NotFound)?;
        let own = hosted.volume.as_ref().map_or(Ok(0), |volume| volume.term())?;
        let seen = peers.term_of(id).await?;
        let term = copy::next_term(own.max(seen));
        // Only an arbiter knows that the successor has never served.
        let is_lossless = peers.arbiter.is_some() && seen <= own && !hosted.has_left();
        if !peers.claim(id, (seen, term), !is_lossless).await? {
            return Err(Error::invalid("another server has been promoted meanwhile"));
        }
        let owner = self.on_disk(move |host| {
            let (_turn, folder) = (host.turn.lock(), host.folder.join(name.as_str()));
            if !host.has_given_up(&name) {
                return Err(Error::ChangedMeanwhile);
            }
            hosted.volume.iter().for_each(|volume| volume.leave());
            let renew = || {
                let disk = volume::lock_folder(&folder)?;
                let store = Store::open(
                    disk.clone(),
                    secrets::read(&*disk, VOLUME_FILES)?.salt(),
                    Tuning::default(),
                )?;
                store.change(|transaction| copy::resume(transaction, term, store.earlier_end))?;
                store.checkpoint().and_then(|()| notes::remove(&*disk, SUCCESSOR_FILE))
            };
            let (renewed, reopened) = (renew(), Hosted::open(&folder, hosted.checks));
            let owner = renewed.and(reopened.volume.clone()).and_then(|volume| volume.owner_token());
            host.enter(name, reopened);
            owner
        });
        // A successor that has no mirrors needs no lease.
        Ok(Promoted { owner: owner.await?, is_lossless, current_at: None, is_fenced: is_lossless })
    }
}
