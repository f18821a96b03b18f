//! Gateways in processes of their own.

use std::fs;

use crate::home::{Home, column, says};
use crate::nfs_client::{self, JUKEBOX, Nfs, Xdr, try_mount};
use crate::ninep_client::*;
use crate::relay::Relay;
use crate::server::{Server, eventually};

/// A server with the file `f`, and a token for all of it.
fn volume(content: &str) -> (Server, String) {
    let server = Server::of_volumes();
    server.put("f", content.as_bytes());
    let token = server.share("", "rwlu");
    (server, token)
}

/// Retries a call for as long as the server says to retry it, as a stock client does.
pub fn in_the_end<T>(mut call: impl FnMut() -> Result<T, u32>) -> Result<T, u32> {
    let mut outcome = Err(JUKEBOX);
    eventually(|| {
        outcome = call();
        !matches!(outcome, Err(JUKEBOX))
    });
    outcome
}

#[test]
fn two_gateways_agree_on_data_handles_and_locks_and_store_nothing() {
    let (server, token) = volume("old");
    let [first, mut second] = [(); 2].map(|()| Server::gateway(&[server.native], &[]));
    let (mut nfs, file) = Nfs::with_file(&first, &token);
    nfs.write(&file, 0, b"new", 0).unwrap();
    let mut other_nfs = Nfs::connect(second.nfs);
    assert_eq!(other_nfs.read(&file, 0, 9).unwrap().0, b"new");
    assert_eq!(other_nfs.commit(&file).unwrap(), nfs.commit(&file).unwrap());

    let [mut here, mut there] = [&first, &second].map(|gateway| NineP::with_file_open(gateway, &token));
    assert_eq!([here.try_lock(), there.try_lock()], [true, false]);
    there.send(5, &lock(1, EXCLUSIVE, WAIT));
    here.ask(write(1, 0, b"N")).unwrap();
    here.ask(lock(1, UNLOCK, 0)).unwrap();
    assert_eq!(there.next_reply(), (5, LOCK + 1));
    assert_eq!((there.read(1, 0, 9).unwrap(), here.try_lock()), (b"New".into(), false));
    assert!(second.terminate());
    eventually(|| here.ask(lock(1, EXCLUSIVE, 0)) == Ok(vec![0]));

    assert_eq!(first.names_in(""), ["log"]);
}

#[test]
fn a_volume_that_is_down_stalls_only_its_own_mounts_until_it_returns() {
    let ((mut shaky, shaky_token), (steady, steady_token)) = (volume("shaky"), volume("steady"));
    let gateway = Server::gateway(&[shaky.native, steady.native], &[]);
    let (mut nfs, file) = Nfs::with_file(&gateway, &shaky_token);
    let mut ninep = NineP::with_file_open(&gateway, &shaky_token);
    shaky.kill();

    // Each client's one connection goes on to serve the other volume.
    assert_eq!(nfs.read(&file, 0, 9), Err(JUKEBOX));
    let steady_root = nfs.mount(&format!("/{steady_token}")).unwrap();
    let steady_file = nfs.lookup(&steady_root, "f").unwrap();
    assert_eq!(nfs.read(&steady_file, 0, 9).unwrap().0, b"steady");
    ninep.send(5, &message(READ, 1).long(0).word(9));
    ninep.send(6, &message(GETATTR, 1).long(0x7ff));
    ninep.ask(attach(2, &steady_token)).unwrap();
    ninep.ask(flush(6)).unwrap();

    shaky.restart();
    assert_eq!(in_the_end(|| nfs.read(&file, 0, 9)).unwrap().0, b"shaky");
    let (tag, reply) = ninep.receive().unwrap();
    assert_eq!((tag, &reply.body[4..]), (5, &b"shaky"[..]));
}

#[test]
fn a_gateway_that_starts_before_its_volume_does_not_call_handles_stale() {
    let (mut server, token) = volume("content");
    let mut gateway = Server::gateway(&[server.native], &[]);
    let root = Nfs::mounted(&gateway, &token).1;
    server.kill();
    gateway.restart();
    let mut nfs = Nfs::connect(gateway.nfs);
    assert_eq!(nfs.lookup(&root, "f"), Err(JUKEBOX));
    server.restart();
    assert!(in_the_end(|| nfs.lookup(&root, "f")).is_ok());
}

#[test]
fn a_crash_of_the_volume_changes_the_verifier_though_the_gateway_goes_on() {
    let (mut server, token) = volume("old");
    let gateway = Server::gateway(&[server.native], &[]);
    let (mut nfs, file) = Nfs::with_file(&gateway, &token);
    server.note_disk();
    let written = nfs.write(&file, 0, b"new", 0).unwrap().rest();
    assert!(written.ends_with(&nfs.commit(&file).unwrap()));
    server.restart_from_noted_disk();
    assert!(!written.ends_with(&in_the_end(|| nfs.commit(&file)).unwrap()));
    assert_eq!(server.cat("f"), b"old");
}

#[test]
fn a_9p_fsync_fails_over_lost_data_and_only_there() {
    let (mut server, token) = volume("old");
    server.put("kept", b"");
    server.put("closed", b"");
    let gateway = Server::gateway(&[server.native], &[]);
    let mut client = NineP::with_file_open(&gateway, &token);
    client.open(2, &["kept"], READ_WRITE).and(client.open(3, &["closed"], READ_WRITE)).unwrap();
    client.ask(write(2, 0, b"kept")).unwrap();
    // Another client's sync covers that write, which this session cannot know.
    server.run("mkdir main:/synced");
    server.note_disk();
    client.ask(write(1, 0, b"new")).and(client.ask(write(3, 0, b"new"))).unwrap();
    client.ask(message(CLUNK, 3)).unwrap();
    server.restart_from_noted_disk();

    let sync = |client: &mut NineP, fid| client.ask(message(FSYNC, fid)).map(drop);
    assert_eq!([1, 1, 2].map(|fid| sync(&mut client, fid)), [Err(EIO), Err(EIO), Ok(())]);
    assert_eq!((client.ask(write(1, 0, b"x")), server.cat("kept")), (Err(EIO), b"kept".into()));
    // As on Linux, a loss that nobody has been told of goes to the first who asks.
    client.open(3, &["closed"], READ_WRITE).and(client.open(4, &["f"], READ_WRITE)).unwrap();
    assert_eq!([3, 3, 4].map(|fid| sync(&mut client, fid)), [Err(EIO), Ok(()), Ok(())]);
}

#[test]
fn a_fid_whose_lock_went_with_the_volume_fails_rather_than_write_unlocked() {
    let (mut server, token) = volume("old");
    let gateway = Server::gateway(&[server.native], &[]);
    let [mut holder, mut other] = [(); 2].map(|()| NineP::with_file_open(&gateway, &token));
    assert!(holder.try_lock());
    server.restart();
    assert!(other.try_lock());
    assert_eq!(holder.ask(write(1, 0, b"new")), Err(EIO));
    assert_eq!(server.cat("f"), b"old");
}

#[test]
fn a_change_whose_answer_died_with_the_volume_takes_effect_once() {
    let (mut server, token) = volume("");
    let relay = Relay::to(server.native);
    let gateway = Server::gateway(&[relay.port], &[]);
    let ((mut nfs, root), mut ninep) = (Nfs::mounted(&gateway, &token), NineP::attached(&gateway, &token));
    let make = Xdr::of(&root).opaque("nfs").words(&nfs_client::NO_SETTINGS);

    relay.lose_answers();
    nfs.send(&nfs_client::call(1, nfs_client::NFS, 3, nfs_client::MKDIR, &make));
    ninep.send(5, &message(MKDIR, ROOT).text("9p").word(0o755).word(0));
    eventually(|| server.run("ls main:/") == "9p\nf\nnfs\n");
    server.run("rm main:/f");
    relay.cut();
    server.restart();
    relay.restore();

    assert_eq!((nfs.results().1.word(), ninep.next_reply()), (JUKEBOX, (5, MKDIR + 1)));
    assert!(in_the_end(|| nfs.ask(nfs_client::MKDIR, make.clone())).is_ok());
    assert_eq!(nfs.status(nfs_client::MKDIR, make), nfs_client::EXIST);
}

#[test]
fn a_network_limit_holds_only_through_a_gateway_that_the_server_trusts() {
    let keys = Home::new();
    let [(trusted, fingerprint), (other, _)] =
        ["trusted", "other"].map(|name| (keys.path(name), keys.run(&format!("keygen {name}"))));
    assert_eq!(keys.run("keygen trusted"), fingerprint);
    let server = Server::configured("", &["--trust-gateway", fingerprint.trim()]);
    let [near, far] =
        ["127.0.0.0/8", "192.0.2.0/24"].map(|from| server.run(&format!("share main:/ --from {from}")));

    for (key, is_trusted) in [(Some(&trusted), true), (Some(&other), false), (None, false)] {
        let arguments = key.map_or(Vec::new(), |key| vec!["--key-file", key.to_str().unwrap()]);
        let gateway = Server::gateway(&[server.native], &arguments);
        assert_eq!([&near, &far].map(|token| try_mount(&gateway, token).is_ok()), [is_trusted, false]);
    }
    let refused = server.audited("refused");
    assert_eq!(column(&refused, "cause"), serde_json::Value::from(["network"; 5]));
    assert!(refused[0]["client"] == "127.0.0.1" && refused[1]["client"].is_null(), "{refused}");

    fs::write(&other, "helixfs-secret-key-1:12").unwrap();
    says(keys.refuse("gateway --join 127.0.0.1:1 --key-file other", ""), "does not hold one whole key");
}

#[test]
fn a_server_mounts_the_volumes_of_those_that_it_joins_beside_its_own() {
    let (far, token) = volume("far");
    let near = Server::configured(&format!("join = '{}'", far.address()), &[]);
    near.put("f", b"near");
    for (token, content) in [(token, "far"), (near.share("", "rw"), "near")] {
        assert_eq!(NineP::with_file_open(&near, &token).read(1, 0, 9).unwrap(), content.as_bytes());
    }
}
