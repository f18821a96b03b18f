//! The standard server interface. It means the same inside a process and across a network.

use std::pin::Pin;
use std::sync::Arc;

use crate::op::{Reply, Request};
use crate::{Caller, Error, Result, VolumeId};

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
    /// Runs one request. If the future is dropped, the request has run wholly or not at all.
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>>;
}

impl dyn Agent {
    /// [`Agent::call`], with the reply in the type that belongs to the request.
    pub async fn ask<O: Operation>(&self, caller: &Caller, operation: O) -> Result<O::Output> {
        let reply = self.call(caller, operation.into_request()).await?;
        O::output(reply).ok_or_else(|| Error::Unreachable("the server answered another request".into()))
    }
}

/// Ties a request in [`crate::op`] to its reply.
pub trait Operation: Send {
    type Output;

    fn into_request(self) -> Request;

    fn output(reply: Reply) -> Option<Self::Output>;
}
