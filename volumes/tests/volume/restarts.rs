//! What a start finds after particular crashes.

use helixfs_store::disk::{self, SimulatedDisk};
use helixfs_store::format::{VOLUME_FILES, with_checksum};
use helixfs_wire::op::{self, Durability, Expect, Step};
use helixfs_wire::{Error, Mode, OpenId, RequestId, Result};

use crate::dumps::dumps;
use crate::rig::{User, name, noise};

#[test]
fn making_a_volume_can_be_cut_short_at_any_step() {
    for steps in 0.. {
        let disk = SimulatedDisk::new(1 << 30);
        disk.fail_after(steps);
        let finished = User::owner_of(disk.clone()).is_ok();
        for seed in 0..3 {
            User::owner_of(disk.after_power_cut(seed)).unwrap().put("f", b"x").unwrap();
        }
        if finished {
            return assert!(steps > 5);
        }
    }
}

#[test]
fn raising_a_volume_from_format_1_can_be_cut_short_at_any_step() {
    let versions =
        |disk: &SimulatedDisk| VOLUME_FILES.map(|file| disk::read_start(disk, file, 100).unwrap()[8]);
    for steps in 0.. {
        let owner = User::owner().with(&["f"]);
        owner.volume.sync().unwrap();
        let old = owner.disk.after_power_cut(0);
        for file in VOLUME_FILES {
            let mut keys = disk::read_start(&*old, file, 76).unwrap();
            keys[8] = 1;
            disk::write_synced(&*old, file, &with_checksum(keys)).unwrap();
        }
        old.fail_after(steps);
        let finished = User::owner_of(old.clone()).is_ok();
        for seed in 0..4 {
            let again = User::owner_of(old.after_power_cut(seed)).unwrap();
            assert_eq!((again.text("f"), versions(&again.disk)), (Ok("f".into()), [2, 2]));
        }
        if finished {
            return assert!(steps > 4);
        }
    }
}

#[test]
fn handles_outlive_a_restart_and_the_write_epoch_does_not() {
    let before = User::owner().with(&["f"]);
    let file = before.handle("f");
    let (_, epoch) = before.ask(op::Sync { object: file }).unwrap();
    let after = before.after_power_cut(0);
    assert_eq!(after.read(file).unwrap(), b"f");
    assert_ne!(after.ask(op::Sync { object: file }).unwrap().1, epoch);
}

#[test]
fn a_request_sent_again_after_a_restart_takes_effect_once() {
    type Change = fn(&User) -> Result<()>;
    let changes: [Change; 4] = [
        |user| user.mkdir("new").map(drop),
        |user| user.link(user.handle("a"), "c"),
        |user| user.rename("a", "b"),
        |user| user.remove("a"),
    ];
    for change in changes {
        let with_id = |mut user: User, id| {
            (user.caller.request, user.durability) = (Some(RequestId([id; 16])), Durability::Stable);
            user
        };
        let first = with_id(User::owner().with(&["a", "b"]), 1);
        change(&first).unwrap();
        let again = with_id(first.after_power_cut(0), 1);
        assert_eq!(change(&again), Ok(()));
        assert!(dumps(&again).unwrap() == dumps(&first).unwrap());
        assert!(change(&with_id(again, 2)).is_err());
    }
}

#[test]
fn after_a_failed_sync_nothing_more_is_acknowledged() {
    let mut user = User::owner().with(&["f"]);
    user.durability = Durability::Stable;
    let file = user.handle("f");
    user.write(file, 0, b"1").unwrap();
    user.disk.fail_after(1);
    assert!(matches!(user.write(file, 0, b"2"), Err(Error::Disk(_))));
    user.disk.fail_after(u64::MAX);
    assert!(matches!(user.write(file, 0, b"3"), Err(Error::Disk(_))));
    assert!(matches!(user.ask(op::Sync { object: file }), Err(Error::Disk(_))));
    assert_eq!(user.read(file).unwrap(), b"2");
}

#[test]
fn a_scratch_volume_answers_before_the_sync_only_what_may_be_undone() {
    for is_scratch in [false, true] {
        let user = User::owner().with(&["a", "b", "shared/", "shared/secret"]);
        user.share("shared", "r");
        if is_scratch {
            user.volume.use_for_scratch();
        }
        let (root, shared, expect) = (user.handle(""), user.handle("shared"), Expect::Anything);
        let remove = |at, durability| op::Remove { directory: root, name: name(at), expect, durability };
        let durability = Durability::StableUnlessScratch;
        assert_eq!(user.start(remove("a", durability)).is_finished(), is_scratch);
        assert!(!user.start(remove("b", Durability::Stable)).is_finished());
        let (from_name, to_name) = (name("secret"), name("secret"));
        let move_out = op::Rename { from: shared, from_name, to: root, to_name, expect, durability };
        assert!(!user.start(move_out).is_finished());
    }
}

#[test]
fn small_syncs_write_ahead_of_themselves_only_now_and_then() {
    let user = User { durability: Durability::Stable, ..User::owner().with(&["f"]) };
    let (file, data) = (user.handle("f"), noise(1, 200 * 4096));
    let written = Vec::from_iter((0..).step_by(4096).zip(data.chunks(4096)).map(|(offset, block)| {
        let before = user.disk.written_bytes();
        user.write(file, offset, block).unwrap();
        user.disk.written_bytes() - before
    }));
    let large = written.iter().filter(|bytes| **bytes > 64 << 10).count();
    assert!((3..=5).contains(&large), "{written:?}");
    assert!(user.after_power_cut(0).read(file).unwrap() == data);
}

#[test]
fn a_commit_on_one_volume_waits_for_one_sync() {
    let user = User::owner().with(&["a", "b"]);
    user.instance("a", 1, Mode::WriteOriginal).unwrap();
    let steps = vec![Step::Instance(OpenId(1)), user.putting("b", 2, b"2"), user.putting("c", 3, b"3")];
    let commit = user.start(op::CommitSet { steps, decides: None });
    assert!(!commit.is_finished());
    user.volume.sync().unwrap();
    user.let_tasks_run();
    assert!(commit.is_finished());
    assert_eq!(user.after_power_cut(0).text("c").unwrap(), "3");
}
