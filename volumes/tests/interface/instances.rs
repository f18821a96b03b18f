//! The six modes, and instances of files.

use std::time::Duration;

use helixfs_wire::Mode::*;
use helixfs_wire::*;

use crate::rig::{User, lacks, noise, size};

/// A row for each request and a column for what is held: nothing, RC, WC, RO, WO, RX, WX.
const TABLE: [(Mode, &str); 6] = [
    (ReadCopy, "yyyyynn"),
    (WriteCopy, "yyyyynn"),
    (ReadOriginal, "yyyynnn"),
    (WriteOriginal, "yyyynnn"),
    (ReadExclusive, "ynnnnnn"),
    (WriteExclusive, "ynnnnnn"),
];

fn two_users() -> (User, User) {
    let owner = User::owner().with(&["f", "d/"]);
    (owner.share("", "rwlu"), owner)
}

fn locks(user: &User) -> Result<Vec<LockInfo>> {
    user.ask(op::ListLocks { token: user.token, after: LockId(0) }).map(|(page, _)| page)
}

#[test]
fn all_42_cells_hold_for_files_and_folders_and_a_refusal_names_the_holder() {
    let (holder, asker) = two_users();
    let mut cells = 0;
    for (at, (asked, row)) in ["f", "d"].into_iter().flat_map(|at| TABLE.map(|row| (at, row))) {
        for (held, cell) in [None].into_iter().chain(TABLE.map(|(mode, _)| Some(mode))).zip(row.chars()) {
            held.inspect(|mode| _ = holder.instance(at, 1, *mode).unwrap());
            match (asker.instance(at, 2, asked), cell) {
                (Ok(_), 'y') => {}
                (Err(refusal), 'n') => {
                    let expected = format!(
                        "a lock is held in mode {} by grant 2 (note 1); try again later, or see `helixfs lock list`",
                        held.unwrap()
                    );
                    assert_eq!(refusal.to_string(), expected);
                }
                (outcome, _) => panic!("{asked} on {at} while {held:?} is held: {outcome:?}"),
            }
            holder.close(1);
            asker.close(2);
            cells += 1;
        }
    }
    assert_eq!(cells, 2 * 42);
}

#[test]
fn each_mode_takes_its_right() {
    let owner = User::owner().with(&["f"]);
    let (reader, drop_box) = (owner.share("", "r"), owner.share("", "wl"));
    drop_box.put("own", b"").unwrap();
    for mode in Mode::ALL {
        let needs_w = [WriteOriginal, ReadExclusive, WriteExclusive].contains(&mode);
        assert_eq!(reader.instance("f", 1, mode).err(), needs_w.then_some(Error::ReadOnly), "{mode}");
        assert_eq!(drop_box.instance("", 1, mode), lacks("r"));
        assert!(drop_box.instance("own", 1, mode).is_ok());
        reader.close(1);
        drop_box.close(1);
    }
}

#[test]
fn only_wo_and_wx_commit_and_only_modes_that_write_can_be_written() {
    for mode in Mode::ALL {
        let (user, other) = two_users();
        let version = user.instance("f", 1, mode).unwrap();
        let writes = [WriteCopy, WriteOriginal, WriteExclusive].contains(&mode);
        assert_eq!(user.write(version, 0, b"new"), if writes { Ok(()) } else { Err(Error::NotOpen) });
        assert_eq!(user.read(version).unwrap(), if writes { &b"new"[..] } else { b"f" });
        let commits = [WriteOriginal, WriteExclusive].contains(&mode);
        assert_eq!(user.commit(1).is_ok(), commits);
        user.close(1);
        assert_eq!(user.read(version), Err(Error::Stale));
        let after = other.after_power_cut(0);
        assert_eq!(after.read(after.handle("f")).unwrap(), if commits { &b"new"[..] } else { b"f" });
    }
}

#[test]
fn a_version_stays_fixed_whatever_becomes_of_the_original() {
    for mode in [ReadCopy, WriteCopy, ReadOriginal] {
        let (reader, writer) = two_users();
        let version = reader.instance("f", 1, mode).unwrap();
        writer.write(writer.instance("f", 1, WriteOriginal).unwrap(), 0, b"committed").unwrap();
        assert_eq!(reader.text("f").unwrap(), "f");
        writer.commit(1).unwrap();
        writer.close(1);
        writer.write(writer.handle("f"), 0, b"C").unwrap();
        assert_eq!(reader.text("f").unwrap(), "Committed");
        writer.remove("f").unwrap();
        writer.settle();
        assert_eq!(reader.read(version).unwrap(), b"f");
    }
}

#[test]
fn a_private_version_is_its_holders_alone_and_goes_with_their_access() {
    let owner = User::owner().with(&["pub/", "pub/f"]);
    let reader = owner.share("pub", "r");
    let version = reader.instance("f", 1, WriteCopy).unwrap();
    assert_eq!(reader.holding(reader.token).read(version), Err(Error::Stale));
    assert_eq!(reader.copy(version, reader.handle("f")), Err(Error::ReadOnly));
    assert!(matches!(reader.link(version, "kept"), Err(Error::Invalid(_))));
    owner.rename("pub/f", "f").unwrap();
    assert_eq!(reader.read(version), Err(Error::Stale));
    owner.settle();
    assert!(owner.instance("f", 1, WriteExclusive).is_ok());
}

#[test]
fn requests_outside_instances_read_as_rc_and_change_as_wo() {
    for mode in Mode::ALL {
        let (holder, mount) = two_users();
        let (file, folder) = (mount.handle("f"), mount.handle("d"));
        holder.instance("f", 1, mode).and(holder.instance("d", 2, mode)).unwrap();
        let is_busy = |outcome: Result<()>| matches!(outcome, Err(Error::Busy(claim)) if claim.mode == mode);
        let excludes = [ReadExclusive, WriteExclusive].contains(&mode);
        let reads = [
            mount.read(file).map(drop),
            mount.list_page(folder, 0, 9).map(drop),
            mount.find("d/x").map(drop),
        ];
        assert_eq!(reads.map(is_busy), [excludes; 3], "{mode}");
        assert!(mount.stat(file).is_ok());
        let changes = [
            mount.write(file, 0, b"x"),
            mount.set(file, size(0)).map(drop),
            mount.set_xattr(file, "user.a", Some(b"")),
            mount.mkdir("d/new").map(drop),
            mount.remove("f"),
        ];
        assert_eq!(changes.map(is_busy), [excludes || mode == WriteOriginal; 5], "{mode}");
    }
}

#[test]
fn opens_wait_in_turn_and_the_holder_is_told() {
    let (holder, owner) = two_users();
    holder.instance("f", 1, ReadCopy).unwrap();
    let news = holder.start(op::Watch { open: OpenId(1), seen: None });
    assert!(!news.is_finished());
    let waiting = [(2, WriteExclusive), (3, ReadCopy), (4, WriteExclusive)].map(|(number, mode)| {
        let task = owner.start(owner.opening("f", number, mode));
        while locks(&owner).unwrap()[0].waiters < number as u32 - 1 {}
        task
    });
    let told = holder.finish(news).unwrap().unwrap().unwrap();
    assert_eq!(told.to_string(), "awaited in mode WX by grant 1 (note 2)");
    // The table would let this one in, and a stream of them would keep the writer out for ever.
    assert_eq!(holder.instance("f", 5, ReadCopy), Err(Error::Busy(told.into())));

    holder.close(1);
    for (number, task) in (2..).zip(waiting) {
        owner.finish(task).unwrap().unwrap();
        let held: Vec<_> =
            locks(&owner).unwrap().into_iter().map(|lock| lock.claim.holder.to_string()).collect();
        assert_eq!(held, [format!("grant 1 (note {number})")]);
        owner.close(number);
    }
}

#[test]
fn a_wait_that_runs_out_leaves_the_queue() {
    let (holder, mut asker) = two_users();
    holder.instance("f", 1, ReadCopy).unwrap();
    asker.caller.timeout = Duration::from_millis(20);
    assert!(
        matches!(asker.instance("f", 1, WriteExclusive), Err(Error::Busy(claim)) if claim.mode == ReadCopy)
    );
    assert!(holder.instance("f", 2, ReadCopy).is_ok());
}

#[test]
fn closing_calls_off_a_waiting_open_and_the_holder_is_told_that_nobody_waits() {
    let (holder, asker) = two_users();
    holder.instance("f", 1, WriteExclusive).unwrap();
    let wanted_by = || holder.ask(op::Watch { open: OpenId(1), seen: None }).unwrap();
    let waiting = asker.start(asker.opening("f", 7, WriteExclusive));
    while wanted_by().is_none() {}
    asker.close(7);
    assert_eq!((asker.finish(waiting).unwrap(), wanted_by()), (Err(Error::Lapsed), None));
}

#[test]
fn data_is_found_past_holes_of_any_size() {
    let user = User::owner();
    let file = user.put("sparse", b"").unwrap();
    [5000, 1 << 20, 1 << 40].into_iter().for_each(|offset| user.write(file, offset, b"x").unwrap());
    let found = [0, 4100, 8192, 2 << 20, 1 + (1 << 40), u64::MAX]
        .map(|offset| user.ask(op::FindData { file, offset, open: None }).unwrap());
    assert_eq!(found, [Some(4096), Some(4100), Some(1 << 20), Some(1 << 40), None, None]);
}

#[test]
fn a_write_waits_for_a_commit_and_lands_on_top_of_it() {
    let (holder, mount) = two_users();
    let file = mount.handle("f");
    holder.write(holder.instance("f", 1, WriteOriginal).unwrap(), 0, b"abc").unwrap();
    let durability = mount.durability;
    let write = mount.start(op::Write { file, offset: 1, data: "X".into(), open: None, durability });
    assert!(
        holder.finish(holder.start(op::Watch { open: OpenId(1), seen: None })).unwrap().unwrap().is_some()
    );
    holder.commit(1).unwrap();
    holder.close(1);
    mount.finish(write).unwrap().unwrap();
    assert_eq!(mount.read(file).unwrap(), b"aXc");
}

#[test]
fn an_administrator_breaks_a_lock_and_its_changes_are_gone() {
    let (holder, owner) = two_users();
    let before = owner.usage();
    holder.write(holder.instance("f", 1, WriteExclusive).unwrap(), 0, &noise(1, 100_000)).unwrap();
    let lock = locks(&owner).unwrap().remove(0);
    assert_eq!((lock.path.as_deref(), lock.claim.mode), (Some(&b"/f"[..]), WriteExclusive));

    let break_as = |user: &User| user.ask(op::BreakLock { token: user.token, lock: lock.id });
    let elsewhere = owner.share("d", "ra");
    assert_eq!((locks(&holder), break_as(&holder)), (lacks("a"), lacks("a")));
    assert_eq!((locks(&elsewhere), break_as(&elsewhere)), (Ok(Vec::new()), Err(Error::NotFound)));
    break_as(&owner).unwrap();
    assert_eq!(holder.commit(1), Err(Error::LockBroken));
    assert_eq!((owner.read(owner.handle("f")).unwrap(), owner.usage()), (b"f".into(), before));
    assert_eq!(owner.audited("lock-broken")[0]["path"], "/f");
}

#[test]
fn locks_and_uncommitted_space_go_with_the_agent_the_grant_or_the_server() {
    type Ending = fn(User, User) -> (User, Option<User>);
    let endings: [Ending; 3] = [
        |_holder, owner| (owner, None),
        |holder, owner| (owner.revoke(&holder).map(|_| owner).unwrap(), Some(holder)),
        |_, owner| (owner.volume.sync().map(|()| owner.after_power_cut(0)).unwrap(), None),
    ];
    for end in endings {
        let (holder, owner) = two_users();
        let before = (owner.usage(), owner.space().used_bytes);
        holder.write(holder.instance("f", 1, WriteExclusive).unwrap(), 0, &noise(1, 1 << 20)).unwrap();
        let (owner, _still_connected) = end(holder, owner);
        owner.finish(owner.start(owner.opening("f", 1, WriteExclusive))).unwrap().unwrap();
        owner.close(1);
        owner.settle();
        assert_eq!((owner.usage(), owner.space().used_bytes), before);
    }
}

#[test]
fn a_copy_of_ten_gibibytes_takes_no_block_and_less_than_a_page_of_log() {
    let user = User::owner().with(&["large"]);
    let (large, builder) = (user.handle("large"), user.direct());
    // A block in every 20 MiB, so that the tree is as tall and as wide as a full one.
    (1..=512).for_each(|piece| builder.write(large, (piece * 20) << 20, b"x").unwrap());
    let cost_of = |work: &dyn Fn()| {
        user.settle();
        let before = (user.disk.written_bytes(), user.space().used_bytes);
        work();
        user.volume.sync().unwrap();
        assert_eq!(user.space().used_bytes, before.1);
        user.disk.written_bytes() - before.0
    };
    assert!((1..4096).contains(&cost_of(&|| _ = user.instance("large", 1, WriteCopy).unwrap())));
    let empty = user.put("empty", b"").unwrap();
    assert!((1..4096).contains(&cost_of(&|| user.copy(large, empty).unwrap())));
    assert_eq!(user.read_at(empty, 10 << 30, 9).unwrap(), b"x");
}
