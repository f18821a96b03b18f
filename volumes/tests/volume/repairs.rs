//! What becomes of particular damage, with a repair and without.

use std::sync::Arc;

use helixfs_store::Tuning;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_store::forgery::Forge;
use helixfs_store::format::tables::*;
use helixfs_volumes::Volume;
use helixfs_wire::{Error, Finding, Outcome, Quota, Terms, Usage, op};

use crate::corruption::{Corruption, INDEX_FILES, bytes_of, damage, records_of};
use crate::dumps::dumps;
use crate::inspection::REPAIR;
use crate::rig::{Coordinator, SEGMENT, TUNING, User, noise, terms};
use crate::simulation::Run;

/// The disk, with nothing left to replay.
fn stopped(user: &User) -> Arc<SimulatedDisk> {
    user.volume.checkpoint().unwrap();
    user.disk.after_kill()
}

/// Starts again after `change` has had each record of some tables with one id.
fn forged(user: &User, tables: &[u8], id: u64, change: impl Fn(Vec<u8>) -> Option<Vec<u8>>) -> User {
    forged_where(user, |key| tables.contains(&key[0]) && key[9..17] == id.to_be_bytes(), change)
}

fn forged_where(
    user: &User,
    is_meant: impl Fn(&[u8]) -> bool,
    change: impl Fn(Vec<u8>) -> Option<Vec<u8>>,
) -> User {
    let disk = stopped(user);
    let forge = Forge::open(&*disk).unwrap();
    let mut records = forge.records().unwrap();
    records.retain(|(key, _)| is_meant(key));
    assert!(!records.is_empty());
    records.into_iter().for_each(|(key, value)| forge.set(&key, change(value).as_deref()).unwrap());
    drop(forge);
    User::owner_of(disk).unwrap()
}

/// Starts again after the pages that hold some keys have been zeroed in both copies of the index.
fn without_pages(user: &User, is_meant: impl Fn(&[u8]) -> bool) -> User {
    let disk = stopped(user);
    for corruption in Corruption::of_leaves(&disk, is_meant) {
        INDEX_FILES.into_iter().for_each(|name| corruption.apply(&disk, name));
    }
    User::owner_of(disk).unwrap()
}

fn id_of(user: &User, at: &str) -> u64 {
    user.handle(at).object.0
}

#[track_caller]
fn says(findings: &[Finding], expected: &str) {
    assert!(findings.iter().any(|finding| finding.to_string().contains(expected)), "{findings:#?}");
}

#[test]
fn a_repair_writes_nothing_to_a_sound_volume() {
    let (user, _) = Run::new(1).undisturbed(200);
    user.settle();
    user.volume.sync().unwrap();
    let files = |disk: &SimulatedDisk| {
        Vec::from_iter(disk.names().unwrap().into_iter().map(|name| (bytes_of(disk, &name), name)))
    };
    let (before, closed) = (files(&user.disk), user.disk.after_kill());
    assert_eq!((user.repair(), Volume::check_closed(closed.clone(), REPAIR)), (Vec::new(), Ok(Vec::new())));
    assert!(files(&user.disk) == before && files(&closed) == before);
}

#[test]
fn a_folder_is_rebuilt_from_what_survives_and_the_request_is_tried_again() {
    let original = User::owner().with(&["d/", "d/e/", "d/f"]);
    let user = forged(&original, &[OBJECTS], id_of(&original, "d"), |_| None);
    assert_eq!(user.text("d/f").unwrap(), "d/f");
    says(&user.health().findings, "/d: the folder's record is lost; rebuilt it");
    assert_eq!(user.find("d").unwrap().attributes.mode, original.find("d").unwrap().attributes.mode);
    assert_eq!(user.check(), []);
}

#[test]
fn a_folder_that_is_damaged_again_and_again_raises_an_alarm() {
    let original = User::owner().with(&["d/", "d/the-victim", "other"]);
    // With no cache, each request meets what is on the disk.
    let user = User::tuned_owner_of(stopped(&original), Tuning { index_cache_bytes: 0, ..TUNING }).unwrap();
    let list_after_damage = || {
        user.volume.checkpoint().unwrap();
        assert!(damage(&user.disk, b"\x0athe-victim") > 0);
        user.list_page(user.handle("d"), 2, 10).map(|listing| listing.entries.len())
    };
    for is_last in [false, false, true] {
        assert_eq!((list_after_damage(), user.health().alarm.is_some()), (Ok(1), is_last));
    }
    assert!(user.health().alarm.unwrap().contains("the volume has rebuilt /d 3 times"));
    assert!(list_after_damage().is_err_and(|error| error.is_fault()));
    assert_eq!(user.text("other").unwrap(), "other");
    says(&user.repair(), "/d: ");
    assert_eq!((list_after_damage(), user.health().alarm), (Ok(1), None));
}

#[test]
fn a_file_whose_record_is_lost_fails_alone_and_can_be_removed() {
    let original = User::owner().with(&["d/", "d/f", "d/g"]);
    let (file, user) =
        (original.handle("d/f"), forged(&original, &[OBJECTS], id_of(&original, "d/f"), |_| None));
    assert!(matches!(user.text("d/f"), Err(Error::Damaged(_))));
    assert!(matches!(user.read(file), Err(Error::Damaged(_))));
    says(&user.health().findings, "/d/f: its record is lost");
    assert_eq!((user.text("d/g").unwrap(), user.names(user.handle("d")).len()), ("d/g".into(), 2));
    user.remove("d/f").unwrap();
    assert_eq!(user.check(), []);
}

#[test]
fn a_record_that_only_a_snapshot_or_a_fork_has_is_missed_though_its_folder_is_unchanged() {
    let original = User::owner().with(&["d/", "d/f", "e/", "e/g"]);
    original.snapshot("before").unwrap();
    original.write(original.handle("d/f"), 0, b"later").unwrap();
    let fork = original.fork("", "job").unwrap();
    fork.write(fork.handle("e/g"), 0, b"forked").unwrap();
    for (path, location) in [("d/f", "/d/f in the snapshot before"), ("e/g", "/e/g in the fork job")] {
        let (disk, id) = (stopped(&original), id_of(&original, path).to_be_bytes());
        let is_meant = |key: &[u8]| key[0] == OBJECTS && key[1..9] != [0; 8] && key[9..17] == id;
        assert!(damage(&disk, &records_of(&disk).iter().find(|(key, _)| is_meant(key)).unwrap().1) > 0);
        let user = User::owner_of(disk).unwrap();
        says(&user.repair(), &format!("{location}: its record is lost"));
        assert_eq!((user.check(), dumps(&user).err()), (Vec::new(), None));
    }
}

#[test]
fn an_attribute_that_a_fork_has_removed_does_not_come_back_with_the_loss_of_a_page() {
    let original = User::owner().with(&["f", "padding"]);
    original.set_xattr(original.handle("f"), "user.note", Some(b"removed")).unwrap();
    // Live and past records on both sides keep all other tables off the removal's page.
    let pad = |byte| {
        for name in ["user.a", "user.b", "user.c", "user.d"] {
            original.set_xattr(original.handle("padding"), name, Some(&[byte; 3000])).unwrap();
        }
    };
    pad(1);
    let fork = original.fork("", "job").unwrap();
    pad(2);
    fork.set_xattr(fork.handle("f"), "user.note", None).unwrap();

    let id = id_of(&original, "f").to_be_bytes();
    let user = without_pages(&original, |key| key[0] == XATTRS && key[1..9] != [0; 8] && key[9..17] == id);
    assert_fork_has_ended(&fork, &user);
}

#[track_caller]
fn assert_fork_has_ended(fork: &User, owner: &User) {
    says(&[owner.health().findings, owner.repair()].concat(), "some changes in its fork are lost; ended it");
    assert!(owner.holding(fork.token).find("f").is_err());
    assert_eq!(owner.check(), []);
}

/// Enough records to fill some pages of each table.
fn pad(user: &User, content: &[u8]) {
    for path in (0..150).map(|number| format!("padding-{number}")) {
        match user.find(&path) {
            Ok(file) => user.write(file.handle, 0, content).unwrap(),
            Err(_) => _ = user.put(&path, content).unwrap(),
        }
    }
}

#[test]
fn a_fork_ends_if_its_records_are_lost_together_with_their_count() {
    let original = User::owner().with(&["f"]);
    pad(&original, b"before");
    let fork = original.fork("", "job").unwrap();
    pad(&original, b"after");
    fork.write(fork.handle("f"), 0, b"forked").unwrap();

    let layer = fork.token.grant.0.to_be_bytes();
    let user = without_pages(&original, |key| key[0] == FORKED || (key[0] == OBJECTS && key[1..9] == layer));
    assert_fork_has_ended(&fork, &user);
}

#[test]
fn a_fork_ends_if_both_its_tables_of_entries_are_lost() {
    let original = User::owner().with(&["f", "g"]);
    pad(&original, b"before");
    let fork = original.fork("", "job").unwrap();
    fork.rename("g", "f").unwrap();
    // The removed entries of the past keep the later tables off the pages that are lost.
    (0..150).for_each(|number| original.remove(&format!("padding-{number}")).unwrap());

    let layer = fork.token.grant.0.to_be_bytes();
    let user = without_pages(&original, |key| [ENTRIES, LISTED].contains(&key[0]) && key[1..9] == layer);
    assert_fork_has_ended(&fork, &user);
}

#[test]
fn a_file_is_not_pieced_together_from_both_sides_of_a_gap_in_the_log() {
    let original = User::owner();
    let file = original.put("f", &noise(1, 65 * 4096)).unwrap();
    // Each of the file's two leaves is overwritten in a segment of its own, and the first of those is lost.
    let [lost, _] = [0, 64].map(|block| {
        original.put(&format!("padding-{block}"), &noise(2, SEGMENT as usize)).unwrap();
        original.write(file, block * 4096, b"later").and_then(|()| original.volume.sync()).unwrap();
        original.segments().pop().unwrap()
    });
    let disk = stopped(&original);
    [&lost, INDEX_FILES[0], INDEX_FILES[1]]
        .into_iter()
        .for_each(|name| Corruption::Delete.apply(&disk, name));
    says(&Volume::check_closed(disk.clone(), REPAIR).unwrap(), "/f: ");
    let user = User::owner_of(disk).unwrap();
    assert_eq!((user.find("f").err(), user.check()), (Some(Error::NotFound), Vec::new()));
}

#[test]
fn what_is_written_during_a_restore_does_not_go_back_with_the_loss_of_a_page() {
    let original = User::owner().with(&["padding-first"]);
    pad(&original, b"restored");
    original.snapshot("before").unwrap();
    pad(&original, b"displaced");
    original.restore("before").unwrap();
    original.write(original.handle("padding-70"), 0, b"the latest").unwrap();

    let id = id_of(&original, "padding-70").to_be_bytes();
    let user = without_pages(&original, |key| key[0] == OBJECTS && key[1..9] == [0; 8] && key[9..17] == id);
    says(&[user.health().findings, user.repair()].concat(), "/padding-70: its record is lost");
    assert_eq!(user.text("padding-70"), Err(Error::NotFound));
    user.settle();
    assert_eq!((user.check(), user.text("padding-first").unwrap()), (Vec::new(), "padding-first".into()));
}

#[test]
fn a_volume_that_has_lost_the_note_of_a_restore_stays_down_until_it_is_repaired() {
    let original = User::owner().with(&["f"]);
    original.snapshot("before").unwrap();
    original.write(original.handle("f"), 0, b"displaced").unwrap();
    original.restore("before").unwrap();
    let disk = stopped(&original);
    let forge = Forge::open(&*disk).unwrap();
    let is_timeline = |key: &[u8]| key[0] == TIMELINE || (key[0], key[16]) == (TWINS, TIMELINE);
    let records = forge.records().unwrap();
    records.iter().filter(|(key, _)| is_timeline(key)).for_each(|(key, _)| forge.set(key, None).unwrap());
    drop(forge);

    assert!(matches!(User::owner_of(disk.clone()), Err(Error::Damaged(_))));
    says(&Volume::check_closed(disk.clone(), REPAIR).unwrap(), "restore again");
    let user = User::owner_of(disk).unwrap();
    user.restore("before").unwrap();
    assert_eq!((user.text("f").unwrap(), user.check()), ("f".into(), Vec::new()));
}

#[test]
fn a_malformed_key_is_damage_and_does_not_keep_reclaiming_busy() {
    for table in [UNPINNED, ENDED_FORKS] {
        let disk = stopped(&User::owner().with(&["f"]));
        let key = [&[table][..], &[0; 15], &[5], b"excess"].concat();
        Forge::open(&*disk).unwrap().set(&key, Some(&[])).unwrap();
        let user = User::owner_of(disk).unwrap();
        assert!((0..10).any(|_| !user.volume.reclaim()), "reclaiming never ends");
        says(&[user.health().findings, user.repair()].concat(), "1 records do not decode");
        assert_eq!((user.check(), user.text("f").unwrap()), (Vec::new(), "f".into()));
    }
}

#[test]
fn a_block_that_is_said_to_be_empty_is_checked_as_any_other() {
    let emptied = |mut leaf: Vec<u8>| {
        // The two bytes of the length are followed by an address, and one checksum.
        let length = leaf.len() - 14;
        assert_eq!(std::mem::take(&mut leaf[length]), 1);
        Some(leaf)
    };
    let user = forged_where(&User::owner().with(&["f"]), |key| key[0] == NODES, emptied);
    assert!(user.text("f").is_err_and(|error| error.is_fault()));
    says(&user.repair(), "/f: all of its data is lost");
    assert_eq!(user.check(), []);
}

#[test]
fn lost_data_that_only_a_transaction_in_doubt_holds_is_reported() {
    let original = User::owner();
    let (coordinator, fork) = (Coordinator::before(&original), original.fork("", "job").unwrap());
    fork.put("f", b"prepared data").unwrap();
    let transaction = coordinator.prepare(&original, vec![original.merging(&fork)]).unwrap();
    original.revoke(&fork).unwrap();
    original.settle();
    let disk = stopped(&original);
    assert_eq!(damage(&disk, b"prepared data"), 1);
    let user = User::owner_of(disk).unwrap();
    says(&user.repair(), &format!("data that the transaction {transaction} is to store is lost"));
    assert_eq!(user.check(), []);
    coordinator.settle(&user, transaction, Outcome::Commit).unwrap();
    assert_eq!(user.text("f"), Err(Error::Damaged("some of its data is lost".into())));
}

#[test]
fn garbage_that_names_no_node_is_dropped_by_one_repair() {
    let disk = stopped(&User::owner().with(&["f"]));
    let (key, node) = ([&[GARBAGE][..], &[0; 16]].concat(), [1, 100]);
    Forge::open(&*disk).unwrap().set(&key, Some(&node)).unwrap();
    says(&Volume::check_closed(disk.clone(), REPAIR).unwrap(), "wrong counts of references to content: 1");
    assert_eq!(User::owner_of(disk).unwrap().check(), []);
}

#[test]
fn what_has_no_name_goes_to_a_folder_that_only_an_administrator_sees() {
    let original = User::owner().with(&["d/", "d/f"]);
    let holder = original.share_on("", Terms { history: true, ..terms("rwlu") }).unwrap().token;
    let id = id_of(&original, "d/f");
    let user = forged(&original, &[ENTRIES, LISTED], id_of(&original, "d"), |_| None);
    says(&user.repair(), &format!("/lost+found/{id}: no folder has a name for it"));
    assert_eq!(user.text(&format!("lost+found/{id}")).unwrap(), "d/f");
    let holder = user.holding(holder);
    assert_eq!(holder.names(holder.handle("")), ["d"]);
    assert!(holder.find("lost+found").is_err() && holder.remove("lost+found").is_err());
    assert!(holder.rename("lost+found", "mine").is_err() && holder.rename("d", "lost+found").is_err());
    assert!(holder.fork("", "fork").unwrap().find("lost+found").is_err());
    user.snapshot("s").unwrap();
    assert!(holder.find("@s/lost+found").is_err() && holder.find("@s/d").is_ok());
}

#[test]
fn folders_that_only_their_links_to_each_other_keep_are_found() {
    let user = User::owner().with(&["a/", "b/"]);
    let (id, [a, b]) = (id_of(&user, "a"), ["a", "b"].map(|folder| user.share(folder, "rwlu")));
    user.deposit("a", terms("rwlu"), &user, "to-a").unwrap();
    user.deposit("b", terms("rwlu"), &user, "to-b").unwrap();
    ["a", "b"].into_iter().for_each(|folder| user.remove(folder).unwrap());
    user.put("to-a/f", b"text").unwrap();
    a.deposit("", terms("rwlu"), &user, "to-b/a").unwrap();
    b.deposit("", terms("rwlu"), &user, "to-a/b").unwrap();
    ["to-a", "to-b"].into_iter().for_each(|link| user.remove(link).unwrap());
    user.settle();
    says(&user.repair(), "only a loop of links leads to it");
    assert_eq!(user.text(&format!("lost+found/{id}/f")).unwrap(), "text");
    assert_eq!(user.check(), Vec::new());
}

#[test]
fn a_damaged_grant_is_dead_with_all_that_came_from_it() {
    let original = User::owner().with(&["d/"]);
    let (share, other) = (original.share("d", "rwlu"), original.share("d", "r").token);
    let (passed_on, handle) = (share.share("", "r").token, share.handle(""));
    let user = forged(&original, &[GRANTS], share.token.grant.0, |_| Some(b"junk".into()));
    for is_repaired in [false, true] {
        assert!([share.token, passed_on].into_iter().all(|token| user.holding(token).find("").is_err()));
        assert!(user.stat(handle).is_err() && user.holding(other).find("").is_ok());
        let (earlier, found) = (user.health().findings, user.repair());
        assert!(if is_repaired { found.is_empty() } else { earlier.len() + found.len() > 0 });
    }
    assert_eq!(Vec::from_iter(user.grants().iter().map(|grant| grant.id)), [other.grant]);
}

#[test]
fn each_wrong_count_is_found_and_corrected() {
    let original = User::owner().with(&["d/", "d/f"]);
    let quota = Quota { bytes: Some(1 << 20), objects: None };
    original.ask(op::SetQuota { token: original.token, grant: original.token.grant, quota }).unwrap();
    let (file, folder) = (id_of(&original, "d/f"), id_of(&original, "d"));
    // Each is a number of one byte, so far from the start of its record.
    let cases = [
        (USAGE, 1 << 31 | 1, 0, "the map of free space"),
        (NODES, 1, 0, "counts of references"),
        (OBJECTS, file, 6, "/d/f: its count of links"),
        (USAGE_RECORDS, folder, 6, "/d: quotas count"),
    ];
    for (table, id, at, problem) in cases {
        let user = forged(&original, &[table], id, |mut value| {
            value[at] += 1;
            Some(value)
        });
        says(&user.check(), problem);
        says(&user.repair(), problem);
        assert_eq!((user.check(), user.usage()), (Vec::new(), Usage { bytes: 4096, objects: 2 }));
        assert!(dumps(&user).unwrap()[""].keys().eq(["/d", "/d/f"]));
    }
}

#[test]
fn snapshots_that_have_lost_all_their_records_are_reported() {
    let original = User::owner().with(&["f"]);
    ["a", "b"].into_iter().for_each(|name| original.snapshot(name).unwrap());
    let user = forged_where(&original, |key| (PINS..SNAPSHOT_COUNT).contains(&key[0]), |_| None);
    says(&user.repair(), "snapshots whose records are lost: 2");
}

#[test]
fn deleting_the_segment_that_is_being_written_loses_nothing() {
    let user = User::owner().with(&["before"]);
    user.volume.sync().unwrap();
    Corruption::Delete.apply(&user.disk, &user.segments().pop().unwrap());
    let user = user.with(&["after"]);
    user.volume.sync().unwrap();
    let user = user.after_power_cut(0);
    assert!(["before", "after"].into_iter().all(|name| user.text(name).unwrap() == name));
}

#[test]
fn a_check_finds_what_the_disk_has_lost_though_memory_has_it() {
    let user = User::owner().with(&["d/"]);
    user.volume.sync().unwrap();
    Corruption::Truncate { at: 0 }.apply(&user.disk, &user.segments().pop().unwrap());
    says(&user.check(), "the log is unreadable");
    assert!(user.after_power_cut(0).find("d").is_ok());

    INDEX_FILES.into_iter().for_each(|name| Corruption::Truncate { at: 8192 }.apply(&user.disk, name));
    says(&user.check(), "bad in both copies");
}

#[test]
fn what_a_check_has_restored_survives_a_power_cut() {
    let user = User::owner().with(&["f"]);
    user.volume.checkpoint().unwrap();
    let head = Corruption::Flip { at: 4096, bit: 0 };
    INDEX_FILES.into_iter().for_each(|name| head.apply(&user.disk, name));
    says(&user.check(), "restored it");
    (0..20).for_each(|seed| assert_eq!(user.after_power_cut(seed).text("f").unwrap(), "f"));
}

#[test]
fn access_that_has_ended_stays_ended_though_the_log_loses_that() {
    type Ending = fn(&User);
    let endings: [(&str, Ending); 6] = [
        ("shared/d", |owner| owner.rename("shared/d", "d").unwrap()),
        ("shared/f", |owner| owner.rename("shared/f", "f").unwrap()),
        ("shared/f", |owner| {
            let fork = owner.fork("", "fork").unwrap();
            fork.rename("shared/f", "f").and_then(|()| owner.merge(&fork)).unwrap();
        }),
        ("shared/link", |owner| owner.remove("shared/link").unwrap()),
        ("", |owner| _ = owner.remove_user("alice").unwrap()),
        ("", |owner| owner.set_password("alice", None).unwrap()),
    ];
    let original = User::owner().with(&["shared/", "shared/d/", "shared/f", "linked/"]);
    original.add_user("alice", "secret", Quota::NONE).unwrap();
    original.deposit("linked", terms("r"), &original, "shared/link").unwrap();
    let reader = original.share("shared", "r").token;
    for (path, end) in endings {
        let has_access = |user: &User| match path.strip_prefix("shared/") {
            Some(path) => user.holding(reader).find(path).is_ok(),
            None => user.login("alice", "secret").is_ok(),
        };
        let owner = User::owner_of(stopped(&original)).unwrap();
        assert!(has_access(&owner));
        end(&owner);
        owner.volume.sync().unwrap();
        let disk = owner.disk.after_kill();
        Corruption::Delete.apply(&disk, &owner.segments().pop().unwrap());
        Volume::check_closed(disk.clone(), REPAIR).unwrap();
        let owner = User::owner_of(disk).unwrap();
        assert!(!has_access(&owner) && owner.holding(reader).find("").is_ok(), "{path}");
    }
}
