//! One volume's part in a commit across volumes.

use helixfs_wire::op::{self, Edit, NewObject, Step};
use helixfs_wire::*;

use crate::rig::{Coordinator, User, lacks, name, path, plain, refused};

/// Replaces `f`, adds `d/new`, removes `gone` and moves `a` into `d/b`.
fn prepared() -> (User, Coordinator, TransactionId) {
    let owner = User::owner().with(&["f", "gone", "other", "a/", "a/in/", "d/", "d/b/", "d/other", "free/"]);
    let (client, coordinator) = (owner.holding(owner.token), Coordinator::before(&owner));
    client.write(client.instance("f", 1, Mode::WriteOriginal).unwrap(), 0, b"F").unwrap();
    let (moving, putting) =
        (client.step("a", Edit::Rename { to: path("d/b/a") }), client.putting("d/new", 2, b"new"));
    let steps = vec![Step::Instance(OpenId(1)), putting, client.step("gone", Edit::Remove), moving];
    let id = coordinator.prepare(&client, steps).unwrap();
    (owner, coordinator, id)
}

#[test]
fn a_prepared_transaction_and_its_locks_outlast_its_client_and_a_power_cut() {
    for outcome in [Outcome::Commit, Outcome::Abort] {
        let (owner, coordinator, id) = prepared();
        owner.settle();
        let owner = owner.after_power_cut(1);
        owner.settle();
        for at in ["f", "d/new", "gone", "a", "d/b/a"] {
            assert_eq!(owner.find(at), Err(Error::InDoubt(id)), "{at}");
        }
        assert_eq!(
            owner.transactions()[0].stage,
            Stage::InDoubt(Participant { volume: id.first, address: None })
        );

        let reading = owner.start(op::Attach { token: owner.token, path: path("f") });
        coordinator.settle(&owner, id, outcome).unwrap();
        let file = owner.finish(reading).unwrap().unwrap().handle;
        let owner = owner.after_power_cut(2);
        let there = ["d/new", "d/b/a/in", "gone", "a"].map(|at| owner.find(at).is_ok());
        let is_committed = outcome == Outcome::Commit;
        assert_eq!(there, [is_committed, is_committed, !is_committed, !is_committed]);
        assert_eq!(owner.read(file).unwrap(), if is_committed { b"F" } else { b"f" });
        owner.settle();
        assert_eq!((owner.usage(), owner.transactions()), (Usage { bytes: 4 * 4096, objects: 9 }, vec![]));
        assert!(owner.space().used_bytes < 5 * 110, "content was kept");
    }
}

#[test]
fn only_what_a_transaction_in_doubt_changes_has_to_wait() {
    let owner = User::owner().with(&["f", "d/", "d/other", "e/", "free/"]);
    let (coordinator, file, folder) = (Coordinator::before(&owner), owner.handle("f"), owner.handle("d"));
    let opening = owner.opening("f", 9, Mode::ReadCopy);
    let steps =
        vec![owner.putting("f", 1, b"F"), owner.putting("d/new", 2, b""), owner.putting("e/new", 3, b"")];
    let id = coordinator.prepare(&owner, steps).unwrap();
    let waiting = [
        owner.read(file).map(drop),
        owner.write(file, 0, b"x"),
        owner.stat(file).map(drop),
        owner.ask(opening).map(drop),
        owner.list_page(folder, 0, 10).map(drop),
        owner.instance("d", 9, Mode::WriteOriginal).map(drop),
        owner.mkdir("d/new").map(drop),
        owner.remove("e"),
        owner.remove("f"),
        owner.snapshot("s"),
        owner.fork("d", "job").map(drop),
    ];
    assert_eq!(waiting, [(); 11].map(|()| Err(Error::InDoubt(id))));
    let listed = owner.list_page(owner.handle(""), 2, 1).unwrap().entries.remove(0);
    assert_eq!((listed.name, listed.node), (name("f"), None));

    owner.rewrite("d/other", "usable");
    owner.put("d/beside", b"").unwrap();
    owner.rename("d", "free/d").unwrap();
    owner.mkdir("free/sub").unwrap();
    owner.fork("free/sub", "job").unwrap();
    let second = coordinator.prepare(&owner, vec![owner.putting("free/d/second", 4, b"")]).unwrap();
    [second, id].into_iter().for_each(|id| coordinator.settle(&owner, id, Outcome::Commit).unwrap());
    assert_eq!(owner.names(folder), ["beside", "new", "other", "second"]);
}

#[test]
fn nothing_can_make_a_prepared_move_put_a_folder_inside_itself() {
    let owner = User::owner().with(&["a/", "a/in/", "d/", "d/b/"]);
    let (coordinator, root, inside) = (Coordinator::before(&owner), owner.handle(""), owner.handle("a/in"));
    let id = coordinator.prepare(&owner, vec![owner.step("a", Edit::Rename { to: path("d/b/a") })]).unwrap();
    assert_eq!(owner.rename_entries((root, name("d")), (inside, name("d"))), Err(Error::InDoubt(id)));
    coordinator.settle(&owner, id, Outcome::Commit).unwrap();
    assert_eq!(owner.handle("d/b/a/in"), inside);
}

#[test]
fn a_folders_instance_and_a_change_in_a_fork_can_be_prepared_too() {
    let owner = User::owner().with(&["d/", "d/old"]);
    let (coordinator, fork) = (Coordinator::before(&owner), owner.fork("d", "job").unwrap());
    let mut directory = owner.instance("d", 1, Mode::WriteExclusive).unwrap();
    owner.remove_entry((directory, name("old"))).unwrap();
    for made in ["x", "y"] {
        let (what, settings) = (NewObject::Directory, Settings::default());
        directory = owner.create_entry((directory, name(made)), what, settings).unwrap().handle;
    }
    let in_fork = User { token: fork.token, ..owner.clone() }.putting("old", 2, b"forked");
    let id = coordinator.prepare(&owner, vec![Step::Instance(OpenId(1)), in_fork]).unwrap();
    let owner = owner.after_power_cut(0);
    owner.settle();
    coordinator.settle(&owner, id, Outcome::Commit).unwrap();
    owner.settle();
    assert_eq!(owner.names(owner.handle("d")), ["x"]);
    assert_eq!(owner.names(owner.handle("d/x")), ["y"]);
    assert_eq!(owner.holding(fork.token).text("old").unwrap(), "forked");
    owner.revoke(&fork).unwrap();
    assert_eq!(owner.usage(), Usage { bytes: 0, objects: 3 });
}

#[test]
fn a_prepared_merge_freezes_the_fork_and_stands_if_that_is_dropped() {
    let owner = User::owner().with(&["f"]);
    let (coordinator, fork) = (Coordinator::before(&owner), owner.fork("", "job").unwrap().with(&["new"]));
    let id = coordinator.prepare(&owner, vec![owner.merging(&fork)]).unwrap();
    assert_eq!([fork.remove("f"), owner.merge(&fork)], [(); 2].map(|()| Err(Error::InDoubt(id))));
    owner.revoke(&fork).unwrap();
    owner.settle();
    coordinator.settle(&owner, id, Outcome::Commit).unwrap();
    assert_eq!(owner.text("new").unwrap(), "new");
}

#[test]
fn a_prepared_snapshot_is_of_that_moment_and_holds_up_only_commits_across_volumes() {
    for outcome in [Outcome::Commit, Outcome::Abort] {
        let owner = User::owner().with(&["f"]);
        let coordinator = Coordinator::before(&owner);
        let id = coordinator
            .prepare(&owner, vec![Step::Snapshot { token: owner.token, name: plain("cut") }])
            .unwrap();
        let waiting = [
            coordinator.prepare(&owner, vec![owner.step("f", Edit::Remove)]).map(drop),
            owner.snapshots().map(drop),
            owner.find("@cut").map(drop),
        ];
        assert_eq!(waiting, [(); 3].map(|()| Err(Error::InDoubt(id))));
        owner.remove("f").unwrap();
        owner.settle();
        coordinator.settle(&owner, id, outcome).unwrap();
        owner.settle();
        match outcome {
            Outcome::Commit => assert_eq!(owner.text("@cut/f").unwrap(), "f"),
            Outcome::Abort => {
                assert_eq!((owner.snapshots().unwrap().len(), owner.space().used_bytes), (0, 0))
            }
        }
    }
}

#[test]
fn a_prepared_restore_outlasts_a_power_cut_and_holds_every_file_up() {
    for outcome in [Outcome::Commit, Outcome::Abort] {
        let owner = User::owner().with(&["d/", "d/secret", "f"]);
        let (coordinator, holder, file) =
            (Coordinator::before(&owner), owner.share("d", "r").token, owner.handle("f"));
        owner.snapshot("s").unwrap();
        owner.rewrite("f", "late");
        owner.rename("d/secret", "secret").unwrap();
        let mixed = vec![owner.restoring("s", None), owner.step("f", Edit::Remove)];
        assert!(matches!(coordinator.prepare(&owner, mixed), Err(Error::Invalid(_))));
        assert_eq!(coordinator.prepare(&owner, vec![owner.restoring("s", Some("s"))]), Err(Error::Exists));
        let id = coordinator.prepare(&owner, vec![owner.restoring("s", Some("undo"))]).unwrap();

        let owner = owner.after_power_cut(1);
        let waiting = [
            owner.delete_snapshot("s"),
            owner.snapshot("undo"),
            owner.restore("s"),
            owner.read(file).map(drop),
            owner.write(file, 0, b"x"),
        ];
        assert_eq!(waiting, [(); 5].map(|()| Err(Error::InDoubt(id))));
        coordinator.settle(&owner, id, outcome).unwrap();
        let seen =
            (owner.text("f").unwrap(), owner.text("@undo/f").ok(), owner.holding(holder).find("").err());
        match outcome {
            Outcome::Commit => {
                assert_eq!(seen, ("f".into(), Some("late".into()), Some(Refusal::Suspended.into())))
            }
            Outcome::Abort => assert_eq!(seen, ("late".into(), None, None)),
        }
    }
}

#[test]
fn a_folder_with_a_prepared_entry_looks_changed_and_can_be_moved() {
    let owner = User::owner().with(&["d/", "e/"]);
    let before = owner.find("d").unwrap();
    Coordinator::before(&owner).prepare(&owner, vec![owner.making_folder("d/new")]).unwrap();
    assert!(owner.stat(before.handle).unwrap().changed > before.attributes.changed);
    assert_eq!(owner.rename("d", "e/d"), Ok(()));
}

#[test]
fn a_job_cannot_hold_up_snapshots_from_its_fork_or_use_up_the_in_doubt_list() {
    let owner = User::owner();
    let (coordinator, job) = (Coordinator::before(&owner), owner.fork("", "job").unwrap().share("", "rwlu"));
    let leave_in_doubt =
        |user: &User, number: usize| coordinator.prepare(user, vec![user.making_folder(&number.to_string())]);
    assert_eq!((0..600).find(|number| leave_in_doubt(&job, *number).is_err()), Some(512));
    assert!(leave_in_doubt(&job.share("", "rwlu"), 600).is_err());
    assert_eq!(owner.snapshot("s"), Ok(()));
    leave_in_doubt(&owner.share("", "rwlu"), 0).unwrap();
}

#[test]
fn only_the_first_volumes_word_or_an_administrator_settles_a_transaction() {
    let (owner, coordinator, id) = prepared();
    let user = owner.share("", "rwlu");
    assert_eq!(Coordinator::before(&owner).settle(&user, id, Outcome::Commit), refused(Refusal::Forged));
    let genuine = Decision::sign(&coordinator.0, id, Outcome::Abort);
    let decision = Decision { outcome: Outcome::Commit, ..genuine };
    assert_eq!(user.ask(op::Settle { decision }).map(drop), refused(Refusal::Forged));
    assert_eq!(user.ask(op::GetDecision { transaction: id, give_up: true }), refused(Refusal::UnknownVolume));
    let force = |who: &User| {
        who.ask(op::ForceOutcome { token: who.token, transaction: id, outcome: Outcome::Commit })
    };
    assert_eq!((force(&user), user.transactions()), (lacks("a"), vec![]));
    assert!(force(&owner.share("d", "rwlua")).is_err());
    assert_eq!([force(&owner), force(&owner)], [Ok(()), Err(Error::NotFound)]);
    assert_eq!(owner.text("f").unwrap(), "F");
    assert_eq!(owner.audited("forced")[0]["outcome"], "commit");
}

#[test]
fn a_reader_cannot_leave_a_volume_in_doubt() {
    let owner = User::owner().with(&["f"]);
    let reader = owner.share("", "r");
    reader.instance("f", 1, Mode::ReadOriginal).unwrap();
    Coordinator::before(&owner).prepare(&reader, vec![Step::Instance(OpenId(1))]).unwrap();
    assert_eq!(owner.snapshot("s"), Ok(()));
}

#[test]
fn the_first_volume_decides_once_and_remembers_until_all_have_heard() {
    let first = User::owner();
    let (other_client, others) =
        (first.holding(first.token), [1, 2].map(|seed| KeyPair::from_seed(&[seed; 32]).unwrap()));
    let participants =
        Vec::from(others.each_ref().map(|key| Participant { volume: key.id(), address: None }));
    let outcome = |who: &User, transaction, give_up| {
        who.ask(op::GetDecision { transaction, give_up }).unwrap().map(|it| it.outcome)
    };
    let decide = |who: &User, id| {
        let decides = Some((id, participants.clone()));
        who.ask(op::CommitSet { steps: vec![who.making_folder("d")], decides })
    };
    let [given_up, cut_off, id] = [(); 3].map(|()| first.ask(op::Begin { token: first.token }).unwrap());
    assert_eq!(outcome(&other_client, given_up, true), None);
    assert_eq!(outcome(&first, given_up, true), Some(Outcome::Abort));
    assert!(decide(&first, given_up).is_err() && decide(&other_client, id).is_err());
    let decision = decide(&first, id).unwrap().unwrap();

    let first = first.after_power_cut(0);
    assert_eq!(
        [cut_off, id].map(|id| outcome(&first, id, true)),
        [Some(Outcome::Abort), Some(Outcome::Commit)]
    );
    assert!(
        first.ask(op::ForceOutcome { token: first.token, transaction: id, outcome: Outcome::Abort }).is_err()
    );
    let abort = Decision { outcome: Outcome::Abort, ..decision.clone() };
    let words = [
        Acknowledgement::sign(&others[1], &abort),
        first.ask(op::Settle { decision: decision.clone() }).unwrap().0,
        Acknowledgement::sign(&others[0], &decision),
        Acknowledgement::sign(&others[1], &decision),
    ];
    for word in words {
        assert_eq!(first.transactions().len(), 1);
        first.ask(op::Forget { transaction: id, acknowledgements: vec![word] }).unwrap();
    }
    assert!(first.transactions().is_empty() && first.find("d").is_ok());
}
