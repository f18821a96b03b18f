//! Space comes back by itself.

use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_volumes::replication::{Change, Extents};
use helixfs_wire::{Access, Error, FeedKind, Handle, ObjectId, OpenId, Refusal, op};

use crate::rig::{SEGMENT, User, noise, size};

const MIB: usize = 1 << 20;

#[test]
fn a_file_overwritten_at_random_settles_near_its_size() {
    let (user, mut random) = (User::owner(), fastrand::Rng::with_seed(1));
    let mut data = noise(1, 6 * MIB);
    let file = user.put("image", b"").unwrap();
    (0..6).for_each(|at| user.write(file, (at * MIB) as u64, &data[at * MIB..][..MIB]).unwrap());
    for _ in 0..3000 {
        let at = random.usize(..data.len() / 4096) * 4096;
        random.fill(&mut data[at..at + 4096]);
        user.write(file, at as u64, &data[at..at + 4096]).unwrap();
    }
    assert!(user.log_bytes() > 2 * data.len() as u64);
    user.settle();
    assert!(user.log_bytes() < data.len() as u64 * 3 / 2, "{}", user.log_bytes());
    let user = user.after_power_cut(0);
    (0..6).for_each(|at| {
        assert!(user.read_at(file, (at * MIB) as u64, MIB).unwrap() == data[at * MIB..][..MIB])
    });
}

#[test]
fn a_copy_takes_no_space_until_it_differs() {
    let (user, data) = (User::owner(), noise(1, MIB));
    let (original, copy) = (user.put("original", &data).unwrap(), user.put("copy", b"").unwrap());
    let one = user.space().used_bytes;
    user.copy(original, copy).unwrap();
    assert_eq!(user.space().used_bytes, one);
    user.write(copy, 8192, &[0; 4096]).unwrap();
    assert_eq!(user.space().used_bytes, one + one / 256);
    assert!(user.read(original).unwrap() == data);
    user.remove("original").unwrap();
    user.settle();
    assert_eq!(user.space().used_bytes, one);
}

#[test]
fn a_sparse_file_counts_only_its_blocks() {
    let user = User::owner();
    let file = user.put("sparse", b"head").unwrap();
    user.write(file, i64::MAX as u64 - 4, b"tail").unwrap();
    assert_eq!(user.write(file, i64::MAX as u64, b"x"), Err(Error::FileTooLarge));
    assert_eq!(user.write(file, u64::MAX, b"x"), Err(Error::FileTooLarge));
    assert_eq!(user.stat(file).unwrap().used, 8192);
    assert_eq!(user.read_at(file, i64::MAX as u64 - 6, 100).unwrap(), b"\0\0tail");
    assert_eq!(user.read_at(file, u64::MAX, 100).unwrap(), b"");
    assert_eq!(user.set(file, size(2)).unwrap().used, 4096);
}

#[test]
fn a_full_disk_refuses_writes_and_takes_them_again_after_a_delete() {
    // Space is taken in whole segments, so what is left over must not be counted on.
    (0..8).for_each(|eighths| fill_free_and_refill(u64::from(20 * SEGMENT + eighths * SEGMENT / 8)));
}

#[test]
fn on_a_full_disk_a_create_still_empties_the_file_that_is_there() {
    let (user, data) =
        (User::owner_of(SimulatedDisk::new(20 * u64::from(SEGMENT))).unwrap(), noise(1, 100_000));
    let file = user.put("log", b"").unwrap();
    let filled =
        (0..).step_by(data.len()).take_while(|offset| user.write(file, *offset, &data).is_ok()).count();
    let refusal = (0..).find_map(|number| user.put(&number.to_string(), b"").err());
    assert!(filled > 40 && refusal == Some(Error::NoSpace));
    let empty = |at| {
        let what = op::NewObject::File(op::IfExists::Reuse);
        user.create_entry(user.entry(at)?, what, size(0)).map(|node| node.attributes.size)
    };
    assert_eq!(["new", "log", "new"].map(empty), [Err(Error::NoSpace), Ok(0), Ok(0)]);
}

fn fill_free_and_refill(capacity: u64) {
    let (user, data) = (User::owner_of(SimulatedDisk::new(capacity)).unwrap(), noise(1, 100_000));
    let fill = |prefix: &str| {
        let (count, refusal) =
            (0..).find_map(|n| Some((n, user.put(&format!("{prefix}{n}"), &data).err()?))).unwrap();
        assert_eq!(refusal, Error::NoSpace);
        count
    };
    let count = fill("a");
    assert!(count > 40, "{count}");
    let forged = Handle { object: ObjectId(9), ..user.handle("a0") };
    assert_eq!(user.write(forged, 0, &data), Err(Refusal::Forged.into()));
    // Every other file, so that no segment is freed whole.
    (0..count).step_by(2).for_each(|n| user.remove(&format!("a{n}")).unwrap());
    assert!(fill("b") > count / 3);
    assert!(user.read(user.handle("a1")).unwrap() == data);
}

#[test]
fn an_unlinked_file_lasts_until_it_is_closed_or_its_client_or_the_server_is_gone() {
    type Ending = fn(User) -> User;
    let endings: [Ending; 3] = [
        |user| user.ask(op::Close { open: OpenId(1) }).map(|()| user.clone()).unwrap(),
        |user| user.holding(user.token),
        |user| user.after_power_cut(0),
    ];
    for end in endings {
        let user = User::owner().with(&["f"]);
        let file = user.handle("f");
        user.open(file, 1, Access::READ).unwrap();
        user.remove("f").unwrap();
        user.settle();
        assert_eq!((user.read(file).unwrap(), user.stat(file).unwrap().links), (b"f".to_vec(), 0));
        assert_eq!(user.holding(user.token).read(file), Err(Error::Stale));

        let user = end(user);
        user.settle();
        assert_eq!(user.read(file), Err(Error::Stale));
        assert_eq!((user.space().used_bytes, user.space().used_objects), (0, 1));
    }
}

#[test]
fn compaction_that_gains_nothing_comes_to_rest() {
    let (user, mut random) = (User::owner(), fastrand::Rng::with_seed(1));
    // Moving one of these tiny blocks logs a leaf many times its size.
    let files = ["a", "b", "c", "d"].map(|name| user.put(name, b"").unwrap());
    let mut blocks: Vec<_> = files.iter().flat_map(|file| (0..1024).map(|block| (*file, block))).collect();
    random.shuffle(&mut blocks);
    blocks.into_iter().for_each(|(file, block)| user.write(file, block * 4096, b"x").unwrap());
    let segments_after_settling = || {
        user.settle();
        user.disk.names().unwrap()
    };
    assert_eq!(segments_after_settling(), segments_after_settling());
}

#[test]
fn changes_wait_out_a_disk_that_someone_else_has_filled() {
    let mut user = User::owner_of(SimulatedDisk::new(20 * u64::from(SEGMENT))).unwrap();
    let (file, data) = (user.put("f", b"").unwrap(), noise(1, MIB));
    user.volume.sync().unwrap();
    user.disk.create("intruder").unwrap().allocate(0..user.disk.free_bytes().unwrap()).unwrap();
    user.write(file, 0, &data).unwrap();
    assert_eq!([user.volume.sync(), user.volume.checkpoint()], [const { Err(Error::NoSpace) }; 2]);
    assert!(user.read(file).unwrap() == data);

    user.disk.remove("intruder").unwrap();
    user.durability = op::Durability::Stable;
    user.put("g", b"").unwrap();
    user.volume.checkpoint().unwrap();
    assert!(user.after_power_cut(0).read(file).unwrap() == data);
}

#[test]
fn a_hole_reads_as_zeros_whatever_was_read_before() {
    let user = User::owner();
    let (full, holed) = (user.put("full", &[0xff; MIB]).unwrap(), user.put("holed", b"").unwrap());
    let mut expected = vec![0; MIB];
    for at in [5000, 300_000] {
        user.write(holed, at as u64, b"x").unwrap();
        expected[at] = b'x';
    }
    user.set(holed, size(MIB as u64)).unwrap();
    user.read(full).unwrap();
    assert!(user.read(holed).unwrap() == expected);
}

#[test]
fn a_feed_keeps_the_blocks_that_it_names_until_the_disk_is_needed() {
    let user = User::owner_of(SimulatedDisk::new(24 * u64::from(SEGMENT))).unwrap();
    let fill = |name: &str| {
        (0..10).for_each(|at| _ = user.put(&format!("{name}{at}"), &noise(at, 500_000)).unwrap())
    };
    let empty = |name: &str| (0..10).for_each(|at| user.remove(&format!("{name}{at}")).unwrap());
    fill("old");
    let (token, open, mut found) = (user.token, OpenId(1), Extents::default());
    user.ask(op::OpenFeed { token, open, since: None, kind: FeedKind::Whole }).unwrap();
    let mut stream = &user.ask(op::ReadFeed { open }).unwrap()[..];
    let changes = std::iter::from_fn(|| Change::read(&mut stream).unwrap());
    let first = changes.flat_map(|change| found.add(&change).unwrap()).next().unwrap();
    let read = || user.ask(op::ReadExtents { token, feed: Some(open), extents: vec![first] });

    empty("old");
    user.settle();
    assert!(read().unwrap() == noise(0, 500_000)[..first.length as usize]);
    for name in ["a", "b"] {
        fill(name);
        empty(name);
    }
    (0..17).for_each(|at| _ = user.put(&at.to_string(), &noise(at, 500_000)).unwrap());
    assert!(read().unwrap_err().to_string().contains("filled up"));
}

#[test]
fn compaction_ends_when_the_only_waste_is_the_ends_of_segments() {
    let user = User::owner_of(SimulatedDisk::new(20 * u64::from(SEGMENT))).unwrap();
    let refusal = (0..100).find_map(|number| {
        user.volume.checkpoint().unwrap();
        assert!((0..100).any(|_| !user.volume.reclaim()), "compaction never ends");
        user.put(&number.to_string(), &noise(1, 200_000)).err()
    });
    assert_eq!(refusal, Some(Error::NoSpace));
}

#[test]
fn a_leaf_with_very_many_versions_starts_another_family() {
    let (user, data) = (User::owner().direct(), noise(1, 9000));
    let original = user.put("original", &data).unwrap();
    let version = |number: usize| [&number.to_le_bytes(), &data[8..]].concat();
    let versions = Vec::from_iter((0..1030).map(|number: usize| {
        let copy = user.put(&number.to_string(), b"").unwrap();
        user.copy(original, copy)
            .and_then(|()| user.write(copy, 0, &number.to_le_bytes()))
            .map(|()| copy)
            .unwrap()
    }));
    let (open, kind) = (OpenId(1), FeedKind::Whole);
    user.ask(op::OpenFeed { token: user.token, open, since: None, kind }).unwrap();
    let pages = std::iter::repeat_with(|| user.ask(op::ReadFeed { open }).unwrap());
    let records = Vec::from_iter(pages.take_while(|page| !page.is_empty())).concat();
    let (mut unread, mut found) = (&records[..], Extents::default());
    let mut extents = Vec::from_iter(
        std::iter::from_fn(|| Change::read(&mut unread).unwrap()).flat_map(|it| found.add(&it).unwrap()),
    );
    extents.extend(found.finish());
    assert_eq!(extents.chunk_by(|one, other| one.family == other.family).count(), 1 + 1031 - 1024);
    assert!(versions.iter().enumerate().all(|(number, copy)| user.read(*copy).unwrap() == version(number)));
    assert_eq!((user.read(original).unwrap(), user.check()), (data, Vec::new()));
}

#[test]
fn a_revocation_of_many_grants_ends_them_at_once_and_removes_them_in_batches() {
    let owner = User::owner().direct().with(&["f"]);
    let (top, kept) = (owner.share("", "r"), owner.share("", "r"));
    let mut holders = vec![top.clone()];
    (0..400).for_each(|number| holders.push(holders[number / 3].direct().share("", "r")));
    // The request gets no further than its first pause.
    let revocation =
        owner.agent.ask(&owner.caller, op::Revoke { token: owner.token, grant: top.token.grant });
    assert!(owner.finish(async { futures_util::FutureExt::now_or_never(revocation) }).is_none());
    owner.volume.sync().unwrap();

    let owner = owner.after_power_cut(0).direct();
    assert!((200..400).contains(&owner.grants().len()));
    assert!(
        holders.iter().all(|it| owner.holding(it.token).find("f").err() == Some(Refusal::Revoked.into()))
    );
    assert_eq!(owner.check(), []);
    owner.settle();
    assert_eq!(Vec::from_iter(owner.grants().iter().map(|it| it.id)), [kept.token.grant]);
    assert_eq!(owner.check(), []);
}
