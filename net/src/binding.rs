//! A token bound to an agent at its volume: all that it takes to send requests.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Identity, OpenId, Operation, Owner, Result, Token};

use crate::transport::RemoteServer;

/// The least that a request waits for a commit across volumes, which ends soon unless something has failed.
const IN_DOUBT_TIMEOUT: Duration = Duration::from_secs(40);

/// Clones share the agent, which ends with the last of them.
#[derive(Clone)]
pub struct Binding {
    pub token: Token,
    pub agent: Arc<dyn Agent>,
    pub caller: Caller,
    /// Where the volume was found, unless it is in this process.
    pub address: Option<String>,
}

fn this_process() -> Caller {
    Identity::holder(Owner::of_this_process()).into()
}

impl Binding {
    /// Only the token limits what the binding may do, and mode bits do not. New files belong to this process's user.
    pub fn new(agent: Arc<dyn Agent>, token: Token) -> Self {
        Self { token, agent, caller: this_process(), address: None }
    }

    /// Connects to whichever of some servers holds the token's volume.
    pub async fn find(servers: &RemoteServer, token: Token) -> Result<Self> {
        let (agent, address) = servers.find(token.volume).await?;
        Ok(Self { address: Some(address), ..Self::new(agent, token) })
    }

    /// Sends one request. It waits out a commit in doubt, a restore and a read from the archive.
    pub async fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        let request = operation.into_request();
        self.settle::<O>(self.agent.call(&self.caller, request.clone()).await, request).await
    }

    /// As [`Binding::find`] and then [`Binding::ask`], in one round trip less. The request must change no file.
    pub async fn find_asking<O: Operation>(
        servers: &RemoteServer,
        token: Token,
        operation: O,
    ) -> Result<(Self, Result<O::Output>)> {
        let request = operation.into_request();
        let (agent, address, reply) =
            servers.find_asking(token.volume, this_process(), request.clone()).await?;
        let binding = Self { address: Some(address), ..Self::new(agent, token) };
        let output = binding.settle::<O>(reply, request).await;
        Ok((binding, output))
    }

    async fn settle<O: Operation>(&self, first_reply: Result<Reply>, request: Request) -> Result<O::Output> {
        O::answer(match first_reply {
            Err(Error::InDoubt(_) | Error::Restoring | Error::Archived(_))
                if self.caller.timeout < IN_DOUBT_TIMEOUT =>
            {
                self.agent.call(&Caller { timeout: IN_DOUBT_TIMEOUT, ..self.caller.clone() }, request).await?
            }
            reply => reply?,
        })
    }

    /// A number for an opening, which no other in this process has.
    pub fn next_open() -> OpenId {
        static LAST: AtomicU64 = AtomicU64::new(0);
        OpenId(LAST.fetch_add(1, Relaxed))
    }
}
