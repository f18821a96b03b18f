//! The archive tier of a real server.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::home::{Home, says};
use crate::http;
use crate::nfs_client::{JUKEBOX, Nfs};
use crate::s3::{BUCKET, Fault, S3};
use crate::server::{Server, eventually, noise};

pub const LIMIT: u64 = 128 << 20;
const FILE: usize = 16 << 20;

pub fn config(url: &str) -> String {
    format!("[[archive]]\nurl = '{url}'\nlocal_limit = {LIMIT}\ngrace = '4s'")
}

/// How many bytes of the volume's data are on its own disk.
pub fn local_bytes(server: &Home) -> u64 {
    let names = server.names_in("volumes/main");
    let data = names.iter().filter(|name| name.starts_with("segment-") || name.starts_with("cold-"));
    data.map(|name| server.path("volumes/main").join(name).metadata().map_or(0, |found| found.len())).sum()
}

fn coldest(server: &Home, count: u64) -> u64 {
    (0..count).find(|number| server.json(&format!("stat main:/{number}"))["where"] == "archive").unwrap()
}

#[test]
fn cold_files_go_to_a_folder_and_come_back_for_a_pin_a_backup_and_a_mirror() {
    let server = Server::configured(&config("cold"), &[]);
    (0..6).for_each(|number| server.put(&number.to_string(), &noise(number, FILE)));
    let archived = || server.json("status main")[0]["health"]["archive"]["archived_bytes"].as_u64().unwrap();
    eventually(|| archived() > 2 * FILE as u64);
    says(server.run("status main"), "in the archive's folder 0, and");
    assert!(server.path(&format!("cold/archives/{}/0/marker", server.names_in("cold/archives")[0])).exists());
    let (cold, other) = (coldest(&server, 6), Server::start());
    server.run("backup main --to shelf");
    server.administer(&other);
    server.run(&format!("volume move main --to {} --as moved", other.address()));
    server.run("restore --from shelf --data restored");
    fs::rename(server.path("cold"), server.path("gone")).unwrap();
    assert!((0..6).all(|number| server.cat(&number.to_string()) == noise(number, FILE)));

    // The restored volume has all on its disk, and an archive of its own.
    let restored =
        Server::configured(&config("cold"), &["--data", server.path("restored").to_str().unwrap()]);
    restored.run(&format!("pin main:/{cold}"));
    says(restored.refuse("unpin main:/", ""), "no pin of its own");
    eventually(|| {
        let stat = restored.json(&format!("stat main:/{cold}"));
        let archive = &restored.json("status main")[0]["health"]["archive"];
        stat["stored"]["local"] == FILE
            && stat["pinned"] == true
            && archive["archived_bytes"].as_u64() > Some(2 * FILE as u64)
    });
    assert!((0..6).all(|number| restored.cat(&number.to_string()) == noise(number, FILE)));
    says(restored.tell("check main", ""), "sound");
}

#[test]
fn no_copy_of_a_folder_deletes_what_another_needs_and_a_lost_object_is_noticed() {
    let cold = Home::new();
    let config = config(cold.path("").to_str().unwrap());
    let mut server = Server::configured(&config, &[]);
    (0..4).for_each(|number| server.put(&number.to_string(), &noise(number, FILE)));
    let archived =
        |server: &Server| server.json("status main")[0]["health"]["archive"]["archived_bytes"].as_u64();
    eventually(|| archived(&server) > Some(FILE as u64 * 5 / 2));
    server.kill();
    let copy = Home::new();
    assert!(
        Command::new("cp")
            .arg("-a")
            .args([server.path("volumes"), copy.path("")])
            .status()
            .unwrap()
            .success()
    );
    server.restart();
    let folder = format!("archives/{}/0", cold.names_in("archives")[0]);
    let has_tombstones = || cold.names_in(&folder).iter().any(|name| name.ends_with(".unused"));

    // With `adopt`, a copy behaves as a clone of the disk would, which cannot tell that it is one.
    let mut copy = Server::at_home(copy, &config, &[]);
    says(copy.log(), "folder is a copy");
    (0..4).for_each(|number| drop(copy.run(&format!("rm main:/{number}"))));
    eventually(|| archived(&copy) == Some(0));
    assert!(!has_tombstones());
    server.kill();
    copy.restart_with(&(config.replace("'4s'", "'1h'") + "\nadopt = true"));
    eventually(has_tombstones);
    copy.kill();
    server.restart();
    eventually(|| !has_tombstones());
    let objects = cold.names_in(&folder);
    copy.restart_with(&(config + "\nadopt = true"));
    std::thread::sleep(Duration::from_secs(8));
    assert!(objects.iter().all(|name| cold.names_in(&folder).contains(name)));
    says(server.tell("check main", ""), "sound");

    fs::remove_file(cold.path(&folder).join(&objects[0])).unwrap();
    says(server.refuse("check main --repair", ""), "--accept-loss");
    says(server.run("status main"), "the archive lacks 1 object");
    assert_eq!(http::get(server.http, "/healthz").status, 503);
}

#[test]
#[ignore = "needs moto"]
fn kills_and_the_errors_of_s3_lose_nothing_that_is_on_its_way_to_the_archive() {
    let s3 = S3::start();
    let mut server = Server::at_home(s3.home(), "", &[]);
    (0..12).for_each(|number| server.put(&number.to_string(), &noise(number, FILE)));
    server.write("helixfs.toml", config(BUCKET));
    let requests = s3.be_unreliable();
    for requests_before in [1, 2, 3, 5, 8] {
        let aim = requests.lock().unwrap().len() + requests_before;
        server.restart();
        eventually(|| requests.lock().unwrap().len() >= aim);
    }
    server.restart();
    eventually(|| local_bytes(&server) <= LIMIT && s3.bytes_under("archives/") > 8 * FILE as u64);

    // While S3 refuses, a mount is told to retry for archived files only.
    let (cold, refusals) = (coldest(&server, 12), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&refusals);
    s3.set_faults(move |_| Some(Fault::Denied).inspect(|_| _ = counted.fetch_add(1, SeqCst)).unwrap());
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "r"));
    let file = nfs.lookup(&root, &cold.to_string()).unwrap();
    assert_eq!(nfs.read(&file, 0, 9), Err(JUKEBOX));
    says(
        server.refuse(&format!("cat main:/{cold}"), ""),
        "the archive cannot be used: S3 answers AccessDenied",
    );
    // An upload that began before the refusals can still succeed, and then `status` shows no error.
    eventually(|| {
        assert_eq!(nfs.read(&file, 0, 9), Err(JUKEBOX));
        server.run("status main").contains("archive out of reach")
    });
    server.put("warm", b"text");
    assert!(server.cat("warm") == b"text" && refusals.load(SeqCst) > 0);

    s3.be_unreliable();
    eventually(|| nfs.read(&file, 0, 9).is_ok());
    assert!((0..12).all(|number| server.cat(&number.to_string()) == noise(number, FILE)));
    says(server.tell("check main", ""), "sound");
    (0..12).for_each(|number| drop(server.run(&format!("rm main:/{number}"))));
    // Only the marker stays.
    eventually(|| s3.bytes_under("archives/") < 1000);
}
