//! Lets a change take effect once when a slot's cache cannot: after this gateway or the volume has restarted.
//!
//! The client then retries in another slot or session. The retry is recognised by its handles and names, and goes to
//! the volume under the id of the first attempt.

use helixfs_net::pipeline::Peer;
use helixfs_wire::{Identity, RequestId};
use ring::digest::{Context, SHA256};

use super::request::{Request, Requests};
use super::wire::Sequence;
use crate::digests;

/// What is the same each time that a call is made, if it has an operation that must not be done twice.
pub fn fingerprint(requests: Requests, user: &Identity, peer: &Peer) -> Option<RequestId> {
    let mut hash = Context::new(&SHA256);
    let mut add =
        |bytes: &[u8]| [&bytes.len().to_le_bytes(), bytes].into_iter().for_each(|it| hash.update(it));
    add(&digests::address_bytes(peer.address));
    add(&user.owner.uid.to_le_bytes());
    for (number, request) in requests {
        add(&number.to_le_bytes());
        match request.ok()? {
            Request::PutHandle(bytes) | Request::Lookup(bytes) => add(&bytes),
            other => {
                if let Some(names) = other.unrepeatable() {
                    names.into_iter().for_each(add);
                    return Some(RequestId(digests::shortened(hash)));
                }
            }
        }
    }
    None
}

/// The id of a call's sending in one slot. A session's id is random, and seen by no other client.
pub fn id_of(sequence: Sequence) -> RequestId {
    let position = u128::from(sequence.slot) << 32 | u128::from(sequence.number);
    RequestId((u128::from_le_bytes(sequence.session) ^ position).to_le_bytes())
}

/// The id of one of the call's operations.
pub fn of_operation(call: RequestId, position: u32) -> RequestId {
    RequestId((u128::from_le_bytes(call.0) ^ u128::from(position) << 64).to_le_bytes())
}
