//! Quotas of volumes and shares. `users` has those of users.

use helixfs_wire::*;

use crate::rig::{User, lacks, noise, terms};

const BLOCK: u64 = 4096;

fn limited(owner: &User, at: &str, blocks: u64, objects: u64) -> User {
    let quota = Quota { bytes: Some(blocks * BLOCK), objects: Some(objects) };
    owner.share_on(at, Terms { quota, ..terms("rwlu") }).unwrap()
}

#[test]
fn a_share_fills_exactly_to_its_quota_and_shows_it_as_its_size() {
    let owner = User::owner().with(&["d/", "outside"]);
    let user = limited(&owner, "d", 3, 2);
    let file = user.put("f", &noise(1, 3 * BLOCK as usize)).unwrap();
    let op::Space { used_bytes, free_bytes, used_objects, free_objects, .. } = user.space();
    assert_eq!([used_bytes, free_bytes, used_objects, free_objects], [3 * BLOCK, 0, 1, 1]);
    assert_eq!(user.write(file, 3 * BLOCK, b"x"), Err(Error::QuotaExceeded));
    assert_eq!(user.set_xattr(file, "user.a", Some(b"x")), Err(Error::QuotaExceeded));
    assert_eq!(user.write(file, 5, b"in place"), Ok(()));
    let second = user.put("second", b"").unwrap();
    assert_eq!(user.copy(file, second), Err(Error::QuotaExceeded));
    assert_eq!(user.mkdir("third").map(drop), Err(Error::QuotaExceeded));
    user.remove("f").unwrap();
    assert_eq!(user.write(second, 1 << 40, b"a hole costs nothing"), Ok(()));
    assert_eq!(owner.after_power_cut(0).holding(user.token).space().free_objects, 2);
}

#[test]
fn passing_a_share_on_does_not_lift_its_quota() {
    let owner = User::owner().with(&["d/", "d/sub/"]);
    let user = limited(&owner, "d", 2, 9);
    let generous = limited(&user, "sub", 100, 100);
    user.put("f", b"x").unwrap();
    assert_eq!(generous.space().free_bytes, BLOCK);
    assert_eq!(generous.put("f", &noise(1, 5000)), Err(Error::QuotaExceeded));
    let lift = |by: &User, grant| by.ask(op::SetQuota { token: by.token, grant, quota: Quota::NONE });
    assert_eq!(lift(&user, user.token.grant), lacks("a"));
    let administrator = owner.share("", "rwlua");
    assert!(matches!(lift(&administrator, administrator.token.grant), Err(Error::Invalid(_))));
    assert_eq!(lift(&administrator, user.token.grant), Err(Error::NotFound));
    lift(&owner, user.token.grant).unwrap();
    assert_eq!(generous.space().free_bytes, 100 * BLOCK);
}

#[test]
fn what_has_no_name_counts_too() {
    let owner = User::owner().with(&["d/", "d/f"]);
    let user = limited(&owner, "d", 2, 9);
    let data = noise(1, 2 * BLOCK as usize);
    let unnamed =
        op::CreateUnnamed { directory: user.handle(""), settings: Settings::default(), open: OpenId(1) };
    assert_eq!(user.write(user.ask(unnamed).unwrap().handle, 0, &data), Err(Error::QuotaExceeded));
    let version = user.instance("f", 2, Mode::WriteOriginal).unwrap();
    assert_eq!(user.write(version, 1, &data), Err(Error::QuotaExceeded));
    user.write(version, 0, &data).and(user.commit(2)).unwrap();
    user.close(2);

    user.open(user.handle("f"), 3, Access::READ).and(user.remove("f")).unwrap();
    assert_eq!(user.put("g", b"x"), Err(Error::QuotaExceeded));
    user.close(3);
    owner.settle();
    assert_eq!(user.write(user.handle("g"), 0, &data), Ok(()));
}

#[test]
fn the_room_of_a_closed_file_without_a_name_is_there_for_the_next_request() {
    let user = limited(&User::owner().with(&["d/"]), "d", 1, 1);
    let unnamed =
        op::CreateUnnamed { directory: user.handle(""), settings: Settings::default(), open: OpenId(1) };
    user.write(user.ask(unnamed).unwrap().handle, 0, b"abandoned").unwrap();
    user.close(1);
    user.open(user.put("unlinked", b"x").unwrap(), 2, Access::READ).and(user.remove("unlinked")).unwrap();
    user.close(2);
    user.put("f", b"x").unwrap();
}

#[test]
fn a_share_that_is_over_its_quota_can_be_read_and_emptied() {
    let owner = User::owner().with(&["d/", "tree/", "tree/a", "tree/b"]);
    let user = limited(&owner, "d", 1, 1);
    owner.rename("tree", "d/tree").unwrap();
    assert_eq!(user.usage(), Usage { bytes: 2 * BLOCK, objects: 3 });
    assert!(user.instance("tree/a", 1, Mode::ReadCopy).is_ok());
    user.close(1);
    user.rename("tree/a", "a").and(user.remove("tree/b")).and(user.remove("tree")).unwrap();
    assert_eq!(user.usage(), Usage { bytes: BLOCK, objects: 1 });
}

#[test]
fn beyond_a_link_it_is_the_givers_quota_that_applies() {
    let owner = User::owner().with(&["a/", "b/"]);
    let (giver, recipient) = (limited(&owner, "a", 5, 9), limited(&owner, "b", 1, 9));
    giver.deposit("", terms("rwl"), &recipient, "link").unwrap();
    let file = recipient.put("link/f", &noise(1, 4 * BLOCK as usize)).unwrap();
    assert_eq!(recipient.ask(op::GetSpace { object: file }).unwrap().0.free_bytes, BLOCK);
    assert_eq!(recipient.write(file, 4 * BLOCK, &noise(1, 5000)), Err(Error::QuotaExceeded));
}

#[test]
fn the_volumes_quota_binds_everyone() {
    let owner = User::owner().with(&["d/", "f"]);
    let quota = Quota { bytes: Some(BLOCK), objects: None };
    owner.ask(op::SetQuota { token: owner.token, grant: owner.token.grant, quota }).unwrap();
    for user in [&owner, &owner.share("d", "rwl")] {
        assert_eq!((user.put("g", b"x"), user.space().free_bytes), (Err(Error::QuotaExceeded), 0));
    }
}

#[test]
fn a_scratch_copy_counts_for_what_is_written_to_it_and_a_readers_in_nobodys_quota() {
    let user = limited(&User::owner().with(&["d/"]), "d", 2, 9);
    user.put("f", &noise(1, BLOCK as usize)).unwrap();
    let reader = user.share("", "r");
    reader
        .write(reader.instance("f", 1, Mode::WriteCopy).unwrap(), 0, &noise(2, 9 * BLOCK as usize))
        .unwrap();
    assert_eq!(user.usage(), Usage { bytes: BLOCK, objects: 1 });

    let copies = [1, 2].map(|number| user.instance("f", number, Mode::WriteCopy).unwrap());
    assert_eq!(copies.map(|copy| user.write(copy, 0, b"x")), [Ok(()), Err(Error::QuotaExceeded)]);
}

#[test]
fn the_scratch_copies_of_all_readers_have_one_bound() {
    let owner = User::owner().with(&["large", "small"]);
    let large = owner.handle("large");
    owner.write(large, 0, &noise(1, 1 << 20)).unwrap();
    let readers = [owner.share("", "r").direct(), owner.share("", "r").direct()];
    // A copy counts in full, and so fills the gibibyte without a disk of that size.
    let fill = |reader: &User, number| {
        let copy = reader.instance("small", number, Mode::WriteCopy)?;
        reader.copy(reader.handle("large"), copy)
    };
    readers.iter().for_each(|reader| (0..512).try_for_each(|number| fill(reader, number)).unwrap());
    let latecomer = owner.holding(readers[0].token);
    assert_eq!(fill(&latecomer, 512), Err(Error::QuotaExceeded));
    readers[1].close(0);
    assert_eq!(fill(&latecomer, 513), Ok(()));
}

#[test]
fn a_file_with_another_name_outside_the_share_cannot_grow_past_its_quota() {
    let owner = User::owner().with(&["cache", "d/"]);
    owner.link(owner.handle("cache"), "d/f").unwrap();
    let (user, before) = (limited(&owner, "d", 2, 9), owner.usage());
    let file = user.handle("f");
    assert_eq!(user.write(file, BLOCK, &noise(1, 2 * BLOCK as usize)), Err(Error::QuotaExceeded));
    user.write(file, BLOCK, b"x").unwrap();
    assert_eq!((user.usage().bytes, owner.usage().bytes), (2 * BLOCK, before.bytes + BLOCK));
    owner.remove("d/f").unwrap();
    assert_eq!(user.usage(), Usage::default());
    assert_eq!(owner.read_at(owner.handle("cache"), 0, 5), Ok(b"cache".into()));
}
