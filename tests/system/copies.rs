//! `cp` between servers.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Child, Stdio};

use helixfs_protocol::client::Client;
use helixfs_wire::{Error, Refusal, op};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::home::{column, says, succeeded};
use crate::relay::Relay;
use crate::server::{Server, eventually, noise};
use crate::transactions::block_on;

const LARGE: usize = 12_000_001;

/// The target's keyring has the source's volume as `source`.
struct Pair {
    source: Server,
    target: Server,
    /// The source as the target's server reaches it, and as the command does.
    between: Relay,
    to_client: Relay,
}

impl Pair {
    fn new() -> Self {
        let source = Server::of_volumes();
        let [between, to_client] = [(); 2].map(|()| Relay::to(source.native));
        let target = Server::configured("", &["--join", &between.address()]);
        source.run("mkdir main:/tree");
        source.put("tree/large", &noise(1, LARGE));
        target.add_cap("source", &to_client.address(), &source.share("", "r"));
        Self { source, target, between, to_client }
    }

    /// Returns when the servers are in the middle of the large file.
    fn start_and_hold(&self, line: &str) -> Child {
        self.between.hold_from(LARGE / 4);
        let copy = self.target.command(line.split(' ')).stderr(Stdio::piped()).spawn().unwrap();
        eventually(|| self.between.answered_bytes() >= LARGE / 4);
        copy
    }

    fn labels(&self) -> serde_json::Value {
        column(&self.source.json("grants main:/tree"), "label")
    }
}

#[test]
fn data_goes_from_server_to_server_under_a_grant_that_ends_with_the_copy() {
    let pair @ Pair { source, target, .. } = &Pair::new();
    let sparse = fs::File::create(source.path("sparse")).unwrap();
    sparse.write_all_at(b"middle", 20 << 20).and(sparse.set_len(40 << 20)).unwrap();
    source.run("put sparse main:/tree");
    source.put("tree/empty", b"");

    let copy = pair.start_and_hold("cp source:/tree main:/copy");
    let grant = &source.json("grants main:/tree")[0];
    assert_eq!([&grant["label"], &grant["rights"]], ["helixfs cp", "r"]);
    assert!(grant["expires"].is_string(), "{grant}");
    says(target.refuse("ls main:/copy", ""), "no such file");
    pair.between.restore();
    let output = copy.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");

    assert_eq!(column(&target.json("ls main:/"), "name"), json!(["copy"]));
    for name in ["large", "sparse", "empty"] {
        assert!(target.cat(&format!("copy/{name}")) == source.cat(&format!("tree/{name}")), "{name}");
    }
    assert_eq!(target.json("stat main:/copy/sparse")["used"], 4096);
    assert!(pair.to_client.answered_bytes() < 100_000 && pair.between.answered_bytes() < 2 * LARGE);
    assert_eq!(pair.labels(), json!([]));
}

#[test]
fn the_client_carries_the_data_if_the_servers_cannot_meet_or_have_not_joined() {
    let pair @ Pair { source, target, .. } = &Pair::new();
    pair.between.cut();
    says(target.tell("cp source:/tree/large main:/f", ""), "Copying through this machine: cannot reach");
    assert!(target.cat("f") == noise(1, LARGE));

    source.add_cap("target", &target.address(), &target.share("", "r"));
    says(source.tell("cp target:/f main:/back", ""), "has not joined");
    assert!(source.cat("back") == noise(1, LARGE));
    assert_eq!(pair.labels(), json!([]));
}

#[test]
fn a_short_outage_between_the_servers_is_ridden_out() {
    let pair = Pair::new();
    let copy = pair.start_and_hold("cp source:/tree/large main:/f");
    pair.between.cut();
    eventually(|| pair.target.log().contains("a volume is out of reach"));
    pair.between.restore();
    succeeded(copy.wait_with_output().unwrap());
    assert!(pair.target.cat("f") == noise(1, LARGE) && pair.to_client.answered_bytes() < 100_000);
}

#[test]
fn a_file_that_changes_meanwhile_arrives_as_one_version() {
    let pair = Pair::new();
    let copy = pair.start_and_hold("cp source:/tree/large main:/f");
    pair.source.put("tree/large", &noise(2, LARGE));
    pair.between.restore();
    succeeded(copy.wait_with_output().unwrap());
    let copied = pair.target.cat("f");
    assert!(copied == noise(1, LARGE) || copied == noise(2, LARGE));
}

#[test]
fn a_copy_that_is_interrupted_or_does_not_fit_leaves_nothing() {
    let pair @ Pair { target, .. } = &Pair::new();
    let copy = pair.start_and_hold("cp source:/tree main:/copy");
    kill_process(Pid::from_child(&copy), Signal::TERM).unwrap();
    says(String::from_utf8(copy.wait_with_output().unwrap().stderr).unwrap(), "interrupted");
    pair.between.restore();
    target.run("quota main --quota 5M");
    says(target.refuse("cp source:/tree main:/copy", ""), "quota is used up");
    assert_eq!([target.json("ls main:/"), pair.labels()], [json!([]), json!([])]);
}

#[test]
fn a_server_lends_neither_its_authority_nor_its_address() {
    let pair @ Pair { source, target, .. } = &Pair::new();
    target.put("f", b"");
    let pull = |from: &str, to: &str| {
        block_on(async {
            let reader = Client::connect(&source.address(), from.trim().parse().unwrap()).await?;
            let writer = Client::connect(&target.address(), to.parse().unwrap()).await?;
            let (from, to) = (reader.resolve("large").await?, writer.resolve("f").await?.handle);
            let unchanged_since = from.attributes.changed;
            writer.ask(op::Pull { from: from.handle, unchanged_since, to, offset: 0 }).await
        })
    };
    let (readable, writable) = (source.share("tree", "r"), target.share("", "rw"));
    assert_eq!(pull(&readable, &target.share("", "r")), Err(Error::ReadOnly));
    assert_eq!(pair.between.connections(), 0);
    let limited = source.run("share main:/tree --from 127.0.0.1");
    assert_eq!(pull(&limited, &writable), Err(Refusal::Network.into()));
    assert_eq!(pull(&readable, &writable), Ok(1 << 20));
}

#[test]
fn the_target_is_whatever_has_its_name_at_the_end() {
    let pair @ Pair { target, .. } = &Pair::new();
    target.put("f", b"old");
    let copy = pair.start_and_hold("cp source:/tree/large main:/f");
    target.run("mv main:/f main:/kept");
    pair.between.restore();
    succeeded(copy.wait_with_output().unwrap());
    assert!(target.cat("kept") == b"old" && target.cat("f") == noise(1, LARGE));

    target.run("mkdir main:/into");
    target.run("cp source:/tree/. main:/into");
    target.run("cp source:/ main:/into");
    assert_eq!(column(&target.json("ls main:/into"), "name"), json!(["large", "tree"]));
}

#[test]
fn a_file_that_get_replaces_keeps_its_extended_attributes() {
    let server = Server::with_file("", b"new");
    server.write("local", "old");
    rustix::fs::setxattr(server.path("local"), "user.colour", b"blue", rustix::fs::XattrFlags::empty())
        .unwrap();
    server.run("get main:/f local");
    let mut value = [0; 4];
    rustix::fs::getxattr(server.path("local"), "user.colour", &mut value).unwrap();
    assert_eq!((&value, std::fs::read(server.path("local")).unwrap()), (b"blue", b"new".into()));
}
