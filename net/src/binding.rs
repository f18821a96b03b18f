//! A token bound to an agent at its volume: all that it takes to send requests.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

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

impl Binding {
    /// Only the token limits what the binding may do, and mode bits do not. New files belong to this process's user.
    pub fn new(agent: Arc<dyn Agent>, token: Token) -> Self {
        Self { token, agent, caller: Identity::holder(Owner::of_this_process()).into(), address: None }
    }

    /// Connects to whichever of some servers holds the token's volume.
    pub async fn find(servers: &RemoteServer, token: Token) -> Result<Self> {
        let (agent, address) = servers.find(token.volume).await?;
        Ok(Self { address: Some(address), ..Self::new(agent, token) })
    }

    /// Sends one request. It waits out a commit in doubt, a restore and a read from the archive.
    pub async fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        let request = operation.into_request();
        O::answer(match self.agent.call(&self.caller, request.clone()).await {
            Err(Error::InDoubt(_) | Error::Restoring | Error::Archived(_))
                if self.caller.timeout < IN_DOUBT_TIMEOUT =>
            {
                self.agent.call(&Caller { timeout: IN_DOUBT_TIMEOUT, ..self.caller.clone() }, request).await?
            }
            reply => reply?,
        })
    }

    /// A number for an opening, which no other in this process has.
    pub fn next_open(&self) -> OpenId {
        static LAST: AtomicU64 = AtomicU64::new(0);
        OpenId(LAST.fetch_add(1, Relaxed))
    }
}
