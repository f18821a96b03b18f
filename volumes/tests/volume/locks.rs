//! Byte-range locks between clients.

use std::pin::pin;
use std::task::Poll;

use helixfs_protocol::{Access, ByteLock, Error, LockKind, LockOwner, OpenId, Span, op};

use crate::rig::{User, poll_once};

fn request(user: &User, kind: LockKind, wait: bool) -> op::Lock {
    let lock =
        ByteLock { kind, span: Span::WHOLE_FILE, owner: LockOwner { process: 1, host: "same".into() } };
    op::Lock { file: user.handle("f"), open: OpenId(1), lock, wait }
}

fn with_open_file(user: User) -> User {
    user.open(user.handle("f"), 1, Access::READ).unwrap();
    user
}

#[test]
fn a_waiter_gets_the_lock_however_its_holder_goes() {
    type Ending = fn(&User, User) -> Option<User>;
    let endings: [Ending; 4] = [
        |_, holder| {
            let op::Lock { file, lock, .. } = request(&holder, LockKind::Exclusive, false);
            holder.ask(op::Unlock { file, owner: lock.owner, span: lock.span }).map(|()| holder.clone()).ok()
        },
        |_, holder| holder.ask(op::Close { open: OpenId(1) }).map(|()| holder.clone()).ok(),
        |owner, holder| owner.revoke(&holder).map(|_| holder).ok(),
        |_, _disconnected| None,
    ];
    for end in endings {
        let owner = with_open_file(User::owner().with(&["f"]));
        let holder = with_open_file(owner.share("", "rw"));
        assert_eq!(holder.ask(request(&holder, LockKind::Exclusive, false)), Ok(None));
        assert!(owner.ask(request(&owner, LockKind::Shared, false)).unwrap().is_some());

        let mut waiting = pin!(owner.agent.ask(&owner.caller, request(&owner, LockKind::Exclusive, true)));
        assert!(poll_once(waiting.as_mut()).is_pending());
        let _still_connected = end(&owner, holder);
        assert_eq!(poll_once(waiting), Poll::Ready(Ok(None)));
    }
}

#[test]
fn a_read_only_share_cannot_lock_readers_out() {
    let reader = with_open_file(User::owner().with(&["f"]).share("", "r"));
    assert_eq!(reader.ask(request(&reader, LockKind::Exclusive, false)), Err(Error::ReadOnly));
    assert_eq!(reader.ask(request(&reader, LockKind::Shared, false)), Ok(None));
}

#[test]
fn a_lock_ends_when_its_file_leaves_the_share() {
    let owner = User::owner().with(&["pub/", "pub/f"]);
    let holder = with_open_file(owner.share("pub", "rw"));
    assert_eq!(holder.ask(request(&holder, LockKind::Exclusive, false)), Ok(None));
    owner.rename("pub/f", "f").unwrap();
    owner.settle();
    let owner = with_open_file(owner);
    assert_eq!(owner.ask(request(&owner, LockKind::Exclusive, false)), Ok(None));
}

#[test]
fn an_opening_that_allows_nothing_takes_no_lock() {
    let user = User::owner().with(&["f"]);
    user.open(user.handle("f"), 1, Access::empty()).unwrap();
    assert_eq!(user.ask(request(&user, LockKind::Shared, false)), Err(Error::NotOpen));
}
