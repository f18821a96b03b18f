//! One call, as its procedure sees it.

use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::Peer;
use helixfs_wire::{Caller, Operation, Result, VolumeId};

use crate::agents::Lane;
use crate::backend::Backend;
use crate::rpc::xdr::{Decoder, Encoder};

pub struct Exchange<'a> {
    pub backend: &'a Backend,
    pub peer: &'a Peer,
    pub caller: Caller,
    pub lane: Lane,
    pub arguments: Decoder,
    /// Already says that the call succeeded.
    pub results: Encoder,
}

impl Exchange<'_> {
    pub async fn ask<O: Operation>(&self, volume: VolumeId, operation: O) -> Result<O::Output> {
        let outcome = self.backend.ask_in(self.lane, volume, &self.caller, operation).await;
        outcome.inspect(|_| self.peer.note_use(volume, Protocol::Nfs3))
    }
}
