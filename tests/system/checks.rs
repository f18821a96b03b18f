//! `helixfs check`, and what a server says and does about damage to its files.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use serde_json::json;

use crate::home::{Home, says};
use crate::nfs_client::{IO, Nfs};
use crate::ninep_client::{EIO, NineP};
use crate::server::{Server, eventually, noise};

/// Flips a bit wherever a file of the volume holds these bytes.
pub fn damage(home: &Home, volume: &str, bytes: &[u8]) {
    let mut copies = 0;
    for file in fs::read_dir(home.path("volumes").join(volume)).unwrap().map(Result::unwrap) {
        let file = fs::File::options().read(true).write(true).open(file.path()).unwrap();
        // The rest of a segment, and all of the reserve, is zeros.
        let mut start = vec![0; file.metadata().unwrap().len().min(2 << 20) as usize];
        file.read_exact_at(&mut start, 0).unwrap();
        for at in (0..start.len()).filter(|at| start[*at] == bytes[0] && start[*at..].starts_with(bytes)) {
            file.write_all_at(&[bytes[0] ^ 1], at as u64).unwrap();
            copies += 1;
        }
    }
    assert!(copies > 0);
}

/// The second block of `/d/f` is bad.
fn with_bad_block(config: &str) -> (Server, Vec<u8>) {
    let (server, data) = (Server::configured(config, &[]), noise(1, 3 * 4096));
    server.run("mkdir main:/d");
    server.put("d/f", &data);
    server.put("d/other", b"fine");
    damage(&server, "main", &data[5000..5016]);
    (server, data)
}

#[test]
fn a_sound_volume_is_found_so_by_its_administrator_alone() {
    let server = Server::with_file("", &noise(1, 100_000));
    says(server.tell("check main", ""), "main is sound");
    let report = server.json("check main --repair");
    assert_eq!((&report["findings"], &report["found"]), (&json!([]), &json!(0)));
    assert!(report["read_bytes"].as_u64().unwrap() > 100_000);
    says(server.holder(&server.share("", "rwlu")).refuse("check main", ""), "right");
    says(server.refuse("check main --stop", ""), "no check");
    says(server.refuse("check other", ""), "no volume `other`");
    says(server.refuse("check main --data volumes", ""), "another server is using it");
}

#[test]
fn a_bad_block_gives_eio_and_is_named_until_a_repair_saves_the_rest() {
    let (server, data) = with_bad_block("");
    let token = server.share("d", "rwlu");
    let (mut nfs, file) = Nfs::with_file(&server, &token);
    assert_eq!(nfs.read(&file, 4096, 10), Err(IO));
    assert_eq!(NineP::with_file_open(&server, &token).read(1, 4096, 10), Err(EIO));
    assert_eq!(nfs.read(&file, 0, 4096).unwrap().0, data[..4096]);
    assert_eq!(server.cat("d/other"), b"fine");
    says(server.log(), "damage: /d/f: ");
    says(server.run("status"), "main: /d/f: ");
    assert_eq!(server.json("status main")[0]["health"]["findings"][0]["path"], "/d/f");

    let report = server.attempt("check main", b"");
    assert_eq!(report.status.code(), Some(1));
    assert_eq!(report.stdout, b"/d/f: its bytes 4096 to 8191 are lost\n");
    says(server.refuse("check main --repair", ""), "--accept-loss");
    assert_eq!(server.run("ls main:/d"), "f\nother\n");
    says(server.run("check main --repair --accept-loss"), "what is left is /lost+found/");
    says(server.tell("check main", ""), "is sound");
    let rest = server.cat(&format!("lost+found/{}", server.run("ls main:/lost+found").trim()));
    assert!(rest == [&data[..4096], &[0; 4096], &data[8192..]].concat());
    assert_eq!(server.json("status main")[0]["health"]["findings"], json!([]));
}

#[test]
fn a_damaged_folder_is_rebuilt_while_its_request_waits() {
    let mut server = Server::start();
    server.run("mkdir main:/d");
    server.put("d/an-unusual-name", b"text");
    assert!(server.terminate());
    // Only the record by which it is listed has the name's length before it.
    damage(&server, "main", b"\x0fan-unusual-name");
    server.restart();
    assert_eq!(server.run("ls main:/d"), "an-unusual-name\n");
    says(server.log(), "repaired damage: /d: ");
    says(server.run("status main"), "ok, after repair");
}

#[test]
fn a_slow_check_can_be_stopped_and_the_volume_serves_meanwhile() {
    let server = Server::start();
    let slow = server.command(["check", "main", "--rate", "1"]).stderr(Stdio::piped()).spawn().unwrap();
    eventually(|| server.process().has_thread("check"));
    says(server.refuse("check main --repair", ""), "is under way");
    server.put("f", b"text");
    server.run("check main --stop");
    says(String::from_utf8(slow.wait_with_output().unwrap().stderr).unwrap(), "the check was stopped");
}

#[test]
fn a_schedule_finds_damage_that_nobody_reads() {
    let (server, _) = with_bad_block("[[check]]\nevery = '1s'\nrate = '1G'");
    eventually(|| server.log().contains("damage: /d/f: its bytes 4096 to 8191 are lost"));
}

/// Stops the server and deletes the index, so that only the log knows of the file `f`.
fn lose_index(server: &mut Server, volume: &str) {
    server.tell(&format!("put - {volume}:/f"), "text");
    server.kill();
    server.remove_both(&format!("volumes/{volume}/index"));
}

#[test]
fn a_volume_that_is_down_is_repaired_by_its_server_and_comes_back() {
    let mut server = Server::start();
    server.run("volume create other");
    lose_index(&mut server, "other");
    server.restart();
    says(server.log(), "`helixfs check other`");
    says(server.refuse("check other", ""), "--repair");
    says(server.refuse("check other --repair", ""), "--accept-loss");
    server.run("check other --repair --accept-loss");
    assert_eq!(server.run("cat other:/f"), "text");
}

#[test]
fn a_volume_that_keeps_its_server_from_starting_is_repaired_without_one() {
    let mut server = Server::start();
    lose_index(&mut server, "main");
    says(server.refuse("serve --listen 0 --nfs off --9p off", ""), "`helixfs check main --data ");
    says(server.refuse("check main --data volumes", ""), "--repair");
    says(server.refuse("check main --repair", ""), "--accept-loss");
    server.run("check main --repair --accept-loss");
    server.restart();
    assert_eq!(server.cat("f"), b"text");
}

#[test]
fn a_backup_that_a_command_made_heals_a_volume_that_is_served_down_or_closed() {
    let (mut server, data) = (Server::start(), [1, 2, 3].map(|seed| noise(seed, 3 * 4096)));
    server.run("volume create other");
    data.iter()
        .enumerate()
        .for_each(|(name, data)| drop(server.attempt(&format!("put - other:/{name}"), data)));
    server.run("backup keygen key");
    server.run("backup other --to shelf --key-file key");
    let is_healed = |server: &Server, line| {
        let report = server.run(line);
        assert!(
            report.contains("fetched them from the backup at /") && !report.contains("removed it"),
            "{report}"
        );
    };
    damage(&server, "other", &data[0][5000..5016]);
    is_healed(&server, "check other --repair --accept-loss");

    server.terminate();
    damage(&server, "other", &data[1][5000..5016]);
    is_healed(&server, "check other --data volumes --repair");

    damage(&server, "other", &data[2][5000..5016]);
    server.remove_both("volumes/other/index");
    server.restart();
    is_healed(&server, "check other --repair --accept-loss");
    fs::remove_dir_all(server.path("shelf")).unwrap();
    for (name, data) in data.iter().enumerate() {
        assert!(server.attempt(&format!("cat other:/{name}"), b"").stdout == *data);
    }
}

#[test]
fn no_block_is_given_up_while_a_configured_backup_is_out_of_reach_whoever_checks() {
    let (data, stranger) = (noise(1, 3 * 4096), Home::new());
    let mut server = Server::with_file("", &data);
    let older = server.json("backup main --to shelf")["name"].as_str().unwrap().to_owned();
    let latest = server.json("backup main --to shelf --full")["name"].as_str().unwrap().to_owned();
    fs::remove_dir_all(server.path("shelf/data").join(latest)).unwrap();
    server.run("backup main --to other");
    fs::remove_dir_all(server.path("other")).unwrap();
    server.restart_with("[[backup]]\nto = 'shelf'\nevery = 'off'");
    fs::rename(server.path("shelf"), server.path("unmounted")).unwrap();
    fs::create_dir(server.path("shelf")).unwrap();
    damage(&server, "main", &data[5000..5016]);
    let report = String::from_utf8(server.attempt("check main", b"").stdout).unwrap();
    ["shelf cannot be asked", "other cannot be asked"].iter().for_each(|words| says(&report, words));
    says(server.refuse("check main --repair --accept-loss", ""), "is their disk mounted");

    server.terminate();
    let line = format!("check main --repair --accept-loss --data {}", server.path("volumes").display());
    says(stranger.refuse(&line, ""), "is their disk mounted");
    fs::rename(server.path("unmounted"), server.path("shelf")).unwrap();
    says(stranger.run(&line), "fetched them from the backup");
    assert!(server.path("shelf/data").join(older).exists());
    server.restart();
    assert!(server.cat("f") == data);
}
