//! Damage is an error, and never wrong data.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use helixfs_store::disk::Disk;
use helixfs_volumes::Spare;
use helixfs_wire::{Error, Extent};

use crate::corruption::damage;
use crate::inspection::REPAIR;
use crate::rig::{SEGMENT, User, noise};

fn is_damage<T>(outcome: Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Damaged(_)))
}

/// Keeps a little in every segment, so that they are compacted and not simply deleted.
fn churn(user: &User, numbers: std::ops::Range<u32>) {
    for number in numbers {
        user.put("waste", &noise(2, SEGMENT as usize / 2)).unwrap();
        user.remove("waste").unwrap();
        user.put(&number.to_string(), b"kept").unwrap();
    }
    user.settle();
}

#[test]
fn a_damaged_block_fails_alone_even_after_being_moved() {
    let (user, data) = (User::owner(), noise(1, 3 * 4096));
    let file = user.put("kept", &data).unwrap();
    user.volume.sync().unwrap();
    assert_eq!(damage(&user.disk, &data[5000..5016]), 1);
    let check = |user: &User| {
        assert!(is_damage(user.read(file)));
        assert!(is_damage(user.write(file, 4097, b"part of it")));
        assert_eq!(user.read_at(file, 0, 4096).unwrap(), data[..4096]);
        assert_eq!(user.read_at(file, 8192, 4096).unwrap(), data[8192..]);
    };
    check(&user);
    check(&user.after_power_cut(0));

    let damaged = user.segments().remove(0);
    churn(&user, 0..8);
    assert!(!user.segments().contains(&damaged));
    check(&user.after_power_cut(0));
    user.write(file, 4096, &data[4096..8192]).unwrap();
    assert_eq!(user.read(file).unwrap(), data);
}

#[test]
fn a_bad_record_before_the_mark_is_damage_and_not_a_torn_tail() {
    let user = User::owner().with(&["an-unusual-name"]);
    user.volume.sync().unwrap();
    assert!(damage(&user.disk, b"an-unusual-name") > 0);
    assert!(is_damage(User::owner_of(user.disk.after_kill())));
}

#[test]
fn a_damaged_record_of_the_index_is_not_believed() {
    let user = User::owner().with(&["f", "g"]);
    user.set_xattr(user.handle("f"), "user.a", Some(b"an unusual value")).unwrap();
    user.volume.checkpoint().unwrap();
    let user = user.after_power_cut(0).after_power_cut(0);
    assert!(damage(&user.disk, b"an unusual value") > 0);
    let user = user.after_power_cut(0);
    assert!(is_damage(user.xattr(user.handle("f"), "user.a")));
    assert_eq!(user.text("g").unwrap(), "g");
}

#[test]
fn a_volume_that_lacks_a_file_is_refused_and_left_as_it_is() {
    let user = User::owner().with(&["f"]);
    user.volume.sync().unwrap();
    user.volume.checkpoint().unwrap();
    for lost in [&["volume", "volume.copy"][..], &["index", "index.copy"], &["mark"], &["segment-00000001"]] {
        let disk = user.disk.after_kill();
        lost.iter().for_each(|name| disk.remove(name).unwrap());
        let names = disk.names().unwrap();
        let message = User::owner_of(disk.clone()).err().unwrap().to_string();
        assert!(message.contains(lost[0]), "{message}");
        assert_eq!(disk.names().unwrap(), names);
    }
}

/// Has one file's data, at the address that it is first asked for.
struct AbsentSpare {
    data: Vec<u8>,
    address: OnceLock<u64>,
    is_back: AtomicBool,
}

impl Spare for AbsentSpare {
    fn label(&self) -> String {
        "the test".into()
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Error> {
        let has_it = *self.address.get_or_init(|| extent.address) == extent.address;
        let data = self.is_back.load(SeqCst).then(|| has_it.then(|| self.data.clone().into()));
        data.ok_or(Error::Unreachable("it is away".into()))
    }
}

#[test]
fn neither_compaction_nor_a_repair_gives_up_a_block_while_its_spare_is_out_of_reach() {
    let (user, data) = (User::owner(), noise(1, 3 * 4096));
    let spare = Arc::new(AbsentSpare { data: data.clone(), address: OnceLock::new(), is_back: false.into() });
    user.volume.add_spare(spare.clone());
    let file = user.put("kept", &data).unwrap();
    user.volume.sync().unwrap();
    assert_eq!(damage(&user.disk, &data[5000..5016]), 1);
    assert!(is_damage(user.read(file)));
    let damaged = user.segments().remove(0);
    churn(&user, 0..8);
    assert_eq!(user.segments()[0], damaged);
    assert!(user.volume.check(REPAIR).unwrap_err().to_string().contains("the test cannot be asked"));
    spare.is_back.store(true, SeqCst);
    assert_eq!((user.read(file).unwrap(), user.check()), (data, vec![]));
    churn(&user, 8..16);
    assert_ne!(user.segments()[0], damaged);
}

#[test]
fn a_block_heals_from_one_spare_while_its_neighbour_waits_for_another() {
    let (user, data) = (User::owner(), [1, 2].map(|seed| noise(seed, 4096)));
    user.volume.add_spare(Arc::new(FixedSpare(None)));
    user.volume.add_spare(Arc::new(FixedSpare(Some(data[1].clone()))));
    let file = user.put("f", &data[0]).unwrap();
    user.write(file, 2 * 4096, &data[1]).unwrap();
    user.volume.sync().unwrap();
    data.iter().for_each(|block| assert_eq!(damage(&user.disk, &block[100..116]), 1));
    assert!(user.read_at(file, 2 * 4096, 4096).unwrap() == data[1]);
    assert!(is_damage(user.read_at(file, 0, 4096)));
}

/// Gives these bytes whatever is asked for. With none, it is out of reach.
struct FixedSpare(Option<Vec<u8>>);

impl Spare for FixedSpare {
    fn label(&self) -> String {
        "the test".into()
    }

    fn fetch(&self, _: Extent) -> Result<Option<Bytes>, Error> {
        self.0.clone().map(|bytes| Some(bytes.into())).ok_or(Error::Unreachable("it is away".into()))
    }
}
