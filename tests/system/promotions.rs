//! `volume promote` and `volume move`.

use std::process::Stdio;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use serde_json::json;

use crate::checks::damage;
use crate::etcd::Etcd;
use crate::gateways::in_the_end;
use crate::home::{Home, column, says};
use crate::mirrors::{add_mirror, await_mirror, read, spare_server, state};
use crate::nfs_client::Nfs;
use crate::ninep_client::{self, NineP};
use crate::server::{Server, eventually, noise};

const STABLE: u32 = 2;

#[test]
fn a_promoted_mirror_has_the_same_tokens_and_handles_and_stops_an_old_primary_that_it_reaches() {
    let (mut primary, mut other) = (Server::with_file("", b"old"), spare_server(&[]));
    let token = primary.share("", "rwlu");
    add_mirror(&primary, &other, "--async");
    let (mut nfs, file) = Nfs::with_file(&other, &token);
    primary.kill();
    says(other.refuse("volume promote own", ""), "primary already");
    says(other.refuse("volume promote main", ""), "may be lost");
    let told = other.tell("volume promote main --force", "");
    ["may be lost", "suspended", "no etcd"].iter().for_each(|words| says(&told, words));
    other.run("grants resume main:/");
    in_the_end(|| nfs.write(&file, 0, b"new", STABLE)).unwrap();
    other.restart();
    assert_eq!((other.cat("f"), other.json("mirror list main")), (b"new".into(), json!([])));
    says(other.tell("check main", ""), "sound");

    primary.restart();
    await_mirror(&other);
    assert_eq!(
        column(&primary.json(&format!("volume list --server {}", primary.address())), "mirror"),
        json!([true])
    );
    primary.restart();
    assert_eq!(read(&primary, &token, "f").unwrap(), b"new");

    // And back again.
    other.administer(&primary);
    other.run(&format!("volume move main --to {}", primary.address()));
    assert_eq!((other.cat("f"), other.path("volumes/main").exists()), (b"new".into(), false));
}

#[test]
fn a_move_loses_no_write_of_a_live_mount_whichever_process_is_killed() {
    let mut servers = [Server::start(), spare_server(&[])];
    let user = Home::new();
    servers.iter().for_each(|server| user.administer(server));
    user.add_cap("main", &servers[0].address(), &servers[0].token_of("main"));
    user.put("log", b"");
    user.put("bulk", &noise(1, 20 << 20));
    let (gateway, token) =
        (Server::gateway(&[servers[0].native, servers[1].native], &[]), user.share("", "rwlu"));
    let (written, has_ended) = (AtomicU32::new(0), AtomicBool::new(false));
    let write = || {
        let (mut nfs, root) = Nfs::mounted(&gateway, &token);
        let file = nfs.lookup(&root, "log").unwrap();
        while !has_ended.load(SeqCst) {
            let count = written.load(SeqCst);
            in_the_end(|| nfs.write(&file, 4 * count, &count.to_le_bytes(), STABLE)).unwrap();
            written.fetch_add(1, SeqCst);
        }
    };
    let mut moves = || {
        let mut cut_short = 0;
        let stages: [fn(&Server, &Server) -> bool; 3] = [
            |_, to| to.path("volumes/.mirror-main").exists(),
            |from, _| from.path("volumes/main/successor").exists() || !from.path("volumes/main").exists(),
            |_, to| to.path("volumes/main/index").exists(),
        ];
        for (round, (stage, victim)) in
            stages.iter().flat_map(|stage| (0..3).map(move |victim| (stage, victim))).enumerate()
        {
            let (from, to, before) = (round % 2, 1 - round % 2, written.load(SeqCst));
            eventually(|| written.load(SeqCst) > before);
            let line = format!("volume move main --to {}", servers[to].address());
            let mut command = user.command(line.split(' ')).stderr(Stdio::null()).spawn().unwrap();
            while !stage(&servers[from], &servers[to]) && command.try_wait().unwrap().is_none() {
                std::thread::sleep(Duration::from_millis(1));
            }
            match victim {
                0 => command.kill().unwrap(),
                _ => servers[[from, to][victim - 1]].restart(),
            }
            cut_short += usize::from(!command.wait().unwrap().success());
            eventually(|| user.attempt(&line, b"").status.success());
            assert!(!servers[from].path("volumes/main").exists(), "round {round}: {}", servers[to].log());
        }
        assert!(cut_short > 0, "every move had ended before its kill");
    };
    std::thread::scope(|scope| {
        scope.spawn(write);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&mut moves));
        has_ended.store(true, SeqCst);
        outcome.unwrap();
    });
    assert!(user.cat("log") == Vec::from_iter((0..written.load(SeqCst)).flat_map(u32::to_le_bytes)));
    assert!(user.cat("bulk") == noise(1, 20 << 20));
    says(user.tell("check main", ""), "sound");
}

#[test]
fn mounts_through_the_old_servers_own_gateway_follow_a_move() {
    let (mut old, new) = (Server::with_file("", b"old"), spare_server(&[]));
    let token = old.share("", "rwlu");
    let ((mut nfs, file), mut ninep) = (Nfs::with_file(&old, &token), NineP::with_file_open(&old, &token));
    nfs.write(&file, 0, b"not yet stable", 0).unwrap();
    old.administer(&new);
    says(old.tell(&format!("volume move main --to {}", new.address()), ""), "Moved main");
    assert_eq!(in_the_end(|| nfs.read(&file, 0, 99)).unwrap().0, b"not yet stable");
    ninep.ask(ninep_client::write(1, 0, b"now")).unwrap();
    assert_eq!(old.cat("f"), b"now yet stable");
    old.restart();
    assert_eq!(read(&old, &token, "f").unwrap(), b"now yet stable");
    assert_eq!(old.json(&format!("volume list --server {}", old.address())), json!([]));
}

#[test]
fn a_volume_that_was_being_handed_to_a_server_that_is_gone_can_be_taken_back() {
    let mut server = Server::with_file("", b"text");
    let token = server.token_of("main").parse().unwrap();
    crate::transactions::block_on(async {
        let owner = helixfs_protocol::client::Client::connect(&server.address(), token).await.unwrap();
        owner.ask(helixfs_wire::op::HandOver { token, successor: "127.0.0.1:1".into() }).await.unwrap();
    });
    server.restart();
    says(server.refuse("cat main:/f", ""), "moving to another server");
    says(server.refuse("volume promote main", ""), "--force");
    says(server.tell("volume promote main --force", ""), "may be lost");
    server.put("g", &server.cat("f"));
}

#[test]
fn a_move_checks_the_copy_first_and_deletes_only_what_was_handed_over() {
    let (old, mut new, data) = (Server::start(), spare_server(&[]), noise(1, 20_000));
    old.put("f", &data);
    old.administer(&new);
    old.run("backup main --to shelf");
    new.run(&format!("restore --from {}", old.path("shelf").display()));
    new.restart();
    let line = format!("volume move main --to {}", new.address());
    says(old.refuse(&line, ""), "a restored one");
    new.run("volume remove main --force");

    add_mirror(&old, &new, "");
    new.restart();
    damage(&new, "main", &data[5000..5016]);
    old.run(&line);
    assert!(old.cat("f") == data && !old.path("volumes/main").exists());
}

#[test]
fn a_move_takes_up_a_copy_that_the_volume_no_longer_names() {
    let (old, new) = (Server::start(), spare_server(&[]));
    // Removing a mirror waits for its lease to end.
    add_mirror(&old, &new, "--lease 2s");
    old.run(&format!("mirror remove main {}", state(&old)["name"].as_str().unwrap()));
    old.put("f", b"later");
    old.run(&format!("volume move main --to {}", new.address()));
    assert!(old.cat("f") == b"later" && !old.path("volumes/main").exists());
}

#[test]
#[ignore = "needs etcd"]
fn a_promotion_that_was_cut_short_does_not_depose_a_later_one() {
    let etcd = Etcd::plain();
    let flags = ["--catalog", &etcd.url()];
    let (mut primary, mut first, second) =
        (Server::configured("", &flags), spare_server(&flags), spare_server(&flags));
    primary.administer(&second);
    primary.run(&format!("mirror add main --to {} --async", second.address()));
    add_mirror(&primary, &first, "--async");
    eventually(|| column(&primary.json("mirror list main"), "serving") == json!([true, true]));
    primary.kill();
    let mut command =
        first.command(["volume", "promote", "main", "--force"]).stderr(Stdio::null()).spawn().unwrap();
    eventually(|| etcd.control("get --prefix /helixfs/terms/").contains(&first.address()));
    first.kill();
    command.kill().and_then(|()| command.wait()).unwrap();

    says(second.refuse("volume promote main", ""), "another server has been promoted");
    second.run("volume promote main --force");
    second.put("f", b"new");
    first.restart();
    eventually(|| first.log().contains("promoted meanwhile") && state(&second)["serving"] == true);
    let token = second.share("", "r");
    eventually(|| read(&first, &token, "f").is_ok_and(|text| text == b"new"));

    // With both gone for good, the first primary can still be made to serve what it has.
    drop((first, second));
    primary.restart();
    eventually(|| primary.log().contains("has taken the volume over"));
    let own = format!("--server {}", primary.address());
    says(primary.tell(&format!("volume promote main --force {own}"), ""), "may still take writes");
    eventually(|| primary.attempt("put - main:/g", b"text").status.success());
}

#[test]
fn the_audit_log_moves_with_its_volume() {
    let (old, new) = (Server::start(), spare_server(&[]));
    old.share("", "r");
    let before = old.audited("grant");
    old.administer(&new);
    old.run(&format!("volume move main --to {}", new.address()));
    old.share("", "rw");
    assert_eq!(new.audited("grant").as_array().unwrap()[..1], before.as_array().unwrap()[..]);
    assert_eq!(new.audited("grant").as_array().unwrap().len(), 2);
}
