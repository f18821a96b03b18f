//! A mirror's connection to its primary, which is also where it gets good copies of damaged blocks.

use bytes::Bytes;
use helixfs_net::Binding;
use helixfs_wire::{Extent, Result, op};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::maintenance::Spare;

#[derive(Default)]
pub struct Connection(Mutex<Option<(Binding, Handle)>>);

impl Connection {
    pub fn connect(&self, owner: Binding) -> Connected<'_> {
        *self.0.lock() = Some((owner, Handle::current()));
        Connected(self)
    }

    pub fn is_connected(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn binding(&self) -> Option<Binding> {
        self.0.lock().as_ref().map(|(owner, _)| owner.clone())
    }
}

impl Spare for Connection {
    fn label(&self) -> String {
        "the primary".into()
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>> {
        let Some((owner, runtime)) = self.0.lock().clone() else { return Ok(None) };
        runtime
            .block_on(owner.ask(op::ReadExtents { token: owner.token, feed: None, extents: vec![extent] }))
            .map(Some)
    }
}

/// Dropping it also calls off the copying, which runs on another thread.
pub struct Connected<'a>(&'a Connection);

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}
