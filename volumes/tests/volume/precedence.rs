//! A stream of commits across volumes cannot keep a snapshot out.

use helixfs_wire::op::{self, Edit, Step};
use helixfs_wire::{Outcome, TransactionId};

use crate::rig::{Coordinator, RUNTIME, User, plain};

#[test]
fn a_waiting_snapshot_goes_before_further_prepares() {
    // Its precedence lasts a second, however slow this machine is.
    RUNTIME.with(|runtime| runtime.block_on(async { tokio::time::pause() }));
    let owner = User::owner().with(&["a", "b"]);
    let coordinator = Coordinator::before(&owner);
    let id = coordinator.prepare(&owner, vec![owner.step("a", Edit::Remove)]).unwrap();
    let steps = vec![Step::Snapshot { token: owner.token, name: plain("s") }];
    let snapshot = owner.start(op::CommitSet { steps, decides: None });
    let (transaction, steps) = (TransactionId { number: [0; 16], ..id }, vec![owner.step("b", Edit::Remove)]);
    let next = owner.start(op::Prepare { transaction, first: None, steps });
    coordinator.settle(&owner, id, Outcome::Commit).unwrap();
    assert_eq!(owner.finish(snapshot).unwrap(), Ok(None));
    assert_eq!((owner.finish(next).unwrap(), owner.names(owner.handle("@s"))), (Ok(()), vec!["b".into()]));
}
