//! Mode bits beneath the capability. The kernel suites cover the rest; these are the rules that a
//! well-behaved client checks first, so that only a raw one would find them missing.

use helixfs_wire::op::{self, IfExists, NewObject};
use helixfs_wire::{Access, Device, Error, Groups, Owner, Rights, SetTime, Settings, Terms, Timestamp};

use crate::rig::{User, mode, size};

const FILE: NewObject = NewObject::File(IfExists::Fail);

#[test]
fn an_ordinary_user_can_write_to_a_new_volume() {
    assert_eq!(User::owner().as_user(4100, &[]).mkdir("mine").unwrap().attributes.uid, 4100);
}

#[test]
fn a_private_file_is_closed_to_other_users() {
    let owner = User::owner().as_user(1, &[]);
    let (file, outsider) = (owner.create("f", FILE, 0o640).unwrap().handle, owner.as_user(2, &[]));
    assert_eq!(outsider.read(file), Err(Error::ModeForbids));
    assert_eq!(outsider.write(file, 0, b"x"), Err(Error::ModeForbids));
    assert_eq!(outsider.open(file, 1, Access::READ), Err(Error::ModeForbids));
    assert_eq!(outsider.copy(file, outsider.put("g", b"").unwrap()), Err(Error::ModeForbids));
    assert_eq!(outsider.set_xattr(file, "user.a", Some(b"")), Err(Error::ModeForbids));
    assert_eq!(outsider.set(file, size(0)), Err(Error::ModeForbids));
    let backdated = Settings { modified: Some(SetTime::To(Timestamp::default())), ..Settings::default() };
    for settings in [mode(0o666), Settings { uid: Some(2), ..Settings::default() }, backdated] {
        assert_eq!(outsider.set(file, settings), Err(Error::NotOwner));
    }
    assert_eq!(owner.as_user(2, &[1]).read(file), Ok(Vec::new()));
}

#[test]
fn an_opening_keeps_the_access_that_it_was_given_and_no_more() {
    let root = User::owner().with(&["f"]);
    let (file, user) = (root.handle("f"), root.as_user(1, &[]));
    let open = Some(user.open(file, 1, Access::READ).unwrap());
    root.set(file, mode(0)).unwrap();
    assert_eq!(user.ask(op::Read { file, offset: 0, length: 9, open }).unwrap().0, "f");
    let write = op::Write { file, offset: 0, data: "x".into(), open, durability: user.durability };
    assert_eq!(user.ask(write), Err(Error::NotOpen));
}

#[test]
fn writing_takes_a_programs_privileges_away() {
    let root = User::owner();
    let file = root.create("f", FILE, 0o6777).unwrap().handle;
    root.set_xattr(file, "security.capability", Some(b"all")).unwrap();
    root.as_user(1, &[]).write(file, 0, b"x").unwrap();
    assert_eq!(root.stat(file).unwrap().mode, 0o777);
    assert_eq!(root.ask(op::ListXattrs { object: file }), Ok(Vec::new()));
}

#[test]
fn only_root_makes_devices() {
    let device = || NewObject::BlockDevice(Device { major: 8, minor: 0 });
    assert_eq!(User::owner().as_user(1, &[]).create("disk", device(), 0o666), Err(Error::NotOwner));
    assert!(User::owner().create("disk", device(), 0o666).is_ok());
}

#[test]
fn a_fixed_user_overrides_whatever_a_client_claims() {
    let owner = User::owner();
    let secret = owner.create("secret", FILE, 0o660).unwrap();
    let fixed =
        |uid| Terms { user: Some(Owner { uid, gid: 8 }), ..(Rights::all() - Rights::ADMINISTER).into() };
    let mut holder = owner.share_on("", fixed(7)).unwrap();
    holder.caller.identity.groups = Groups::CheckedByClient;

    let made = holder.mkdir("made").unwrap().attributes;
    assert_eq!((made.uid, made.gid), (7, 8));
    for holder in [&holder, &holder.share("", "r")] {
        assert_eq!(holder.read(holder.handle("secret")), Err(Error::ModeForbids));
    }
    assert!(matches!(holder.share_on("", fixed(0)), Err(Error::Invalid(_))));
    assert_eq!(owner.read(secret.handle), Ok(Vec::new()));
}
