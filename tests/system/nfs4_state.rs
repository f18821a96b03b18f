//! NFSv4's openings and locks, through leases and restarts.

use std::time::{Duration, Instant};

use crate::gateways::in_the_end;
use crate::home::succeeded;
use crate::instances;
use crate::nfs_client::{Nfs, STALE};
use crate::nfs4_client::*;
use crate::relay::Relay;
use crate::server::{Server, eventually};

/// A client of a new share, and its handles of the files `f` and `g`.
fn furnish(server: &Server, port: u16) -> (Session, [Vec<u8>; 2]) {
    ["f", "g"].iter().for_each(|name| server.put(name, name.as_bytes()));
    let (token, mut session) = (server.share("", "rwlu"), Session::new(port, "holder"));
    let files = ["f", "g"].map(|name| session.find(&format!("{token}/{name}")).unwrap());
    (session, files)
}

#[test]
fn a_silent_client_keeps_all_but_what_another_wants_and_is_told_of_that() {
    let server = Server::configured("lease = '8s'", &[]);
    let (mut holder, [wanted, kept]) = furnish(&server, server.nfs);
    let (mut idle, silent_since) = (Session::new(server.nfs, "idle"), Instant::now());
    let states = [&wanted, &kept].map(|file| holder.lock(file, false).unwrap());
    let mut rival = Session::new(server.nfs, "rival");
    eventually(|| rival.lock(&wanted, false).is_ok());
    assert!(silent_since.elapsed() >= Duration::from_secs(8));

    assert_eq!([holder.flags(), holder.flags()], [EXPIRED_SOME_STATE_REVOKED, 0]);
    assert_eq!(holder.read(&wanted, states[0]), Err(ADMIN_REVOKED));
    assert_eq!((holder.read(&kept, states[1]), rival.lock(&kept, false)), (Ok(b"g".into()), Err(DENIED)));
    assert_eq!(idle.status(&[]), BADSESSION);
}

#[test]
fn a_lease_does_not_run_out_during_a_call() {
    let server = Server::start();
    let relay = Relay::to(server.native);
    let gateway = Server::gateway(&[relay.port], &["--lease", "8s"]);
    let (mut holder, [file, _]) = furnish(&server, gateway.nfs);
    let (state, mut rival) = (holder.lock(&file, false).unwrap(), Session::new(server.nfs, "rival"));
    relay.delay_answers(Duration::from_millis(200));
    let reads = Vec::from_iter([put(&file)].into_iter().chain(vec![read(state, 1); 55]));
    let call = std::thread::spawn(move || holder.status(&reads));
    while !call.is_finished() {
        assert_eq!(rival.lock(&file, false), Err(DENIED));
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(call.join().unwrap(), 0);
}

#[test]
fn an_opening_for_writing_alone_can_seek_and_fill_its_cache() {
    let server = Server::start();
    let (mut session, [file, _]) = furnish(&server, server.nfs);
    let state = session.open_as(&file, [WRITING, 0], false).unwrap();
    let seek_hole = op(69).words(&state).words(&[0, 0, 1]);
    assert_eq!(session.ask(&[put(&file), seek_hole]).unwrap().rest(), [1, 0, 1]);
    assert_eq!(session.read(&file, state), Ok(b"f".into()));
}

#[test]
fn a_state_id_is_tested_at_once_under_an_instance_and_fails_with_its_token() {
    let server = Server::with_file("", b"f");
    let (token, mut session) = (server.share("", "r"), Session::new(server.nfs, "a"));
    let file = session.find(&format!("{token}/f")).unwrap();
    let state = session.open_as(&file, [READING, 0], false).unwrap();
    let mut test = || session.ask(&[op(55).words(&[1]).words(&state)]).map(|results| results.rest()[1]);
    let holder = instances::hold(&server, "main:/f --mode wx", "true");
    assert_eq!(test(), Ok(0));
    succeeded(holder.wait_with_output().unwrap());
    server.revoke(&token);
    assert_eq!(test(), Ok(ADMIN_REVOKED));
}

#[test]
fn a_restart_delays_only_the_locked_file_and_only_until_its_holder_is_back() {
    let mut server = Server::start();
    let (mut holder, [locked, other]) = furnish(&server, server.nfs);
    let old = holder.lock(&locked, false).unwrap();
    server.restart();
    let mut rival = Session::new(server.nfs, "rival");
    assert_eq!([&locked, &other].map(|file| rival.lock(file, false).err()), [Some(GRACE), None]);
    assert_eq!(Session::reclaiming(server.nfs, "impostor", 1).lock(&locked, true), Err(RECLAIM_BAD));

    let mut holder = Session::reclaiming(server.nfs, "holder", 1);
    let new = holder.lock(&locked, true).unwrap();
    holder.end_reclaim();
    assert_eq!([old, new].map(|state| holder.read(&locked, state)), [Err(BAD_STATEID), Ok(b"f".into())]);
    assert_eq!(rival.lock(&locked, false), Err(DENIED));
}

#[test]
fn a_lock_and_a_removed_file_outlast_a_separate_gateway_and_then_its_volume() {
    let mut server = Server::of_volumes();
    let mut gateways = [(); 2].map(|()| Server::gateway(&[server.native], &[]));
    let (mut holder, [locked, removed]) = furnish(&server, gateways[0].nfs);
    let mut rival = Session::new(gateways[1].nfs, "holder");
    holder.lock(&locked, false).and_then(|_| holder.open_as(&removed, [READING, 0], false)).unwrap();
    server.run("rm main:/g");

    for restarts_volume in [false, true] {
        if restarts_volume {
            server.restart();
            eventually(|| holder.read(&locked, ANONYMOUS) == Err(BADSESSION));
            eventually(|| rival.read(&locked, ANONYMOUS) == Err(BADSESSION));
            rival = Session::new(gateways[1].nfs, "holder");
        } else {
            gateways[0].restart();
        }
        assert_eq!(
            in_the_end(|| rival.lock(&locked, false)),
            Err(if restarts_volume { GRACE } else { DENIED })
        );
        holder = Session::reclaiming(gateways[0].nfs, "holder", 1);
        in_the_end(|| holder.lock(&locked, true)).unwrap();
        let open = holder.open_as(&removed, [READING, 0], true).unwrap();
        holder.end_reclaim();
        assert_eq!((holder.read(&removed, open), rival.lock(&locked, false)), (Ok(b"g".into()), Err(DENIED)));
    }
}

#[test]
fn a_client_that_restarts_loses_its_locks_and_one_that_only_shares_its_name_takes_nothing() {
    let server = Server::start();
    let (mut holder, [file, _]) = furnish(&server, server.nfs);
    let state = holder.lock(&file, false).unwrap();
    let mut namesake = Session::reclaiming(server.nfs, "holder", 2);
    namesake.end_reclaim();
    assert_eq!((namesake.lock(&file, false), holder.read(&file, state)), (Err(DENIED), Ok(b"f".into())));

    let (id, mut reborn) = (holder.id, Session::on(holder.nfs, "holder", 3));
    assert_eq!(Session { nfs: Nfs::connect(server.nfs), id, number: 0 }.status(&[]), BADSESSION);
    reborn.end_reclaim();
    eventually(|| reborn.lock(&file, false).is_ok());
}

#[test]
fn an_owners_openings_of_a_file_merge_narrow_and_close_as_one() {
    let server = Server::start();
    let (mut holder, [file, other]) = furnish(&server, server.nfs);
    let mut rival = Session::new(server.nfs, "rival");
    let [locked, share_denied, old_state, open_mode] = [10_012, 10_015, 10_024, 10_038];
    let first = holder.open_as(&file, [READING, 0], false).unwrap();
    assert_eq!(holder.status(&[put(&file), write(first, b"x")]), open_mode);
    let merged = holder.open_as(&file, [WRITING, WRITING], false).unwrap();
    assert_eq!((merged[0], &merged[1..]), (2, &first[1..]));
    assert_eq!([first, merged].map(|state| holder.status(&[put(&file), write(state, b"x")])), [old_state, 0]);
    assert_eq!(
        [holder.read(&other, merged), rival.read(&file, merged)],
        [Err(BAD_STATEID), Err(BAD_STATEID)]
    );
    assert_eq!(rival.open_as(&file, [WRITING, 0], false), Err(share_denied));
    assert_eq!(rival.status(&[put(&file), write(ANONYMOUS, b"y")]), locked);

    let latest = [0, first[1], first[2], first[3]];
    holder.ask(&[put(&file), op(21).words(&merged).words(&[0, READING, 0])]).unwrap();
    assert_eq!(holder.status(&[put(&file), write(latest, b"x")]), open_mode);
    assert_eq!(rival.open_as(&file, [WRITING, READING], false), Err(share_denied));
    holder.ask(&[put(&file), op(CLOSE).words(&[0]).words(&latest)]).unwrap();
    assert_eq!(holder.read(&file, latest), Err(BAD_STATEID));
    rival.open_as(&file, [WRITING, READING], false).unwrap();
}

#[test]
fn a_lock_that_an_administrator_breaks_is_reported_and_the_client_keeps_the_rest() {
    let server = Server::start();
    let (mut holder, [broken, kept]) = furnish(&server, server.nfs);
    let states = [&broken, &kept].map(|file| holder.lock(file, false).unwrap());
    server.run(&format!("lock break {}", server.json("lock list main")[0]["id"].as_str().unwrap()));
    assert_eq!(
        [holder.read(&broken, states[0]), holder.read(&broken, states[0])],
        [Err(ADMIN_REVOKED), Err(BAD_STATEID)]
    );
    assert_eq!(holder.read(&kept, states[1]).unwrap(), b"g");
}

#[test]
fn a_file_that_has_left_the_share_is_closed_though_its_attributes_are_refused() {
    let server = Server::start();
    server.run("mkdir main:/pub");
    server.put("pub/f", b"text");
    let mut session = Session::new(server.nfs, "a");
    let file = session.find(&format!("{}/f", server.share("pub", "r"))).unwrap();
    let state = session.open_as(&file, [READING, 0], false).unwrap();
    server.run("mv main:/pub/f main:/f");
    assert_eq!(
        session.status(&[put(&file), op(GETATTR).words(&[0]), op(CLOSE).words(&[0]).words(&state)]),
        STALE
    );
    assert_eq!(session.read(&file, state), Err(BAD_STATEID));
}
