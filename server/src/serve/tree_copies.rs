//! Runs a copy within one volume in this process, so that nothing about its files crosses the network.

use std::sync::Arc;

use helixfs_net::Binding;
use helixfs_protocol::client::Client;
use helixfs_protocol::transfer::{Cause, Event, Failure, Options, Remote, Source, Target, transfer};
use helixfs_wire::op::{self, CopyOptions};
use helixfs_wire::{Agent, Caller, Error, Name, OpenId, Result, Token};
use parking_lot::Mutex;
use tokio::sync::Notify;

const WARNINGS: usize = 100;

/// One client's copy, if it has one.
#[derive(Default)]
pub struct TreeCopies {
    open: Mutex<Option<OpenId>>,
    closed: Notify,
}

impl TreeCopies {
    /// `agent` is the copy's own, so that all that it opens ends with it.
    pub async fn run(
        &self,
        agent: impl Future<Output = Result<Arc<dyn Agent>>>,
        caller: &Caller,
        request: op::CopyTree,
    ) -> Result<Vec<String>> {
        let closed = self.closed.notified();
        *self.open.lock() = Some(request.open);
        tokio::select! {
            biased;
            () = closed => Err(Error::Lapsed),
            copied = async { copy(agent.await?, caller, request).await } => copied,
        }
    }

    pub fn close(&self, open: OpenId) {
        self.open.lock().take_if(|own| *own == open).inspect(|_| self.closed.notify_waiters());
    }
}

async fn copy(
    agent: Arc<dyn Agent>,
    caller: &Caller,
    op::CopyTree { from, to, options, .. }: op::CopyTree,
) -> Result<Vec<String>> {
    let remote = |(token, path): (Token, Vec<Name>)| {
        let caller = Caller { request: None, ..caller.clone() };
        Remote::new(&Client::bound(Binding { caller, ..Binding::new(Arc::clone(&agent), token) }), &path)
    };
    let (CopyOptions { keeps_owners, is_of_contents }, warnings) = (options, Mutex::new(Vec::new()));
    let options = Options { keeps_owners, is_of_contents, ..Options::default() };
    let tree = remote(from).walk(options.source_walk(false)).await?;
    let report = |event| {
        if let (Event::Warning(text), mut all) = (event, warnings.lock())
            && all.len() < WARNINGS
        {
            all.push(text);
        }
    };
    let (source, target) = (Source::Remote(tree.into()), Target::Remote(remote(to)));
    match transfer(source, target, &options, &report, std::future::pending()).await {
        Ok(()) => Ok(warnings.into_inner()),
        Err(Failure { cause: Cause::Volume(fault @ Error::Unreachable(_)), .. }) => Err(fault),
        Err(failure) => Err(Error::Invalid(failure.to_string())),
    }
}
