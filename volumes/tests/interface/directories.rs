//! Listings, and the kinds of create.

use std::collections::BTreeSet;

use helixfs_wire::op::{IfExists, NewObject};
use helixfs_wire::{Error, Kind};

use crate::rig::User;

#[test]
fn a_listing_meets_each_lasting_entry_once_while_the_directory_changes() {
    let (user, mut random) = (User::owner(), fastrand::Rng::with_seed(1));
    let root = user.handle("");
    for number in 0..100 {
        user.put(&format!("lasting-{number}"), b"").unwrap();
        user.put(&format!("passing-{number}"), b"").unwrap();
    }
    let (mut seen, mut after) = (BTreeSet::new(), 0);
    for page in 0.. {
        let listing = user.list_page(root, after, 7).unwrap();
        for entry in listing.entries {
            assert!(seen.insert(entry.name.to_string()), "{} came twice", entry.name);
            after = entry.cookie;
        }
        if listing.complete {
            break;
        }
        user.remove(&format!("passing-{page}")).unwrap();
        user.put(&format!("new-{page}"), b"").unwrap();
        user.put("replacement", b"").unwrap();
        user.rename("replacement", &format!("lasting-{}", random.u8(..100))).unwrap();
        if page % 5 == 0 {
            user.volume.checkpoint().unwrap();
        }
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with("lasting-")).count(), 100);
    assert!(user.list_page(root, u64::MAX, 7).unwrap().entries.is_empty());
}

#[test]
fn an_exclusive_create_is_repeatable_only_with_its_verifier() {
    let user = User::owner();
    let create =
        |verifier| user.create("f", NewObject::File(IfExists::FailUnlessMadeWith([verifier; 8])), 0o600);
    let made = create(1).unwrap();
    assert_eq!(create(1), Ok(made));
    assert_eq!(create(2), Err(Error::Exists));
    user.write(made.handle, 0, b"in use").unwrap();
    assert_eq!(create(1), Err(Error::Exists));
}

#[test]
fn dots_are_never_made_removed_or_renamed() {
    let user = User::owner().with(&["d/", "f"]);
    for dots in ["d/.", "d/.."] {
        assert_eq!(user.mkdir(dots), Err(Error::Exists));
        assert_eq!(user.link(user.handle("f"), dots), Err(Error::Exists));
        for outcome in [user.remove(dots), user.rename(dots, "x"), user.rename("f", dots)] {
            assert!(matches!(outcome, Err(Error::Invalid(_))));
        }
    }
    assert_eq!(user.find("d").unwrap().attributes.kind, Kind::Directory);
}

#[test]
fn a_directory_cannot_be_hard_linked() {
    let user = User::owner().with(&["d/"]);
    assert_eq!(user.link(user.handle("d"), "e"), Err(Error::WrongKind));
}

#[test]
fn a_listing_ends_though_each_name_is_made_anew() {
    let user = User::owner().with(&["a", "b", "c", "d", "e"]);
    let (mut seen, mut after, mut last_cookie) = (String::new(), 2, None);
    loop {
        let page = user.list_page(user.handle(""), after, 2).unwrap().up_to(last_cookie);
        for entry in page.entries {
            let name = entry.name.to_string();
            user.remove(&name).and_then(|()| user.put(&name, b"")).unwrap();
            (seen, after) = (seen + &name, entry.cookie);
        }
        last_cookie = page.last_cookie;
        if page.complete || seen.len() > 5 {
            return assert_eq!(seen, "abcde");
        }
    }
}
