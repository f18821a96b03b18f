//! Operations that narrow, test and end openings.

use embednfs_proto::NfsStat4;
use helixfs_wire::op::{self, Opening};

use super::opens;
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{Outcome, StateId, Status, require};
use crate::rpc::xdr::Decoder;

/// A state id whose opening has been revoked is reported once, and is unknown from then on.
pub fn note_failure(x: &Exchange<'_>, given: StateId, status: Status) -> Status {
    if status.is(NfsStat4::AdminRevoked)
        && let (Ok(client), Ok(state)) = (x.client(), Exchange::state(&x.current, given))
    {
        client.forget_open(state, true);
    }
    status
}

pub async fn downgrade(x: &mut Exchange<'_>, given: StateId, access: u32, deny: u32) -> Outcome {
    let (client, file, state) = (x.client()?, x.file()?, Exchange::state(&x.current, given)?);
    let ((access, deny), (_, mutex)) = (opens::modes(access, deny)?, client.states.lock().open(state, file)?);
    let _guard = mutex.lock().await;
    let (old, _) = client.states.lock().open(state, file)?;
    require(old.access.contains(access) && old.deny.contains(deny), NfsStat4::Inval)?;
    let opening = Opening { access, deny, ..old };
    let outcome = x.ask(file.volume, op::Reshape { file, opening, absorbed: None }).await;
    outcome.map_err(|error| note_failure(x, state, error.into()))?;
    let state = client.states.lock().reshape(state, opening)?;
    x.put_state(state);
    Ok(())
}

/// The locks that were taken through the opening end with it.
pub async fn close(x: &mut Exchange<'_>, given: StateId) -> Outcome {
    let (client, file, state) = (x.client()?, x.file()?, Exchange::state(&x.current, given)?);
    let (_, mutex) = client.states.lock().open(state, file)?;
    let _guard = mutex.lock().await;
    let (opening, _) = client.states.lock().open(state, file)?;
    if client.record_at(file.volume).is_some() {
        let closed = x.ask(file.volume, op::Close { open: opening.id }).await.map_err(Status::from);
        // Any other error says that the volume is gone.
        require(!closed.is_err_and(|status| status.is(NfsStat4::Delay)), NfsStat4::Delay)?;
    }
    client.forget_open(state, false);
    x.put_state(StateId::INVALID);
    Ok(())
}

/// Only the volume knows whether an opening is still there.
pub async fn test(x: &mut Exchange<'_>, mut states: Decoder) -> Outcome {
    let client = x.client()?;
    x.results.put((states.0.len() / size_of::<StateId>()) as u32);
    while let Ok(state) = StateId::decode(&mut states) {
        let behind = client.states.lock().behind(state);
        let mut outcome = behind.map(drop);
        if let Ok((file, open)) = behind {
            match x.ask(file.volume, op::TestOpening { file, open }).await.map_err(Status::from) {
                Err(status) if status.is(NfsStat4::Delay) => return Err(status),
                Err(_) => outcome = Err(note_failure(x, state, NfsStat4::AdminRevoked.into())),
                Ok(()) => {}
            }
        }
        x.results.put(outcome.err().map_or(0, |status| status.0));
    }
    Ok(())
}
