//! Mirrors on other servers: how they follow, lose their lease and repair damage.

use std::fs;

use serde_json::{Value, json};

use crate::checks::damage;
use crate::gateways::in_the_end;
use crate::home::{Home, says};
use crate::netagents::Link;
use crate::nfs_client::{ACCES, JUKEBOX, NOENT, Nfs, ROFS};
use crate::nfs4_client::Session as Nfs4;
use crate::relay::Relay;
use crate::server::{Server, eventually, noise};

/// A server with no volume `main`.
pub fn spare_server(arguments: &[&str]) -> Server {
    Server::configured("volume = 'own'", arguments)
}

pub fn state(user: &Home) -> Value {
    user.json("mirror list main")[0].clone()
}

pub fn await_mirror(user: &Home) {
    eventually(
        || matches!(state(user), mirror if mirror["serving"] == true && mirror["lag_ms"] == 0 && mirror["in_sync"] == mirror["synchronous"]),
    );
}

/// The answer is no while the primary is changing, too.
pub fn is_in_sync(user: &Home, volume: &str) -> bool {
    user.attempt(&format!("mirror list {volume}"), b"").stdout.ends_with(b"ok, in sync\n")
}

pub fn add_mirror(primary: &Server, other: &Server, flags: &str) {
    primary.administer(other);
    primary.run(format!("mirror add main --to {} {flags}", other.address()).trim_end());
    await_mirror(primary);
}

/// Reads a file through a server's own gateway.
pub fn read(server: &Server, token: &str, path: &str) -> Result<Vec<u8>, u32> {
    let mut nfs = Nfs::connect(server.nfs);
    let mut handle = nfs.mount(&format!("/{token}"))?;
    for name in path.split('/') {
        handle = in_the_end(|| nfs.lookup(&handle, name))?;
    }
    in_the_end(|| nfs.read(&handle, 0, 1 << 20)).map(|(data, _)| data)
}

#[test]
fn a_mirror_follows_through_restarts_of_both_and_serves_read_only_mounts() {
    let (mut primary, mut other) = (Server::start(), spare_server(&[]));
    primary.put("before", b"old");
    primary.run("snapshot create main s");
    let token = primary.run("share main:/ --rights rwlu --history").trim().to_owned();
    // Removing a mirror waits for its lease to end.
    add_mirror(&primary, &other, "--lease 4s --async");
    says(primary.run("status main"), "lag 0.0 s: ok, asynchronous");
    assert_eq!(other.json("volume list")[0]["mirror"], true);
    let (mut nfs, root) = Nfs::mounted(&other, &token);
    assert_eq!(nfs.create(&root, "new"), Err(ROFS));
    assert_eq!(read(&other, &token, ".snapshots/s/before").unwrap(), b"old");
    let ticket = primary.run("share main:/").trim().parse::<helixfs_wire::Token>().unwrap().ticket().reveal();
    assert_eq!(read(&other, &ticket, "before").unwrap(), b"old");
    assert_eq!([&other, &primary].map(|server| read(server, &ticket, "before")), [Err(ACCES), Err(ACCES)]);
    let mut nfs4 = Nfs4::new(other.nfs, "reader");
    let file = nfs4.find(&format!("{token}/before")).unwrap();
    let opened = nfs4.open_as(&file, [1, 0], false).unwrap();
    assert_eq!(nfs4.read(&file, opened).unwrap(), b"old");

    let fillings = |primary: &Server| primary.audited("copied").as_array().unwrap().len();
    for round in 0..4 {
        [&mut primary, &mut other][round % 2].restart();
        primary.put("f", &noise(round as u64, 300_000));
        await_mirror(&primary);
        assert!(read(&other, &token, "f").unwrap() == noise(round as u64, 300_000));
    }
    assert_eq!(fillings(&primary), 1);

    // The part of the log that the mirror misses is gone by the time that the mirror is back.
    other.kill();
    primary.run("rm main:/f");
    (0..3).for_each(|_| primary.restart());
    eventually(|| !primary.path("volumes/main/segment-00000003").exists());
    primary.put("missed", b"text");
    other.restart();
    await_mirror(&primary);
    assert_eq!((read(&other, &token, "missed").unwrap(), fillings(&primary)), (b"text".into(), 2));
    assert_eq!(read(&other, &token, "f"), Err(NOENT));
    says(primary.tell(&format!("check main --server {}", other.address()), ""), "sound");

    let name = state(&primary)["name"].as_str().unwrap().to_owned();
    says(primary.refuse("mirror remove main other", ""), "no mirror `other`");
    says(primary.refuse(&format!("mirror add main --to {} --lease 1s", other.address()), ""), "shorten");
    primary.run(&format!("mirror remove main {name}"));
    assert_eq!(Nfs::connect(other.nfs).lookup(&root, "f"), Err(JUKEBOX));
    says(other.refuse("volume remove main", ""), "--force");
    other.run("volume remove main --force");
    assert!(!other.path("volumes/main").exists() && !other.path("volumes/.mirror-main").exists());
}

#[test]
fn a_revocation_waits_for_the_mirror_to_confirm_it_or_for_its_lease_to_lapse() {
    let (primary, other) = (Server::start(), spare_server(&[]));
    let relay = Relay::to(primary.native);
    primary.put("f", b"text");
    add_mirror(&primary, &other, &format!("--async --lease 3s --from {}", relay.address()));
    for is_cut in [false, true] {
        let (token, kept) = (primary.share("", "r"), primary.share("", "r"));
        await_mirror(&primary);
        let (mut nfs, root) = Nfs::mounted(&other, &token);
        assert!(nfs.lookup(&root, "f").is_ok());
        if is_cut {
            relay.cut();
        }
        primary.revoke(&token);
        assert_eq!(nfs.lookup(&root, "f").is_err_and(|status| status == JUKEBOX), is_cut);
        assert!(nfs.lookup(&root, "f").is_err());
        assert_eq!(state(&primary)["serving"], !is_cut);
        relay.restore();
        await_mirror(&primary);
        assert_eq!(in_the_end(|| nfs.lookup(&root, "f")), Err(ACCES));
        eventually(|| read(&other, &kept, "f").is_ok());
    }
}

#[test]
fn a_bad_block_on_either_side_is_repaired_from_the_other() {
    let (primary, other, data) =
        (Server::start(), spare_server(&[]), [1, 2, 3].map(|seed| noise(seed, 20_000)));
    (0..3).for_each(|name| primary.put(&name.to_string(), &data[name]));
    let token = primary.share("", "r");
    add_mirror(&primary, &other, "");
    for (name, server) in [(0, &primary), (1, &other)] {
        damage(server, "main", &data[name][5000..5016]);
        let (mut nfs, root) = Nfs::mounted(server, &token);
        let file = nfs.lookup(&root, &name.to_string()).unwrap();
        assert!(nfs.read(&file, 0, 20_000).unwrap().0 == data[name]);
    }
    says(primary.run("status main"), "fetched them from a mirror");
    damage(&other, "main", &data[2][5000..5016]);
    says(other.run(&format!("check main --server {}", other.address())), "fetched them from the primary");
    assert_eq!(primary.json("check main")["findings"], json!([]));
}

#[test]
fn a_closed_volume_gives_up_no_block_before_its_mirror_has_been_asked() {
    let (mut primary, other, data) = (Server::start(), spare_server(&[]), noise(1, 20_000));
    primary.put("f", &data);
    add_mirror(&primary, &other, "--async");
    primary.terminate();
    damage(&primary, "main", &data[5000..5016]);
    primary.remove_both("volumes/main/index");
    let report = primary.attempt("check main --data volumes --repair --accept-loss", b"");
    assert!(!report.status.success());
    says(String::from_utf8(report.stdout).unwrap(), "a mirror may have the lost blocks");
    primary.restart();
    eventually(|| primary.attempt("cat main:/f", b"").stdout == data);
}

#[test]
fn a_mirror_that_loses_its_data_its_index_or_its_folder_is_filled_again() {
    let (primary, mut other, data) = (Server::start(), spare_server(&[]), noise(1, 300_000));
    primary.put("f", &data);
    // This ends the first segment. The open one would be written again from its descriptor, with no need to fill.
    primary.put("filler", &noise(2, 33 << 20));
    let token = primary.share("", "r");
    add_mirror(&primary, &other, "");
    let folder = other.path("volumes/main");
    for (fillings, lost) in (2..).zip([&["segment-00000001"][..], &["index", "index.copy"], &[], &[]]) {
        lost.iter().for_each(|name| fs::remove_file(folder.join(name)).unwrap());
        if fillings == 4 {
            fs::rename(&folder, other.path("lost")).unwrap();
        } else if fillings == 5 {
            other.kill();
            fs::remove_dir_all(&folder).unwrap();
            other.restart();
        }
        eventually(|| primary.audited("copied").as_array().unwrap().len() >= fillings);
        // A restart empties the server's log file.
        let logged = if fillings == 5 { 1 } else { fillings };
        eventually(|| other.log().matches("filled a mirror").count() >= logged);
        let segment = folder.join("segment-00000001");
        eventually(|| segment.exists() && read(&other, &token, "f").is_ok_and(|read| read == data));
    }
}

#[test]
fn a_mirror_keeps_what_a_restored_primary_has_lost_until_it_is_told_otherwise() {
    let (mut primary, other) = (Server::start(), spare_server(&[]));
    add_mirror(&primary, &other, "--async");
    primary.note_disk();
    primary.put("lost", b"text");
    await_mirror(&primary);
    primary.restart_from_noted_disk();
    eventually(|| state(&primary)["problem"].as_str().is_some_and(|problem| problem.contains("--refill")));
    assert_eq!(state(&primary)["serving"], false);
    says(other.refuse("volume promote main", ""), "held up");
    fs::remove_file(other.path("volumes/main/index.copy")).unwrap();
    eventually(|| other.log().contains("opened again") && other.path("volumes/main/index.copy").exists());
    other.run("volume promote main --force");
    assert_eq!(other.cat("lost"), b"text");
    await_mirror(&other);
}

#[test]
fn a_mirror_follows_through_a_pair_of_netagents() {
    let (link, near) = (Link::to(Server::start()), spare_server(&[]));
    near.add_cap("main", &link.near.address(), &link.server.token_of("main"));
    near.run(&format!("mirror add main --to {}", near.address()));
    let token = link.server.share("", "r");
    link.server.put("f", &noise(1, 500_000));
    await_mirror(&near);
    assert!(read(&near, &token, "f").unwrap() == noise(1, 500_000));
}

#[test]
fn a_mirror_that_cannot_be_kept_is_not_named() {
    let (primary, other) = (Server::start(), Server::start());
    let add = |flags: &str| primary.refuse(&format!("mirror add main --to {flags}"), "");
    says(add(&other.address()), "administrator");
    primary.administer(&other);
    says(add(&other.address()), "--as");
    says(add(&format!("{} --as copy --from 1", other.address())), "--from");
    says(add(&primary.address()), "that volume itself");
    assert_eq!(primary.json("mirror list main"), json!([]));
}
