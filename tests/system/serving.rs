//! Starting and stopping the server.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use helixfs_net::transport::RemoteServer;
use helixfs_wire::{Caller, Error, Identity, Owner, Refusal, Server as _, Token, VolumeId, op};

use crate::home::says;
use crate::ninep_client::{LCREATE, NineP, READ_WRITE, ROOT, message, write};
use crate::server::{Server, connect, eventually, is_closed, noise};

#[test]
fn a_first_start_says_what_to_do_next_and_keeps_its_secrets_private() {
    let server = Server::start();
    assert!(server.log().contains("share main:/ --rights rwlu"));
    assert_eq!(server.log().matches("127.0.0.1:").count(), 4);
    let mode = |path: &str| server.path(path).metadata().unwrap().mode() & 0o777;
    for folder in ["keyring", "volumes/main"] {
        let modes = server.names_in(folder).into_iter().map(|name| mode(&format!("{folder}/{name}")));
        assert_eq!((mode(folder), BTreeSet::from_iter(modes)), (0o700, [0o600].into()));
    }
}

#[test]
fn a_second_server_is_kept_off_a_volume_and_its_ports() {
    let server = Server::start();
    says(server.refuse("serve --listen 0 --nfs off --9p off", ""), "another server is using it");
    let taken = format!("serve --data other --listen 0 --nfs {} --9p off", server.nfs);
    says(server.refuse(&taken, ""), "choose another address with --nfs");
}

#[test]
fn a_folder_of_other_files_is_not_made_a_volume() {
    let server = Server::start();
    says(server.refuse("serve --data . --volume keyring --listen 0 --nfs off --9p off", ""), "not empty");
    assert_eq!(fs::read_dir(server.path("keyring")).unwrap().count(), 1);
}

#[test]
fn another_volume_of_the_same_name_gets_a_longer_one_in_the_keyring() {
    let mut server = Server::start();
    let first = fs::read(server.path("keyring/main.toml")).unwrap();
    server.restart_with("data = 'elsewhere'");
    assert!(server.log().contains(".main:/ --rights"), "{}", server.log());
    assert_eq!(fs::read(server.path("keyring/main.toml")).unwrap(), first);
    says(server.refuse("ls main:/", ""), "does not hold");
}

#[test]
fn what_was_never_synced_survives_a_stop_and_reaches_the_disk_by_itself() {
    let mut server = Server::start();
    let token = server.share("", "rwl");
    for (name, killed) in [("stopped", false), ("killed", true)] {
        let mut client = NineP::attached(&server, &token);
        client.ask(message(LCREATE, ROOT).text(name).word(READ_WRITE).word(0o644).word(0)).unwrap();
        let mark = fs::read(server.path("volumes/main/mark")).unwrap();
        client.ask(write(ROOT, 0, b"unsynced")).unwrap();
        if killed {
            // The mark first moves past what the start wrote. A second move covers a later change.
            eventually(|| fs::read(server.path("volumes/main/mark")).unwrap() != mark);
            let mark = fs::read(server.path("volumes/main/mark")).unwrap();
            client.ask(write(ROOT, 0, b"unsynced")).unwrap();
            eventually(|| fs::read(server.path("volumes/main/mark")).unwrap() != mark);
        } else {
            // Otherwise the server would wait for the client, and make a periodic sync meanwhile.
            drop(client);
            assert!(server.terminate());
        }
        server.restart();
        assert_eq!(server.cat(name), b"unsynced");
    }
}

#[test]
fn the_space_of_a_removed_file_comes_back_by_itself() {
    let server = Server::start();
    let segments = || server.names_in("volumes/main").iter().filter(|it| it.starts_with("segment")).count();
    server.put("large", &noise(1, 1 << 20).repeat(70));
    assert_eq!(segments(), 3);
    server.run("rm main:/large");
    eventually(|| segments() == 1);
}

#[tokio::test]
async fn the_native_port_believes_no_claimed_address_and_survives_junk() {
    let server = Server::start();
    let mut junk = connect(server.native);
    junk.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    eventually(|| is_closed(&mut junk));

    let token: Token = server.run("share main:/ --from 10.0.0.0/8").parse().unwrap();
    let remote = RemoteServer::new(format!("127.0.0.1:{}", server.native));
    let liar = Caller { address: Some([10, 0, 0, 1].into()), ..Identity::holder(Owner::ROOT).into() };
    let agent = remote.agent(token.volume).await.unwrap();
    let attached = agent.ask(&liar, op::Attach { token, path: Vec::new() }).await;
    assert_eq!(attached, Err(Error::Refused(Refusal::Network)));
    assert_eq!(remote.agent(VolumeId([0; 16])).await.err(), Some(Error::Refused(Refusal::UnknownVolume)));
}
