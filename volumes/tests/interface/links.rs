//! Links, and the views beyond them.

use helixfs_wire::op::Expect;
use helixfs_wire::*;

use crate::rig::{User, lacks, name, refused, terms};

/// The owner, a giver who holds `/a`, and a recipient who holds `/b`.
fn participants() -> [User; 3] {
    let owner = User::owner().with(&["a/", "a/secret", "a/pub/", "a/pub/doc", "a/pub/sub/", "b/", "b/mine"]);
    [owner.clone(), owner.share("a", "rwlu"), owner.share("b", "rwlu")]
}

#[test]
fn rights_beyond_a_link_are_those_of_every_step() {
    let [owner, giver, recipient] = participants();
    giver.deposit("pub", terms("r"), &recipient, "read").unwrap();
    giver.deposit("pub", terms("rwl"), &recipient, "write").unwrap();
    assert_eq!(recipient.text("read/doc").unwrap(), "a/pub/doc");
    assert_eq!(recipient.write(recipient.handle("read/doc"), 0, b"x"), Err(Error::ReadOnly));
    assert_eq!(recipient.write(recipient.handle("write/doc"), 0, b"x"), Ok(()));
    assert_eq!(recipient.remove("write/doc"), lacks("u"));
    let guest = recipient.share("", "r");
    assert_eq!(guest.write(guest.handle("write/doc"), 0, b"x"), Err(Error::ReadOnly));
    assert_eq!(recipient.share_on("read", terms("rw")).map(drop), lacks("w"));
    assert_eq!(recipient.deposit("read", terms("rw"), &recipient, "more"), lacks("w"));
    assert_eq!(giver.deposit("pub", terms("r"), &guest, "more"), Err(Error::ReadOnly));
    assert!(matches!(owner.deposit("a", terms("ra"), &recipient, "more"), Err(Error::Invalid(_))));
}

#[test]
fn a_view_has_its_own_inode_numbers_and_its_own_way_up() {
    let [owner, giver, recipient] = participants();
    for at in ["one", "two"] {
        giver.deposit("pub", terms("rwlu"), &recipient, at).unwrap();
    }
    let inodes = [recipient.find("one/doc"), recipient.find("two/doc"), giver.find("pub/doc")];
    let inodes = inodes.map(|node| node.unwrap().attributes.inode);
    assert!(inodes[0] != inodes[1] && !inodes[..2].contains(&inodes[2]));
    assert_eq!(recipient.find("one/sub/../.."), recipient.find(""));
    assert_eq!(recipient.find("one/../secret"), Err(Error::NotFound));
    let listed = recipient.list_page(recipient.handle(""), 0, 9).unwrap().entries.remove(3);
    assert_eq!((listed.kind, listed.node), (Kind::Directory, recipient.find("one").ok()));

    assert_eq!(recipient.rename("one/doc", "doc"), Err(Error::CrossView));
    assert_eq!(recipient.link(recipient.handle("mine"), "one/mine"), Err(Error::CrossView));
    let file = recipient.handle("one/doc");
    assert_eq!(owner.after_power_cut(0).read(file).unwrap(), b"a/pub/doc");
}

#[test]
fn a_loop_returns_to_the_view_that_it_left() {
    let [_, giver, recipient] = participants();
    giver.deposit("pub", terms("r"), &recipient, "there").unwrap();
    recipient.deposit("", terms("r"), &giver, "pub/back").unwrap();
    assert_eq!(recipient.find("there/back/there"), recipient.find("there"));
    assert_eq!(recipient.find(&"there/back/".repeat(100)), recipient.find("there/back"));
    assert_eq!(recipient.text("there/back/mine").unwrap(), "b/mine");
}

#[test]
fn all_that_came_through_a_link_ends_with_it() {
    type Ending = fn(&[User; 3], GrantId) -> Result<()>;
    let endings: [(Ending, Error); 5] = [
        (|[_, _, recipient], _| recipient.remove("link"), Refusal::Revoked.into()),
        (
            |[_, giver, _], grant| giver.ask(op::Revoke { token: giver.token, grant }).map(drop),
            Refusal::Revoked.into(),
        ),
        (|[owner, giver, _], _| owner.revoke(giver).map(drop), Refusal::Revoked.into()),
        (|[owner, ..], _| owner.rename("a/pub", "elsewhere"), Error::Stale),
        (|[owner, ..], _| owner.rename("b/link", "link"), Error::Stale),
    ];
    for (end, expected) in endings {
        let participants = participants();
        let [owner, giver, recipient] = &participants;
        let link = giver.deposit("pub", terms("r"), recipient, "link").unwrap();
        let third = recipient.share("link", "r");
        let (direct, passed_on) = (recipient.handle("link/doc"), third.handle("doc"));
        let original = owner.handle("a/pub/doc");
        end(&participants, link).unwrap();
        assert_eq!([recipient.read(direct), third.read(passed_on)], [Err(expected.clone()), Err(expected)]);
        assert!(recipient.find("link/doc").is_err() && owner.read(original).is_ok());
    }
}

#[test]
fn a_link_that_has_ended_shows_as_a_dangling_one_and_can_be_removed() {
    let [_, giver, recipient] = participants();
    let grant = giver.deposit("pub", terms("r"), &recipient, "link").unwrap();
    giver.ask(op::Revoke { token: giver.token, grant }).unwrap();
    let (target, _) = recipient.ask(op::ReadLink { object: recipient.handle("link") }).unwrap();
    assert_eq!(target, b"(this link has ended)/");
    assert_eq!(recipient.link(recipient.handle("link"), "again"), Err(Error::WrongKind));
    recipient.remove("link").unwrap();
    assert_eq!(recipient.names(recipient.handle("")), ["mine"]);
}

#[test]
fn a_link_keeps_its_target_alive_and_no_longer() {
    let [owner, giver, recipient] = participants();
    let before = owner.usage();
    giver.put("file", b"kept").and(giver.mkdir("folder")).unwrap();
    for target in ["file", "folder"] {
        giver.deposit(target, terms("rwlu"), &recipient, target).unwrap();
        giver.remove(target).unwrap();
    }
    recipient.put("folder/later", b"more").unwrap();
    owner.volume.sync().unwrap();
    let owner = owner.after_power_cut(0);
    owner.settle();
    assert_eq!(
        ["b/file", "b/folder/later"].map(|at| owner.read(owner.handle(at)).unwrap()),
        [b"kept", b"more"]
    );

    for (at, expect) in [("file", Expect::NotDirectory), ("folder", Expect::Directory)] {
        let (directory, durability) = (owner.handle("b"), owner.durability);
        owner.ask(op::Remove { directory, name: name(at), expect, durability }).unwrap();
    }
    owner.settle();
    assert_eq!(owner.usage(), before);
}

#[test]
fn a_link_carries_its_own_limits() {
    let [_, giver, mut recipient] = participants();
    let limits = Terms {
        networks: vec!["10.0.0.0/8".parse().unwrap()],
        user: Some(Owner { uid: 7, gid: 8 }),
        ..terms("rwl")
    };
    giver.deposit("pub", limits, &recipient, "link").unwrap();
    assert_eq!(recipient.find("link").unwrap().attributes.kind, Kind::Symlink);
    recipient.caller.address = Some([10, 0, 0, 1].into());
    let made = recipient.share("link", "rwl").mkdir("made").unwrap();
    assert_eq!((made.attributes.uid, made.attributes.gid), (7, 8));
    recipient.caller.address = None;
    assert_eq!(recipient.stat(made.handle), refused(Refusal::Network));
}

#[test]
fn a_giver_sees_who_has_passed_on_what_and_when_it_was_used() {
    let [owner, giver, recipient] = participants();
    let link = giver.deposit("pub", terms("r"), &recipient, "link").unwrap();
    let third = recipient.share("link/sub", "r");
    let seen = |user: &User| {
        Vec::from_iter(user.grants().into_iter().map(|g| (g.id, g.parent, g.via, g.last_used.is_some())))
    };
    let expected = |is_used| {
        [
            (link, giver.token.grant, vec![], true),
            (third.token.grant, recipient.token.grant, vec![link], is_used),
        ]
    };
    assert_eq!(seen(&giver), expected(false));
    third.find("").unwrap();
    assert_eq!(seen(&giver), expected(true));
    let listed = owner.grants().remove(2);
    assert_eq!((listed.path.unwrap(), listed.link_path.unwrap()), (b"/a/pub".into(), b"/b/link".into()));
    assert_eq!(giver.revoke(&third), Ok(1));
}
