//! Synchronous mirrors: what waits for them, and how they take over.

use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};
use std::time::Duration;

use helixfs_protocol::client::Client;
use helixfs_wire::Error;
use rustix::process::Signal;
use serde_json::json;

use crate::etcd::Etcd;
use crate::gateways::in_the_end;
use crate::home::{Home, says};
use crate::http::{self, metric};
use crate::mirrors::{add_mirror, await_mirror, is_in_sync, read, spare_server, state};
use crate::nfs_client::{ACCES, JUKEBOX, Nfs};
use crate::nfs4_client::{BADSESSION, DELAY, DENIED, GRACE, Session};
use crate::pair::Pair;
use crate::relay::Relay;
use crate::server::{Server, eventually, noise};
use crate::transactions::{block_on, pay};
use crate::{archives, process};

const STABLE: u32 = 2;

fn with_etcd(etcd: &Etcd) -> (Server, Server) {
    let flags = ["--catalog", &etcd.url()];
    let (primary, other) = (Server::configured("", &flags), spare_server(&flags));
    primary.put("f", b"old");
    add_mirror(&primary, &other, "--lease 2s");
    (primary, other)
}

fn mirror_name(user: &Home) -> String {
    state(user)["name"].as_str().unwrap().to_owned()
}

#[test]
fn a_promotion_loses_no_synced_write_and_the_old_primary_rejoins_by_itself() {
    let (mut primary, other) = (Server::with_file("", b""), spare_server(&[]));
    let (token, written) = (primary.share("", "rwlu"), AtomicU32::new(0));
    add_mirror(&primary, &other, "");
    says(primary.run("status main"), "ok, in sync");
    assert_eq!(metric(primary.http, "mirror_in_sync", &[]), Some(1.0));
    let gateway = Server::gateway(&[primary.native, other.native], &[]);
    let (mut nfs, file) = Nfs::with_file(&gateway, &token);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while nfs.write(&file, written.load(SeqCst), b"x", STABLE).is_ok() {
                written.fetch_add(1, SeqCst);
            }
        });
        eventually(|| written.load(SeqCst) > 200);
        primary.kill();
    });
    assert_eq!(http::get(other.http, "/primary/main").status, 503);
    says(other.tell("volume promote main", ""), "Nothing was lost");
    assert!(other.cat("f").len() as u32 >= written.load(SeqCst));
    assert_eq!(http::get(other.http, "/primary/main").status, 200);
    assert!(metric(other.http, "volume_term", &["\"main\""]) > Some(0.0));

    let held_at = |user: &Home| user.json("cap list")[0]["server"].clone();
    assert_eq!((primary.cat("f"), held_at(&primary)), (other.cat("f"), json!(other.address())));

    primary.restart();
    assert_eq!(held_at(&primary), other.address());
    await_mirror(&other);
    assert_eq!(state(&other)["in_sync"], true);
    // Its own gateway, its keyring and the library all find the new primary.
    let mut nfs = Nfs::connect(primary.nfs);
    in_the_end(|| nfs.write(&file, 0, b"y", STABLE)).unwrap();
    assert_eq!(primary.cat("f")[0], b'y');
    let found = block_on(Client::connect(&primary.address(), token.parse().unwrap())).unwrap();
    assert_eq!(found.address(), Some(&*other.address()));
}

#[test]
fn without_etcd_a_primary_waits_for_its_mirror_and_one_that_was_given_up_needs_force() {
    for is_restarted in [false, true] {
        let (mut primary, mut other) = (Server::with_file("", b"old"), spare_server(&[]));
        let (relay, revoked) = (Relay::to(primary.native), primary.share("", "r"));
        add_mirror(&primary, &other, &format!("--lease 1s --from {}", relay.address()));
        let name = mirror_name(&primary);
        if is_restarted {
            other.kill()
        } else {
            relay.cut()
        }
        let advice = format!("helixfs mirror remove VOLUME {name}");
        // The first is more than the log holds unconfirmed, so it waits before its changes and not after them.
        let first = if is_restarted { "put - main:/large" } else { "mkdir main:/d" };
        says(primary.refuse(first, &"x".repeat(120 << 20)), &advice);
        says(String::from_utf8(primary.attempt("status main", b"").stdout).unwrap(), &advice);
        assert_eq!(http::get(primary.http, "/healthz").status, 503);

        primary.run(&format!("mirror remove main {name}"));
        primary.revoke(&revoked);
        primary.put("f", b"only here");
        primary.kill();
        if is_restarted {
            other.restart();
        }
        says(other.refuse("volume promote main", ""), "not known to be in sync");
        says(other.tell("volume promote main --force", ""), "shares are suspended");
        assert_eq!((read(&other, &revoked, "f"), other.cat("f")), (Err(ACCES), b"old".into()));

        primary.restart();
        relay.restore();
        await_mirror(&other);
        eventually(|| primary.attempt("cat main-aside-1:/f", b"").stdout == b"only here");
        primary.restart();
        says(primary.tell("check main-aside-1", ""), "sound");
        assert_eq!(primary.json("grants main-aside-1:/"), json!([]));
    }
}

#[test]
fn the_user_who_gave_a_mirror_up_cannot_promote_it_unawares() {
    let (mut primary, other) = (Server::start(), spare_server(&[]));
    let relay = Relay::to(primary.native);
    add_mirror(&primary, &other, &format!("--lease 1s --from {}", relay.address()));
    let name = mirror_name(&primary);
    relay.cut();
    other.process().signal(Signal::STOP);
    primary.run(&format!("mirror remove main {name}"));
    primary.kill();
    other.process().signal(Signal::CONT);
    says(primary.refuse(&format!("volume promote main --server {}", other.address()), ""), "--force");
}

#[test]
fn a_primary_that_has_lost_changes_gives_way_to_its_mirror() {
    let (mut primary, other) = (Server::start(), spare_server(&[]));
    add_mirror(&primary, &other, "");
    primary.note_disk();
    primary.put("lost", b"text");
    await_mirror(&primary);
    primary.restart_from_noted_disk();
    says(primary.refuse("ls main:/", ""), "has lost changes that its mirror");
    says(other.tell("volume promote main", ""), "Nothing was lost");
    assert_eq!(other.cat("lost"), b"text");
    await_mirror(&other);
}

#[test]
fn a_mirror_in_sync_has_what_the_primary_has_archived() {
    let (mut primary, other) = (Server::configured(&archives::config("cold"), &[]), spare_server(&[]));
    add_mirror(&primary, &other, "");
    (0..6).for_each(|number| primary.put(&number.to_string(), &noise(number, 16 << 20)));
    eventually(|| {
        primary.json("status main")[0]["health"]["archive"]["archived_bytes"].as_u64() > Some(32 << 20)
    });
    await_mirror(&primary);
    assert_eq!(primary.audited("copied").as_array().unwrap().len(), 1);
    primary.kill();
    other.run("volume promote main");
    assert!((0..6).all(|number| other.cat(&number.to_string()) == noise(number, 16 << 20)));
    says(other.tell("check main", ""), "sound");
}

#[test]
#[ignore = "needs etcd"]
fn a_mirror_that_was_left_behind_never_takes_over_and_catches_up_by_itself() {
    let etcd = Etcd::plain();
    let (mut primary, mut other) = with_etcd(&etcd);
    other.kill();
    primary.put("f", b"new");
    says(etcd.control("get --prefix /helixfs/terms/"), r#""in_sync":[]"#);
    primary.kill();
    other.restart();
    says(other.refuse("volume promote main", ""), "not known to be in sync");
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(http::get(other.http, "/primary/main").status, 503);

    primary.restart();
    await_mirror(&primary);
    primary.kill();
    eventually(|| other.attempt("cat main:/f", b"").stdout == b"new");
}

#[test]
#[ignore = "needs etcd"]
fn losing_etcd_stops_nothing_while_primary_and_mirror_agree() {
    let mut etcd = Etcd::plain();
    let (mut primary, mut other) = with_etcd(&etcd);
    etcd.kill();
    for second in 0..12 {
        primary.put("f", &[second]);
        std::thread::sleep(Duration::from_secs(1));
    }
    for server in [&mut other, &mut primary] {
        server.restart();
    }
    primary.put("f", b"again");
    other.kill();
    says(primary.refuse("mkdir main:/d", ""), "or for etcd");
    etcd.restart();
    eventually(|| primary.attempt("put - main:/g", b"alone").status.success());
}

#[test]
#[ignore = "needs etcd"]
fn a_slow_etcd_confirms_many_volumes_at_once() {
    let etcd = Etcd::plain();
    let relay = Relay::to(etcd.port());
    let flags = ["--catalog", &format!("http://{}", relay.address())];
    let (primary, mut other) = (Server::configured("", &flags), spare_server(&flags));
    let names = Vec::from_iter((0..24).map(|number| format!("v{number}")));
    process::allow_many_files();
    primary.administer(&other);
    for name in &names {
        primary.run(&format!("volume create {name} --server {}", primary.address()));
        primary.run(&format!("mirror add {name} --to {} --async", other.address()));
    }
    other.kill();
    relay.delay_answers(Duration::from_millis(500));
    std::thread::sleep(Duration::from_secs(12));
    assert_eq!(metric(primary.http, "volume_up", &[]), Some(names.len() as f64 + 1.0));
}

#[test]
#[ignore = "needs etcd"]
fn servers_with_different_arbiters_refuse_to_pair() {
    let [one, two] = [(); 2].map(|()| Etcd::plain());
    let primary = Server::configured("", &["--catalog", &one.url()]);
    for (flags, problem) in [(&[][..], "only the primary's"), (&["--catalog", &two.url()], "different etcd")]
    {
        let other = spare_server(flags);
        primary.administer(&other);
        says(primary.refuse(&format!("mirror add main --to {}", other.address()), ""), problem);
        assert_eq!(primary.json("mirror list main"), json!([]));
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_primary_that_wakes_or_restarts_serves_nothing_while_it_cannot_learn_of_its_successor() {
    for is_killed in [false, true] {
        let mut etcd = Etcd::plain();
        let (mut primary, other) = with_etcd(&etcd);
        let (gateway, token) =
            (Server::running(Home::new(), &["gateway", "--catalog", &etcd.url()]), primary.share("", "rwlu"));
        let ((mut direct, file), mut roaming) =
            (Nfs::with_file(&primary, &token), Nfs::mounted(&gateway, &token).0);
        if is_killed {
            primary.kill()
        } else {
            primary.process().signal(Signal::STOP)
        }
        in_the_end(|| roaming.write(&file, 0, b"new", STABLE)).unwrap();

        etcd.kill();
        other.process().signal(Signal::STOP);
        eventually(|| other.process().is_stopped());
        if is_killed {
            primary.restart();
            direct = Nfs::connect(primary.nfs);
        } else {
            primary.process().signal(Signal::CONT);
        }
        assert_eq!(direct.write(&file, 0, b"bad", STABLE).err(), Some(JUKEBOX), "{}", primary.log());
        assert_eq!(direct.read(&file, 0, 9), Err(JUKEBOX));
        etcd.restart();
        other.process().signal(Signal::CONT);
        assert_eq!(in_the_end(|| direct.read(&file, 0, 9)).unwrap().0, b"new");
        await_mirror(&other);
    }
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn locks_exports_schedules_and_commands_follow_the_sample_through_a_kill_and_a_partition() {
    let mut pair = Pair::new();
    pair.user.put("f", b"text");
    let (token, port) = (pair.user.share("", "rwlu"), pair.gateway.nfs);
    let mut holder = Session::new(port, "holder");
    let file = holder.find(&format!("{token}/f")).unwrap();
    let mut lock = holder.lock(&file, false).unwrap();
    for fault in ["kill", "cut"] {
        let (old, snapshots) = (pair.primary(), pair.user.json("snapshot list main"));
        pair.user.run(&format!("snapshot delete main {}", snapshots[0]["name"].as_str().unwrap()));
        pair.strike(old, fault);
        eventually(|| holder.read(&file, lock) == Err(BADSESSION));
        assert!(matches!(Session::new(port, fault).lock(&file, false), Err(GRACE | DENIED | DELAY)));
        holder = Session::reclaiming(port, "holder", 1);
        lock = holder.lock(&file, true).unwrap();
        holder.end_reclaim();
        assert_eq!(holder.read(&file, lock).unwrap(), b"text");
        assert_eq!(Session::new(port, &format!("after {fault}")).lock(&file, false), Err(DENIED));

        assert_eq!(pair.user.cat("f"), b"text");
        let mut direct =
            Nfs { stream: TcpStream::connect((&*pair.members[1 - old].address, 2049)).unwrap(), xid: 0 };
        eventually(|| direct.mount("/shared").is_ok());
        eventually(|| pair.user.json("snapshot list main") != json!([]));
        pair.restore();
        assert_eq!(pair.primary(), 1 - old);
    }
    assert!(pair.members.iter().all(|member| !member.log().contains("ERROR a scheduled")));
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_commit_across_volumes_stays_whole_through_failovers() {
    let mut pair = Pair::new();
    let addresses = pair.members.each_ref().map(|member| format!("{}:7420", member.address));
    // The second volume's primary is on the other server, so that each fault hits one primary and one mirror.
    pair.user.run(&format!("volume create other --server {}", addresses[1]));
    pair.user.run(&format!("mirror add other --to {}", addresses[0]));
    let (names, both) = (["main", "other"], addresses.join(","));
    let tokens = names.map(|name| pair.user.token_of(name));
    names.iter().for_each(|name| drop(pair.user.tell(&format!("put - {name}:/account"), "0")));
    let (has_ended, [paid, unknown]) = (AtomicBool::new(false), [0; 2].map(AtomicI64::new));
    let transfer = || async {
        let mut clients = Vec::new();
        for token in &tokens {
            clients.push(Client::connect(&both, token.parse().unwrap()).await?);
        }
        pay(clients, "account").await
    };
    let strike_all = |pair: &mut Pair| {
        for (round, fault) in ["kill", "cut", "kill", "cut"].into_iter().enumerate() {
            let is_in_sync = |name: &&str| is_in_sync(&pair.user, name);
            let before = paid.load(SeqCst);
            eventually(|| names.iter().all(is_in_sync) && paid.load(SeqCst) > before + 3);
            pair.strike(round % 2, fault);
            let before = paid.load(SeqCst);
            eventually(|| paid.load(SeqCst) > before + 3);
            pair.restore();
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !has_ended.load(SeqCst) {
                    match block_on(transfer()) {
                        Ok(()) => drop(paid.fetch_add(1, SeqCst)),
                        Err(Error::Undecided(_)) => drop(unknown.fetch_add(1, SeqCst)),
                        Err(_) => std::thread::sleep(Duration::from_millis(50)),
                    }
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| strike_all(&mut pair)));
        has_ended.store(true, SeqCst);
        outcome.unwrap();
    });
    eventually(|| names.iter().all(|name| pair.user.json(&format!("txn list {name}")) == json!([])));
    let [payer, payee] =
        names.map(|name| pair.user.run(&format!("cat {name}:/account")).parse::<i64>().unwrap());
    let [paid, unknown] = [paid, unknown].map(AtomicI64::into_inner);
    assert!(
        payer + payee == 0 && (paid..=paid + unknown).contains(&payee),
        "{payer} {payee} {paid} {unknown}"
    );
}

#[test]
fn without_etcd_the_other_mirrors_follow_the_promoted_one_and_cannot_pass_for_in_sync_behind_it() {
    for flags in ["", " --async"] {
        let mut primary = Server::with_file("", b"old");
        let (mut second, third) = (spare_server(&[]), spare_server(&[]));
        let all_follow = |user: &Home, count: usize| {
            let listed = user.attempt("mirror list main", b"").stdout;
            String::from_utf8(listed).unwrap().matches("ok, ").count() == count
        };
        add_mirror(&primary, &third, "--lease 1s");
        primary.administer(&second);
        primary.run(&format!("mirror add main --lease 1s --to {}{flags}", second.address()));
        eventually(|| all_follow(&primary, 2));
        // A revocation returns only after each mirror has reported again.
        primary.revoke(&primary.share("", "r"));
        primary.revoke(&primary.share("", "r"));
        primary.kill();
        second.tell("volume promote main --force", "");
        eventually(|| second.attempt("put - main:/f", b"new").status.success());
        second.kill();
        let promoted = third.attempt("volume promote main", b"");
        assert!(if promoted.status.success() { third.cat("f") == b"new" } else { !flags.is_empty() });
    }
}

#[test]
fn of_two_mirrors_that_are_promoted_at_once_one_becomes_the_other_s_mirror() {
    let (mut primary, others) = (Server::with_file("", b"old"), [(); 2].map(|()| spare_server(&[])));
    for other in &others {
        primary.administer(other);
        primary.run(&format!("mirror add main --lease 1s --to {}", other.address()));
    }
    let in_sync = |user: &Home| {
        String::from_utf8(user.attempt("mirror list main", b"").stdout)
            .unwrap()
            .matches("ok, in sync")
            .count()
    };
    eventually(|| in_sync(&primary) == 2);
    (0..2).for_each(|_| primary.revoke(&primary.share("", "r")));
    primary.kill();
    std::thread::scope(|scope| {
        others.iter().for_each(|other| drop(scope.spawn(|| other.attempt("volume promote main", b""))));
    });
    eventually(|| in_sync(&primary) == 1);
    assert_eq!(primary.cat("f"), b"old");
    assert_eq!(others.iter().filter(|it| http::get(it.http, "/primary/main").status == 200).count(), 1);
}
