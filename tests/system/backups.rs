//! `backup` and `restore`, to a folder and to S3.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use helixfs_protocol::client::Client;
use helixfs_wire::Token;
use serde_json::json;

use crate::checks::damage;
use crate::home::{Home, column, says, succeeded};
use crate::http;
use crate::nfs_client::{ACCES, Nfs};
use crate::process::Running;
use crate::s3::{self, BUCKET, Fault, S3};
use crate::server::{Reserved, Server, eventually, noise};
use crate::transactions::{block_on, pay};

#[test]
fn a_new_machine_serves_a_restored_volume_with_its_tokens_and_handles() {
    let (server, data) = (Server::start(), noise(1, 100_000));
    server.run("volume create other");
    server.put("f", &data);
    let token = server.share("", "r");
    let file = Nfs::with_file(&server, &token).1;
    server.run("backup keygen key");
    says(server.tell("backup main other --to shelf --key-file key", ""), "Made the backup");
    server.revoke(&token);
    assert_eq!(server.path("shelf").metadata().unwrap().permissions().mode() & 0o77, 0);

    let (home, from) = (Home::new(), format!("--from file://{}", server.path("shelf").display()));
    says(home.refuse(&format!("restore {from}"), ""), "--key-file");
    home.run("backup keygen key");
    says(home.refuse(&format!("restore {from} --key-file key"), ""), "another key");
    fs::copy(server.path("key"), home.path("key")).unwrap();
    let from = from + " --key-file key";
    assert_eq!(
        column(&home.json(&format!("backup list {from}"))[0]["volumes"], "name"),
        json!(["main", "other"])
    );
    says(home.tell(&format!("backup verify {from}"), ""), "is sound");
    says(home.refuse(&format!("restore third {from}"), ""), "no backup of third");
    let told = home.tell(&format!("restore main {from}"), "");
    ["1 token and 0 passwords", "are suspended", "grants resume", "spanned other"]
        .iter()
        .for_each(|words| says(&told, words));
    says(home.refuse(&format!("restore {from}"), ""), "has a `main` already");

    let restored = Server::at_home(home, "", &[]);
    assert_eq!(column(&restored.json("volume list"), "name"), json!(["main"]));
    assert_eq!(Nfs::connect(restored.nfs).read(&file, 0, 9), Err(ACCES));
    assert_eq!(column(&restored.json("grants main:/"), "suspended"), json!([true]));
    restored.run("grants resume main:/");
    assert!(Nfs::connect(restored.nfs).read(&file, 0, 200_000).unwrap().0 == data);
    restored.put("g", b"new");
    says(restored.tell("check main", ""), "sound");
}

#[test]
fn a_backup_says_what_is_wrong_before_it_sends_anything() {
    let server = Server::start();
    says(server.refuse("backup main --to s3://bucket/x", ""), "--key-file");
    says(server.refuse("backup main --to s3://bucket/x --unencrypted", ""), "AWS_ACCESS_KEY_ID");
    says(server.refuse("backup main --to ftp://host/x", ""), "s3://BUCKET/PREFIX");
    says(server.refuse("backup main --to volumes/main/shelf", ""), "inside a volume's own folder");
    says(server.refuse("backup other --to shelf", ""), "no entry `other`");
    says(server.refuse("backup list --from nowhere", ""), "no such folder");
    says(server.holder(&server.share("", "rwlua")).refuse("backup main --to shelf", ""), "owner");

    fs::create_dir_all(server.path("open/backups")).unwrap();
    for folder in ["open", "open/backups"] {
        fs::set_permissions(server.path(folder), fs::Permissions::from_mode(0o755)).unwrap();
    }
    says(server.refuse("backup main --to open", ""), "chmod 700");

    server.run("backup main --to shelf");
    server.run("backup keygen key");
    says(server.refuse("backup main --to shelf --key-file key", ""), "not encrypted");
    let data = noise(1, 10_000);
    server.put("f", &data);
    damage(&server, "main", &data[5000..5016]);
    says(server.refuse("backup main --to shelf", ""), "helixfs check main");
    assert_eq!(server.json("backup list --from shelf").as_array().unwrap().len(), 1);
}

#[test]
fn a_restore_takes_each_volumes_latest_and_asks_which_of_two_is_meant() {
    let (server, replacement, home) = (Server::with_file("", b"precious"), Server::start(), Home::new());
    let shelf = server.path("shelf").display().to_string();
    let token = server.share("", "r");
    server.run("volume create logs");
    let wanted = server.json(&format!("backup main --to {shelf}"))["name"].as_str().unwrap().to_owned();
    server.run(&format!("backup logs --to {shelf}"));
    home.run(&format!("restore --from {shelf} --data both"));
    assert_eq!(home.names_in("both"), ["logs", "main"]);

    let empty = replacement.json(&format!("backup main --to {shelf}"))["name"].as_str().unwrap().to_owned();
    let refusal = home.refuse(&format!("restore main --from {shelf}"), "");
    [&wanted, &empty, "--backup"].iter().for_each(|words| says(&refusal, words));
    assert_eq!(home.tell(&format!("backup verify --from {shelf}"), "").matches("is sound").count(), 3);
    home.run(&format!("backup remove {empty} --from {shelf}"));

    home.run(&format!("restore main --from {shelf} --as drill"));
    let drill = Server::at_home(home, "", &[]);
    assert_eq!(drill.run("cat drill:/f"), "precious");
    assert_ne!(drill.json("volume list")[0]["id"], server.json("volume list")[1]["id"]);
    assert!(Nfs::connect(drill.nfs).mount(&format!("/{token}")).is_err());
    says(drill.tell("check drill", ""), "sound");
}

#[test]
fn a_schedule_covers_every_volume_daily_and_says_when_its_disk_is_gone() {
    let mut server = Server::start();
    server.run("volume create logs");
    server.restart_with("[[backup]]\nto = 'disk/shelf'");
    eventually(|| server.json("status logs")[0]["health"]["backups"][0]["latest"].is_string());
    assert_eq!(
        column(&server.json("backup list --from disk/shelf")[0]["volumes"], "name"),
        json!(["logs", "main"])
    );
    assert_eq!(http::get(server.http, "/healthz").status, 200);

    fs::rename(server.path("disk"), server.path("unmounted")).unwrap();
    server.restart();
    eventually(|| http::get(server.http, "/healthz").status == 503);
    says(server.run("status main"), "the earlier backups are not there");
    says(http::get(server.http, "/metrics").body, "helixfs_backup_ok{volume=\"main\",schedule=\"1\"} 0");
    says(server.refuse("backup main --to disk/shelf", ""), "backup init");
    assert!(!server.path("disk").exists());
    server.run("backup init --to disk/shelf");
    server.run("backup main --to ./disk/shelf/");
}

#[test]
fn a_damaged_volume_leaves_no_other_without_a_backup() {
    let data = noise(1, 10_000);
    let mut server = Server::with_file("", &data);
    server.run("volume create logs");
    server.terminate();
    damage(&server, "main", &data[5000..5016]);
    server.restart_with("[[backup]]\nto = 'shelf'");
    eventually(|| http::get(server.http, "/healthz").status == 503);
    assert_eq!(column(&server.json("backup list --from shelf")[0]["volumes"], "name"), json!(["logs"]));
}

#[test]
fn a_verification_flags_the_damage_of_every_volume() {
    let server = Server::with_file("", &noise(1, 100_000));
    server.run("volume create other");
    server.run("cp main:/f other:/f");
    let name = server.json("backup main other --to shelf")["name"].as_str().unwrap().to_owned();
    let folder = format!("shelf/data/{name}");
    let objects = server.names_in(&folder).into_iter().map(|object| server.path(&folder).join(object));
    objects
        .filter(|it| it.metadata().unwrap().len() > 100_000)
        .for_each(|pack| fs::write(pack, "rot").unwrap());
    says(server.refuse("backup verify --from shelf", ""), "make a new backup");
    assert_eq!(server.names_in(&folder).iter().filter(|name| name.ends_with(".damaged")).count(), 2);
}

#[test]
fn a_schedule_makes_and_prunes_backups_and_a_bad_block_is_repaired_from_them() {
    let mut server = Server::configured("[[backup]]\nto = 'shelf'\nevery = '1s'\nkeep = 2", &[]);
    let (data, other) = (noise(1, 20_000), noise(2, 20_000));
    [("f", &data), ("g", &other)].iter().for_each(|(name, data)| server.put(name, data));
    let mut seen = Vec::new();
    eventually(|| {
        let names = column(&server.json("backup list --from shelf"), "name").as_array().unwrap().clone();
        seen.extend(names.iter().filter(|name| !seen.contains(*name)).cloned().collect::<Vec<_>>());
        seen.len() >= 4 && names.len() == 2
    });
    server.restart_with("[[backup]]\nto = 'shelf'\nevery = 'off'");
    [&data, &other].iter().for_each(|data| damage(&server, "main", &data[5000..5016]));
    let (mut nfs, file) = Nfs::with_file(&server, &server.share("", "r"));
    assert!(nfs.read(&file, 0, 20_000).unwrap().0 == data);
    says(server.run("status main"), "/f: the blocks at");
    says(server.run("check main"), "fetched them from the backup at");
    fs::remove_dir_all(server.path("shelf")).unwrap();
    assert!(server.cat("f") == data && server.cat("g") == other);
}

#[test]
#[ignore = "needs moto"]
fn backups_taken_during_transfers_between_servers_restore_with_the_right_total() {
    let (s3, servers) = (S3::start(), [(); 3].map(|()| Server::with_short_lease("2s")));
    let (user, accounts) = (s3.home(), ["a", "b"]);
    let tokens = [0, 1, 2].map(|bank| {
        accounts.iter().for_each(|name| servers[bank].put(name, b"0"));
        let token = servers[bank].token_of("main");
        user.add_cap(&format!("bank{bank}"), &servers[bank].address(), &token);
        token.parse::<Token>().unwrap()
    });
    user.run("backup keygen key");
    let (place, has_ended) = (format!("{BUCKET}/banks --key-file key"), AtomicBool::new(false));
    let transfer = async |name| {
        let mut clients = Vec::new();
        for (server, token) in servers.iter().zip(tokens) {
            clients.push(Client::connect(&server.address(), token).await.unwrap());
        }
        while !has_ended.load(SeqCst) {
            pay(clients.clone(), name).await.unwrap();
        }
    };
    std::thread::scope(|scope| {
        for name in accounts {
            scope.spawn(move || block_on(transfer(name)));
        }
        let outcomes = [(); 8].map(|()| user.attempt(&format!("backup bank0 bank1 bank2 --to {place}"), b""));
        has_ended.store(true, SeqCst);
        outcomes.into_iter().for_each(|outcome| drop(succeeded(outcome)));
    });
    let mut paid = Vec::new();
    for name in column(&user.json(&format!("backup list --from {place}")), "name").as_array().unwrap() {
        let home = s3.home();
        fs::copy(user.path("key"), home.path("key")).unwrap();
        home.run(&format!("restore --from {place} --backup {}", name.as_str().unwrap()));
        let restored = Server::at_home(home, "", &[]);
        for account in accounts {
            let [payer, one, other] = [0, 1, 2]
                .map(|bank| restored.run(&format!("cat bank{bank}:/{account}")).parse::<i64>().unwrap());
            assert_eq!((payer, one), (-2 * other, other));
            paid.push(other);
        }
    }
    assert!(paid.len() == 16 && paid[14] > paid[0], "{paid:?}");
}

#[test]
#[ignore = "needs moto"]
fn backups_outlast_the_errors_of_s3_and_send_only_what_has_changed() {
    let s3 = S3::start();
    let (server, mut data) = (Server::at_home(s3.home(), "", &[]), noise(1, 40 << 20));
    server.put("f", &data);
    server.run("backup keygen key");
    let place = format!("{BUCKET}/a --key-file key");
    says(server.refuse("backup main --to s3://absent --key-file key", ""), "NoSuchBucket");
    s3.set_faults(|_| Fault::Denied);
    let refusal = server.refuse(&format!("backup main --to {place}"), "");
    assert!(refusal.contains("S3 answers AccessDenied") && !refusal.contains("not-to-be-shown"), "{refusal}");

    let requests = s3.be_unreliable();
    server.run(&format!("backup main --to {place}"));
    let (first, mut random) = (s3.bytes_under("a/"), fastrand::Rng::with_seed(1));
    let (mut nfs, file) = Nfs::with_file(&server, &server.share("", "rw"));
    for _ in 0..data.len() / 4096 / 100 {
        let (offset, block) = (random.usize(..data.len() / 4096) * 4096, noise(random.u64(..), 4096));
        nfs.write(&file, offset as u32, &block, 0).unwrap();
        data[offset..][..4096].copy_from_slice(&block);
    }
    server.run(&format!("backup main --to {place}"));
    let second = s3.bytes_under("a/") - first;
    println!("{first} bytes, and after a change to 1% of them {second}");
    assert!(first > 40 << 20 && second * 100 <= first * 3);

    says(server.tell(&format!("backup prune --keep 1 --from {place}"), ""), "Removed 1 backup");
    says(server.tell(&format!("backup verify --all --from {place}"), ""), "is sound");
    server.run(&format!("restore --from {place} --data restored"));
    let restored = Server::configured("", &["--data", server.path("restored").to_str().unwrap()]);
    assert!(restored.cat("f") == data);
    let requests = requests.lock().unwrap();
    assert!(requests.iter().any(|(line, _)| line.contains("continuation-token")));
    for fault in [Fault::SlowDown, Fault::CutRequest, Fault::CutAnswer] {
        let has_hit = |verb| requests.iter().any(|it| it.0.starts_with(verb) && it.1 == fault);
        assert!(has_hit("PUT") && has_hit("GET"));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_backup_outlasts_an_upload_that_hangs_and_a_long_spell_of_refusals() {
    let s3 = S3::start();
    let server = Server::at_home(s3.home(), "", &[]);
    let (first_refusal, has_hung, gate) = (OnceLock::new(), AtomicBool::new(false), Arc::new(Mutex::new(())));
    let (_closed, awaited) = (gate.lock().unwrap(), Arc::clone(&gate));
    s3.set_faults(move |line| {
        if line.starts_with("PUT /bucket/hung/data/") && !has_hung.swap(true, SeqCst) {
            drop(awaited.lock());
        }
        let is_busy = line.starts_with("PUT /bucket/busy/data/")
            && first_refusal.get_or_init(Instant::now).elapsed() < Duration::from_secs(22);
        if is_busy { Fault::SlowDown } else { Fault::None }
    });
    std::thread::scope(|scope| {
        for name in ["hung", "busy"] {
            let user: &Home = &server;
            scope.spawn(move || {
                user.run(&format!("backup main --to {BUCKET}/{name} --unencrypted"));
                says(user.tell(&format!("backup verify --from {BUCKET}/{name}"), ""), "is sound");
            });
        }
    });
}

#[test]
#[ignore = "needs rclone"]
fn every_request_to_s3_is_signed_as_a_server_that_checks_expects() {
    let (store, port) = (Home::new(), Reserved::new());
    fs::create_dir_all(store.path("buckets/bucket")).unwrap();
    let mut rclone = Command::new("rclone");
    rclone.args(["serve", "s3", "--config=/dev/null", "--auth-key=test,right", "--addr", &port.address()]);
    rclone.arg("--cache-dir").args([store.path("cache"), store.path("buckets")]).stderr(Stdio::null());
    let _rclone = Running(rclone.spawn().unwrap());
    eventually(|| TcpStream::connect(port.address()).is_ok());
    let place = format!("{BUCKET}/a+b/é");
    says(
        s3::home(port.port(), "wrong").refuse(&format!("backup list --from {place}"), ""),
        "SignatureDoesNotMatch",
    );

    let server = Server::at_home(s3::home(port.port(), "right"), "", &[]);
    for round in 0..2 {
        server.put("f", &noise(round, 100_000));
        server.run(&format!("backup main --to {place} --unencrypted"));
    }
    says(server.tell(&format!("backup prune --keep 1 --from {place}"), ""), "Removed 1 backup");
    server.run(&format!("restore --from {place} --data restored"));
}

#[test]
#[ignore = "needs moto"]
fn a_backup_whose_client_or_server_is_killed_goes_on_where_it_was_and_harms_no_earlier_one() {
    let s3 = S3::start();
    let (mut server, place) =
        (Server::at_home(s3.home(), "", &["--lease", "1s", "--nfs", "off"]), format!("{BUCKET}/a"));
    let line = format!("backup main --to {place} --unencrypted");
    server.put("early", b"text");
    server.run(&line);
    for (round, kills_server) in [false, true].into_iter().enumerate() {
        server.put(&round.to_string(), &noise(round as u64, 128 << 20));
        let (puts, gate) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(())));
        let (closed, counted, awaited) = (gate.lock().unwrap(), Arc::clone(&puts), Arc::clone(&gate));
        s3.set_faults(move |line| {
            // Objects are picked by number, because those that are sent together arrive in any order.
            let name = line
                .strip_prefix("PUT /bucket/a/data/")
                .and_then(|rest| rest.split([' ', '?']).next()?.rsplit_once('/'));
            if name.is_some_and(|(_, number)| number.parse::<u32>().unwrap() > 8) {
                counted.fetch_add(1, SeqCst);
                drop(awaited.lock());
            }
            Fault::None
        });
        let mut backup = server.command(line.split(' ')).stderr(Stdio::piped()).spawn().unwrap();
        eventually(|| puts.load(SeqCst) >= 4 || backup.try_wait().unwrap().is_some());
        assert!(puts.load(SeqCst) >= 4, "{:?}", backup.wait_with_output());
        if kills_server {
            server.restart()
        } else {
            backup.kill().unwrap()
        }
        drop(closed);
        assert!(!backup.wait().unwrap().success());

        says(server.tell(&format!("backup prune --keep 1 --from {place}"), ""), "Removed");
        says(server.tell(&format!("backup verify --all --from {place}"), ""), "is sound");
        let sent = server.json(&line)["sent_bytes"].as_u64().unwrap();
        assert!((32 << 20..112 << 20).contains(&sent), "{sent} bytes in round {round}");
    }
    server.run(&format!("restore --from {place} --data restored"));
    let restored = Server::configured("", &["--data", server.path("restored").to_str().unwrap()]);
    assert!((0..2).all(|round| restored.cat(&round.to_string()) == noise(round, 128 << 20)));
}
