//! Snapshots, who may see them, and restoring.

use helixfs_wire::op::{self, Step};
use helixfs_wire::*;

use crate::rig::{User, lacks, noise, plain, refused, terms};

fn with_history(owner: &User, at: &str, rights: &str) -> User {
    owner.share_on(at, Terms { history: true, ..terms(rights) }).unwrap()
}

#[test]
fn a_snapshot_keeps_content_names_and_attributes_as_they_were() {
    let owner = User::owner().with(&["d/", "d/kept", "d/gone", "moved"]);
    owner.set_xattr(owner.handle("d/kept"), "user.a", Some(b"old")).unwrap();
    let before = owner.find("d/kept").unwrap().attributes;
    owner.snapshot("monday").unwrap();
    assert_eq!(owner.snapshot("monday"), Err(Error::Exists));
    owner.write(owner.handle("d/kept"), 0, b"D").unwrap();
    owner.set_xattr(owner.handle("d/kept"), "user.a", Some(b"new")).unwrap();
    owner.remove("d/gone").unwrap();
    owner.rename("moved", "d/here").unwrap();
    owner.settle();

    assert_eq!(owner.names(owner.handle("@monday/d")), ["gone", "kept"]);
    assert_eq!(owner.names(owner.handle("d")), ["here", "kept"]);
    assert_eq!(["@monday/d/kept", "d/kept"].map(|at| owner.text(at).unwrap()), ["d/kept", "D/kept"]);
    let past = owner.find("@monday/d/kept").unwrap();
    assert_ne!(past.attributes.inode, before.inode);
    assert_eq!(past.attributes, Attributes { inode: past.attributes.inode, ..before });
    assert_eq!(owner.xattr(past.handle, "user.a").unwrap(), b"old");
    assert_eq!(owner.after_power_cut(0).read(past.handle).unwrap(), b"d/kept");
}

#[test]
fn nothing_in_the_past_can_be_changed_or_moved_into_the_present() {
    let owner = User::owner().with(&["f", "d/"]);
    owner.snapshot("s").unwrap();
    let past = owner.handle("@s/f");
    assert_eq!(owner.write(past, 0, b"x"), Err(Error::ReadOnly));
    for folder in ["@s", "@s/d", ".snapshots"] {
        assert_eq!(owner.mkdir(&format!("{folder}/new")).map(drop), Err(Error::ReadOnly), "{folder}");
        assert_eq!(owner.set(owner.handle(folder), Settings::default()), Err(Error::ReadOnly), "{folder}");
    }
    for step in [
        owner.step(".snapshots", op::Edit::Set(Settings::default())),
        owner.making_folder("@new"),
        owner.step("@s/f", op::Edit::Remove),
    ] {
        assert!(
            owner.commit_set(vec![step]).unwrap_err().to_string().ends_with(&Error::ReadOnly.to_string())
        );
    }
    assert_eq!(owner.remove(".snapshots/s"), Err(Error::ReadOnly));
    assert_eq!(owner.rename("f", ".snapshots/f"), Err(Error::ReadOnly));
    assert_eq!(owner.link(past, "again"), Err(Error::CrossView));
    assert_eq!(owner.instance("@s/f", 1, Mode::WriteCopy), Err(Error::ReadOnly));
    assert_eq!(owner.share_on("@s", terms("rw")).map(drop), lacks("w"));

    // A lock on the live file keeps nobody from the past, from which a copy is free.
    owner.instance("f", 2, Mode::WriteExclusive).unwrap();
    assert_eq!(owner.read(owner.instance("@s/f", 3, Mode::ReadCopy).unwrap()).unwrap(), b"f");
    let copy = owner.put("copy", b"").unwrap();
    owner.copy(past, copy).unwrap();
    owner.write(copy, 0, b"F").unwrap();
    assert_eq!(owner.read(past).unwrap(), b"f");
}

#[test]
fn only_a_share_with_history_sees_the_past_and_only_of_its_own_folder() {
    let owner = User::owner().with(&["secret"]);
    owner.snapshot("before").unwrap();
    let owner = owner.with(&["pub/", "pub/doc"]);
    owner.snapshot("after").unwrap();

    let blind = owner.share("pub", "rwlu");
    assert_eq!(blind.find(".snapshots/after").map(drop), Err(Error::NotFound));
    assert!(blind.find("@after").is_err() && blind.snapshots().is_err());
    assert!(blind.share_on("", Terms { history: true, ..terms("r") }).is_err());
    assert!(owner.share_on("pub", Terms { history: true, ..terms("wl") }).is_err());
    assert!(owner.deposit("pub", Terms { history: true, ..terms("r") }, &blind, "link").is_err());

    let seer = with_history(&owner, "pub", "r");
    assert_eq!(seer.names(seer.handle("")), ["doc"]);
    assert_eq!(seer.names(seer.handle(".snapshots")), ["after"]);
    assert_eq!(seer.find(".snapshots/before").map(drop), Err(Error::NotFound));
    assert_eq!(seer.text(".snapshots/after/doc").unwrap(), "pub/doc");
    assert_eq!(seer.find(".snapshots/after/.."), seer.find(".snapshots"));
    assert_eq!(seer.find(".snapshots/after/../../.."), seer.find(""));
    assert_eq!(seer.find("@after/.snapshots").map(drop), Err(Error::NotFound));
    assert_eq!(seer.share("", "r").find(".snapshots").map(drop), Err(Error::NotFound));
    assert_eq!(seer.snapshot("mine"), lacks("a"));
    assert!(with_history(&owner, "pub", "rwlua").restore("before").is_err());

    let (passed, handle) = (seer.share("@after", "r"), seer.handle("@after/doc"));
    assert_eq!(passed.text("doc").unwrap(), "pub/doc");
    owner.revoke(&seer).unwrap();
    assert_eq!(passed.text("doc").map(drop), refused(Refusal::Revoked));
    assert_eq!(seer.read(handle).map(drop), refused(Refusal::Revoked));
}

#[test]
fn the_snapshots_folder_is_steady_until_a_snapshot_comes_or_goes() {
    let owner = User::owner();
    (0..7).for_each(|number| owner.snapshot(&format!("s{number}")).unwrap());
    let folder = owner.find(".snapshots").unwrap();
    let owner = owner.with(&["f"]).after_power_cut(0);
    assert_eq!(owner.find(".snapshots"), Ok(folder));

    let (mut listed, mut inodes) = (Vec::new(), vec![owner.find("").unwrap().attributes.inode]);
    loop {
        let after = listed.last().map_or(0, |last: &op::Entry| last.cookie);
        let page = owner.list_page(folder.handle, after, 2).unwrap();
        listed.extend(page.entries);
        if page.complete {
            break;
        }
    }
    inodes.extend(listed.iter().map(|entry| entry.inode));
    inodes.sort();
    inodes.dedup();
    assert_eq!((listed.len(), inodes.len()), (9, 9));
    owner.delete_snapshot("s3").unwrap();
    assert!(owner.stat(folder.handle).unwrap().modified > folder.attributes.modified);
}

#[test]
fn an_entry_named_snapshots_stays_the_users_and_cannot_pass_for_the_past() {
    let owner = User::owner().with(&["f"]);
    owner.snapshot("s").unwrap();
    owner.share("", "rwlu").with(&[".snapshots/", ".snapshots/s/", ".snapshots/s/f"]);
    assert_eq!([".snapshots/s/f", "@s/f"].map(|at| owner.text(at).unwrap()), [".snapshots/s/f", "f"]);
    let (directory, name, durability) = (owner.handle(""), Name::history(), owner.durability);
    let outcome = owner.ask(op::Link { object: owner.handle("f"), directory, name, durability }).map(drop);
    assert_eq!(outcome, Err(Error::Exists));
}

#[test]
fn a_link_leads_nowhere_from_the_past() {
    let owner = User::owner().with(&["home/", "other/", "other/doc"]);
    owner.deposit("other", terms("rwlu"), &owner, "home/link").unwrap();
    owner.snapshot("s").unwrap();
    let user = with_history(&owner, "home", "rwlu");
    assert_eq!(user.find("@s/link").unwrap().attributes.kind, Kind::Symlink);
    assert_eq!(user.find("link/.snapshots").map(drop), Err(Error::NotFound));
}

#[test]
fn deleting_a_snapshot_ends_its_shares_and_frees_what_only_it_kept() {
    let owner = User::owner();
    let file = owner.put("f", &noise(1, 100_000)).unwrap();
    let one = owner.space().used_bytes;
    for (seed, name) in [(2, "a"), (3, "b"), (4, "c")] {
        owner.snapshot(name).unwrap();
        owner.write(file, 0, &noise(seed, 100_000)).unwrap();
    }
    let (holder, handle) = (owner.share("@b", "r"), owner.handle("@b/f"));
    for (left, name) in [(3, "b"), (2, "c"), (1, "a")] {
        assert!(owner.read(owner.handle("@a/f")).unwrap() == noise(1, 100_000));
        owner.delete_snapshot(name).unwrap();
        assert_eq!(holder.find("").map(drop), refused(Refusal::Revoked));
        assert_eq!(owner.read(handle).map(drop), refused(Refusal::Revoked));
        owner.settle();
        assert_eq!(owner.space().used_bytes, left * one);
    }
    assert_eq!((owner.grants(), owner.delete_snapshot("a")), (vec![], Err(Error::NotFound)));
}

#[test]
fn a_restore_shows_at_once_and_revives_no_grant_link_or_password() {
    let owner = User::owner().with(&["f", "gone", "shared/"]);
    owner.add_user("ann", "old", Quota::NONE).unwrap();
    let (revoked, file) = (owner.share("shared", "r"), owner.handle("f"));
    owner.deposit("shared", terms("r"), &owner, "old-link").unwrap();
    owner.snapshot("s").unwrap();

    owner.revoke(&revoked).unwrap();
    owner.set_password("ann", None).unwrap();
    ["old-link", "gone"].iter().for_each(|at| owner.remove(at).unwrap());
    owner.deposit("shared", terms("r"), &owner, "new-link").unwrap();
    let (later, through_link) = (owner.put("later", b"x").unwrap(), owner.handle("new-link"));
    owner.rewrite("f", "changed");
    owner.snapshot("t").unwrap();
    owner.instance("f", 1, Mode::WriteOriginal).unwrap();
    owner.restore("s").unwrap();

    for _before_and_after_the_records_are_rewritten in 0..2 {
        assert_eq!(owner.names(owner.handle("")), ["f", "gone", "old-link", "shared", "users"]);
        assert_eq!((owner.read(file).unwrap(), owner.read(later)), (b"f".to_vec(), Err(Error::Stale)));
        assert_eq!(owner.find("old-link").unwrap().attributes.kind, Kind::Symlink);
        assert!(owner.stat(through_link).is_err() && owner.commit(1).is_err());
        assert_eq!(revoked.find("").map(drop), refused(Refusal::Revoked));
        assert_eq!(owner.text("@t/f").unwrap(), "changed");
        owner.settle();
    }
    assert_eq!(owner.grants().len(), 1);
    let login = |text| owner.login("ann", text).map(drop);
    assert_eq!([login("new"), login("old")], [Ok(()), Err(Error::LoginFailed)]);
    assert_eq!(owner.audited("restore")[0]["name"], "s");
}

#[test]
fn a_snapshot_waits_for_a_restore_to_be_written_out() {
    let owner = User::owner().with(&["f"]);
    owner.snapshot("s").unwrap();
    owner.remove("f").unwrap();
    owner.restore("s").unwrap();
    let steps = vec![Step::Snapshot { token: owner.token, name: plain("t") }];
    let waiting = owner.start(op::CommitSet { steps, decides: None });
    owner.finish(waiting).unwrap().unwrap();
    assert_eq!(owner.text("@t/f").unwrap(), "f");
}

#[test]
fn a_file_that_is_open_and_unlinked_gives_no_way_to_what_a_restore_puts_elsewhere() {
    let owner = User::owner().with(&["secret", "pub/"]);
    owner.snapshot("s").unwrap();
    owner.rewrite("secret", "redacted");
    owner.rename("secret", "pub/f").unwrap();
    let holder = owner.share("pub", "rwlu");
    let file = holder.handle("f");
    holder.open(file, 1, Access::READ).unwrap();
    holder.remove("f").unwrap();
    owner.restore("s").unwrap();
    assert_eq!(holder.read(file), Err(Error::Stale));
}
