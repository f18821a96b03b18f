//! Holes and clones.

use helixfs_wire::op::{self, Durability};
use helixfs_wire::{CheckOptions, Error, Handle, Quota, Span, Terms};

use crate::rig::{User, lacks, noise, size, terms};

const BLOCK: usize = 4096;
const SOON: Durability = Durability::Soon;

fn punch(user: &User, file: Handle, first: usize, last: usize) -> Result<(), Error> {
    let span = Span { first: first as u64, last: last as u64 };
    user.ask(op::Deallocate { file, span, open: None, durability: SOON }).map(drop)
}

#[test]
fn holes_read_as_zeros_are_found_and_leave_a_copy_as_it_was() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        let (user, original) = (User::owner(), noise(round, 1_000_001));
        let (file, copy) = (user.put("file", &original).unwrap(), user.put("copy", b"").unwrap());
        user.copy(file, copy).unwrap();
        let mut model = original.clone();
        for _ in 0..4 {
            let mut edge =
                || random.usize(..1_100_000) & !random.choice([0, BLOCK - 1, 64 * BLOCK - 1]).unwrap();
            let (one, other) = (edge(), edge());
            let (first, end) = (one.min(other), one.max(other).max(one.min(other) + 1));
            punch(&user, file, first, end - 1).unwrap();
            model[first.min(original.len())..end.min(original.len())].fill(0);
            assert!(user.read(file).unwrap() == model, "round {round}");

            // A block that two punches have zeroed between them may still be stored.
            let (offset, size) = (first.next_multiple_of(BLOCK).min(model.len()) as u64, model.len() as u64);
            let data = user.ask(op::FindData { file, offset, open: None }).unwrap().unwrap_or(size) as usize;
            assert!(model[offset as usize..data].iter().all(|byte| *byte == 0));
            assert!(data >= (end / BLOCK * BLOCK).min(model.len()), "round {round}");
            let (hole, _) = user.ask(op::FindHole { file, offset: data as u64, open: None }).unwrap();
            assert!(hole > data as u64 || hole == size);
            assert!(model.iter().skip(hole as usize).take(BLOCK).all(|byte| *byte == 0));
        }
        assert!(user.read(copy).unwrap() == original);
        punch(&user, file, 0, usize::MAX).unwrap();
        assert_eq!(user.stat(file).map(|it| (it.size, it.used)), Ok((1_000_001, 0)));
        user.remove("copy").unwrap();
        user.settle();
        assert_eq!(user.space().used_bytes, 0);
        assert_eq!(user.volume.check(CheckOptions::default()), Ok(Vec::new()));
    }
}

#[test]
fn a_full_file_has_its_only_hole_at_its_end() {
    let user = User::owner();
    for size in [1, 64 * BLOCK as u64, 65 * BLOCK as u64] {
        let file = user.put(&size.to_string(), &noise(1, size as usize)).unwrap();
        assert_eq!(user.ask(op::FindHole { file, offset: 0, open: None }), Ok((size, size)));
    }
}

#[test]
fn a_hole_is_found_at_each_level_of_the_tree() {
    let user = User::owner();
    let file = user.put("f", &noise(1, 200 * BLOCK)).unwrap();
    for (first, blocks) in [(199, 1), (64, 64), (3, 2)] {
        punch(&user, file, first * BLOCK, (first + blocks) * BLOCK - 1).unwrap();
        assert_eq!(user.ask(op::FindHole { file, offset: 1, open: None }).unwrap().0 as usize, first * BLOCK);
    }
}

#[test]
fn a_quota_holds_against_allocating_and_against_holes_that_rewrite_blocks() {
    let owner = User::owner().with(&["d/"]);
    owner.put("d/f", &noise(1, 100 * BLOCK)).unwrap();
    let quota = Quota { bytes: Some(110 * BLOCK as u64), objects: None };
    let share = owner.share_on("d", Terms { quota, ..terms("rwlu") }).unwrap();
    let allocate = |first: usize, blocks: usize| {
        let span = Span { first: (first * BLOCK) as u64, last: ((first + blocks) * BLOCK - 1) as u64 };
        share.ask(op::Allocate { file: share.handle("f"), span, open: None, durability: SOON }).map(drop)
    };
    assert_eq!([allocate(100, 11), allocate(0, 110)], [Err(Error::QuotaExceeded), Ok(())]);
    assert_eq!(share.put("other", b"x"), Err(Error::QuotaExceeded));
    share.write(share.handle("f"), 100 * BLOCK as u64, &noise(2, 10 * BLOCK)).unwrap();
    share.set(share.handle("f"), size(100 * BLOCK as u64)).unwrap();

    let fork = share.fork("", "job").unwrap();
    let mut nicks = (0..100).map(|block| punch(&fork, fork.handle("f"), block * BLOCK, block * BLOCK));
    assert_eq!(nicks.position(|outcome| outcome == Err(Error::QuotaExceeded)), Some(10));
    assert_eq!(punch(&fork, fork.handle("f"), 0, 50 * BLOCK - 1), Ok(()));
}

/// Compares with a table of the blocks that count.
#[test]
fn a_file_is_charged_for_each_block_that_is_written_or_preallocated() {
    const BLOCKS: usize = 200;
    let (owner, mut random) = (User::owner(), fastrand::Rng::with_seed(1));
    let (file, mut counts) = (owner.put("f", b"").unwrap(), [false; BLOCKS]);
    for _ in 0..400 {
        let first = random.usize(..BLOCKS);
        let end = BLOCKS.min(first + random.usize(1..if first % 8 == 0 { 90 } else { 6 }));
        let span = Span { first: (first * BLOCK) as u64, last: (end * BLOCK - 1) as u64 };
        let (changed, is_charged) = match random.u8(..10) {
            0..3 => (
                owner.ask(op::Allocate { file, span, open: None, durability: SOON }).map(|_| first..end),
                true,
            ),
            3..6 => {
                (owner.write(file, span.first, &vec![1; (end - first) * BLOCK]).map(|()| first..end), true)
            }
            6..9 => (punch(&owner, file, first * BLOCK, end * BLOCK - 1).map(|()| first..end), false),
            _ => (owner.set(file, size(span.last + 1)).map(|_| end..BLOCKS), false),
        };
        counts[changed.unwrap()].fill(is_charged);
        let expected = (counts.iter().filter(|counts| **counts).count() * BLOCK) as u64;
        assert_eq!((owner.usage().bytes, owner.stat(file).unwrap().used), (expected, expected));
    }
    owner.volume.sync().unwrap();
    assert_eq!(owner.after_power_cut(0).usage(), owner.usage());
}

#[test]
fn a_fork_is_not_charged_for_what_its_original_has_preallocated_and_its_commit_keeps_that() {
    let owner = User::owner().with(&["f"]);
    let span = Span { first: 0, last: 100 * BLOCK as u64 - 1 };
    owner.ask(op::Allocate { file: owner.handle("f"), span, open: None, durability: SOON }).unwrap();
    let fork = owner.fork("", "job").unwrap();
    fork.write(fork.handle("f"), 50 * BLOCK as u64, b"x").unwrap();
    assert_eq!(owner.usage().bytes, 101 * BLOCK as u64);
    owner.merge(&fork).unwrap();
    assert_eq!(owner.usage().bytes, 100 * BLOCK as u64);
}

#[test]
fn a_clone_takes_the_right_to_read_its_source() {
    let owner = User::owner().with(&["f", "g"]);
    let writer = owner.share("f", "w");
    let (from, to) = (writer.handle(""), owner.handle("g"));
    let request =
        op::CloneContent { from, from_open: None, to, to_open: None, length: None, durability: SOON };
    assert_eq!(owner.ask(request), lacks("r"));
}

#[test]
fn allocating_extends_a_file_unless_the_disk_could_not_hold_it() {
    let user = User::owner().with(&["f"]);
    let allocate = |last| {
        let (file, span) = (user.handle("f"), Span { first: 0, last });
        user.ask(op::Allocate { file, span, open: None, durability: SOON }).map(|change| change.after.size)
    };
    assert_eq!([9999, 5, 1 << 40].map(allocate), [Ok(10_000), Ok(10_000), Err(Error::NoSpace)]);
    assert_eq!(user.stat(user.handle("f")).unwrap().size, 10_000);
    assert_eq!(punch(&user.share("", "r"), user.share("", "r").handle("f"), 0, 0), Err(Error::ReadOnly));
}

#[test]
fn a_clone_never_cuts_its_target_nor_takes_more_than_was_asked() {
    let user = User::owner().with(&["short", "the longer"]);
    let clone = |from, to, length| {
        let (from, to) = (user.handle(from), user.handle(to));
        let request = op::CloneContent { from, from_open: None, to, to_open: None, length, durability: SOON };
        user.ask(request).unwrap().is_some()
    };
    assert!(!clone("short", "the longer", None) && !clone("the longer", "short", Some(9)));
    assert!(clone("the longer", "short", Some(10)));
    assert_eq!(user.text("short").unwrap(), "the longer");
}
