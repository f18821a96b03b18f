//! `sync`, and what `put`, `get` and `cp` share with it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, chown, symlink};
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::home::{Home, column, says, succeeded};
use crate::http::get;
use crate::local_tree::{assert_same, change_at_random, paths, set_mode, set_xattr};
use crate::loop_disk::LoopDisk;
use crate::process::with_descriptors;
use crate::relay::Relay;
use crate::server::{Server, eventually, noise};

/// Each as `change path`.
pub fn changes(listing: Value) -> Vec<String> {
    let line = |it: &Value| format!("{} {}", it["change"].as_str().unwrap(), it["path"].as_str().unwrap());
    listing.as_array().unwrap().iter().map(line).collect()
}

/// A server whose volume is also in the keyring as `far`, behind a relay.
fn with_relay() -> (Server, Relay) {
    let server = Server::of_volumes();
    let relay = Relay::to(server.native);
    server.add_cap("far", &relay.address(), &server.share("", "rwlu"));
    (server, relay)
}

#[test]
fn a_tree_that_changes_at_random_stays_equal_through_every_direction() {
    for seed in 0..3 {
        let (server, mut random) = (Server::of_volumes(), Rng::with_seed(seed));
        server.run("volume create other");
        fs::create_dir(server.path("tree")).unwrap();
        for round in 0..8 {
            println!("seed {seed}, round {round}");
            (0..random.usize(1..25)).for_each(|_| change_at_random(&server.path("tree"), &mut random));
            let atomic = if round % 3 == 1 { " --atomic" } else { "" };
            let planned = changes(server.json("sync tree main:/up --delete --checksum --dry-run"));
            assert_eq!(
                changes(server.json(&format!("sync tree main:/up --delete --checksum{atomic}"))),
                planned
            );
            server.run(&format!("snapshot create main s{round}"));
            if round > 0 {
                // A copy in another volume shares nothing, so there all is compared.
                let by_records = server.json(&format!("diff main@s{}:/up main:/up", round - 1));
                assert_eq!(changes(by_records), changes(server.json("diff other:/across main:/up")));
            }
            for hop in ["main:/up main:/within", "main:/within other:/across", "other:/across down"] {
                server.run(&format!("sync {hop} --delete --checksum"));
                assert_eq!(server.json(&format!("sync {hop} --delete --checksum")), json!([]), "{hop}");
            }
            assert_same(&server.path("tree"), &server.path("down"));
        }
        server.run("cp main:/up main:/copy");
        server.run("get main:/copy copy");
        assert_same(&server.path("tree"), &server.path("copy"));
        server.run("snapshot restore main:/up s3");
        assert_eq!(server.json("diff main@s3:/up main:/up"), json!([]));
    }
}

#[test]
fn nothing_is_removed_unasked_and_what_is_excluded_is_left_alone() {
    let server = Server::of_volumes();
    ["old/build/x", "old/gone", "old/sub/keep.o", "old/sub/gone", "old/kind/x"]
        .iter()
        .for_each(|it| server.write(it, "old"));
    ["new/a", "new/a.o", "new/wanted.o", "new/deep/build/y", "new/build/y"]
        .iter()
        .for_each(|it| server.write(it, "new"));
    server.run("sync old main:/t");
    let line = "sync new main:/t --exclude *.o --exclude !wanted.o --exclude /build/";
    let added = ["added /a", "added /deep", "added /deep/build", "added /deep/build/y", "added /wanted.o"];
    assert_eq!(changes(server.json(&format!("{line} --dry-run"))), added);
    assert_eq!(server.run("ls main:/t"), "build\ngone\nkind\nsub\n");
    assert_eq!(changes(server.json(line)), added);

    server.write("new/kind", "a file now");
    server.write("new/later", "copied all the same");
    says(server.refuse(line, ""), "kind: a folder is in the way; --delete replaces it");
    assert_eq!(server.cat("t/later"), b"copied all the same");
    fs::rename(server.path("new/later"), server.path("new/.helixfs-abc.partial")).unwrap();
    says(server.tell(&format!("{line} --delete"), ""), "a part of an interrupted download");
    says(server.refuse("sync main:/t main:/t/deep", ""), "the target is in the source");
    says(server.refuse("sync main:/t/deep main:/t --delete", ""), "would remove it");
    let left = "a\nbuild\nbuild/x\ndeep\ndeep/build\ndeep/build/y\nkind\nsub\nsub/keep.o\nwanted.o\n";
    assert_eq!(server.run("ls -R main:/t"), left);

    says(server.refuse("sync new main:/no/such", ""), "main:/no: no such file");
    says(server.refuse("sync missing main:/t --delete", ""), "No such file");
    says(server.refuse("sync main:/missing new --delete", ""), "no such file");
    assert_eq!((server.run("ls -R main:/t").as_str(), server.names_in("new").len()), (left, 7));
}

#[test]
fn a_change_that_keeps_size_and_time_is_found_by_put_and_by_checksum() {
    let server = Server::of_volumes();
    for (line, content) in
        [("sync t main:/t", "one"), ("sync t main:/t --checksum", "two"), ("put t main:/", "six")]
    {
        server.write("t/f", content);
        fs::File::open(server.path("t/f")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        server.run(line);
        assert_eq!(server.cat("t/f"), content.as_bytes());
    }
}

#[test]
fn a_fork_that_is_fetched_edited_and_put_back_shows_only_the_edits() {
    let server = Server::of_volumes();
    (0..30).for_each(|n| server.write(&format!("src/{}/{n}", n % 3), noise(n, 1000 + n as usize * 20_000)));
    server.run("put src main:/");
    server.run("snapshot create main before");
    server.run("fork create job main:/src");
    server.run("sync job:/ work");
    // As after a checkout, all files are new, and only their bytes are not.
    for path in paths(&server.path("work"))
        .iter()
        .map(|path| server.path("work").join(path))
        .filter(|it| it.is_file())
    {
        fs::write(&path, fs::read(&path).unwrap()).unwrap();
    }
    server.run("put work/. job:/");
    server.run("put work/. main:/src");
    assert_eq!(
        [server.json("fork diff job"), server.json("diff main@before:/ main:/")],
        [json!([]), json!([])]
    );
    assert_eq!(server.json("status main")[0]["disk"]["retained"], 0);

    server.write("work/0/0", "edited");
    set_mode(&server.path("work/1/1"), 0o755);
    fs::remove_file(server.path("work/2/2")).unwrap();
    server.run("sync work job:/ --delete");
    assert_eq!(changes(server.json("fork diff job")), ["modified /0/0", "modified /1/1", "removed /2/2"]);
}

#[test]
fn copies_keep_modes_hard_links_attributes_and_holes() {
    let server = Server::of_volumes();
    server.run("volume create other");
    ["t/one", "t/shared/f"].iter().for_each(|name| server.write(name, name));
    fs::hard_link(server.path("t/one"), server.path("t/shared/two")).unwrap();
    fs::File::create(server.path("t/sparse")).unwrap().write_all_at(b"end", 50 << 20).unwrap();
    set_mode(&server.path("t/shared"), 0o1777);
    ["t/one", "t/shared"].iter().for_each(|name| set_xattr(&server.path(name), b"kept"));
    for mode in [0o644, 0o755] {
        set_mode(&server.path("t/shared/f"), mode);
        ["cp t main:/", "cp main:/t/. main:/u", "cp main:/u other:/", "cp other:/u ."]
            .iter()
            .for_each(|line| drop(server.run(line)));
        assert_same(&server.path("t"), &server.path("u"));
    }
    assert!(server.path("u/sparse").metadata().unwrap().blocks() < 100);
}

#[test]
#[ignore = "needs root"]
fn owners_and_set_id_bits_are_kept_only_on_request() {
    let server = Server::of_volumes();
    server.write("t/f", "");
    chown(server.path("t/f"), Some(1234), Some(5678)).unwrap();
    set_mode(&server.path("t/f"), 0o6755);
    server.run("put --owners t main:/");
    server.run("cp --owners main:/t main:/u");
    for (line, expected) in
        [("get main:/u got", (0, 0, 0o755)), ("sync --owners main:/u got", (1234, 5678, 0o6755))]
    {
        server.run(line);
        let found = server.path("got/f").metadata().unwrap();
        assert_eq!((found.uid(), found.gid(), found.mode() & 0o7777), expected);
    }
}

#[test]
fn a_tree_is_read_from_one_moment_and_an_atomic_sync_is_one() {
    let (server, is_done) = (Server::of_volumes(), AtomicBool::new(false));
    for (version, n) in (0..2).flat_map(|version| (0..120).map(move |n| (version, n))) {
        server.write(
            &format!("v{version}/{}/{n}", n % 7),
            vec![version + 1; if n % 20 == 0 { 600_000 } else { 20_000 }],
        );
    }
    server.run("sync v0 main:/t");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let lines = (1..9).map(|round| format!("sync v{} main:/t --atomic --checksum", round % 2));
            let outputs = Vec::from_iter(lines.map(|line| server.attempt(&line, b"")));
            is_done.store(true, SeqCst);
            outputs.into_iter().for_each(|output| drop(succeeded(output)));
        });
        for round in (0..).take_while(|round| *round < 2 || !is_done.load(SeqCst)) {
            let place = if round % 2 == 0 { "main:/t".into() } else { format!("main:/copy{round}") };
            (round % 2 == 1).then(|| server.run(&format!("cp main:/t {place}")));
            server.run(&format!("get {place} got{round}"));
            let top = server.path(&format!("got{round}"));
            let mut bytes =
                Vec::from_iter(paths(&top).iter().filter_map(|path| fs::read(top.join(path)).ok()).flatten());
            bytes.dedup();
            assert_eq!(bytes.len(), 1, "{place} mixes two versions");
        }
    });
}

#[test]
fn an_atomic_sync_that_fails_changes_nothing() {
    let server = Server::of_volumes();
    ["old/gone", "old/z/f", "new/a", "new/z"].iter().for_each(|name| server.write(name, ""));
    server.run("sync old main:/t");
    says(server.refuse("sync new main:/t --atomic", ""), "nothing was changed: z: a folder is in the way");
    assert_eq!(server.run("ls -R main:/t"), "gone\nz\nz/f\n");
    assert_eq!(server.json("status main")[0]["disk"]["forks"], 0);
}

#[test]
fn only_the_changed_blocks_of_a_large_file_travel() {
    let (server, relay) = with_relay();
    let mut data = noise(1, 12 << 20);
    server.write("up/large", &data);
    ["sync up main:/t", "sync main:/t down"].iter().for_each(|line| drop(server.run(line)));
    [5, 7 << 20].into_iter().for_each(|at| data[at] ^= 1);
    data.extend(b"longer");
    server.write("up/large", &data);
    ["sync up far:/t", "sync far:/t down"].iter().for_each(|line| drop(server.run(line)));
    assert_same(&server.path("up"), &server.path("down"));
    assert!(relay.asked_bytes() < 200_000 && relay.answered_bytes() < 200_000);
}

#[test]
fn a_killed_transfer_goes_on_where_it_was() {
    const SIZE: usize = 48 << 20;
    let (server, relay) = with_relay();
    server.write("up/large", noise(1, SIZE));
    let moved = || relay.asked_bytes() + relay.answered_bytes();
    for line in ["sync up far:/t", "sync far:/t down"] {
        let half = moved() + SIZE / 2;
        relay.hold_all_from(half);
        let mut first = server.command(line.split(' ')).stderr(Stdio::null()).spawn().unwrap();
        let written = || {
            server.names_in("").contains(&"down".into())
                && paths(&server.path("down")).iter().any(|path| {
                    server.path("down").join(path).metadata().unwrap().blocks() * 512 > SIZE as u64 / 4
                })
        };
        eventually(|| moved() >= half && (line.ends_with("/t") || written()));
        first.kill().and_then(|()| first.wait()).unwrap();
        relay.cut();
        relay.restore();
        let before = moved();
        server.run(line);
        assert!(moved() - before < SIZE * 4 / 5, "`{line}` moved {} bytes more", moved() - before);
    }
    assert_same(&server.path("up"), &server.path("down"));
}

#[test]
fn a_file_that_is_written_during_its_upload_arrives_as_one_version_or_not_at_all() {
    let (server, relay) = with_relay();
    let data = noise(1, 48 << 20);
    for (name, offset) in [("overwritten", 0), ("appended", data.len())] {
        server.write(name, &data);
        let held = relay.asked_bytes() + relay.answered_bytes() + (2 << 20);
        relay.hold_all_from(held);
        let put = server.command(["put", name, "far:/"]).stderr(Stdio::piped()).spawn().unwrap();
        eventually(|| relay.asked_bytes() + relay.answered_bytes() >= held);
        let file = fs::File::options().write(true).open(server.path(name)).unwrap();
        file.write_all_at(&noise(2, data.len()), offset as u64).unwrap();
        relay.restore();
        assert_eq!(put.wait_with_output().unwrap().status.success(), offset > 0);
    }
    assert!(server.run("ls main:/") == "appended\n" && server.cat("appended") == data);
}

#[test]
fn removals_make_room_under_a_quota_wherever_they_come() {
    let server = Server::of_volumes();
    server.run("quota main --bytes 5M");
    for (seed, name) in [(1, "z"), (2, "a")] {
        server.write(&format!("{name}/{name}"), noise(seed, 4 << 20));
        server.run(&format!("sync {name} main:/ --delete"));
    }
    assert_eq!(server.run("ls main:/"), "a\n");
}

#[test]
fn a_file_with_other_names_survives_a_sync_that_fails() {
    let server = Server::of_volumes();
    server.write("old/a", "old");
    fs::hard_link(server.path("old/a"), server.path("old/b")).unwrap();
    server.write("new/a", noise(1, 200_000));
    ["sync old main:/", "quota main --bytes 100K"].iter().for_each(|line| drop(server.run(line)));
    says(server.refuse("sync new main:/", ""), "quota");
    assert_eq!([server.cat("a"), server.cat("b")], [b"old"; 2]);
}

#[test]
fn an_upload_goes_on_at_once_under_a_quota_that_fits_it_only_once() {
    let (server, relay) = with_relay();
    server.run("quota main --bytes 30M");
    server.write("large", noise(1, 28 << 20));
    relay.hold_all_from(20 << 20);
    let mut first = server.command(["put", "large", "far:/"]).stderr(Stdio::null()).spawn().unwrap();
    eventually(|| relay.asked_bytes() + relay.answered_bytes() >= 20 << 20);
    first.kill().and_then(|()| first.wait()).unwrap();
    relay.cut();
    relay.restore();
    server.run("put large far:/");
    assert!(server.cat("large") == noise(1, 28 << 20));
}

#[test]
fn many_replaced_or_sparse_files_need_few_descriptors() {
    let server = Server::of_volumes();
    for content in ["a", "bb"] {
        for n in 0..1500 {
            server.write(&format!("t/{n}"), content);
            fs::File::create(server.path(&format!("t/sparse{n}")))
                .unwrap()
                .set_len(8192 * content.len() as u64)
                .unwrap();
        }
        for line in ["sync t main:/t", "sync main:/t u"] {
            succeeded(with_descriptors(&server.command(line.split(' ')), 1024).output().unwrap());
        }
    }
    assert_same(&server.path("t"), &server.path("u"));
}

#[test]
fn a_drop_box_cannot_test_what_another_has_put_there() {
    let server = Server::of_volumes();
    fs::create_dir(server.path("t")).and_then(|()| symlink("secret", server.path("t/link"))).unwrap();
    server.run("put t main:/");
    let holder = server.holder(&server.share("t", "wl"));
    says(holder.refuse(&format!("put {}/. main:/", server.path("t").display()), ""), "right");
}

#[test]
fn an_owner_can_close_and_open_a_whole_tree() {
    let server = Server::of_volumes();
    ["mkdir -p main:/t/a/b/c", "chown -R 7:7 main:/t"].iter().for_each(|line| drop(server.run(line)));
    let holder = server.holder(server.run("share main:/t --rights rwlu --as 7:7").trim_end());
    for (mode, expected) in [("0", "0000"), ("u+rwx", "0700")] {
        holder.run(&format!("chmod -R {mode} main:/a"));
        assert_eq!(column(&server.json("ls -R main:/t"), "mode"), json!([expected, expected, expected]));
    }
}

#[test]
fn requests_do_not_grow_with_the_files() {
    let server = Server::of_volumes();
    (0..2000).for_each(|n| server.write(&format!("t/{}/{n}", n % 100), "x"));
    let calls = || {
        let metrics = get(server.http, "/metrics").body;
        let counts = metrics.lines().filter(|line| line.starts_with("helixfs_calls_total"));
        counts.map(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap()).sum::<u32>()
    };
    let lines = [
        "put t main:/",
        "put t main:/",
        "sync t main:/t",
        "get main:/t u",
        "cp main:/t main:/u",
        "ls -lR main:/t",
    ];
    for line in lines.into_iter().chain(["chmod -R go= main:/u", "rm -r main:/u"]) {
        let before = calls();
        server.run(line);
        assert!((1..40).contains(&(calls() - before)), "`{line}` made {} calls", calls() - before);
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_full_local_disk_is_named_and_spoils_no_file() {
    let (server, disk) = (Server::of_volumes(), LoopDisk::new(16));
    server.put("f", &noise(1, 20 << 20));
    fs::write(disk.path("f"), "old").unwrap();
    says(server.refuse(&format!("get main:/f {}", disk.path("f").display()), ""), "the local disk is full");
    assert_eq!(fs::read(disk.path("f")).unwrap(), b"old");
    assert_eq!(paths(&disk.path("")).len(), 2, "something is left beside it and lost+found");
}

#[test]
fn put_chmod_chown_and_cat_do_what_their_local_namesakes_do() {
    let server = Server::of_volumes();
    ["a", "b", "d/c"].iter().for_each(|name| server.write(name, "0123456789"));
    says(server.refuse("put a b main:/t", ""), "only into a folder that exists");
    [
        "mkdir main:/t",
        "put -r a b d main:/t",
        "chmod -R a=,u+rwX,g+X main:/t",
        "chown -R 7:8 main:/t/d",
        "chown :9 main:/t/d/c",
    ]
    .iter()
    .for_each(|line| drop(server.run(line)));
    let listing = server.json("ls -R main:/t");
    assert_eq!(column(&listing, "mode"), json!(["0600", "0600", "0710", "0600"]));
    assert_eq!(
        [&listing[2]["uid"], &listing[2]["gid"], &listing[3]["uid"], &listing[3]["gid"]],
        [7, 8, 7, 9]
    );
    says(server.refuse("put a d/../a main:/", ""), "two sources are named a");
    says(server.refuse("put missing b main:/", ""), "cannot copy missing");
    assert_eq!(server.run("ls main:/"), "b\nt\n");
    says(server.refuse("chmod 99 main:/t", ""), "mode");
    for (range, expected) in
        [("--offset 7", "789"), ("--offset 2 --length 3", "234"), ("--offset 1M", ""), ("--length 0", "")]
    {
        assert_eq!(server.run(&format!("cat main:/t/a {range}")), expected);
    }
}

#[test]
fn a_job_needs_only_its_environment() {
    let server = Server::of_volumes();
    server.run("mkdir main:/job");
    let (token, job) = (server.share("job", "rwlu"), Home::new());
    job.write("token", format!("{token}\n"));
    job.write("out/f", "made");
    let attempt = |line: &str, (name, value): (&str, &str), home: &str| {
        let mut command = job.command(line.split(' '));
        command
            .env(name, value)
            .env("HELIXFS_SERVER", server.address())
            .env("HELIXFS_HOME", job.path(home))
            .output()
            .unwrap()
    };
    // No home can be made below a file.
    for line in [
        "sync out env:/out --atomic",
        "cp env:/out env:/copy",
        "mv env:/copy/f env:/f",
        "du env:/",
        "status env",
    ] {
        succeeded(attempt(line, ("HELIXFS_TOKEN", &token), "token/home"));
    }
    assert_eq!(succeeded(attempt("cat env:/f", ("HELIXFS_TOKEN_FILE", "token"), "token/home")), b"made");
    says(String::from_utf8(attempt("ls env:/", ("HELIXFS_TOKEN", "x"), "").stderr).unwrap(), "HELIXFS_TOKEN");

    job.add_cap("env", &server.address(), &server.share("job/out", "r"));
    assert_eq!(succeeded(attempt("ls env:/", ("HELIXFS_TOKEN", &token), "")), b"f\n");
}
