//! File sets on one volume, through the client library.

use helixfs_protocol::client::{Client, FileSet};
use helixfs_wire::op::{Edit, Step};
use helixfs_wire::*;

use crate::rig::{User, size, terms};

fn client_of(user: &User) -> Client {
    Client::new(user.agent.clone(), user.token)
}

#[test]
fn a_set_shows_all_of_its_changes_at_its_commit_and_none_before() {
    let owner = User::owner().with(&["edited", "replaced", "moved", "removed"]);
    let (client, replaced, mut set) = (&client_of(&owner), owner.handle("replaced"), FileSet::new());
    owner
        .finish(async {
            set.open(client, "edited", Mode::WriteOriginal).await?.replace(b"1").await?;
            set.rename(client, "edited", "renamed")?;
            set.make_folder(client, "new")?;
            set.write(client, "new/file", b"2").await?;
            set.write(client, "replaced", b"3").await?;
            set.rename(client, "moved", "new/moved")?;
            set.remove(client, "removed")
        })
        .unwrap();
    assert_eq!(owner.names(owner.handle("")), ["edited", "moved", "removed", "replaced"]);
    assert_eq!(owner.text("edited").unwrap(), "edited");
    owner.finish(set.commit()).unwrap();

    let after = owner.after_power_cut(0);
    assert_eq!(after.names(after.handle("")), ["new", "renamed", "replaced"]);
    assert_eq!(["renamed", "new/file", "new/moved"].map(|at| after.text(at).unwrap()), ["1", "2", "moved"]);
    assert_eq!(after.read(replaced).unwrap(), b"3");
    owner.instance("renamed", 1, Mode::WriteExclusive).unwrap();
}

#[test]
fn an_inner_set_commits_only_with_the_outer_and_aborts_by_itself() {
    for outer_commits in [true, false] {
        let owner = User::owner().with(&["a", "b"]);
        let client = &client_of(&owner);
        owner
            .finish(async {
                let mut outer = FileSet::new();
                let mut kept = outer.nested();
                kept.open(client, "a", Mode::WriteExclusive).await?.replace(b"kept").await?;
                let mut undone = kept.nested();
                undone.open(client, "b", Mode::WriteExclusive).await?.replace(b"undone").await?;
                undone.write(client, "c", b"undone").await?;
                undone.abort().await;
                kept.commit().await?;
                client.open("b", Mode::WriteExclusive).await?.close().await?;
                assert!(matches!(client.open("a", Mode::ReadCopy).await, Err(Error::Busy(_))));
                match outer_commits {
                    true => outer.commit().await?,
                    false => outer.abort().await,
                }
                Ok::<_, Error>(())
            })
            .unwrap();
        assert_eq!(
            ["a", "b"].map(|at| owner.text(at).unwrap()),
            [if outer_commits { "kept" } else { "a" }, "b"]
        );
        owner.settle();
        assert_eq!(owner.usage(), Usage { bytes: 2 * 4096, objects: 2 });
    }
}

#[test]
fn one_refused_step_or_lost_lock_leaves_everything_as_it_was() {
    let owner = User::owner().with(&["f", "read", "box/", "box/theirs"]);
    let (reader, dropper) =
        (owner.share("", "r"), Client::new(owner.agent.clone(), owner.share("box", "wl").token));
    let refusal = |last: Step| {
        let outcome =
            owner.commit_set(vec![owner.putting("new", 9, b"x"), owner.step("f", Edit::Remove), last]);
        owner.close(9);
        assert_eq!(owner.names(owner.handle("")), ["box", "f", "read"]);
        outcome.unwrap_err().to_string()
    };
    assert_eq!(refusal(owner.step("f", Edit::Remove)), "/f: no such file or folder");
    assert_eq!(
        refusal(reader.step("read", Edit::Remove)),
        "/read: the share is read-only; ask its giver for a token that can write"
    );
    assert!(refusal(owner.step("read", Edit::Set(size(1)))).contains("size"));
    owner.instance("read", 1, Mode::ReadOriginal).unwrap();
    let lock = owner.ask(op::ListLocks { token: owner.token, after: LockId(0) }).unwrap().0[0].id;
    owner.ask(op::BreakLock { token: owner.token, lock }).unwrap();
    assert_eq!(refusal(Step::Instance(OpenId(1))), Error::LockBroken.to_string());

    let overwrite = owner.finish(async {
        let mut set = FileSet::new();
        set.write(&dropper, "theirs", b"mine").await?;
        set.commit().await
    });
    assert_eq!(
        overwrite.unwrap_err().to_string(),
        "/theirs: the share lacks the rights `r`; ask its giver for a token that has them"
    );
    let quota = Quota { bytes: None, objects: Some(2) };
    let small = owner.share_on("box", Terms { quota, ..terms("rwlu") }).unwrap();
    let outcome = small.commit_set(["1", "2"].map(|at| small.making_folder(at)).into());
    assert_eq!(outcome, Err(Error::QuotaExceeded));
}

#[test]
fn a_set_that_would_not_fit_in_a_request_is_refused_as_it_grows() {
    let (client, mut outer) = (client_of(&User::owner()), FileSet::new());
    let path = vec![Name::new([b'x'; 255]).unwrap(); 100];
    (0..70).for_each(|_| outer.remove(&client, &path).unwrap());
    let mut inner = outer.nested();
    assert_eq!((0..70).find(|_| inner.remove(&client, &path).is_err()), Some(6));
}
