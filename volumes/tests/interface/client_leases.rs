//! Openings and locks that outlast a gateway and a restart, and openings that deny.

use std::time::Duration;

use helixfs_wire::op::{self, Durability, Opening};
use helixfs_wire::{
    Access, ByteLock, Caller, ClientRecordId, Error, Handle, LockId, LockKind, LockOwner, Mode, OpenId,
    Outcome, Quota, Result, Settings, Span, Terms,
};

use crate::rig::{Coordinator, TIMEOUT, User, terms};

const BOTH: Access = Access::READ.union(Access::WRITE);

fn having_reclaimed(mut user: User) -> User {
    user.caller.client_record.iter_mut().for_each(|client| client.reclaims = false);
    user
}

/// A run of the client 7, through an agent of its own. Its openings have the run's number.
fn run_of(user: &User, run: u64, reclaims: bool, term: Duration) -> User {
    let caller =
        Caller { client_record: Some(ClientRecordId { name: 7, run, reclaims }), ..user.caller.clone() };
    let client = User { caller, ..user.holding(user.token) };
    client.ask(op::RegisterClient { object: user.handle(""), term }).unwrap();
    client
}

fn number_of(user: &User) -> u64 {
    user.caller.client_record.map_or(0, |client| client.run)
}

/// Says whether it got the lock.
fn open_and_lock(user: &User, file: Handle) -> Result<bool> {
    let open = user.open(file, number_of(user) << 32 | file.object.0, BOTH)?;
    let (span, owner) =
        (Span { first: 0, last: 9 }, LockOwner { process: number_of(user) as u32, host: Vec::new() });
    Ok(user
        .ask(op::Lock { file, open, lock: ByteLock { kind: LockKind::Exclusive, span, owner } })?
        .is_none())
}

fn reserve(user: &User, file: Handle, number: u64, (access, deny): (Access, Access)) -> Result<()> {
    let opening = Opening { id: OpenId(number), access, deny };
    user.ask(op::Open { object: file, opening, truncate: false, again: false }).map(drop)
}

fn is_busy<T>(outcome: Result<T>) -> bool {
    matches!(outcome, Err(Error::Busy(_)))
}

#[test]
fn a_lock_outlasts_its_gateway_until_a_later_run_has_reclaimed_what_it_wants() {
    let owner = User::owner().with(&["kept", "left", "other"]);
    let [kept, left, other] = ["kept", "left", "other"].map(|name| owner.handle(name));
    let first = run_of(&owner, 1, false, TIMEOUT);
    assert_eq!([kept, left].map(|file| open_and_lock(&first, file)), [Ok(true), Ok(true)]);
    drop(first);
    owner.settle();
    assert_eq!(open_and_lock(&owner, left), Ok(false));

    let second = run_of(&owner, 2, true, TIMEOUT);
    assert_eq!([kept, other].map(|file| open_and_lock(&second, file)), [Ok(true), Err(Error::NotOpen)]);
    having_reclaimed(second).ask(op::EndReclaim {}).unwrap();
    assert_eq!([kept, left].map(|file| open_and_lock(&owner, file)), [Ok(false), Ok(true)]);
}

#[test]
fn after_a_power_cut_only_the_files_that_were_locked_wait() {
    for seed in 0..4 {
        let owner = User::owner().with(&["locked", "other"]);
        let [locked, other] = ["locked", "other"].map(|name| owner.handle(name));
        assert_eq!(open_and_lock(&run_of(&owner, 1, false, TIMEOUT), locked), Ok(true));

        let owner = owner.after_power_cut(seed);
        owner.settle();
        assert!(is_busy(open_and_lock(&owner, locked)));
        assert!(is_busy(owner.instance("locked", 9, Mode::WriteOriginal)));
        assert!(is_busy(reserve(&owner, other, 10, (Access::READ, Access::WRITE))));
        assert_eq!((open_and_lock(&owner, other), owner.write(locked, 0, b"x")), (Ok(true), Ok(())));

        let back = run_of(&owner, 2, true, TIMEOUT);
        assert_eq!([locked, other].map(|file| open_and_lock(&back, file)), [Ok(true), Err(Error::NotOpen)]);
        having_reclaimed(back).ask(op::EndReclaim {}).unwrap();
        assert_eq!(open_and_lock(&owner, locked), Ok(false));
    }
}

#[test]
fn a_lock_that_has_passed_to_another_cannot_be_reclaimed_after_a_power_cut() {
    for seed in 0..8 {
        let owner = User::owner().with(&["f"]);
        let (file, client) = (owner.handle("f"), run_of(&owner, 1, false, TIMEOUT));
        assert_eq!(open_and_lock(&client, file), Ok(true));
        client.ask(op::ReleaseClient {}).unwrap();
        owner.volume.reclaim();
        assert_eq!((open_and_lock(&owner, file), client.stat(file)), (Ok(true), Err(Error::Lapsed)));

        let owner = owner.after_power_cut(seed);
        assert_eq!(open_and_lock(&run_of(&owner, 2, true, TIMEOUT), file), Err(Error::NotOpen));
    }
}

#[test]
fn a_client_that_stays_silent_loses_its_lock_before_and_after_a_restart() {
    let owners = [false, true].map(|restarts| {
        let owner = User::owner().with(&["f"]);
        let file = owner.handle("f");
        assert_eq!(open_and_lock(&run_of(&owner, 1, false, Duration::from_secs(1)), file), Ok(true));
        let owner = if restarts { owner.after_power_cut(0) } else { owner };
        assert_ne!(open_and_lock(&owner, file), Ok(true));
        (owner, file)
    });
    std::thread::sleep(Duration::from_millis(1100));
    for (owner, file) in owners {
        owner.settle();
        assert_eq!(open_and_lock(&owner, file), Ok(true));
    }
}

#[test]
fn an_expired_lease_loses_a_file_to_whatever_it_is_in_the_way_of_and_keeps_the_rest() {
    type Rival = fn(&User, Handle) -> Result<()>;
    let rivals: [Rival; 4] = [
        |user, file| open_and_lock(user, file).and_then(|got| got.then_some(()).ok_or(Error::Denied)),
        |user, _| user.instance("wanted", 9, Mode::WriteOriginal).map(drop),
        |user, file| reserve(user, file, 9, (Access::READ, Access::WRITE)),
        |user, _| {
            let fork = user.fork("", &format!("job-{}", user.grants().len()))?;
            fork.rewrite("wanted", "new");
            user.merge(&fork)
        },
    ];
    for rival in rivals {
        let owner = User::owner().with(&["wanted", "kept"]);
        let ([wanted, kept], client) =
            (["wanted", "kept"].map(|name| owner.handle(name)), run_of(&owner, 1, false, TIMEOUT));
        assert_eq!([wanted, kept].map(|file| open_and_lock(&client, file)), [Ok(true), Ok(true)]);
        client.ask(op::ExpireClient {}).unwrap();
        assert_eq!(client.ask(op::RenewClient {}), Ok(false));
        assert!(rival(&owner, wanted).is_err());

        client.ask(op::ExpireClient {}).unwrap();
        owner.settle();
        assert_eq!(rival(&owner, wanted), Ok(()));
        assert_eq!([(); 2].map(|()| client.ask(op::RenewClient {})), [Ok(true), Ok(false)]);
        let test = |file: Handle| client.ask(op::TestOpening { file, open: OpenId(1 << 32 | file.object.0) });
        assert_eq!(
            ([wanted, kept].map(test), open_and_lock(&owner, kept)),
            ([Err(Error::Lapsed), Ok(())], Ok(false))
        );
        assert_eq!(
            open_and_lock(&run_of(&owner.after_power_cut(0), 2, true, TIMEOUT), wanted),
            Err(Error::NotOpen)
        );
    }
}

#[test]
fn an_expired_lease_keeps_a_removed_file_until_its_own_quota_lacks_the_room() {
    let owner = User::owner().with(&["a/", "b/", "a/f", "b/f"]);
    let quota = Quota { bytes: Some(4096), objects: None };
    let [own, other] = ["a", "b"].map(|at| owner.share_on(at, Terms { quota, ..terms("rwlu") }).unwrap());
    let (file, client) = (own.handle("f"), run_of(&own, 1, false, TIMEOUT));
    let open = client.open(file, 1, BOTH).unwrap();
    own.remove("f").unwrap();
    assert_eq!(own.put("new", b"x"), Err(Error::QuotaExceeded));

    client.ask(op::ExpireClient {}).unwrap();
    assert_eq!(other.put("new", b"x"), Err(Error::QuotaExceeded));
    assert_eq!(client.ask(op::TestOpening { file, open }), Ok(()));
    client.ask(op::ExpireClient {}).unwrap();
    own.write(own.handle("new"), 0, b"x").unwrap();
    assert_eq!(client.ask(op::TestOpening { file, open }), Err(Error::Lapsed));
}

#[test]
fn an_expired_lease_loses_nothing_to_a_client_that_asks_for_too_much() {
    let owner = User::owner().with(&["a/", "a/f", "b/", "b/f", "c/"]);
    let (file, client) = (owner.handle("a/f"), run_of(&owner, 1, false, TIMEOUT));
    let open = client.open(file, 1, BOTH).unwrap();
    owner.remove("a/f").unwrap();
    client.ask(op::ExpireClient {}).unwrap();

    let (other, durability) = (owner.handle("b/f"), Durability::Soon);
    let opened = owner.open(other, 1, BOTH).unwrap();
    let lock = |byte: u64| {
        let (span, holder) =
            (Span { first: 2 * byte, last: 2 * byte }, LockOwner { process: 1, host: Vec::new() });
        owner.ask(op::Lock {
            file: other,
            open: opened,
            lock: ByteLock { kind: LockKind::Shared, span, owner: holder },
        })
    };
    assert_eq!((0..).find_map(|byte| lock(byte).err()), Some(Error::too_many("locks")));
    let span = Span { first: 0, last: 1 << 50 };
    assert_eq!(owner.ask(op::Allocate { file: other, span, open: None, durability }), Err(Error::NoSpace));
    owner.settle();
    assert_eq!(client.ask(op::TestOpening { file, open }), Ok(()));
}

#[test]
fn a_restore_stops_the_writes_of_those_who_lose_a_lock() {
    let owner = User::owner().with(&["db", "log"]);
    owner.snapshot("before").unwrap();
    let (file, clients) = (owner.handle("log"), [(); 2].map(|()| owner.holding(owner.token)));
    assert_eq!(open_and_lock(&clients[0], owner.handle("db")), Ok(true));
    let opens = clients.each_ref().map(|client| client.open(file, 99, BOTH).unwrap());
    owner.restore("before").unwrap();
    let write = |client: &User, open| {
        let (data, durability) = (b"x"[..].into(), Durability::Soon);
        client.ask(op::Write { file, offset: 0, data, open: Some(open), durability }).map(drop)
    };
    assert_eq!([0, 1].map(|index| write(&clients[index], opens[index])), [Err(Error::Stale), Ok(())]);
    assert_eq!(write(&clients[0], clients[0].open(file, 100, BOTH).unwrap()), Ok(()));
}

#[test]
fn whatever_replaces_a_file_ends_its_locks_for_good() {
    type Replace = fn(&User) -> Result<()>;
    let replacements: [Replace; 5] = [
        |owner| owner.restore("before"),
        |owner| owner.copy(owner.handle("other"), owner.handle("f")),
        |owner| owner.commit_set(vec![owner.putting("f", 8, b"new")]),
        |owner| {
            let coordinator = Coordinator::before(owner);
            let id = coordinator.prepare(owner, vec![owner.putting("f", 8, b"new")])?;
            coordinator.settle(owner, id, Outcome::Commit)
        },
        |owner| {
            owner.fork("", "job").and_then(|fork| fork.rename("other", "f").and_then(|()| owner.merge(&fork)))
        },
    ];
    for (replace, has_lease) in
        replacements.into_iter().flat_map(|replace| [(replace, true), (replace, false)])
    {
        let owner = User::owner().with(&["f", "other"]);
        owner.snapshot("before").unwrap();
        let holder = if has_lease { run_of(&owner, 1, false, TIMEOUT) } else { owner.holding(owner.token) };
        let file = owner.handle("f");
        assert_eq!(open_and_lock(&holder, file), Ok(true));
        replace(&owner).and_then(|()| owner.volume.sync()).unwrap();
        let open = OpenId(number_of(&holder) << 32 | file.object.0);
        assert_eq!(holder.ask(op::TestOpening { file, open }), Err(Error::Lapsed));
        assert!(open_and_lock(&run_of(&owner.after_power_cut(0), 2, true, TIMEOUT), file).is_err());
    }
}

#[test]
fn a_file_removed_around_a_restart_is_reclaimed_only_by_a_share_that_had_it() {
    let owner = User::owner().with(&["pub/", "pub/before", "pub/after", "pub/moved"]);
    let share = owner.share("pub", "rw");
    let (files, client) =
        (["before", "after", "moved"].map(|name| share.handle(name)), run_of(&share, 1, false, TIMEOUT));
    files.iter().for_each(|file| _ = client.open(*file, file.object.0, BOTH).unwrap());
    owner.remove("pub/before").and_then(|()| owner.rename("pub/moved", "moved")).unwrap();
    owner.remove("moved").and_then(|()| owner.volume.sync()).unwrap();

    let owner = owner.after_power_cut(0);
    owner.remove("pub/after").unwrap();
    owner.settle();
    let back = run_of(&owner.holding(share.token), 2, true, TIMEOUT);
    let (opened, back) =
        (files.map(|file| back.open(file, file.object.0, BOTH).map(|_| file)), having_reclaimed(back));
    let read = opened.map(|file| back.read(file?));
    assert_eq!(read, [Ok(b"pub/before".into()), Ok(b"pub/after".into()), Err(Error::Stale)]);
    assert_eq!(owner.read(files[0]), Err(Error::Stale));

    back.ask(op::EndReclaim {}).and_then(|()| back.ask(op::ReleaseClient {})).unwrap();
    owner.settle();
    assert_eq!(owner.space().used_bytes, 0);
}

#[test]
fn an_opening_that_denies_writing_keeps_every_writer_out_until_it_is_narrowed() {
    let holder = User::owner().with(&["f"]);
    let (file, other, none) = (holder.handle("f"), holder.holding(holder.token), Access::empty());
    let reader = holder.share("", "r");
    assert_eq!(reserve(&reader, reader.handle("f"), 1, (Access::READ, Access::WRITE)), Err(Error::ReadOnly));
    reserve(&holder, file, 1, (BOTH, Access::WRITE)).unwrap();
    assert_eq!(reserve(&other, file, 1, (Access::WRITE, none)), Err(Error::Denied));
    assert_eq!(reserve(&other, file, 1, (Access::READ, Access::READ)), Err(Error::Denied));
    assert_eq!(other.instance("f", 2, Mode::WriteOriginal), Err(Error::Denied));
    assert_eq!((other.write(file, 0, b"x"), other.read(file)), (Err(Error::Denied), Ok(b"f".into())));

    let reshape = |access, deny| {
        holder.ask(op::Reshape { file, opening: Opening { id: OpenId(1), access, deny }, absorbed: None })
    };
    assert_eq!([reshape(Access::READ, none), reshape(BOTH, none)], [Ok(()), Err(Error::NotOpen)]);
    assert_eq!(other.write(file, 0, b"x"), Ok(()));
}

#[test]
fn a_lock_that_was_broken_or_moved_away_cannot_be_reclaimed_though_its_file_stayed_open() {
    for is_moved in [false, true] {
        let owner = User::owner().with(&["pub/", "pub/f"]);
        let share = owner.share("pub", "rw");
        let (file, client) = (share.handle("f"), run_of(&share, 1, false, TIMEOUT));
        assert_eq!(client.open(file, 0, BOTH).and_then(|_| open_and_lock(&client, file)), Ok(true));
        if is_moved {
            owner.rename("pub/f", "f").unwrap();
            owner.volume.reclaim();
            owner.rename("f", "pub/f").and_then(|()| owner.volume.sync()).unwrap();
        } else {
            owner.ask(op::BreakLock { token: owner.token, lock: LockId(file.object.0) }).unwrap();
        }
        let open = Some(OpenId(1 << 32 | file.object.0));
        assert_eq!(client.ask(op::Read { file, offset: 0, length: 1, open }), Err(Error::Lapsed));
        let back = run_of(&owner.after_power_cut(0), 2, true, TIMEOUT);
        assert_eq!(open_and_lock(&back, file), Err(Error::NotOpen));
    }
}

#[test]
fn a_lock_that_is_broken_while_its_client_is_still_awaited_cannot_be_reclaimed_again() {
    let owner = User::owner().with(&["f"]);
    let file = owner.handle("f");
    assert_eq!(open_and_lock(&run_of(&owner, 1, false, TIMEOUT), file), Ok(true));
    let owner = owner.after_power_cut(0);
    assert_eq!(open_and_lock(&run_of(&owner, 2, true, TIMEOUT), file), Ok(true));
    owner.ask(op::BreakLock { token: owner.token, lock: LockId(file.object.0) }).unwrap();
    assert_eq!(open_and_lock(&run_of(&owner, 3, true, TIMEOUT), file), Err(Error::NotOpen));
    assert_eq!(open_and_lock(&owner, file), Ok(true));
}

#[test]
fn what_is_still_open_is_reclaimed_whatever_its_mode_has_become() {
    let owner = User::owner().with(&["f"]);
    let (file, user) = (owner.handle("f"), owner.as_user(1000, &[]));
    run_of(&user, 1, false, TIMEOUT).open(file, 1, Access::READ).unwrap();
    owner.set(file, Settings { mode: Some(0o600), ..Settings::default() }).unwrap();
    let back = run_of(&user, 2, true, TIMEOUT);
    assert_eq!(back.open(file, 2, BOTH), Err(Error::NotOpen));
    assert_eq!(back.open(file, 2, Access::READ), Ok(OpenId(2)));
}

#[test]
fn a_client_that_has_nothing_to_reclaim_ends_the_wait_with_the_run_that_the_restart_ended() {
    let owner = User::owner().with(&["f"]);
    let (file, client) = (owner.handle("f"), run_of(&owner, 1, false, TIMEOUT));
    assert_eq!(open_and_lock(&client, file), Ok(true));
    let owner = owner.after_power_cut(0);
    User { caller: client.caller, ..owner.clone() }.ask(op::ReleaseClient {}).unwrap();
    owner.settle();
    assert_eq!(open_and_lock(&owner, file), Ok(true));
}

#[test]
fn a_file_in_doubt_is_reclaimed_at_once_and_still_cannot_be_read() {
    let owner = User::owner().with(&["f"]);
    let file = owner.handle("f");
    run_of(&owner, 1, false, TIMEOUT).open(file, 1, BOTH).unwrap();
    let id = Coordinator::before(&owner).prepare(&owner, vec![owner.putting("f", 1, b"new")]).unwrap();
    let back = run_of(&owner.after_power_cut(0), 2, true, TIMEOUT);
    assert_eq!(back.open(file, 2, BOTH), Ok(OpenId(2)));
    assert!(matches!(back.read(file), Err(Error::Invalid(_))));
    assert_eq!(having_reclaimed(back).read(file), Err(Error::InDoubt(id)));
}

#[test]
fn a_fork_is_not_committed_over_a_file_that_denies_writing() {
    let owner = User::owner().with(&["f"]);
    let fork = owner.fork("", "job").unwrap();
    fork.rewrite("f", "new");
    reserve(&owner, owner.handle("f"), 1, (Access::READ, Access::WRITE)).unwrap();
    assert_eq!(owner.merge(&fork), Err(Error::Denied));
    owner.close(1);
    assert_eq!(owner.merge(&fork), Ok(()));
}
