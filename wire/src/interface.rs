//! The standard server interface. It means the same inside a process and across a network.

use std::pin::Pin;
use std::sync::Arc;

use crate::op::{Operation, Reply, Request};
use crate::{Caller, Leadership, Result, VolumeId};

/// A reply to come.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Something that holds volumes, or can reach them.
pub trait Server: Send + Sync {
    /// Starts an agent on a volume for one client.
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>>;
}

/// One client's representative at one volume. Dropping it closes what the client had open and
/// frees its locks.
pub trait Agent: Send + Sync {
    /// Runs one request. If the future is dropped, the request runs wholly or not at all, and
    /// perhaps later: bound a wait with [`Caller::timeout`] instead.
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>>;

    /// Whether the volume can stop while its client goes on, and so lose answers and unstable changes.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether the volume is no longer the one that this agent was started on, and has to be looked for again.
    fn has_left(&self) -> bool {
        false
    }

    fn leadership(&self) -> Leadership {
        Leadership::default()
    }
}

impl dyn Agent {
    /// [`Agent::call`], with the reply in the type that belongs to the request.
    pub async fn ask<O: Operation>(&self, caller: &Caller, operation: O) -> Result<O::Output> {
        O::answer(self.call(caller, operation.into_request()).await?)
    }
}
