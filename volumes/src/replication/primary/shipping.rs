//! Sends the log to a mirror as it is, while this server's own disk syncs it.

use std::pin::pin;
use std::time::Duration;

use helixfs_store::Store;
use helixfs_store::format::{Address, Run, keys};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Point, Result, Shipment};
use tokio::time::timeout;

/// How long a mirror that has all of the log waits for more. It waits less to hear that what it has is stable.
const IDLE_WAIT: Duration = Duration::from_secs(1);
const CONFIRMATION_WAIT: Duration = Duration::from_millis(20);

/// A run, and the one after it.
fn find_run(store: &Store, id: [u8; 8]) -> Result<Option<(Run, Option<Run>)>> {
    let runs = store.read(|index| index.get_shared(&keys::runs()))?.unwrap_or_default();
    Ok(runs.iter().rposition(|run| run.id == id).map(|at| (runs[at], runs.get(at + 1).copied())))
}

/// How much of this volume's history a mirror has, which has received its log up to a point.
pub fn common_part(store: &Store, received: Point) -> Result<Option<Address>> {
    let (found, received) = (find_run(store, received.run)?, Address(received.log));
    Ok(found.and_then(|(run, _)| match run.end {
        Some(end) => Some(received.min(end)),
        None => Some(received).filter(|received| *received <= store.log.committed()),
    }))
}

/// Returns once there is something to ship from this address on, or after a while.
pub async fn await_more(store: &Store, from: Address, is_confirmed: bool) {
    let more = async {
        loop {
            let mut has_grown = pin!(store.log.has_grown.notified());
            has_grown.as_mut().enable();
            if store.log.shippable() > from {
                return;
            }
            has_grown.await;
        }
    };
    let _ = timeout(if is_confirmed { IDLE_WAIT } else { CONFIRMATION_WAIT }, more).await;
}

pub fn read(store: &Store, run: [u8; 8], from: Address, stable: Address) -> Result<Shipment> {
    let (log, written) = (&store.log, store.log.unwritten().start);
    // The runs are read afterwards, so that they show any rebuild that came before these bytes.
    let stretch = (from <= log.head().address).then(|| log.read_raw(from, TRANSFER));
    let Some((run, next)) = find_run(store, run)? else { return Ok(Shipment::Foreign) };
    let until = run.end.unwrap_or(Address(u64::MAX));
    let (mut bytes, end) = match (next, stretch) {
        _ if run.is_rebuilt => return Ok(Shipment::Gone),
        (Some(next), _) if from >= until => {
            return Ok(Shipment::NextRun { end: until.0, run: next.id, start: next.start.0 });
        }
        (_, None) => return Ok(Shipment::Foreign),
        (_, Some(Err(Error::Damaged(_)))) => return Ok(Shipment::Gone),
        (_, Some(stretch)) => stretch?,
    };
    let end = end.min(until);
    bytes.truncate(end.0.saturating_sub(from.0) as usize);
    if bytes.is_empty() && from < until && from.segment() < written.segment() {
        return Ok(Shipment::Gone);
    }
    Ok(Shipment::Log { bytes, end: end.max(from).0, stable: stable.min(until).0 })
}
