//! Volumes through a pair of netagents, on loopback.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use helixfs_net::transport::RemoteServer;
use helixfs_net::transport::circuit::ClientHello;
use helixfs_protocol::client::Client;
use helixfs_wire::{Error, Refusal, Server as _, Token, op};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::gateways::in_the_end;
use crate::home::{Home, column, says, succeeded};
use crate::instances::{REWRITE, hold};
use crate::netagent::{Netagent, new_key};
use crate::nfs_client::{JUKEBOX, Nfs, try_mount};
use crate::ninep_client::NineP;
use crate::relay::Relay;
use crate::server::{Server, eventually, noise};
use crate::transactions::block_on;
use crate::wire::Wire;

/// The far end dials, and offers `main`, which has the file `f`.
pub struct Link {
    pub server: Server,
    pub near: Netagent,
    far: Netagent,
    pub wire: Wire,
}

impl Link {
    pub fn to(server: Server) -> Self {
        server.put("f", b"old");
        let key = new_key();
        let near = Netagent::start(&key, "--accept 0");
        let wire = Wire::to(near.link_port());
        let far =
            Netagent::start(&key, &format!("--dial {} --join {} --offer main", wire.port, server.native));
        near.logs("the link is up", 1);
        Self { server, near, far, wire }
    }

    /// Gives a user on the near LAN all of the far volume, under a name.
    pub fn add_to(&self, user: &Home, name: &str) -> String {
        let token = self.server.share("", "rwlu");
        user.add_cap(name, &self.near.address(), &token);
        token
    }

    fn restart_near(&mut self) {
        self.near.restart();
        self.wire.lead_to(self.near.link_port());
    }
}

#[test]
fn login_files_locks_mounts_and_commits_work_as_with_any_server() {
    let (link, near, data) = (Link::to(Server::of_volumes()), Server::of_volumes(), noise(1, 5_000_001));
    link.server.run("volume create secret");
    for volume in ["main", "secret"] {
        link.server.tell(&format!("user add {volume} alice"), "password");
    }
    let alice = Home::new();
    alice.tell(&format!("login alice --server {}", link.near.address()), "password");
    assert_eq!(column(&alice.json("cap list"), "name"), json!(["main"]));
    alice.put("large", &data);
    assert!(link.server.cat("users/alice/large") == data && alice.cat("large") == data);

    let token = link.add_to(&near, "far");
    near.write("both", "both");
    near.run("put both main:/f both far:/f");
    assert_eq!([near.cat("f"), link.server.cat("f")], [b"both"; 2]);

    let holder = hold(&near, "far:/f --mode wx", REWRITE);
    says(link.server.refuse("cat main:/f", ""), "WX");
    succeeded(holder.wait_with_output().unwrap());

    let gateway = Server::gateway(&[near.native, link.near.listener.port()], &[]);
    let (mut nfs, file) = Nfs::with_file(&gateway, &token);
    assert_eq!(nfs.read(&file, 0, 1 << 20).unwrap().0, b"new");
    let mut clients = [(); 2].map(|()| NineP::with_file_open(&gateway, &token));
    assert_eq!(clients.each_mut().map(NineP::try_lock), [true, false]);
}

#[test]
fn each_end_can_offer_and_nothing_else_is_reachable() {
    let (servers, key) = ([(); 2].map(|()| Server::of_volumes()), new_key());
    let id = servers[1].token_of("main").parse::<Token>().unwrap().volume;
    let accepting =
        Netagent::start(&key, &format!("--accept 0 --join {} --offer main later", servers[0].native));
    let dialling = format!("--dial {} --join {} --offer {id}", accepting.link_port(), servers[1].native);
    let ends = [Netagent::start(&key, &dialling), accepting];
    ends[1].logs("no joined server has this volume now", 1);

    for (server, other_end) in servers.iter().zip(&ends) {
        other_end.logs("the link is up", 1);
        let (user, add) = (Home::new(), format!("cap add main --force --server {}", other_end.address()));
        server.run("volume create private");
        says(user.refuse(&add, &server.token_of("private")), "is not offered over this link");
        user.tell(&add, &server.token_of("main"));
        user.put("f", b"across");
        assert_eq!(server.cat("f"), b"across");

        let identity = server.process().fact("identity").unwrap().parse().unwrap();
        let administration = block_on(RemoteServer::new(other_end.address()).agent(identity));
        assert_eq!(administration.err(), Some(Refusal::NotOffered.into()));
    }
    servers[0].run("volume create later");
    let add = format!("cap add later --server {}", ends[0].address());
    eventually(|| Home::new().attempt(&add, servers[0].token_of("later").as_bytes()).status.success());
}

#[test]
fn a_server_serves_only_the_volume_that_a_connection_was_passed_on_for() {
    let server = Server::of_volumes();
    server.run("volume create other");
    let [main, other] = ["main", "other"].map(|name| server.token_of(name).parse::<Token>().unwrap().volume);
    let port = server.native;
    let reaches = |wanted| async move {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let through = RemoteServer::new(listener.local_addr().unwrap().to_string());
        tokio::spawn(async move {
            let (mut client, _) = listener.accept().await.unwrap();
            let opening = ClientHello::read(&mut client).await.unwrap();
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            server.write_all(&opening.passed_on(main)).await.unwrap();
            let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
        });
        through.agent(wanted).await.is_ok()
    };
    assert_eq!([main, other].map(|wanted| block_on(reaches(wanted))), [true, false]);
}

#[test]
fn a_wrong_link_key_is_named_at_both_ends_and_to_users() {
    let server = Server::of_volumes();
    let near = Netagent::start(&new_key(), "--accept 0");
    let flags = format!("--dial {} --join {} --offer main", near.link_port(), server.native);
    let far = Netagent::start(&new_key(), &flags);
    for end in [&near, &far] {
        end.logs("the other netagent has a different link key", 1);
    }
    let (user, at) = (Home::new(), near.address());
    says(user.refuse(&format!("login alice --server {at}"), "password"), "different link key");
    says(user.refuse(&format!("cap add far --server {at}"), &server.share("", "r")), "different link keys");
}

#[test]
fn a_printed_key_is_private_and_no_other_kind_of_key_is_taken_for_one() {
    let home = Home::new();
    let file = fs::File::create(home.path("link.key")).unwrap();
    assert!(home.command(["netagent", "keygen"]).stdout(file).status().unwrap().success());
    assert_eq!(fs::metadata(home.path("link.key")).unwrap().permissions().mode() & 0o777, 0o600);
    says(home.refuse("gateway --join 1 --key-file link.key", ""), "helixfs keygen FILE");
    home.run("keygen gateway.key");
    says(home.refuse("netagent --accept 0 --key-file gateway.key", ""), "helixfs netagent keygen");
    says(home.refuse("netagent --accept 0 --key-file link.key --listen off", ""), "nothing to do");
}

#[test]
fn a_network_limit_is_refused_through_a_link_even_from_a_trusted_gateway() {
    let keys = Home::new();
    let link = Link::to(Server::configured("", &["--trust-gateway", keys.run("keygen key").trim()]));
    let token = link.server.run("share main:/ --from 127.0.0.0/8");
    keys.add_cap("direct", &link.server.address(), &token);
    says(keys.refuse(&format!("cap add far --server {}", link.near.address()), &token), "netagent");
    let mounts = [link.server.native, link.near.listener.port()].map(|port| {
        let gateway = Server::gateway(&[port], &["--key-file", keys.path("key").to_str().unwrap()]);
        try_mount(&gateway, &token).is_ok()
    });
    assert_eq!(mounts, [true, false]);
}

#[test]
fn an_instance_outlasts_a_cut_and_the_death_of_each_netagent() {
    let (mut link, user) = (Link::to(Server::configured("", &["--lease", "60s"])), Home::new());
    link.add_to(&user, "main");
    let holder = hold(&user, "main:/f --mode wx", REWRITE);
    link.wire.cut();
    link.far.logs("the link is down", 1);
    link.wire.lead_to(link.near.link_port());
    link.far.logs("the link is up", 2);
    link.restart_near();
    link.near.logs("the link is up", 1);
    link.far.restart();
    says(link.server.refuse("cat main:/f", ""), "WX");
    succeeded(holder.wait_with_output().unwrap());
    assert_eq!(link.server.cat("f"), b"new");
}

#[test]
fn nfs_is_told_to_wait_while_the_link_or_the_far_server_is_down_for_longer_than_the_lease() {
    let mut link = Link::to(Server::with_short_lease("1s"));
    let gateway = Server::gateway(&[link.near.listener.port()], &[]);
    let (mut nfs, file) = Nfs::with_file(&gateway, &link.server.share("", "r"));
    let mut read = || nfs.read(&file, 0, 9).map(|(data, _)| data);

    link.wire.cut();
    link.near.logs("the link is down", 1);
    assert_eq!(read(), Err(JUKEBOX));
    link.wire.lead_to(link.near.link_port());
    assert_eq!(in_the_end(&mut read).unwrap(), b"old");

    // A netagent that has never seen the volume must not say that it is not offered.
    link.server.kill();
    link.far.restart();
    link.far.logs("the link is up", 1);
    let through = RemoteServer::new(link.near.address());
    let volume = link.server.token_of("main").parse::<Token>().unwrap().volume;
    assert!(matches!(block_on(through.agent(volume)), Err(Error::Unreachable(_))));
    assert_eq!(read(), Err(JUKEBOX));
    link.server.restart();
    assert_eq!(in_the_end(&mut read).unwrap(), b"old");
}

#[test]
fn clients_that_stop_reading_hold_up_no_other_however_many_they_are() {
    let (link, user, data) =
        (Link::to(Server::configured("", &["--lease", "1h"])), Home::new(), noise(2, 20 << 20));
    link.server.put("large", &data);
    let token = link.add_to(&user, "main").parse().unwrap();
    // The answers back up from the relay to the far server. The clients do not reconnect, as their runtime stops.
    let relay = Relay::to(link.near.listener.port());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let mut clients = Vec::new();
        for _ in 0..32 {
            clients.push(Client::connect(&relay.address(), token).await.unwrap());
        }
        let file = clients[0].resolve("large").await.unwrap().handle;
        relay.hold_from(0);
        for client in std::iter::repeat_n(clients, 12).flatten() {
            tokio::spawn(async move {
                client.ask(op::Read { file, offset: 0, length: 1 << 20, open: None }).await
            });
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    });
    link.near.logs("dropped a connection that does not read", 1);
    assert!(user.cat("large") == data);
}

#[test]
fn volumes_are_not_passed_on_to_another_link() {
    let link = Link::to(Server::of_volumes());
    let onward =
        Netagent::start(&new_key(), &format!("--accept 0 --join {} --offer main", link.near.address()));
    onward.logs("it is a netagent", 1);
    onward.logs("no joined server has this volume now", 1);
}
