//! Forks: what they keep apart, what they cost, and how they merge.

use std::time::{Duration, SystemTime};

use helixfs_protocol::client::Client;
use helixfs_wire::*;

use crate::rig::{Coordinator, User, lacks, mode, name, noise, path, plain, refused, terms};

fn differences(fork: &User) -> Vec<String> {
    let client = Client::new(fork.agent.clone(), fork.token);
    let all = fork.finish(client.differences()).unwrap().into_iter();
    all.map(|Difference { path, kind, .. }| format!("{kind:?} {}", Escaped(&path))).collect()
}

fn conflicts(outcome: Result<()>) -> Vec<String> {
    let Err(Error::Conflict(found)) = outcome else { panic!("{outcome:?}") };
    found.paths.iter().map(|path| Escaped(path).to_string()).collect()
}

fn chmod(user: &User, at: &str, bits: u32) {
    user.set(user.handle(at), mode(bits)).unwrap();
}

#[test]
fn a_fork_and_its_original_see_nothing_of_each_other_until_the_merge() {
    let owner =
        User::owner().with(&["p/", "p/edited", "p/theirs", "p/old/", "p/old/gone", "p/swapped", "outside"]);
    let (fork, edited) =
        (owner.fork("p", "job").unwrap().with(&["new/", "new/file", "other"]), owner.handle("p/edited"));
    fork.rewrite("edited", "by the job");
    fork.set_xattr(fork.handle("new/file"), "user.a", Some(b"1")).unwrap();
    ["old/gone", "old"].iter().for_each(|at| fork.remove(at).unwrap());
    fork.rename("other", "swapped").unwrap();
    chmod(&fork, "", 0o751);
    owner.rewrite("p/theirs", "by the owner");
    owner.put("p/added", b"").unwrap();

    assert_eq!(fork.names(fork.handle("..")), ["edited", "new", "swapped", "theirs"]);
    assert_eq!([fork.text("theirs").unwrap(), owner.text("p/edited").unwrap()], ["p/theirs", "p/edited"]);
    assert_eq!(
        differences(&fork),
        [
            "Modified /",
            "Modified /edited",
            "Added /new",
            "Added /new/file",
            "Removed /old",
            "Removed /old/gone",
            "Replaced /swapped"
        ]
    );
    let (made, seen) = (fork.find("new").unwrap().attributes, owner.stat(edited).unwrap());
    owner.merge(&fork).unwrap();
    assert_eq!(owner.names(owner.handle("p")), ["added", "edited", "new", "swapped", "theirs"]);
    assert_eq!(owner.text("p/theirs").unwrap(), "by the owner");
    assert_eq!(owner.text("p/swapped").unwrap(), "other");
    assert!(
        owner.read(edited).unwrap() == b"by the job" && owner.stat(edited).unwrap().changed > seen.changed
    );
    assert_eq!(owner.xattr(owner.handle("p/new/file"), "user.a").unwrap(), b"1");
    assert_eq!(owner.find("p/new").unwrap().attributes.modified, made.modified);
    assert_eq!(owner.find("p").unwrap().attributes.mode, 0o751);
    assert_eq!(fork.find("").map(drop), refused(Refusal::Revoked));
    assert!(owner.forks().unwrap().is_empty());
    owner.settle();
    assert_eq!(owner.usage(), Usage { bytes: 5 * 4096 + 7, objects: 8 });
}

#[test]
fn what_both_have_changed_is_listed_and_nothing_is_applied() {
    type Change = fn(&User);
    let cases: [(Change, Change, &[&str]); 10] = [
        (|it| it.rewrite("f", "1"), |it| it.rewrite("f", "2"), &["/f"]),
        (|it| it.rewrite("f", "1"), |it| it.remove("f").unwrap(), &["/f"]),
        (|it| it.remove("f").unwrap(), |it| chmod(it, "f", 0o600), &["/f"]),
        (|it| _ = it.mkdir("a/n").unwrap(), |it| _ = it.put("a/n", b"").unwrap(), &["/a/n"]),
        (|it| _ = it.mkdir("a/n").unwrap(), |it| it.remove("a").unwrap(), &["/a/n"]),
        (|it| it.remove("a").unwrap(), |it| _ = it.mkdir("a/n").unwrap(), &["/a"]),
        (|it| it.rename("a", "b/a").unwrap(), |it| it.rename("b", "a/b").unwrap(), &["/b/a"]),
        (|it| it.rename("a", "c").unwrap(), |it| it.rename("a", "d").unwrap(), &["/a"]),
        (|it| it.remove("one").unwrap(), |it| it.remove("two").unwrap(), &["/two"]),
        (|it| it.link(it.handle("f"), "g").unwrap(), |it| it.remove("f").unwrap(), &["/g"]),
    ];
    for (in_fork, in_original, expected) in cases {
        let owner = User::owner().with(&["f", "a/", "b/", "one"]);
        owner.link(owner.handle("one"), "two").unwrap();
        let fork = owner.fork("", "job").unwrap().with(&["harmless"]);
        in_fork(&fork);
        in_original(&owner);
        let (usage, changed) = (owner.usage(), differences(&fork));
        assert_eq!(conflicts(owner.merge(&fork)), expected);
        assert_eq!(owner.find("harmless").map(drop), Err(Error::NotFound));
        assert_eq!(owner.usage(), usage);
        assert_eq!(differences(&fork), changed);
    }
}

#[test]
fn folders_can_trade_places_and_a_renamed_file_takes_the_forks_content() {
    let owner = User::owner().with(&["a/", "a/b/", "a/b/f", "g"]);
    let fork = owner.fork("", "job").unwrap();
    fork.rename("a/b", "b").unwrap();
    fork.rename("a", "b/a").unwrap();
    fork.rewrite("g", "new");
    owner.rename("g", "h").unwrap();
    owner.merge(&fork).unwrap();
    assert_eq!(owner.names(owner.handle("b")), ["a", "f"]);
    assert_eq!(owner.text("h").unwrap(), "new");
    assert_eq!(["", "b", "b/a"].map(|at| owner.find(at).unwrap().attributes.links), [3, 3, 2]);
    assert_eq!(["b", "b/a"].map(|at| owner.share(at, "r").usage().objects), [2, 0]);
}

#[test]
fn a_merge_takes_the_rights_on_the_original_and_reaches_nothing_that_has_left_it() {
    let owner = User::owner().with(&["team/", "team/p/", "team/p/f", "team/p/d/"]);
    let (maker, colleague) = (owner.share("team", "rwlu"), owner.share("team", "rwlu"));
    assert_eq!(owner.share("team", "r").fork("p", "x").map(drop), Err(Error::ReadOnly));
    assert_eq!(owner.share("team", "wl").fork("", "x").map(drop), lacks("r"));
    assert_eq!(owner.share("team", "rw").fork("", "x").unwrap().remove("p/f"), lacks("u"));
    let fork = maker.fork("p", "job").unwrap().with(&["d/new"]);
    let job = fork.share("", "rwlu");
    job.rewrite("f", "changed");
    assert!(fork.merge(&fork).is_err() && job.merge(&fork).is_err() && job.fork("", "deeper").is_err());
    assert_eq!([colleague.merge(&fork), job.revoke(&fork).map(drop)], [const { Err(Error::NotFound) }; 2]);
    assert!(maker.merge(&job).is_err() && job.find(".snapshots").is_err());

    owner.rename("team/p/f", "f").unwrap();
    owner.rename("team/p/d", "d").unwrap();
    assert_eq!(conflicts(maker.merge(&fork)), ["/d/new", "/f"]);
    owner.rename("team/p", "p").unwrap();
    assert_eq!([maker.merge(&fork), job.find("").map(drop)], [const { Err(Error::Stale) }; 2]);
    owner.revoke(&maker).unwrap();
    assert_eq!(job.find("").map(drop), refused(Refusal::Revoked));
}

#[test]
fn a_fork_outlives_the_removal_of_its_original() {
    let owner = User::owner().with(&["team/", "team/p/"]);
    let maker = owner.share("team", "rwlu");
    let fork = maker.fork("p", "job").unwrap().with(&["work"]);
    owner.remove("team/p").unwrap();
    assert_eq!(conflicts(maker.merge(&fork)), ["/work"]);
    assert_eq!(fork.text("work").unwrap(), "work");
}

#[test]
fn no_write_escapes_a_fork_through_a_link_and_its_removal_waits_for_the_merge() {
    let owner = User::owner().with(&["p/", "other/"]);
    owner.deposit("other", terms("rwlu"), &owner, "p/link").unwrap();
    let fork = owner.fork("p", "job").unwrap();
    assert_eq!(fork.put("link/escape", b"").map(drop), Err(Error::NotDirectory));
    assert!(owner.deposit("other", terms("r"), &fork, "in").is_err());
    assert!(fork.deposit("", terms("r"), &owner, "out").is_err());
    fork.remove("link").unwrap();
    let through = owner.handle("p/link");
    owner.merge(&fork).unwrap();
    assert_eq!((owner.stat(through), owner.grants()), (refused(Refusal::Revoked), vec![]));
}

#[test]
fn locks_of_a_fork_are_its_own_and_a_merge_respects_those_of_the_original() {
    let owner = User::owner().with(&["f", "open"]);
    let (fork, open) = (owner.fork("", "job").unwrap(), owner.handle("open"));
    owner.instance("f", 1, Mode::WriteExclusive).unwrap();
    owner.open(open, 2, Access::READ).unwrap();
    fork.write(fork.instance("f", 1, Mode::WriteExclusive).unwrap(), 0, b"F").unwrap();
    fork.commit(1).unwrap();
    fork.remove("open").unwrap();
    let (directory, what) = (fork.instance("", 2, Mode::WriteOriginal).unwrap(), op::NewObject::Directory);
    fork.create_entry((directory, name("uncommitted")), what, Settings::default()).unwrap();
    assert!(matches!(owner.holding(owner.token).merge(&fork), Err(Error::Busy(_))));
    owner.close(1);
    owner.merge(&fork).unwrap();
    assert_eq!((owner.text("f").unwrap(), owner.read(open).unwrap()), ("F".into(), b"open".to_vec()));
    assert_eq!(owner.names(owner.handle("")), ["f"]);
    owner.close(2);
    owner.settle();
    assert_eq!(owner.usage(), Usage { bytes: 4096, objects: 1 });
}

#[test]
fn a_fork_counts_against_its_maker_for_what_it_adds_and_until_it_ends() {
    let owner = User::owner().with(&["home/"]);
    let quota = Quota { bytes: Some(100 * 4096), objects: Some(6) };
    let maker = owner.share_on("home", Terms { quota, ..terms("rwlu") }).unwrap();
    maker.put("big", &noise(1, 60 * 4096)).unwrap();
    let [one, two] = ["one", "two"].map(|name| maker.fork("", name).unwrap());
    assert_eq!(maker.usage().bytes, 60 * 4096);
    one.write(one.handle("big"), 0, &noise(2, 10 * 4096)).unwrap();
    two.put("more", &noise(3, 25 * 4096)).unwrap();
    assert_eq!((maker.usage().bytes, one.space().free_bytes), (95 * 4096, 5 * 4096));
    for writer in [&one, &two.share("", "rwlu"), &maker] {
        assert_eq!(writer.write(writer.handle("big"), 60 * 4096, &[1; 6 * 4096]), Err(Error::QuotaExceeded));
    }
    assert_eq!((0..9).find(|number| one.mkdir(&number.to_string()).is_err()), Some(1));
    maker.merge(&two).unwrap();
    maker.revoke(&one).unwrap();
    assert_eq!(maker.usage(), Usage { bytes: 85 * 4096, objects: 2 });
    owner.settle();
    assert_eq!(owner.space().used_bytes / 4096, 86);
}

#[test]
fn an_expired_fork_is_refused_and_soon_gives_its_space_back() {
    let owner = User::owner();
    let made = (0..).find_map(|attempt| {
        let expires = Some((SystemTime::now() + Duration::from_millis(200 << attempt)).into());
        let maker = owner.share_on("", Terms { expires, ..terms("rwlu") }).ok()?;
        maker.fork("", "of-an-expiring-share").ok()?.put("f", b"x").ok()?;
        let token =
            owner.ask(op::CreateFork { token: owner.token, path: path(""), name: plain("job"), expires });
        let fork = owner.holding(token.ok()?);
        fork.put("f", b"x").is_ok().then_some(fork)
    });
    let has_gone = (0..600).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        owner.settle();
        owner.forks().unwrap().is_empty()
    });
    assert!(has_gone);
    assert!(owner.merge(&made.unwrap()).is_err());
    assert_eq!((owner.space().used_bytes, owner.usage()), (0, Usage::default()));
}

#[test]
fn a_long_list_of_differences_or_conflicts_comes_in_bounded_replies() {
    let owner = User::owner();
    let fork = owner.fork("", "job").unwrap();
    for user in [owner.direct(), fork.direct()] {
        (0..1100).for_each(|number| _ = user.mkdir(&number.to_string()).unwrap());
    }
    assert_eq!(differences(&fork).len(), 1100);
    let Err(Error::Conflict(found)) = owner.merge(&fork) else { panic!() };
    assert_eq!((found.paths.len(), found.left_out), (1024, 76));
}

#[test]
fn a_file_with_a_name_elsewhere_cannot_grow_past_a_quota_through_a_merge_or_unseen() {
    for is_prepared in [false, true] {
        let owner = User::owner().with(&["elsewhere", "home/"]);
        owner.link(owner.handle("elsewhere"), "home/f").unwrap();
        let quota = Quota { bytes: Some(10 * 4096), objects: None };
        let maker = owner.share_on("home", Terms { quota, ..terms("rwlu") }).unwrap();
        let fork = maker.fork("", "job").unwrap();
        fork.write(fork.handle("f"), 0, &[1; 8 * 4096]).unwrap();
        if is_prepared {
            let coordinator = Coordinator::before(&owner);
            let id = coordinator.prepare(&maker, vec![maker.merging(&fork)]).unwrap();
            coordinator.settle(&owner, id, Outcome::Commit).unwrap();
        } else {
            maker.merge(&fork).unwrap();
        }
        assert_eq!(maker.usage().bytes, 8 * 4096);

        let fork = maker.fork("", "job").unwrap();
        fork.rewrite("f", "changed");
        fork.remove("f").unwrap();
        assert_eq!(differences(&fork), ["Removed /f", "Modified /f"]);
    }
}

#[test]
fn a_holder_with_a_quota_has_only_so_many_forks_to_keep_old_content_in() {
    let owner = User::owner();
    let quota = Quota { bytes: Some(4096), objects: None };
    let maker = owner.share_on("", Terms { quota, ..terms("rwlu") }).unwrap();
    let forks = Vec::from_iter((0..100).map_while(|_| maker.share("", "rwlu").fork("", "job").ok()));
    assert_eq!(forks.len(), 64);
    maker.revoke(&forks[0]).unwrap();
    maker.fork("", "job").unwrap();
}

#[test]
fn a_listing_passes_over_long_runs_of_names_that_only_other_trees_have() {
    let (owner, kept) = (User::owner().with(&["p/"]).direct(), ["p/1200", "p/1201", "p/2500"]);
    let names = Vec::from_iter((0..3700).map(|number| format!("p/{number}")));
    names.iter().for_each(|name| _ = owner.put(name, b"").unwrap());
    let _earlier = owner.fork("p", "earlier").unwrap();
    names.iter().filter(|name| !kept.contains(&name.as_str())).for_each(|name| owner.remove(name).unwrap());
    let fork = owner.fork("p", "later").unwrap();
    for folder in [fork.handle(""), fork.instance("", 1, Mode::ReadCopy).unwrap()] {
        let (mut found, mut after) = (Vec::new(), 2);
        loop {
            let page = fork.list_page(folder, after, 100).unwrap();
            found.extend(page.entries.iter().map(|entry| format!("p/{}", entry.name)));
            if page.complete {
                break;
            }
            after = page.entries.last().expect("clients take an empty page for the end").cookie;
        }
        assert_eq!(found, kept);
    }
}
