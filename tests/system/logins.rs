//! Users, their logins, and the servers that are told their passwords.

use serde_json::json;

use crate::home::{Home, column, says};
use crate::nfs_client::{ACCES, try_mount};
use crate::relay::Relay;
use crate::server::Server;

fn with_alice() -> Server {
    let server = Server::start();
    server.tell("user add main alice", "secret\n");
    server
}

fn logged_in(server: &Server) -> Home {
    let alice = Home::new();
    alice.tell(&format!("login alice --server {}", server.address()), "secret");
    alice
}

#[test]
fn one_login_fills_the_keyring_from_every_server_and_logout_spares_what_was_shared() {
    let (first, second, alice) = (with_alice(), with_alice(), Home::new());
    for (volume, password) in [("extra", "secret"), ("different", "other")] {
        second.run(&format!("volume create {volume}"));
        second.tell(&format!("user add {volume} alice"), password);
    }
    let line = format!("login alice --server {} --server {}", first.address(), second.address());
    says(alice.tell(&line, "secret\r\n"), "is new. Remembering its identity");
    let names = column(&alice.json("cap list"), "name");
    assert_eq!(names.as_array().unwrap().len(), 3, "{names}");
    alice.put("essay", b"text");
    assert_eq!(first.cat("users/alice/essay"), b"text");

    let (login, shared) = (alice.token_of("main"), alice.share("", "r"));
    alice.run("logout");
    assert_eq!(alice.json("cap list"), json!([]));
    assert_eq!([&login, &shared].map(|token| try_mount(&first, token).is_ok()), [false, true]);
    says(alice.refuse("login alice", "secret"), "name those that may with --server");
    alice.tell(&line, "secret");
    assert_eq!((column(&alice.json("cap list"), "name"), alice.cat("essay")), (names, b"text".into()));
    assert_eq!(column(&first.audited("login"), "user"), json!(["alice", "alice"]));

    first.run("user remove main alice");
    assert_eq!(try_mount(&first, &shared), Err(ACCES));
    says(alice.refuse("ls main:/", ""), "revoked");
    assert_eq!((first.json("user list main"), first.cat("users/alice/essay")), (json!([]), b"text".into()));
}

#[test]
fn a_failed_login_says_the_same_of_a_wrong_name_and_a_wrong_password() {
    let server = with_alice();
    let [wrong_name, wrong_password] =
        ["nobody", "alice"].map(|user| server.refuse(&format!("login {user}"), "guess"));
    assert_eq!((&*wrong_name, &wrong_name), ("helixfs: wrong name or password\n", &wrong_password));
    assert_eq!(column(&server.audited("login-failed"), "user"), json!([null, "alice"]));
    says(server.refuse("login alice", ""), "no line with the password");
    says(server.refuse("user add main alice", "again"), "already has a user");
}

#[test]
fn a_password_never_goes_to_another_server_at_a_known_address() {
    let mut server = with_alice();
    let (alice, address) = (logged_in(&server), server.address());
    server.kill();
    server.write("volumes/.server", "damaged");
    server.restart();
    assert_eq!(alice.json("server list")[0]["identity"], server.process().fact("identity").unwrap());
    server.kill();
    server.remove_both("volumes/.server");
    server.restart();

    says(alice.refuse("login alice", "secret"), "was not told the password");
    let pinned = |identity: &str| format!("login alice --server {address} --identity {identity}");
    let earlier = alice.json("server list")[0]["identity"].as_str().unwrap().to_owned();
    says(Home::new().refuse(&pinned(&earlier), "secret"), "was not told the password");
    assert_eq!(column(&server.audited("login"), "user"), json!(["alice"]));

    Home::new().tell(&pinned(&server.process().fact("identity").unwrap()), "secret");
    alice.run(&format!("server forget {address}"));
    alice.tell(&format!("login alice --server {address}"), "secret");
}

#[test]
fn a_server_that_is_down_hinders_no_other_login_and_its_logout_can_be_tried_again() {
    let (first, second, alice) = (with_alice(), with_alice(), Home::new());
    let relay = Relay::to(second.native);
    let line = format!("login alice --server {},{}", first.address(), relay.address());
    alice.tell(&line, "secret");
    relay.cut();
    says(alice.tell(&line, "secret"), &format!("cannot reach the server at {}", relay.address()));
    says(alice.refuse("logout", ""), "still valid");
    assert_eq!(column(&alice.json("cap list"), "server"), json!([relay.address()]));
    relay.restore();
    alice.run("logout");
    let kinds = |server: &Server| column(&server.json("grants main:/"), "kind");
    assert_eq!([kinds(&first), kinds(&second)], [json!(["user"]), json!(["user"])]);
}

#[test]
fn a_user_changes_their_password_with_the_old_one_and_an_administrator_without() {
    let server = with_alice();
    let (alice, elsewhere) = (logged_in(&server), logged_in(&server));
    says(alice.refuse("user passwd main alice", "guess\nnew\n"), "wrong name or password");
    says(alice.refuse("user add main bob", "new"), "only an administrator");
    alice.tell("user passwd main alice", "secret\nnew one\n");
    says(elsewhere.refuse("ls main:/", ""), "revoked");
    elsewhere.tell("login alice", "new one");
    server.tell("user passwd main alice", "reset");
    says(alice.refuse("login alice", "new one"), "wrong name or password");
    alice.tell("login alice", "reset");
}

#[test]
fn a_reset_suspends_what_a_thief_shared_and_a_new_user_gets_nothing_of_an_old_one() {
    let server = with_alice();
    let thief = logged_in(&server);
    thief.put("diary", b"private");
    let stolen = thief.share("", "rwlu");
    server.tell("user passwd main alice", "caf\u{e9}");
    assert_eq!(try_mount(&server, &stolen), Err(ACCES));
    thief.tell("login alice", "cafe\u{301}");
    thief.run("grants resume main:/");
    assert!(try_mount(&server, &stolen).is_ok());

    server.run("snapshot create main past");
    server.run("user remove main alice");
    says(server.tell("user add main alice", "secret"), "alice~");
    let namesake = logged_in(&server);
    assert_eq!(namesake.run("ls main:/"), "");
    says(namesake.refuse("cat main@past:/diary", ""), "no such");
    let kept = server.run("ls main:/users");
    assert_eq!(server.cat(&format!("users/{}/diary", kept.lines().last().unwrap())), b"private");
}
