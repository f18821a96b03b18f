//! Quotas, as mounts and commands see them.

use serde_json::json;

use crate::home::{Home, says};
use crate::nfs_client::{DQUOT, FSSTAT, Nfs, Xdr};
use crate::ninep_client::{EDQUOT, NineP, write};
use crate::server::{Server, eventually, noise};

#[test]
fn a_mount_sees_its_quota_as_its_size_and_gets_edquot_past_it() {
    let server = Server::start();
    let token = server.run("share main:/ --rights rwlu --quota 64K --objects 1");
    let (mut nfs, root) = Nfs::mounted(&server, token.trim());
    let file = nfs.create(&root, "f").unwrap();
    nfs.write(&file, 0, &noise(1, 48 << 10), 0).unwrap();
    let space = |nfs: &mut Nfs| nfs.ask(FSSTAT, Xdr::of(&root)).unwrap().rest()[22..34].to_vec();
    assert_eq!(space(&mut nfs), [0, 64 << 10, 0, 16 << 10, 0, 16 << 10, 0, 1, 0, 0, 0, 0]);
    assert_eq!(nfs.write(&file, 48 << 10, &noise(1, 20 << 10), 0).err(), Some(DQUOT));
    assert_eq!(nfs.create(&root, "g"), Err(DQUOT));
    let (mut ninep, more) =
        (NineP::with_file_open(&server, token.trim()), write(1, 48 << 10, &noise(1, 20 << 10)));
    assert_eq!(ninep.ask(more.clone()), Err(EDQUOT));

    assert_eq!(server.run("quota main:2 --bytes 1M"), "1.0 MiB, 1 objects\n");
    assert!(ninep.ask(more).is_ok());
    server.run("quota main --bytes 128K");
    assert_eq!(space(&mut nfs)[1], 128 << 10);
}

#[test]
fn status_shows_what_each_user_stores_against_their_quota() {
    let (server, alice) = (Server::start(), Home::new());
    server.tell("user add main alice --quota 1M", "secret");
    alice.tell(&format!("login alice --server {}", server.address()), "secret");
    alice.put("f", &noise(1, 600 << 10));
    says(alice.refuse("cp main:/f main:/g", ""), "quota is used up");
    says(alice.refuse("quota main --bytes none", ""), "lacks the rights `a`");
    assert_eq!(alice.run("ls main:/"), "f\n");

    let user = || server.json("status")[0]["users"][0].clone();
    eventually(|| user()["used"] == json!({"bytes": 600 << 10, "objects": 1}));
    assert_eq!(user()["name"], "alice");
    says(server.run("status"), "600.0 KiB of 1.0 MiB");
    server.run("quota main --user alice --bytes none");
    alice.run("cp main:/f main:/g");
}
