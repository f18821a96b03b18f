//! Several volumes on one server.

use std::fs;

use serde_json::json;

use crate::home::{column, says};
use crate::nfs_client::{JUKEBOX, Nfs, STALE};
use crate::server::{Server, eventually};

#[test]
fn volumes_are_made_served_and_removed_with_no_restart() {
    let mut server = Server::start();
    server.run("volume create other --quota 1G");
    says(server.refuse("volume create other", ""), "already has a volume");
    says(server.refuse("volume create ../outside", ""), "a name starts with a letter or digit");
    server.tell("put - other:/f", "text");
    server.restart();
    let listed = server.json("volume list");
    assert_eq!(column(&listed, "name"), json!(["main", "other"]));
    assert_eq!(listed[1]["quota"]["bytes"], 1 << 30);

    let (mut nfs, root) = Nfs::mounted(&server, server.run("share other:/").trim());
    says(server.refuse("volume remove other", ""), "--force");
    assert!(nfs.lookup(&root, "f").is_ok());
    server.run("volume remove other --force");
    assert_eq!(nfs.lookup(&root, "f"), Err(STALE));
    assert_eq!(column(&server.json("cap list"), "name"), json!(["main"]));
    assert_eq!(server.names_in("volumes"), [".reserve", ".server", ".server.copy", ".spare-inodes", "main"]);
}

#[test]
fn only_the_volumes_that_the_server_is_told_of_are_for_scratch_data() {
    let mut server = Server::configured("scratch = 'ci'", &[]);
    let flags = |server: &Server| column(&server.json("volume list"), "scratch");
    says(server.log(), "there is no volume `ci`");
    server.run("volume create ci");
    assert_eq!(flags(&server), json!([true, false]));
    says(server.run("volume list"), ", scratch");
    server.add_arguments("--scratch main");
    server.restart();
    assert_eq!(flags(&server), json!([false, true]));
}

#[test]
fn the_owner_of_a_volume_is_not_the_servers_administrator() {
    let server = Server::start();
    let (at, owner) = (format!("--server {}", server.address()), server.holder(&server.token_of("main")));
    says(owner.refuse(&format!("volume list {at}"), ""), "only the server's administrator");

    // To reach the server's own check, change one bit of the administrator's token.
    let file = fs::read_dir(server.path("servers")).unwrap().next().unwrap().unwrap().path();
    let known = fs::read_to_string(&file).unwrap();
    let genuine = known.split('"').find(|text| text.starts_with("hx1")).unwrap();
    fs::write(file, known.replace(genuine, &crate::server::forged(genuine))).unwrap();
    for command in ["list", "create other", "remove main --force"] {
        says(server.refuse(&format!("volume {command}"), ""), "only the server's administrator");
    }
}

#[test]
fn a_volume_that_will_not_open_stops_no_other() {
    let mut server = Server::start();
    server.run("volume create other");
    server.kill();
    server.damage_both("volumes/other/index");
    server.restart();
    server.put("f", b"text");
    for listing in ["volume list", "status", "status main other"] {
        let rows = server.json(listing);
        let volumes = rows.as_array().unwrap().iter().filter(|row| row["kind"] != "server");
        assert_eq!(Vec::from_iter(volumes.map(|row| row["error"].is_string())), [false, true]);
    }
    says(server.refuse("ls other:/", ""), "the volume is down");
}

#[test]
fn handles_of_a_volume_whose_key_is_lost_wait_for_it_and_are_not_stale() {
    let mut server = Server::start();
    server.run("volume create other");
    let root = Nfs::mounted(&server, server.run("share other:/").trim()).1;
    server.kill();
    server.remove_both("volumes/other/volume");
    server.restart();
    for gateway in [&server, &Server::gateway(&[server.native], &[])] {
        assert_eq!(Nfs::connect(gateway.nfs).lookup(&root, "f"), Err(JUKEBOX));
        eventually(|| gateway.log().contains("cannot reach a volume"));
    }
}

#[test]
fn remove_takes_no_volume_but_the_one_that_its_name_means_in_the_keyring() {
    let (own, far) = (Server::start(), Server::start());
    own.tell(&format!("cap add main --force --server {}", far.address()), &far.share("", "r"));
    says(own.refuse("volume remove main --force", ""), "is another volume");
    own.run(&format!("volume remove main --server {}", own.address()));
    assert_eq!(own.json("volume list"), json!([]));
}
