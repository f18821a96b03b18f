//! `du`, `diff`, `versions` and `watch`, and the figures of space.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_protocol::client::{Client, Notice};
use helixfs_wire::op::{self, Locator, Root};
use helixfs_wire::{Error, Name};
use serde_json::{Value, json};

use crate::home::{Home, column, says, succeeded};
use crate::local_tree::set_mode;
use crate::nfs_client::Nfs;
use crate::server::{Server, eventually, noise};
use crate::sync::changes;
use crate::transactions::block_on;

const MIB: usize = 1 << 20;

#[test]
fn du_and_the_disk_figures_tell_live_data_from_what_only_snapshots_keep() {
    let server = Server::of_volumes();
    server.run("mkdir -p main:/a/deep main:/b");
    server.put("a/deep/f", &noise(1, 3 * MIB));
    server.put("b/f", &noise(2, MIB));
    let bytes = |line| {
        column(&server.json(line), "bytes")
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it.as_u64().unwrap() >> 20)
            .collect::<Vec<_>>()
    };
    assert_eq!(column(&server.json("du main:/"), "path"), json!(["/", "/a", "/b"]));
    assert_eq!([bytes("du main:/ --depth 2"), bytes("du main:/a --depth 0")], [vec![4, 3, 3, 1], vec![3]]);

    ["snapshot create main both", "rm main:/b/f", "snapshot create main one", "rm -r main:/a"]
        .iter()
        .for_each(|line| drop(server.run(line)));
    assert_eq!([bytes("du main:/"), bytes("du main@one:/ --depth 0")], [vec![0, 0], vec![3]]);
    let disk = || server.json("status main")[0]["disk"].clone();
    // Each block has a few bytes beside its data.
    let mebibytes = |bytes: &Value| bytes.as_f64().map(|bytes| (bytes / MIB as f64 * 4.0).round() / 4.0);
    let exclusive = || {
        Vec::from_iter(
            server
                .json("snapshot list main")
                .as_array()
                .unwrap()
                .iter()
                .map(|it| mebibytes(&it["exclusive_bytes"])),
        )
    };
    eventually(|| mebibytes(&disk()["retained"]) == Some(4.0));
    assert!(disk()["stored"].as_u64().unwrap() > 4 << 20);
    assert_eq!(exclusive(), [Some(1.0), Some(0.0)]);
    server.run("snapshot delete main both");
    eventually(|| exclusive() == [Some(3.0)]);
}

#[test]
#[ignore = "needs git"]
fn a_patch_turns_the_old_tree_into_the_new() {
    let server = Server::of_volumes();
    [("old/edited", "a\nb\nc\n"), ("old/gone", "x\n"), ("old/same", "s"), ("old/run", "r\n")]
        .iter()
        .for_each(|(name, text)| server.write(name, text));
    [("new/edited", "a\nB\nc"), ("new/sub/two words", "y\n"), ("new/same", "s"), ("new/run", "r\n")]
        .iter()
        .for_each(|(name, text)| server.write(name, text));
    set_mode(&server.path("new/run"), 0o755);
    ["sync old main:/t", "snapshot create main old", "fork create job main:/t", "sync new job:/ --delete"]
        .iter()
        .for_each(|line| drop(server.run(line)));
    let expected =
        ["modified /edited", "removed /gone", "modified /run", "added /sub", "added /sub/two words"];
    assert_eq!(changes(server.json("diff main:/t job:/")), expected);
    server.run("fork commit job");
    assert_eq!(changes(server.json("diff main@old:/t main:/t")), expected);

    server.write("patch", server.run("diff main@old:/t main:/t --patch"));
    succeeded(
        Command::new("git").args(["apply", "../patch"]).current_dir(server.path("old")).output().unwrap(),
    );
    server.run("sync old main:/patched");
    assert_eq!(server.json("diff main:/patched main:/t"), json!([]));

    server.run("snapshot create main new");
    server.run("snapshot restore main old");
    assert_eq!(server.json("diff main@old:/t main:/t"), json!([]));
    assert_eq!(changes(server.json("diff main:/t main@new:/t")), expected);
    says(server.refuse("diff main@old:/nothing main:/t", ""), "main@old:/nothing: no such file");
}

#[test]
fn versions_lists_each_content_once_and_one_file_can_be_restored() {
    let server = Server::of_volumes();
    server.run("snapshot create main none");
    for (snapshot, content) in [("a", "one"), ("b", "one"), ("c", "two")] {
        ["f", "other"].iter().for_each(|name| server.put(name, content.as_bytes()));
        server.run(&format!("snapshot create main {snapshot}"));
    }
    let versions = server.json("versions main:/f");
    assert_eq!(column(&versions, "snapshots"), json!([["a", "b"], ["c"]]));
    assert_eq!(
        (column(&versions, "live"), &versions[0]["place"]),
        (json!([false, true]), &json!("main@a:/f"))
    );

    server.run("rm main:/f");
    server.run("snapshot restore main:/f a");
    assert_eq!([server.cat("f"), server.cat("other")], [b"one", b"two"]);
    [
        "mkdir -p main:/x/y",
        "chmod 700 main:/x",
        "mv main:/other main:/x/y/g",
        "snapshot create main deep",
        "rm -r main:/x",
    ]
    .iter()
    .for_each(|line| drop(server.run(line)));
    for damage in [&[][..], &["rm main:/x/y/g", "mkdir -p main:/x/y/g/in-the-way"]] {
        damage.iter().for_each(|line| drop(server.run(line)));
        server.run("snapshot restore main:/x/y/g deep");
        assert_eq!(
            (server.cat("x/y/g"), &server.json("stat main:/x")["mode"]),
            (b"two".into(), &json!("0700"))
        );
    }
    says(server.refuse("snapshot restore main:/f none", ""), "no such file");
    says(server.refuse("versions main:/never", ""), "now or in any snapshot");
}

#[test]
fn a_restore_changes_nothing_beyond_a_link() {
    let server = Server::of_volumes();
    server.run("mkdir -p main:/r/d main:/elsewhere");
    ["r/d/old", "elsewhere/precious"].iter().for_each(|name| server.put(name, b""));
    server.run("snapshot create main s");
    for place in ["r", "r/d"] {
        server.run("rm -r main:/r/d");
        server.run("link main:/elsewhere main:/r/d --rights rwlu");
        says(server.refuse("snapshot restore main:/r/d/old s", ""), "is a link now");
        server.run(&format!("snapshot restore main:/{place} s"));
        assert_eq!(server.run("ls -R main:/"), "elsewhere\nelsewhere/precious\nr\nr/d\nr/d/old\n");
    }
}

#[test]
fn the_pages_of_a_diff_show_no_name_from_outside_the_share() {
    let server = Server::of_volumes();
    (0..1500).for_each(|n| server.write(&format!("t/{n:0>250}"), ""));
    [
        "put t main:/shared",
        "put t main:/secret",
        "snapshot create main s",
        "rm -r main:/secret",
        "chmod -R 700 main:/shared",
    ]
    .iter()
    .for_each(|line| drop(server.run(line)));
    let token = server.run("share main:/shared --history").trim_end().parse().unwrap();
    let at = |path: &[Name]| Locator { root: Root::Token(token), path: path.to_vec() };
    let list = |after| op::ListChanges {
        one: at(&[Name::history(), Name::new("s").unwrap()]),
        other: at(&[]),
        after,
    };
    block_on(async {
        let client = Client::connect(&server.address(), token).await.unwrap();
        let mut after = client.ask(list(Vec::new())).await.unwrap().1.unwrap();
        assert!(client.ask(list(after.clone())).await.is_ok());
        // A position that its client could choose would lead to any name.
        after[0] ^= 1;
        assert_eq!(client.ask(list(after)).await.unwrap_err(), Error::Lapsed);
    });
}

/// A running `watch --json`.
struct Watch<'a> {
    home: &'a Home,
    name: String,
    process: Child,
}

impl<'a> Watch<'a> {
    fn start(home: &'a Home, arguments: &str) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let name = format!("watch{}", STARTED.fetch_add(1, Relaxed));
        let [out, remarks] =
            ["", ".remarks"].map(|end| File::create(home.path(&format!("{name}{end}"))).unwrap());
        let process = home
            .command(format!("watch --json {arguments}").split(' '))
            .stdout(out)
            .stderr(remarks)
            .spawn()
            .unwrap();
        let watch = Self { home, name, process };
        eventually(|| watch.remarks().contains("Watching"));
        watch
    }

    fn remarks(&self) -> String {
        fs::read_to_string(self.home.path(&format!("{}.remarks", self.name))).unwrap()
    }

    /// All that it has printed, once that includes some words.
    fn until(&self, words: &str) -> Value {
        let printed = || fs::read_to_string(self.home.path(&self.name)).unwrap();
        eventually(|| printed().contains(words) && printed().ends_with('\n'));
        printed().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn watch_tells_what_any_client_does_below_the_share_and_nothing_else() {
    let server = Server::start();
    server.run("mkdir main:/seen main:/secret");
    let token = server.share("seen", "r");
    let holder = server.holder(&token);
    let mut watch = Watch::start(&holder, "main:/");
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("seen", "rwlu"));
    nfs.create(&root, "by-nfs").unwrap();
    server.put("secret/hidden", b"");
    for line in [
        "mv main:/secret/hidden main:/seen/in",
        "chmod 600 main:/seen/in",
        "mv main:/seen/by-nfs main:/secret/out",
        "fork create job main:/seen",
    ] {
        server.run(line);
    }
    ["mkdir job:/never", "rm -r job:/never", "mkdir job:/committed", "fork commit job"]
        .iter()
        .for_each(|line| drop(server.run(line)));
    let expected = ["added /by-nfs", "added /in", "modified /in", "removed /by-nfs", "added /committed"];
    assert_eq!(changes(watch.until("committed")), expected);

    let of_one_file = server.holder(&server.share("seen/in", "r"));
    let one_file = Watch::start(&of_one_file, "main:/");
    server.put("seen/in", b"new");
    assert_eq!(changes(one_file.until("modified")), ["modified /"]);

    server.revoke(&token);
    eventually(|| watch.process.try_wait().unwrap().is_some_and(|status| !status.success()));
    says(watch.remarks(), "revoked");
    says(server.holder(&server.share("seen", "l")).refuse("watch main:/", ""), "right");
}

#[test]
fn watch_resumes_from_a_cursor_or_says_that_it_has_missed_changes() {
    let mut server = Server::of_volumes();
    let first = Watch::start(&server, "main:/");
    server.run("mkdir main:/one");
    let since = format!("main:/ --since {}", first.until("one")[0]["cursor"].as_str().unwrap());
    drop(first);
    server.run("mkdir main:/two");
    assert_eq!(changes(Watch::start(&server, &since).until("two")), ["added /two"]);
    server.restart();
    assert_eq!(Watch::start(&server, &since).until("missed")[0]["change"], "missed");
}

#[test]
fn a_watcher_that_does_not_read_holds_up_no_writer() {
    let server = Server::of_volumes();
    (0..3000).for_each(|n| server.write(&format!("t/{n}"), ""));
    block_on(async {
        let client =
            Client::connect(&server.address(), server.share("", "r").parse().unwrap()).await.unwrap();
        let mut watcher = client.watch("", None).await.unwrap();
        server.run("put t main:/");
        let mut added = std::collections::HashSet::new();
        while added.len() < 3001 {
            let Notice::Changed(change) = watcher.next().await.unwrap() else { panic!("it has missed some") };
            added.insert(change.path);
        }
    });
}
