//! The client library and its examples, over a network that fails.

use std::time::Duration;

use helixfs_protocol::client::Client;
use helixfs_wire::{Error, Mode, Token};

use crate::home::{Home, says};
use crate::relay::Relay;
use crate::server::{Server, TIMEOUT, eventually, noise};

#[path = "../../protocol/examples/counter.rs"]
#[expect(dead_code, reason = "its `main`")]
mod counter;
#[path = "../../protocol/examples/hand_out.rs"]
#[expect(dead_code, reason = "its `main`")]
mod hand_out;

fn token_of(server: &Server) -> Token {
    server.share("", "rwlu").parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_counter_example_loses_no_count() {
    let server = Server::start();
    let (address, token) = (server.address(), token_of(&server));
    let counts = futures_util::future::try_join_all((0..20).map(|_| counter::count(&address, token))).await;
    let mut counts = counts.unwrap();
    counts.sort_unstable();
    assert_eq!((counts, server.cat("counter")), ((1..=20).collect(), b"20\n".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hand_out_example_gives_a_job_its_own_folder() {
    let (server, job) = (Server::start(), Home::new());
    let token = hand_out::hand_out(&server.address(), token_of(&server), "job-1").await.unwrap();
    job.add_cap("job", &server.address(), &token.reveal());
    assert_eq!(job.run("ls job:/.."), "README\n");
    assert_eq!(job.json("cap show job")["quota"]["bytes"], 1 << 30);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_whose_answer_was_lost_takes_effect_once() {
    let server = Server::start();
    let relay = Relay::to(server.native);
    let client = Client::connect(&relay.address(), token_of(&server)).await.unwrap();
    relay.lose_answers();
    let sharing = tokio::spawn(async move { client.share("", helixfs_wire::Rights::READ.into()).await });
    let grants = || server.json("grants main:/").as_array().unwrap().len();
    eventually(|| grants() == 2);
    relay.cut();
    relay.restore();
    let shared = sharing.await.unwrap().unwrap();
    assert_eq!((shared.grant.0, grants(), relay.connections()), (3, 2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_cut_off_for_less_than_the_lease_loses_nothing() {
    let server = Server::configured("lease = '1m'", &[]);
    let (relay, data) = (Relay::to(server.native), noise(1, 5 << 20));
    server.put("f", b"old");
    let client = Client::connect(&relay.address(), token_of(&server)).await.unwrap();
    let instance = client.open("f", Mode::WriteExclusive).await.unwrap();
    instance.write_at(0, &data[..100]).await.unwrap();

    relay.cut();
    let outage = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        says(server.refuse("cat main:/f", ""), "held in mode WX");
        relay.restore();
    };
    tokio::join!(instance.write_at(100, &data[100..]), outage).0.unwrap();
    instance.commit().await.unwrap();
    assert!(server.cat("f") == data);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_cut_off_for_longer_loses_its_lock_and_is_told() {
    let server = Server::with_short_lease("1s");
    let (relay, token) = (Relay::to(server.native), token_of(&server));
    server.put("f", b"old");
    let client = Client::connect(&relay.address(), token).await.unwrap();
    let instance = client.open("f", Mode::WriteExclusive).await.unwrap();
    instance.replace(b"never committed").await.unwrap();

    relay.cut();
    let other = Client::connect(&server.address(), token).await.unwrap().with_patience(TIMEOUT);
    assert_eq!(other.read("f").await.unwrap(), b"old");
    relay.restore();
    assert!(matches!(instance.commit().await, Err(Error::Unreachable(_))));
    assert_eq!(server.cat("f"), b"old");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_learns_of_a_restart_that_may_have_lost_its_writes() {
    let mut server = Server::with_file("", b"old");
    let client = Client::connect(&server.address(), token_of(&server)).await.unwrap();
    client.write_at(client.resolve("f").await.unwrap().handle, 0, b"new").await.unwrap();
    server.restart();
    says(client.sync().await.unwrap_err().to_string(), "restarted");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_that_is_given_up_neither_waits_on_nor_takes_the_lock() {
    let server = Server::with_file("", b"");
    let client =
        Client::connect(&server.address(), token_of(&server)).await.unwrap().with_patience(TIMEOUT * 2);
    let held = client.open("f", Mode::WriteExclusive).await.unwrap();
    tokio::select! {
        _ = client.open("f", Mode::WriteExclusive) => panic!("it did not wait"),
        wanted = held.wanted() => assert!(wanted.unwrap().waiting),
    }
    eventually(|| server.json("lock list main")[0]["waiting"] == 0);
    held.close().await.unwrap();
    assert_eq!(server.json("lock list main"), serde_json::json!([]));
}
