//! The memory that all connections of a process share for requests and replies.
//!
//! A bound for each connection is no bound for thousands of them. So each has only a small baseline, in which small
//! requests run whatever others do, and borrows the rest before using it, first come first served. It borrows from one
//! pool until it is authenticated, and from its [`Port`]'s after that. One source can borrow only a share.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use helixfs_wire::Pending;
use helixfs_wire::limits::TRANSFER;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::input::{COPIED_FRAME, READ_SIZE};
use super::{Frame, Peer, Source};
use crate::fair_share::Accounts;
use crate::limits;
use crate::meters::Port;

/// What one permit stands for. It is large, so that a batch of small requests seldom touches a pool.
const UNIT: usize = 64 << 10;
/// A request's futures, and what it has been decoded into.
const JOB_OVERHEAD: usize = 16 << 10;
const PIECE_OVERHEAD: usize = 512;
/// A read fetches whole blocks, and so up to this much more than it was asked for.
const READ_SLACK: usize = 8 << 10;

static UNAUTHENTICATED: LazyLock<Pool> = LazyLock::new(|| Pool::new(limits::UNAUTHENTICATED_BUFFER_BYTES));
static MOUNTS: LazyLock<Pool> = LazyLock::new(|| Pool::new(limits::MOUNTS_BUFFER_BYTES));
/// A mount's request keeps its memory while it waits for a native client's lock. So that client must never
/// wait for the same memory.
static NATIVES: LazyLock<Pool> = LazyLock::new(|| Pool::new(limits::NATIVE_BUFFER_BYTES));

/// The memory that so many bytes of a request or of file data can keep alive.
fn buffer_behind(length: usize) -> usize {
    match length {
        ..=COPIED_FRAME => length + READ_SLACK,
        // A volume reads this much into a buffer that has room for a whole transfer.
        _ if length + READ_SLACK >= TRANSFER / 4 => length.max(TRANSFER) + READ_SIZE,
        _ => length + READ_SIZE,
    }
}

/// The memory of a request of this weight, from its first byte until it has been answered.
pub(crate) fn cost_of_job(weight: usize) -> usize {
    JOB_OVERHEAD + buffer_behind(weight)
}

pub(crate) fn cost_of_reply(frame: &Frame) -> usize {
    let head = frame.first().map_or(0, |head| PIECE_OVERHEAD + head.len());
    head + frame.get(1).filter(|data| !data.is_empty()).map_or(0, |data| buffer_behind(data.len()))
}

struct Pool {
    all: Arc<Semaphore>,
    share: usize,
    shares: Accounts<Source, Semaphore>,
}

impl Pool {
    fn new(bytes: usize) -> Self {
        let (units, shares) = (bytes / UNIT, Accounts::default());
        Self { all: Semaphore::new(units).into(), share: units / limits::BUFFER_SHARES, shares }
    }

    fn account_for(&self, source: Source) -> Account {
        let share = self.shares.of(source, || Semaphore::new(self.share));
        Account { lenders: [share, Arc::clone(&self.all)], held: None }
    }
}

/// As many units of a source's share as of the whole pool.
type Permits = [OwnedSemaphorePermit; 2];

/// What one connection has borrowed from one pool.
struct Account {
    lenders: [Arc<Semaphore>; 2],
    held: Option<Permits>,
}

impl Account {
    fn units(&self) -> usize {
        self.held.as_ref().map_or(0, |[held, _]| held.num_permits())
    }

    fn try_borrow(&self, units: u32) -> Option<Permits> {
        let [share, all] = self.lenders.clone();
        Some([share.try_acquire_many_owned(units).ok()?, all.try_acquire_many_owned(units).ok()?])
    }

    /// Queues for the source's share first, so that one source's backlog delays no other source.
    fn borrow(&self, units: u32) -> Pending<'static, Option<Permits>> {
        let [share, all] = self.lenders.clone();
        Box::pin(async move {
            Some([share.acquire_many_owned(units).await.ok()?, all.acquire_many_owned(units).await.ok()?])
        })
    }

    fn add(&mut self, permits: Option<Permits>) {
        match (&mut self.held, permits) {
            (Some(held), Some(more)) => held.iter_mut().zip(more).for_each(|(held, more)| held.merge(more)),
            (held @ None, permits) => *held = permits,
            (Some(_), None) => {}
        }
    }

    /// A semaphore hands each permit that it gets to those who wait, and so has none while any do.
    fn is_wanted(&self) -> bool {
        self.units() > 0 && self.lenders.iter().any(|lender| lender.available_permits() == 0)
    }
}

/// What one connection has borrowed. Dropping it repays all.
pub(super) struct Loan {
    peer: Arc<Peer>,
    /// Before and after the peer is authenticated.
    accounts: [Account; 2],
    /// A pending request to the pool of one of the accounts.
    asked: Option<(usize, Pending<'static, Option<Permits>>)>,
}

fn units_for(bytes: usize) -> usize {
    bytes.saturating_sub(limits::BASELINE_BYTES).div_ceil(UNIT)
}

impl Loan {
    pub fn new(peer: Arc<Peer>, port: Port) -> Self {
        let own = match port {
            Port::Nfs | Port::NineP => &MOUNTS,
            Port::Native => &NATIVES,
        };
        Self {
            accounts: [&UNAUTHENTICATED, own].map(|pool| pool.account_for(peer.source())),
            peer,
            asked: None,
        }
    }

    fn units(&self) -> usize {
        self.accounts.iter().map(Account::units).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.units() == 0
    }

    /// Whether other connections wait for the memory that this one holds.
    pub fn is_wanted(&self) -> bool {
        self.accounts.iter().any(Account::is_wanted)
    }

    /// Ready once the connection may use `more` bytes beside those `in_use`.
    pub fn poll_cover(&mut self, in_use: usize, more: usize, context: &mut Context<'_>) -> Poll<()> {
        while let lacking @ 1.. = units_for(in_use + more).saturating_sub(self.units()) {
            let pool = usize::from(self.peer.is_authenticated());
            let account = &mut self.accounts[pool];
            if let Some((_, asked)) = self.asked.as_mut().filter(|(asked_of, _)| *asked_of == pool) {
                account.add(ready!(asked.as_mut().poll(context)));
                self.asked = None;
            } else if let permits @ Some(_) = account.try_borrow(lacking as u32) {
                account.add(permits);
            } else {
                // What it has to spare now may have been repaid by the time that its turn comes.
                self.asked = Some((pool, account.borrow(lacking.max(more.div_ceil(UNIT)) as u32)));
            }
        }
        self.leave_queue();
        Poll::Ready(())
    }

    pub fn leave_queue(&mut self) {
        self.asked = None;
    }

    pub fn repay_beyond(&mut self, in_use: usize) {
        let mut spare = self.units().saturating_sub(units_for(in_use));
        for account in &mut self.accounts {
            if let units @ 1.. = spare.min(account.units()) {
                account.held.iter_mut().flatten().for_each(|held| drop(held.split(units)));
                spare -= units;
            }
        }
    }
}
