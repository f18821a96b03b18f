//! Instances of directories, which hold their entries.

use helixfs_wire::Mode::*;
use helixfs_wire::op::{IfExists, NewObject};
use helixfs_wire::*;

use crate::rig::{User, lacks, name};

fn volume() -> User {
    User::owner().with(&["d/", "d/a", "d/b", "d/sub/", "d/sub/deep"])
}

fn make(user: &User, directory: Handle, at: &str, what: NewObject) -> Result<Handle> {
    user.create_entry((directory, name(at)), what, Settings::default()).map(|made| made.handle)
}

fn step(user: &User, from: Handle, at: &str) -> Result<Handle> {
    let walked = user.ask(op::Walk { from, path: vec![name(at)] })?;
    walked.stopped.map_or_else(|| Ok(walked.steps[0].handle), Err)
}

/// Swaps `a` and `b`, and adds `new/file`.
fn edit(user: &User, version: Handle) {
    for (from, to) in [("a", "t"), ("b", "a"), ("t", "b")] {
        user.rename_entries((version, name(from)), (version, name(to))).unwrap();
    }
    let folder = make(user, version, "new", NewObject::Directory).unwrap();
    user.write(make(user, folder, "file", NewObject::File(IfExists::Fail)).unwrap(), 0, b"made").unwrap();
}

#[test]
fn edits_appear_all_at_once_with_the_commit() {
    let user = volume();
    let (other, version) = (user.holding(user.token), user.instance("d", 1, WriteOriginal).unwrap());
    let earlier = other.instance("d", 1, ReadCopy).unwrap();
    edit(&user, version);
    assert_eq!(user.names(version), ["a", "b", "new", "sub"]);
    assert_eq!(other.names(other.handle("d")), ["a", "b", "sub"]);
    assert_eq!(other.stat(step(&user, version, "new").unwrap()), Err(Error::Stale));

    user.commit(1).unwrap();
    user.close(1);
    user.settle();
    for reader in [&other, &user.after_power_cut(0)] {
        let read = |at| reader.read(reader.handle(at)).unwrap();
        assert_eq!(["d/a", "d/b", "d/new/file"].map(read), [&b"d/b"[..], b"d/a", b"made"]);
        assert_eq!(reader.usage().objects, 7);
    }
    assert_eq!(other.names(earlier), ["a", "b", "sub"]);
    assert_eq!(other.read(step(&other, earlier, "a").unwrap()).unwrap(), b"d/a");
}

#[test]
fn edits_that_are_not_committed_leave_nothing() {
    for (rights, mode) in [("r", WriteCopy), ("rwlu", WriteExclusive)] {
        let owner = volume();
        let (user, before) = (owner.share("", rights), owner.usage());
        edit(&user, user.instance("d", 1, mode).unwrap());
        user.close(1);
        owner.settle();
        assert_eq!((owner.read(owner.handle("d/a")).unwrap(), owner.usage()), (b"d/a".into(), before));
    }
}

#[test]
fn a_version_keeps_its_entries_but_gives_no_way_to_what_has_left() {
    let owner = volume();
    let reader = owner.share("d", "r");
    let version = reader.instance("", 1, ReadOriginal).unwrap();
    owner.rename("d/sub", "hidden").unwrap();
    owner.rename("d/a", "d/renamed").unwrap();
    owner.put("d/later", b"").unwrap();
    assert_eq!(reader.names(version), ["a", "b", "sub"]);
    assert_eq!(reader.read(step(&reader, version, "a").unwrap()).unwrap(), b"d/a");
    assert_eq!(step(&reader, version, "sub"), Err(Error::Stale));
    assert_eq!(step(&reader, version, "later"), Err(Error::NotFound));
    let listed = reader.list_page(version, 0, 9).unwrap().entries;
    assert_eq!(listed.iter().map(|entry| entry.node.is_some()).collect::<Vec<_>>(), [true, true, false]);
    assert_eq!(reader.remove_entry((version, name("b"))), Err(Error::NotOpen));
}

#[test]
fn the_lock_covers_entries_and_not_their_contents() {
    let user = volume();
    let other = user.holding(user.token);
    let (file, folder) = (other.handle("d/a"), other.handle("d/sub"));
    user.instance("d", 1, WriteExclusive).unwrap();
    other.write(file, 0, b"x").unwrap();
    make(&other, folder, "more", NewObject::Directory).unwrap();
    assert!(matches!(other.find("d/a"), Err(Error::Busy(_))));
}

#[test]
fn a_commit_that_cannot_be_whole_changes_nothing() {
    let user = volume();
    user.remove("d/sub/deep").unwrap();
    let version = user.instance("d", 1, WriteOriginal).unwrap();
    user.remove_entry((version, name("a"))).and(user.remove_entry((version, name("sub")))).unwrap();
    user.put("d/sub/late", b"").unwrap();
    assert_eq!(user.commit(1), Err(Error::NotEmpty));
    assert_eq!(user.names(user.handle("d")), ["a", "b", "sub"]);
    user.remove("d/sub/late").unwrap();
    user.commit(1).unwrap();
    assert_eq!(user.names(user.handle("d")), ["b"]);
}

#[test]
fn edits_that_can_be_committed_take_their_rights() {
    let user = volume().share("d", "rw");
    let version = user.instance("", 1, WriteOriginal).unwrap();
    assert_eq!(make(&user, version, "new", NewObject::Directory), lacks("l"));
    assert_eq!(user.remove_entry((version, name("a"))), lacks("u"));
    let outcome = user.rename_entries((version, name("a")), (user.handle("sub"), name("a")));
    assert_eq!(outcome, Err(Error::CrossView));
}

#[test]
fn a_removal_that_was_never_committed_does_not_let_an_opening_outlast_a_move() {
    let owner = User::owner().with(&["pub/", "pub/a", "pub/z/"]);
    let holder = owner.share("pub", "rwlu");
    let file = holder.handle("a");
    holder.open(file, 1, Access::READ).unwrap();
    let version = holder.instance("", 2, Mode::WriteOriginal).unwrap();
    holder.remove_entry((version, name("a"))).and(holder.remove_entry((version, name("z")))).unwrap();
    owner.put("pub/z/late", b"").unwrap();
    assert_eq!(holder.commit(2), Err(Error::NotEmpty));
    holder.close(2);
    owner.rename("pub/a", "private").unwrap();
    assert_eq!(holder.read(file), Err(Error::Stale));
}
