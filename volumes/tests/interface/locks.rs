//! Byte-range locks between clients.

use helixfs_wire::{Access, ByteLock, Error, Holder, LockKind, LockOwner, Mode, OpenId, Span, op};

use crate::rig::User;

fn request(user: &User, kind: LockKind) -> op::Lock {
    let (span, owner) = (Span { first: 0, last: u64::MAX }, LockOwner { process: 1, host: "same".into() });
    op::Lock { file: user.handle("f"), open: OpenId(1), lock: ByteLock { kind, span, owner } }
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
            let op::Lock { file, lock, .. } = request(&holder, LockKind::Exclusive);
            holder
                .ask(op::Unlock { file, owner: lock.owner, span: lock.span, open: None })
                .map(|_| Some(holder))
                .unwrap()
        },
        |_, holder| holder.ask(op::Close { open: OpenId(1) }).map(|()| Some(holder)).unwrap(),
        |owner, holder| owner.revoke(&holder).map(|_| Some(holder)).unwrap(),
        |_, _disconnected| None,
    ];
    for end in endings {
        let owner = with_open_file(User::owner().with(&["f"]));
        let holder = with_open_file(owner.share("", "rw"));
        assert_eq!(holder.ask(request(&holder, LockKind::Exclusive)), Ok(None));
        assert!(owner.ask(request(&owner, LockKind::Shared)).unwrap().is_some());

        let waiting = owner.start(request(&owner, LockKind::Exclusive));
        assert!(!waiting.is_finished());
        let _still_connected = end(&owner, holder);
        assert_eq!(owner.finish(waiting).unwrap(), Ok(None));
    }
}

#[test]
fn a_read_only_share_cannot_lock_readers_out() {
    let reader = with_open_file(User::owner().with(&["f"]).share("", "r"));
    assert_eq!(reader.ask(request(&reader, LockKind::Exclusive)), Err(Error::ReadOnly));
    assert_eq!(reader.ask(request(&reader, LockKind::Shared)), Ok(None));
}

#[test]
fn a_lock_ends_when_its_file_leaves_the_share() {
    let owner = User::owner().with(&["pub/", "pub/f"]);
    let holder = with_open_file(owner.share("pub", "rw"));
    assert_eq!(holder.ask(request(&holder, LockKind::Exclusive)), Ok(None));
    owner.rename("pub/f", "f").unwrap();
    owner.settle();
    let owner = with_open_file(owner);
    assert_eq!(owner.ask(request(&owner, LockKind::Exclusive)), Ok(None));
}

#[test]
fn an_opening_that_allows_nothing_takes_no_lock() {
    let user = User::owner().with(&["f"]);
    user.open(user.handle("f"), 1, Access::empty()).unwrap();
    assert_eq!(user.ask(request(&user, LockKind::Shared)), Err(Error::NotOpen));
}

#[test]
fn mounts_step_aside_for_an_instance_unless_they_hold_locks() {
    let mount = with_open_file(User::owner().with(&["f"]));
    let native = mount.holding(mount.token);
    mount.write(mount.handle("f"), 0, b"unsynced").unwrap();
    assert_eq!(native.read(native.instance("f", 2, Mode::ReadExclusive).unwrap()).unwrap(), b"unsynced");
    assert!(matches!(mount.ask(request(&mount, LockKind::Shared)), Err(Error::Busy(_))));
    native.close(2);

    assert_eq!(mount.ask(request(&mount, LockKind::Shared)), Ok(None));
    for mode in Mode::ALL {
        match native.instance("f", 2, mode) {
            Err(Error::Busy(claim)) => {
                assert_eq!((claim.mode, claim.holder), (Mode::WriteOriginal, Holder::Mounts))
            }
            opened => assert!(opened.is_ok() && [Mode::ReadCopy, Mode::WriteCopy].contains(&mode)),
        }
        native.close(2);
    }
    let waiting = native.start(native.opening("f", 2, Mode::WriteExclusive));
    assert!(!waiting.is_finished());
    mount.close(1);
    assert!(native.finish(waiting).unwrap().is_ok());
}

#[test]
fn breaking_the_mounts_lock_ends_their_openings() {
    let mount = with_open_file(User::owner().with(&["f"]));
    assert_eq!(mount.ask(request(&mount, LockKind::Exclusive)), Ok(None));
    let (listed, _) =
        mount.ask(op::ListLocks { token: mount.token, after: helixfs_wire::LockId(0) }).unwrap();
    assert_eq!((listed[0].path.as_deref(), &listed[0].claim.holder), (Some(&b"/f"[..]), &Holder::Mounts));
    mount.ask(op::BreakLock { token: mount.token, lock: listed[0].id }).unwrap();
    assert_eq!(mount.ask(request(&mount, LockKind::Exclusive)), Err(Error::Lapsed));
    assert!(mount.instance("f", 2, Mode::WriteExclusive).is_ok());
}
