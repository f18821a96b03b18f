//! `snapshot` and `fork`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::home::{Home, column, says};
use crate::server::{Server, eventually, noise};

/// Gives the first server's user the second's volume, as `far`.
pub fn two_servers() -> [Server; 2] {
    let [near, far] = [Server::start(), Server::start()];
    near.add_cap("far", &far.address(), &far.token_of("main"));
    [near, far]
}

#[test]
fn a_snapshot_is_read_copied_from_shared_and_restored() {
    let (server, data) = (Server::start(), noise(1, 3_000_000));
    server.run("mkdir main:/d");
    server.put("d/f", &data);
    says(server.tell("snapshot create main main monday", ""), "Took main@monday.");
    says(server.refuse("snapshot create main monday", ""), "already a snapshot `monday`");
    server.put("d/f", b"changed");
    server.put("later", b"");
    assert_eq!(column(&server.json("snapshot list main"), "name"), json!(["monday"]));
    assert_eq!(server.run("ls -R main@monday:/"), "d\nd/f\n");
    server.run("get main@monday:/ out");
    server.run("cp main@monday:/d/f main:/copy");
    assert!(fs::read(server.path("out/d/f")).unwrap() == data && server.cat("copy") == data);
    for change in
        ["rm main@monday:/d/f", "mkdir main@monday:/x", "mkdir -p main@monday:/x", "put - main@monday:/x"]
    {
        says(server.refuse(change, ""), "read-only");
    }
    says(server.refuse("cat main@monday:/later", ""), "main@monday:/later: no such file");
    says(server.refuse("snapshot restore main mondya", ""), "no snapshot `mondya`");

    let holder = Home::new();
    for (name, share) in [("past", "main@monday:/d"), ("seeing", "main:/d --history"), ("blind", "main:/d")] {
        holder.add_cap(name, &server.address(), &server.run(&format!("share {share}")));
    }
    assert_eq!(column(&server.json("grants main:/"), "snapshot"), json!(["monday", null, null]));
    assert_eq!([holder.run("ls past:/"), holder.run("ls seeing@monday:/")], ["f\n"; 2]);
    says(holder.refuse("ls blind@monday:/", ""), "--history");
    says(holder.refuse("snapshot delete seeing monday", ""), "lacks the rights `a`");

    server.run("snapshot restore main monday");
    assert!(server.run("ls main:/") == "d\n" && server.cat("d/f") == data);
    server.run("snapshot delete main monday");
    says(holder.refuse("ls past:/", ""), "revoked");
}

#[test]
fn a_schedule_keeps_its_newest_snapshots_and_touches_no_other() {
    let server = Server::configured("[[snapshot]]\nname = 'often'\nevery = '1s'\nkeep = 2\n", &[]);
    server.run("snapshot create main often-mine");
    let names = || -> Vec<String> {
        serde_json::from_value(column(&server.json("snapshot list main"), "name")).unwrap()
    };
    let mut seen = Vec::new();
    eventually(|| {
        let now = names();
        assert!(now.len() <= 4 && now.contains(&"often-mine".into()), "{now:?}");
        seen.extend(now.iter().filter(|name| !seen.contains(*name)).cloned().collect::<Vec<_>>());
        seen.len() > 4 && now[1..] == seen[seen.len() - 2..]
    });
}

#[test]
fn forks_of_two_servers_are_published_together_or_not_at_all() {
    let [near, far] = two_servers();
    near.put("f", b"old");
    let fork = || {
        for (name, place) in [("a", "main:/"), ("b", "far:/")] {
            near.run(&format!("fork create {name} {place} --expires 1h"));
            near.tell(&format!("put - {name}:/f"), name);
        }
    };
    fork();
    says(near.refuse("fork create a main:/", ""), "already has an entry `a`");
    says(near.refuse("fork drop main", ""), "not a fork");
    assert_eq!(near.run("fork diff a"), "modified  /f\n");
    assert_eq!(near.json("fork diff b"), json!([{"change": "added", "path": "/f"}]));
    assert_eq!(column(&near.json("fork list"), "of"), json!(["main:/", "far:/"]));
    // The draft that `put` has emptied counts until it has been reclaimed.
    eventually(|| near.json("fork list")[0]["used"] == json!({"bytes": 4096, "objects": 1}));

    says(near.holder(&near.token_of("a")).refuse("fork commit main", ""), "is not enough");

    // Whichever volume has the lower id, one of these conflicts comes after the other has prepared.
    for (in_the_way, other, unchanged) in [(&far, &near, "old"), (&near, &far, "in the way")] {
        in_the_way.put("f", b"in the way");
        says(near.refuse("fork commit a b", ""), "have both changed:\n  /f\n");
        assert_eq!((other.cat("f"), near.run("cat a:/f b:/f")), (unchanged.into(), "ab".into()));
        near.run("fork drop a b");
        fork();
    }
    near.run("fork commit a b");
    assert_eq!((near.cat("f"), far.cat("f")), (b"a".into(), b"b".into()));
    let left = json!([near.json("fork list"), near.json("txn list"), far.json("grants main:/")]);
    assert_eq!(left, json!([[], [], []]));
}

#[test]
fn put_with_several_pairs_is_one_commit() {
    let [near, far] = two_servers();
    near.write("tree/sub/file", noise(1, 2_500_000));
    std::os::unix::fs::symlink("sub/file", near.path("tree/link")).unwrap();
    near.write("note", "new");
    far.put("note", b"old");
    far.run("mkdir -p main:/blocked/note");

    let refusal = near.refuse("put tree main:/ note far:/note note far:/blocked", "");
    says(refusal, "nothing was copied: far:/blocked/note: it is a folder");
    says(near.refuse("put tree main:/ note far:/note absent far:/", ""), "nothing was copied");
    says(near.refuse("put - main:/a - far:/b", ""), "only once");
    assert_eq!((near.run("ls main:/"), far.cat("note")), (String::new(), b"old".into()));
    for mode in [0o755, 0o700] {
        fs::set_permissions(near.path("tree/sub"), fs::Permissions::from_mode(mode)).unwrap();
        near.run("put tree main:/ note far:/note note main:/tree/sub/beside");
        assert_eq!(near.run("ls -R main:/tree"), "link\nsub\nsub/beside\nsub/file\n");
        assert_eq!(near.json("stat main:/tree/sub")["mode"], format!("{mode:04o}"));
        assert!(near.cat("tree/sub/file") == noise(1, 2_500_000) && far.cat("note") == b"new");
    }
    let modified = far.json("stat main:/note")["modified"].take();
    assert_eq!(near.json("stat main:/tree/sub/beside")["modified"], modified.as_str().unwrap());
}

#[test]
fn a_schedule_never_completes_a_cut_that_one_of_its_volumes_lacks() {
    let mut server = Server::start();
    server.run("volume create other");
    let schedule = "[[snapshot]]\nname = '{}'\nvolume = ['main', 'other']\nevery = '1000y'\nkeep = 1\n";
    server.run("snapshot create main half-19700101T000000Z");
    server.restart_with(&["half", "whole"].map(|name| schedule.replace("{}", name)).concat());
    eventually(|| column(&server.json("snapshot list other"), "name") == json!(["whole-19700101T000000Z"]));
    assert!(server.terminate() && !server.log().contains("ERROR"), "{}", server.log());
    server.restart();
    assert_eq!(column(&server.json("snapshot list other"), "name"), json!(["whole-19700101T000000Z"]));
}

#[test]
fn a_restore_can_be_undone_and_suspends_the_shares_that_would_gain_something() {
    let server = Server::start();
    server.run("mkdir main:/moved main:/removed main:/edited main:/private");
    ["moved/f", "removed/f", "edited/f"].iter().for_each(|path| server.put(path, b"old"));
    let [earlier, edited] = ["removed", "edited"].map(|folder| server.share(folder, "r"));
    server.run("snapshot create main monday");
    server.run("mv main:/moved/f main:/private/");
    server.run("rm main:/removed/f");
    server.put("edited/f", b"new");
    let tokens = [
        earlier,
        server.share("moved", "r"),
        server.share("removed", "rwlu"),
        edited,
        server.share("edited", "r"),
        server.share("private", "r"),
    ];
    says(server.tell("snapshot restore main monday", ""), "It has 3 suspended shares");
    let works = || tokens.each_ref().map(|token| crate::nfs_client::try_mount(&server, token).is_ok());
    assert_eq!(works(), [true, false, false, true, false, true]);
    server.run(&format!(
        "grants resume main:/ {}",
        server.json("grants main:/moved")[0]["id"].as_str().unwrap()
    ));
    assert_eq!(works(), [true, true, false, true, false, true]);

    server.run(&format!(
        "snapshot restore main {}",
        server.json("snapshot list main")[1]["name"].as_str().unwrap()
    ));
    assert_eq!([server.cat("edited/f"), server.cat("private/f")], [b"new", b"old"]);
}

#[test]
fn a_file_that_was_moved_out_and_then_removed_is_a_gain_and_a_second_suspension_needs_a_name() {
    let server = Server::start();
    server.run("mkdir main:/pub");
    server.put("pub/f", b"secret");
    let token = server.share("pub", "rwlu");
    server.run("snapshot create main monday");
    for _ in 0..2 {
        ["mv main:/pub/f main:/f", "rm main:/f"].iter().for_each(|line| drop(server.run(line)));
        says(server.tell("snapshot restore main monday", ""), "It has 1 suspended share");
    }
    says(server.tell("grants resume main:/", ""), "name it");
    assert!(crate::nfs_client::try_mount(&server, &token).is_err());
    server.run("grants resume main:/ main:2");
    assert!(crate::nfs_client::try_mount(&server, &token).is_ok());
}

#[test]
fn a_restore_of_several_volumes_is_all_or_none() {
    let (one, other) = (Server::with_file("", b"old"), Server::with_file("", b"old"));
    one.add_cap("other", &other.address(), &other.token_of("main"));
    one.add_cap("weak", &other.address(), &other.run("share main:/ --rights ra --history"));
    one.run("snapshot create main other monday");
    [&one, &other].iter().for_each(|server| server.put("f", b"new"));
    let seen = || {
        [&one, &other]
            .map(|server| (server.cat("f"), server.json("snapshot list main").as_array().unwrap().len()))
    };

    says(one.refuse("snapshot restore main weak monday", ""), "read-only");
    assert_eq!(seen(), [(); 2].map(|()| (b"new".to_vec(), 1)));
    one.run("snapshot restore main other monday");
    assert_eq!(seen(), [(); 2].map(|()| (b"old".to_vec(), 2)));
    let undo = other.json("snapshot list main")[1]["name"].as_str().unwrap().to_owned();
    one.run(&format!("snapshot restore main other {undo}"));
    assert_eq!(seen(), [(); 2].map(|()| (b"new".to_vec(), 3)));
}
