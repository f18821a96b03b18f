//! One token for folders on several volumes.

use std::fs;
use std::io::Read;

use helixfs_protocol::client::Client;
use helixfs_wire::{Error, Refusal, Rights, Token, op};
use serde_json::json;

use crate::gateways::in_the_end;
use crate::home::{Home, column, says};
use crate::nfs_client::{self, ACCES, GETATTR, JUKEBOX, Nfs, ROFS, Xdr};
use crate::ninep_client::{self, NineP, READ_WRITE, RENAMEAT, ROOT, message, walk};
use crate::relay::Relay;
use crate::server::Server;
use crate::transactions::block_on;

/// Two servers, with the files `x/f` and `y/f`. The first has the second's volume in its keyring as `far`.
pub fn two_folders() -> [Server; 2] {
    let far = Server::of_volumes();
    let near = Server::configured("", &["--join", &far.address()]);
    near.add_cap("far", &far.address(), &far.token_of("main"));
    for (folder, content) in [("main:/x", "near"), ("far:/y", "far")] {
        near.run(&format!("mkdir {folder}"));
        near.tell(&format!("put - {folder}/f"), content);
    }
    [near, far]
}

fn share(near: &Server) -> String {
    near.run("share main:/x far:/y --rights rwlu").trim().to_owned()
}

fn kinds(server: &Server) -> serde_json::Value {
    column(&server.json("grants main:/"), "kind")
}

#[test]
fn both_protocols_show_each_member_with_a_file_system_and_inode_numbers_of_its_own() {
    let [near, _far] = two_folders();
    let token = share(&near);
    let (mut nfs, root) = Nfs::mounted(&near, &token);
    let [x, y] = ["x", "y"].map(|name| nfs.lookup(&root, name).unwrap());
    let [top, one, other] = [&root, &x, &y].map(|handle| nfs.ask(GETATTR, Xdr::of(handle)).unwrap().rest());
    for field in [11..13, 13..15] {
        let [top, one, other] = [&top, &one, &other].map(|words| &words[field.clone()]);
        assert!(top != one && one != other && other != top);
    }
    assert_eq!((nfs.lookup(&root, ".."), nfs.lookup(&y, "..")), (Ok(root.clone()), Ok(y.clone())));
    assert_eq!((nfs.create(&root, "new"), nfs.lookup(&root, "z")), (Err(ROFS), Err(nfs_client::NOENT)));
    assert_eq!(nfs.mount(&format!("/{token}/y")), Ok(y));

    let mut ninep = NineP::attached(&near, &token);
    for (fid, folder, content) in [(1, "x", "near"), (2, "y", "far")] {
        ninep.open(fid, &[folder, "f"], READ_WRITE).unwrap();
        assert_eq!(ninep.read(fid, 0, 9).unwrap(), content.as_bytes());
        ninep.ask(walk(ROOT, fid + 2, &["..", folder])).unwrap();
    }
    assert_eq!(ninep.ask(message(RENAMEAT, 3).text("f").word(4).text("g")), Err(ninep_client::EXDEV));
    assert_eq!(ninep.ask(walk(ROOT, 5, &["y", "absent"])).unwrap()[..2], [1, 0]);
    assert_eq!(NineP::with_file_open(&near, &format!("{token}/y")).read(1, 0, 9).unwrap(), b"far");
}

#[test]
fn a_member_that_is_down_can_be_looked_up_and_stalls_only_what_is_in_it() {
    let [near, mut far] = two_folders();
    let token = share(&near);
    far.kill();
    let ((mut nfs, root), mut ninep) = (Nfs::mounted(&near, &token), NineP::attached(&near, &token));
    let [x, y] = ["x", "y"].map(|name| nfs.lookup(&root, name).unwrap());
    assert_eq!((nfs.status(GETATTR, Xdr::of(&y)), nfs.lookup(&y, "f")), (0, Err(JUKEBOX)));
    nfs.create(&x, "new").unwrap();
    ninep.ask(walk(ROOT, 1, &["y"])).unwrap();
    ninep.ask(message(ninep_client::GETATTR, 1).long(!0)).unwrap();
    ninep.send(7, &walk(1, 2, &["f"]));
    ninep.open(3, &["x", "f"], READ_WRITE).unwrap();

    far.restart();
    assert_eq!(ninep.next_reply(), (7, ninep_client::WALK + 1));
    in_the_end(|| nfs.lookup(&y, "f")).unwrap();
}

#[test]
fn one_revoke_ends_every_member_or_lists_those_that_are_left() {
    let [near, mut far] = two_folders();
    let token = share(&near);
    let (mut nfs, root) = Nfs::mounted(&near, &token);
    let [x, y] = ["x", "y"].map(|name| nfs.lookup(&root, name).unwrap());
    assert_eq!([kinds(&near), kinds(&far)], [json!(["member", "bundle"]), json!(["member"])]);

    far.kill();
    let complaint = near.refuse("revoke main:3", "");
    says(&complaint, "may still be valid");
    assert!(complaint.contains("\n  y (grant 2 ") && !complaint.contains("\n  x"), "{complaint}");
    assert_eq!([nfs.lookup(&root, "y"), nfs.lookup(&x, "f")], [Err(ACCES), Err(ACCES)]);
    far.restart();
    in_the_end(|| nfs.lookup(&y, "f")).unwrap();

    says(near.tell("revoke", &token), "2 of its 2 members");
    assert_eq!(nfs.lookup(&y, "f"), Err(ACCES));
    assert_eq!([kinds(&near), kinds(&far)], [json!([]), json!([])]);

    let token = share(&near);
    far.kill();
    says(near.tell("revoke --force", &token), "1 of its 2 members");
    assert_eq!(kinds(&near), json!([]));
}

#[test]
fn a_holder_cannot_hide_members_from_their_giver_and_a_giver_gets_none_of_them() {
    let [near, far] = two_folders();
    let (text, holder) = (share(&near), Home::new());
    holder.add_cap("b", &near.address(), &text);
    assert_eq!([holder.run("cat b.x:/f"), holder.run("cat b.y:/f")], ["near", "far"]);
    let secret = holder.token_of("b.y").parse::<Token>().unwrap().seal.0;
    let mut stored = Vec::new();
    for name in near.names_in("volumes/main") {
        let file = fs::File::open(near.path("volumes/main").join(name)).unwrap();
        file.take(1 << 20).read_to_end(&mut stored).unwrap();
    }
    let is_stored = |wanted: &[u8]| stored.windows(wanted.len()).any(|bytes| bytes == wanted);
    assert!(is_stored(b"near") && !is_stored(&secret));

    let [token, owner] = [&text, &near.token_of("main")].map(|text| text.parse::<Token>().unwrap());
    block_on(async {
        let client = Client::connect(&near.address(), token).await.unwrap();
        assert_eq!(client.share("", Rights::empty().into()).await, Err(Error::Bundle));
        assert_eq!(client.revoke(token.grant).await, Err(Error::Bundle));
        assert!(client.ask(op::OpenBundle { token: owner }).await.is_err());
        assert!(client.ask(op::RevokeWith { revoker: owner.revoker() }).await.is_err());
        let revoker = Token { seal: owner.seal, ..token }.revoker();
        assert_eq!(client.ask(op::RevokeWith { revoker }).await, Err(Refusal::Forged.into()));
        client.ask(op::RevokeWith { revoker: token.revoker() }).await.unwrap();
    });
    assert_eq!((kinds(&near), holder.run("cat b.y:/f")), (json!(["member", "closed-bundle"]), "far".into()));
    near.revoke(&text);
    says(holder.refuse("cat b.y:/f", ""), "revoked");
    assert_eq!([kinds(&near), kinds(&far)], [json!([]), json!([])]);
}

#[test]
fn a_share_that_fails_partway_leaves_no_grant() {
    let [near, far] = two_folders();
    near.tell("cap add reader", &near.run("share far:/y"));
    says(near.refuse("share main:/x reader:/ --rights rw", ""), "cannot share reader:/");
    says(near.refuse("share main:/x far:/y/f", ""), "only folders");
    assert_eq!([kinds(&near), kinds(&far)], [json!([]), json!(["share"])]);
}

#[test]
fn a_users_whole_access_domain_is_one_mount() {
    let ([near, far], alice) = (two_folders(), Home::new());
    near.run("volume create extra");
    for volume in ["main", "far", "extra"] {
        near.tell(&format!("user add {volume} alice"), "secret");
    }
    says(alice.refuse("share --domain alice", ""), "helixfs login alice");
    alice.tell(&format!("login alice --server {},{}", near.address(), far.address()), "secret");
    let (mut nfs, root) = Nfs::mounted(&near, alice.run("share --domain alice --rights rwlu").trim());
    let names = column(&alice.json("cap list"), "name");
    alice.run("logout");
    for name in names.as_array().unwrap() {
        let folder = nfs.lookup(&root, name.as_str().unwrap()).unwrap();
        nfs.create(&folder, "made").unwrap();
    }
    for volume in ["main", "far", "extra"] {
        assert_eq!(near.run(&format!("ls {volume}:/users/alice")), "made\n");
    }
}

#[test]
fn members_end_with_whatever_the_bundle_descends_from() {
    let [near, mut far] = two_folders();
    let giver = || {
        let token = near.share("", "r");
        near.tell("cap add giver --force", &token);
        near.run("share giver:/x far:/y");
        token
    };
    near.revoke(&giver());
    assert_eq!(kinds(&far), json!([]));
    for end in ["drop", "commit"] {
        near.run("fork create job main:/");
        near.run("share job:/x far:/y");
        near.run(&format!("fork {end} job"));
        assert_eq!(kinds(&far), json!([]));
    }
    near.tell("user add main alice", "secret");
    near.tell(&format!("login alice --server {}", near.address()), "secret");
    near.run("share alice.main:/ far:/y");
    near.run("user remove main alice");
    assert_eq!(kinds(&far), json!([]));

    let token = giver();
    far.kill();
    says(near.refuse("revoke", &token), "may still be valid; revoke them at their volumes:\n  y (grant");
    assert_eq!(kinds(&near), json!([]));
}

#[test]
fn a_holder_ends_members_at_the_server_that_it_names() {
    let server = Server::of_volumes();
    let (relay, maker) = (Relay::to(server.native), Home::new());
    server.run("mkdir main:/x main:/y");
    maker.add_cap("main", &relay.address(), &server.share("", "r"));
    let token = maker.run("share main:/x main:/y");
    relay.cut();
    says(Home::new().tell(&format!("revoke --server {}", server.address()), &token), "2 of its 2 members");
}

#[test]
fn the_members_of_a_bundle_expire_with_the_token_that_made_it() {
    let server = Server::start();
    server.run("volume create other");
    let maker = server.holder(server.run("share main:/ --expires 2999-01-01").trim());
    maker.add_cap("other", &server.address(), server.run("share other:/").trim());
    maker.run("share main:/ other:/");
    assert_eq!(maker.json("grants other:/")[0]["expires"], "2999-01-01T00:00:00Z");
}

#[test]
fn a_program_that_revokes_a_bundle_or_its_ancestor_ends_its_members() {
    let [near, far] = two_folders();
    for is_ancestor in [false, true] {
        let given = near.share("x", "r");
        let maker = near.holder(&given);
        maker.add_cap("far", &far.address(), &far.token_of("main"));
        let bundle = maker.run("share main:/ far:/y");
        let grant = [bundle.trim(), &given][usize::from(is_ancestor)].parse::<Token>().unwrap().grant;
        assert_eq!(kinds(&far), json!(["member"]));
        let owner = near.token_of("main").parse().unwrap();
        block_on(async { Client::connect(&near.address(), owner).await?.revoke(grant).await }).unwrap();
        assert_eq!(kinds(&far), json!([]));
    }
}
