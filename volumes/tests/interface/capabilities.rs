//! Nothing gives a holder more than their grant does.

use std::time::{Duration, SystemTime};

use helixfs_wire::op::{self, IfExists, NewObject};
use helixfs_wire::*;

use crate::rig::{User, lacks, mode, name, path, refused, size, terms};

fn volume() -> User {
    User::owner().with(&["secret", "pub/", "pub/doc", "pub/sub/", "pub/sub/deep", "inbox/"])
}

#[test]
fn each_change_needs_exactly_its_rights() {
    type Change = fn(&User) -> Result<()>;
    let changes: [(&str, Change); 11] = [
        ("w", |user| user.write(user.handle("doc"), 0, b"x")),
        ("w", |user| user.set(user.handle("doc"), mode(0)).map(drop)),
        ("w", |user| user.set_xattr(user.handle("doc"), "user.a", Some(b""))),
        ("w", |user| user.copy(user.handle("sub/deep"), user.handle("doc"))),
        ("w", |user| user.open(user.handle("doc"), 1, Access::WRITE).map(drop)),
        ("w", |user| {
            let (object, opening) = (user.handle("doc"), op::Opening::new(OpenId(1), Access::READ));
            user.ask(op::Open { object, opening, truncate: true, again: false }).map(drop)
        }),
        ("w", |user| {
            user.create_entry(user.entry("doc")?, NewObject::File(IfExists::Reuse), size(0)).map(drop)
        }),
        ("l", |user| user.mkdir("new").map(drop)),
        ("u", |user| user.remove("doc")),
        ("lu", |user| user.rename("doc", "sub/deep")),
        ("wl", |user| user.link(user.handle("doc"), "new")),
    ];
    for (needed, change) in changes {
        let owner = volume();
        for missing in needed.chars() {
            let outcome = change(&owner.share("pub", &"rwlu".replace(missing, "")));
            assert_eq!(outcome, lacks(&missing.to_string()));
        }
        assert_eq!(change(&owner.share("pub", "r")), Err(Error::ReadOnly));
        assert_eq!(owner.text("pub/doc").unwrap(), "pub/doc");
        assert_eq!(change(&owner.share("pub", &format!("r{needed}"))), Ok(()));
    }
}

#[test]
fn a_hard_link_gives_no_more_rights() {
    let owner = volume();
    let (reader, writer) = (owner.share("pub", "r"), owner.share("pub/sub", "rwlu"));
    assert_eq!(writer.link(reader.handle("doc"), "mine"), Err(Error::CrossView));
    // Within one view, into the part that another token can write.
    let adder = owner.share("pub", "rlu");
    assert_eq!(adder.link(adder.handle("doc"), "sub/mine"), lacks("w"));
}

#[test]
fn a_rename_gives_no_more_rights() {
    let owner = volume();
    let (source, target) = (owner.share("pub", "rlu"), owner.share("inbox", "rwlu"));
    for user in [&source, &target] {
        let outcome = user.rename_entries(source.entry("doc").unwrap(), target.entry("doc").unwrap());
        assert_eq!(outcome, Err(Error::CrossView));
    }
    target.put("f", b"").unwrap();
    target.rename("f", "../../escaped").unwrap();
    assert_eq!(owner.find("escaped"), Err(Error::NotFound));
    assert!(owner.find("inbox/escaped").is_ok());
}

#[test]
fn a_holder_without_w_moves_nothing_to_where_another_token_could_write_to_it() {
    let owner = volume().with(&["pub/sub/inner/"]);
    let (mover, writer) = (owner.share("pub", "rlu"), owner.share("pub/sub", "rw"));
    assert_eq!(["sub/doc", "sub/inner/doc"].map(|to| mover.rename("doc", to)), [lacks("w"), lacks("w")]);
    mover.rename("sub/deep", "sub/inner/deep").and(mover.rename("sub/inner/deep", "deep")).unwrap();
    owner.revoke(&writer).unwrap();
    mover.rename("doc", "sub/doc").unwrap();
}

#[test]
fn a_clone_gives_no_more_rights() {
    let owner = volume();
    let (reader, writer) = (owner.share("pub", "r"), owner.share("inbox", "rwl"));
    let mine = writer.put("mine", b"").unwrap();
    assert_eq!(writer.copy(mine, reader.handle("doc")), Err(Error::ReadOnly));
    let (from, durability) = (reader.handle("doc"), writer.durability);
    let emptying = op::CopyContent { from, to: mine, empties: true, durability };
    assert_eq!(writer.ask(emptying), Err(Error::ReadOnly));
    assert_eq!(writer.read(mine).unwrap(), b"");
    let outcome = writer.copy(Handle { object: owner.handle("secret").object, ..mine }, mine);
    assert_eq!(outcome, refused(Refusal::Forged));

    // Writing to a copy never reaches the original, whose blocks it shares.
    owner.copy(owner.handle("secret"), owner.handle("inbox/mine")).unwrap();
    writer.write(mine, 0, b"SE").unwrap();
    assert_eq!(owner.text("secret").unwrap(), "secret");
}

#[test]
fn dot_dot_never_leaves_the_share() {
    let holder = volume().share("pub", "r");
    let root = holder.find("").unwrap();
    assert_eq!(holder.find("sub/../../.."), Ok(root));
    assert_eq!(holder.find("../secret"), Err(Error::NotFound));
    assert_eq!(holder.list_page(root.handle, 0, 9).unwrap().entries[1].node, Some(root));
    assert_eq!(holder.share("..", "r").find("").unwrap().handle.object, root.handle.object);
}

#[test]
fn a_symlink_is_only_text() {
    let holder = volume().share("pub", "rwlu");
    for (at, target) in [("up", ".."), ("absolute", "/secret")] {
        let link = holder.create(at, NewObject::Symlink { target: target.into() }, 0).unwrap().handle;
        assert_eq!(holder.find(&format!("{at}/secret")), Err(Error::NotDirectory));
        assert!(matches!(holder.read(link), Err(Error::Invalid(_))));
        assert_eq!(holder.share(at, "r").find("").unwrap().attributes.kind, Kind::Symlink);
    }
}

#[test]
fn no_other_view_or_past_state_can_be_named() {
    let owner = volume();
    let holder = owner.share("pub", "r");
    assert_eq!(holder.find(".snapshots"), Err(Error::NotFound));
    for view in [0, 1, 3, u64::MAX].map(ViewId) {
        assert_eq!(holder.read(Handle { view, ..holder.handle("doc") }), refused(Refusal::Forged));
    }
}

#[test]
fn no_bit_of_a_handle_or_token_can_be_changed() {
    let holder = volume().share("pub", "r");
    let bytes = holder.handle("doc").to_bytes();
    for bit in 8..bytes.len() * 8 {
        let mut forged = bytes;
        forged[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(holder.stat(Handle::from_bytes(&forged).unwrap()), Err(Error::Refused(_))));
    }
    let (token, before) = (holder.token, holder.volume.refusals());
    for forged in [Token { grant: GrantId(1), ..token }, Token { seal: holder.handle("").seal, ..token }] {
        assert_eq!(holder.holding(forged).find(""), refused(Refusal::Forged));
    }
    assert_eq!(holder.volume.refusals(), before + 2);
    assert_eq!(User::owner().holding(token).find(""), refused(Refusal::UnknownVolume));
}

#[test]
fn a_token_never_fits_a_later_grant_of_the_same_number() {
    let owner = volume();
    owner.volume.sync().unwrap();
    let restored = owner.after_power_cut(0);
    let (old, new) = (owner.share("pub", "r"), restored.share("", "rwlu"));
    assert_eq!(old.token.grant, new.token.grant);
    assert_eq!(restored.holding(old.token).find(""), refused(Refusal::Forged));
}

#[test]
fn moving_something_out_ends_access_to_it() {
    let owner = volume();
    let holder = owner.share("pub", "rw");
    let passed_on = holder.share("sub", "r");
    let (doc, deep, passed) = (holder.handle("doc"), holder.handle("sub/deep"), passed_on.handle("deep"));
    holder.open(doc, 1, Access::READ).unwrap();
    owner.rename("pub/doc", "doc").unwrap();
    owner.rename("pub/sub", "sub").unwrap();
    assert_eq!(holder.read(doc), Err(Error::Stale));
    assert_eq!(holder.read(deep), Err(Error::Stale));
    assert_eq!(passed_on.read(passed), Err(Error::Stale));
    assert_eq!(passed_on.find(""), Err(Error::Stale));

    // An open file that is unlinked stays usable, but not one that had left the share by then.
    owner.remove("doc").unwrap();
    assert_eq!(holder.read(doc), Err(Error::Stale));
    owner.rename("sub", "pub/back").unwrap();
    assert_eq!(holder.read(deep).unwrap(), b"pub/sub/deep");
}

#[test]
fn a_file_is_in_a_share_while_any_of_its_names_is() {
    let owner = volume();
    let holder = owner.share("pub", "r");
    for at in ["inbox/a", "pub/sub/b", "inbox/c"] {
        owner.link(owner.handle("secret"), at).unwrap();
    }
    let file = holder.handle("sub/b");
    owner.remove("secret").unwrap();
    assert_eq!(holder.read(file).unwrap(), b"secret");
    owner.remove("pub/sub/b").unwrap();
    assert_eq!(holder.read(file), Err(Error::Stale));
}

#[test]
fn an_open_file_outlasts_its_last_name_in_the_share_but_cannot_be_given_another() {
    let owner = volume();
    owner.link(owner.handle("pub/doc"), "elsewhere").unwrap();
    let holder = owner.share("pub", "rwlu");
    let file = holder.handle("doc");
    holder.open(file, 1, Access::READ).unwrap();
    for name in ["pub/doc", "elsewhere"] {
        owner.remove(name).unwrap();
        assert_eq!(holder.read(file).unwrap(), b"pub/doc");
        assert_eq!(holder.link(file, "back"), Err(Error::NotFound));
    }
}

#[test]
fn no_rename_puts_a_tree_below_the_limit_of_depth() {
    let owner = volume();
    let holder = owner.share("inbox", "rwlu");
    // Short chains, each put on top of the last, as making one costs the square of its depth.
    let (chain, mut deepest, builder) = (["d"; 16].join("/"), None, owner.direct());
    for round in 1..=limits::PATH_DEPTH / 16 {
        let ends = (1..=chain.len()).step_by(2);
        let bottom = ends.map(|end| builder.mkdir(&chain[..end]).unwrap().handle).last();
        if deepest.is_some() {
            builder.rename("inbox/d", &format!("{chain}/d")).unwrap();
        }
        // The last would end one level too deep.
        let allowed = if round < limits::PATH_DEPTH / 16 { Ok(()) } else { Err(Error::NameTooLong) };
        assert_eq!(builder.rename("d", "inbox/d").map(drop), allowed);
        deepest = deepest.or(bottom);
    }
    builder.rename("d/d", "inbox/d").unwrap();
    let bottom = "d/".repeat(limits::PATH_DEPTH - 1);
    holder.share(&bottom, "r");
    assert!(owner.grants().iter().all(|grant| grant.path.is_some()));
    let outcome = owner.rename_entries(owner.entry("inbox").unwrap(), (deepest.unwrap(), name("loop")));
    assert!(matches!(outcome, Err(Error::Invalid(_))), "{outcome:?}");
    holder.remove(bottom.trim_end_matches('/')).unwrap();
}

#[test]
fn revoking_ends_all_that_was_derived_and_nothing_else() {
    let owner = volume();
    let (parent, sibling) = (owner.share("pub", "rw"), owner.share("pub", "r"));
    let child = parent.share("sub", "r");
    let file = child.handle("deep");
    child.open(file, 1, Access::READ).unwrap();
    assert_eq!([child.revoke(&parent), sibling.revoke(&child)], [const { Err(Error::NotFound) }; 2]);
    assert!(matches!(owner.revoke(&owner), Err(Error::Invalid(_))));

    assert_eq!(owner.revoke(&parent), Ok(2));
    for user in [&child, &owner.after_power_cut(0).holding(child.token)] {
        assert_eq!(user.read(file), refused(Refusal::Revoked));
        assert_eq!(user.find(""), refused(Refusal::Revoked));
    }
    assert_eq!(owner.grants().iter().map(|grant| grant.id).collect::<Vec<_>>(), [sibling.token.grant]);
}

#[test]
fn a_holder_passes_on_only_less() {
    let mut holder = volume()
        .share_on("pub", Terms { networks: vec!["10.0.0.0/8".parse().unwrap()], ..Rights::READ.into() })
        .unwrap();
    holder.caller.address = Some([10, 1, 1, 1].into());
    assert_eq!(holder.share_on("", (Rights::READ | Rights::WRITE).into()).map(drop), lacks("w"));
    let outcome = holder.share_on("", Terms { export: Some("pub".into()), ..Rights::READ.into() }).map(drop);
    assert_eq!(outcome, lacks("a"));

    let mut wider = holder
        .share_on("", Terms { networks: vec!["0.0.0.0/0".parse().unwrap()], ..Rights::READ.into() })
        .unwrap();
    let file = wider.handle("doc");
    for address in [Some([11, 1, 1, 1].into()), None] {
        wider.caller.address = address;
        assert_eq!(wider.read(file), refused(Refusal::Network));
    }
}

#[test]
fn expiry_ends_handles_and_derived_grants() {
    let owner = volume();
    // A busy machine may not get through the set-up in time, and then gets longer.
    let (end, child, file) = (0..10)
        .find_map(|attempt| {
            let end = SystemTime::now() + Duration::from_millis(100 << attempt);
            let holder =
                owner.share_on("pub", Terms { expires: Some(end.into()), ..Rights::READ.into() }).ok()?;
            let child = holder.share_on("", Rights::READ.into()).ok()?;
            Some((end, child.clone(), child.find("doc").ok()?.handle))
        })
        .unwrap();
    std::thread::sleep(end.duration_since(SystemTime::now()).unwrap_or_default());
    assert_eq!(child.read(file), refused(Refusal::Expired));
}

#[test]
fn a_drop_box_shows_each_holder_only_what_they_made() {
    let owner = volume();
    let (first, second) = (owner.share("inbox", "wlu"), owner.share("inbox", "wlu"));
    let made = first.put("essay", b"mine").unwrap();
    assert_eq!(first.read(made).unwrap(), b"mine");
    assert_eq!(first.list_page(first.handle(""), 0, 9), lacks("r"));

    second.put("other", b"").unwrap();
    assert_eq!(second.find("essay"), lacks("r"));
    assert_eq!(second.create("essay", NewObject::File(IfExists::Reuse), 0), lacks("r"));
    assert_eq!(second.remove("essay"), lacks("r"));
    assert_eq!(second.rename("other", "essay"), lacks("r"));
    assert_eq!(second.set(second.handle(""), mode(0)), lacks("r"));
    let outcome =
        second.ask(op::Share { token: second.token, path: vec![name("essay")], terms: Rights::WRITE.into() });
    assert_eq!(outcome, lacks("r"));
}

#[test]
fn grants_are_listed_by_where_their_roots_are_now() {
    let owner = volume();
    let holders = [owner.share("pub/sub", "r"), owner.share("inbox", "r"), owner.share("secret", "r")];
    owner.rename("pub/sub", "pub/moved").unwrap();
    owner.remove("secret").unwrap();
    let listed = |user: &User, at| {
        let (page, _) =
            user.ask(op::ListGrants { token: user.token, path: path(at), after: GrantId(0) }).unwrap();
        page.into_iter()
            .map(|grant| grant.path.map(|path| String::from_utf8(path).unwrap()))
            .collect::<Vec<_>>()
    };
    assert_eq!(listed(&owner, ""), [Some("/pub/moved".into()), Some("/inbox".into()), None]);
    assert_eq!(listed(&owner, "pub"), [Some("/pub/moved".into())]);
    assert_eq!(listed(&holders[0], ""), []);
}

#[test]
fn a_ticket_attaches_once_and_does_nothing_else() {
    let owner = User::owner().with(&["f"]);
    let share = owner.share("", "rw");
    let (ticket, attach) =
        (share.token.ticket(), |user: &User, token| user.ask(op::Attach { token, path: Vec::new() }));
    assert_eq!(attach(&owner, Token { seal: share.token.seal, ..ticket }), refused(Refusal::Forged));
    assert_eq!(attach(&owner, Token { seal: ticket.seal, ..share.token }), refused(Refusal::Forged));
    assert_eq!(
        owner.ask(op::Share { token: ticket, path: Vec::new(), terms: terms("r") }),
        refused(Refusal::Forged)
    );
    assert_eq!(attach(&owner, ticket).map(|root| root.handle), Ok(share.handle("")));
    assert_eq!(attach(&owner.after_power_cut(0), ticket), refused(Refusal::Expired));
}
