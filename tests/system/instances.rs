//! `open` and `lock`, and how instances and mounts respect each other.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use serde_json::json;

use crate::home::{BINARY, Home, column, says, succeeded};
use crate::nfs_client::{JUKEBOX, Nfs};
use crate::ninep_client::*;
use crate::server::{Server, eventually, noise};

/// Runs `helixfs open ARGUMENTS -- sh -c SCRIPT`.
fn start(home: &Home, arguments: &str, script: &str) -> Child {
    let mut command = home.command(format!("open {arguments} -- sh -c").split(' '));
    command.arg(script).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn open(home: &Home, arguments: &str, script: &str) -> Output {
    finish(start(home, arguments, script))
}

/// Returns once the script has run. The command then waits for the end of its input.
pub fn hold(home: &Home, arguments: &str, script: &str) -> Child {
    let mut holder = start(home, arguments, &format!("{script}; echo held; exec cat"));
    let mut line = String::new();
    BufReader::new(holder.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "held\n");
    holder
}

fn finish(holder: Child) -> Output {
    holder.wait_with_output().unwrap()
}

fn complaint(output: Output) -> String {
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

const SHOW: &str = r#"cat "$HELIXFS_FILE""#;
pub const REWRITE: &str = r#"printf new >"$HELIXFS_FILE""#;

#[test]
fn open_commits_if_the_command_succeeds_and_the_mode_allows_it() {
    let server = Server::with_file("", b"old");
    for mode in ["rc", "wc", "ro", "wo", "rx", "wx"] {
        assert_eq!(succeeded(open(&server, &format!("main:/f --mode {mode}"), SHOW)), b"old");
    }
    succeeded(open(&server, "main:/f --mode wc", REWRITE));
    assert_eq!(open(&server, "main:/f --mode wx", &format!("{REWRITE}; exit 7")).status.code(), Some(7));
    says(complaint(open(&server, "main:/f --mode wo", r#"rm "$HELIXFS_FILE""#)), "left no file");
    assert_eq!(server.cat("f"), b"old");
    succeeded(open(&server, "main:/f --mode wo", REWRITE));
    assert_eq!(server.cat("f"), b"new");

    let mut large = noise(1, (3 << 20) + 5);
    server.put("f", &large);
    let edit = r#"truncate -s 2100000 "$HELIXFS_FILE" && printf X 1<>"$HELIXFS_FILE""#;
    succeeded(open(&server, "main:/f --mode wx", edit));
    large[0] = b'X';
    assert!(server.cat("f") == large[..2_100_000]);
    assert!(!server.names_in("").iter().any(|name| name.starts_with("helixfs-")));
}

#[test]
fn open_commits_a_folders_entries_all_at_once() {
    let server = Server::start();
    server.run("mkdir -p main:/d/sub");
    ["d/a", "d/b", "d/gone", "d/sub/deep"].iter().for_each(|path| server.put(path, path.as_bytes()));
    let edit = r#"cd "$HELIXFS_FILE" && mv a t && mv b a && mv t b && rm gone && mv sub moved && echo >new"#;
    let holder = hold(&server, "main:/d --mode wo", edit);
    says(server.refuse("mkdir main:/d/other", ""), "held in mode WO");
    assert_eq!(server.run("ls main:/d"), "a\nb\ngone\nsub\n");
    succeeded(finish(holder));
    assert_eq!(server.run("ls -R main:/d"), "a\nb\nmoved\nmoved/deep\nnew\n");
    assert_eq!((server.cat("d/a"), server.cat("d/b")), (b"d/b".into(), b"d/a".into()));
}

#[test]
fn open_on_a_folder_neither_drops_an_edit_nor_writes_over_someone_elses() {
    let server = Server::start();
    server.run("mkdir -p main:/d/sub");
    server.put("d/f", b"old");
    let in_folder = |script| format!(r#"cd "$HELIXFS_FILE" && {script}"#);
    let edits = [
        "echo >>f",
        "touch -r f ../t && printf new >f && touch -r ../t f",
        "chmod +x f",
        "mv sub s && chmod u+w s && :>s/n",
    ];
    for edit in edits {
        says(complaint(open(&server, "main:/d --mode wo", &in_folder(edit))), "open it instead");
    }
    let holder = hold(&server, "main:/d --mode wo", &in_folder("sed -i s/old/mine/ f"));
    server.put("d/f", b"theirs");
    says(complaint(finish(holder)), "someone has changed `f`");
    let edit = in_folder("sed -i s/theirs/both/ f && rmdir sub && mkdir n && :>n/g");
    succeeded(open(&server, "main:/d --mode wo", &edit));
    assert_eq!((server.cat("d/f"), server.run("ls -R main:/d")), (b"both".into(), "f\nn\nn/g\n".into()));

    let holder = hold(&server, "main:/d/f --mode wx", "true");
    assert_eq!(succeeded(open(&server, "main:/d --mode rc", &in_folder("ls"))), b"f\nn\n");
    succeeded(finish(holder));
}

#[test]
fn open_fetches_no_holes() {
    let server = Server::with_file("", b"old");
    let mut mount = NineP::with_file_open(&server, &server.share("", "rw"));
    mount.ask(write(1, 1 << 40, b"end")).unwrap();
    let ends = r#"head -c3 "$HELIXFS_FILE" && tail -c3 "$HELIXFS_FILE""#;
    assert_eq!(succeeded(open(&server, "main:/f --mode rc", ends)), b"oldend");
}

#[test]
fn open_outlasts_a_closed_stderr_and_an_ignored_hangup() {
    let server = Server::with_file("", b"old");
    assert_eq!(server.attempt("open main:/f --mode wx -- absent-program", b"").status.code(), Some(127));
    let mut holder = hold(&server, "main:/f --mode wx", REWRITE);
    holder.stderr = None;
    says(complaint(open(&server, "main:/f --mode rc --wait 300ms", "true")), "held in mode WX");
    succeeded(finish(holder));

    let script = format!(
        r#"trap '' HUP; exec '{BINARY}' open main:/f --mode wx -- sh -c 'kill -HUP $PPID; sleep 0.3'"#
    );
    succeeded(
        Command::new("sh").args(["-c", &script]).env("HELIXFS_HOME", server.path("")).output().unwrap(),
    );
    assert_eq!(server.cat("f"), b"new");
}

#[test]
fn a_killed_waiter_leaves_the_queue_when_its_time_is_up() {
    let server = Server::with_file("lease = '10m'", b"old");
    let holder = hold(&server, "main:/f --mode rc", "true");
    let mut waiter = start(&server, "main:/f --mode wx --wait 4s", "true");
    let waiting = |count: u32| eventually(|| server.json("lock list main")[0]["waiting"] == count);
    waiting(1);
    waiter.kill().and_then(|()| waiter.wait()).unwrap();
    waiting(0);
    succeeded(finish(holder));
}

#[test]
fn a_refusal_names_the_holder_who_is_told_of_a_waiter_and_may_give_way() {
    let server = Server::with_file("", b"old");
    let holder = hold(&server, "main:/f --mode wo", REWRITE);
    let refusal = complaint(open(&server, "main:/f --mode ro", "true"));
    says(&refusal, "held in mode WO by grant 1");
    says(&refusal, &format!("sh, process {} on", holder.id()));
    says(complaint(open(&server, "main:/f --mode ro --wait 100ms", "true")), "held in mode WO");
    let waiter = start(&server, "main:/f --mode rx --wait 1m", SHOW);
    eventually(|| server.json("lock list main")[0]["waiting"] == 1);
    let held = finish(holder);
    says(String::from_utf8_lossy(&held.stderr), "main:/f is awaited in mode R");
    assert_eq!((succeeded(held), succeeded(finish(waiter))), (Vec::new(), b"new".into()));

    let mut polite = hold(&server, "main:/f --mode wx --give-way", r#"printf lost >"$HELIXFS_FILE""#);
    assert_eq!(succeeded(open(&server, "main:/f --mode rc --wait 1m", SHOW)), b"new");
    assert_eq!(polite.wait().unwrap().code(), Some(128 + 15));
}

#[test]
fn a_killed_wx_holder_frees_its_file_when_its_lease_ends() {
    let server = Server::with_short_lease("2s");
    server.put("f", b"old");
    let mut holder = hold(&server, "main:/f --mode wx", REWRITE);
    says(server.refuse("cat main:/f", ""), "held in mode WX");
    let _input = holder.stdin.take();
    holder.kill().unwrap();
    // Its output ends only once the command has been stopped too.
    finish(holder);
    assert_eq!(succeeded(open(&server, "main:/f --mode wx --wait 1m", SHOW)), b"old");
    assert_eq!(server.json("lock list main"), json!([]));
}

#[test]
fn breaking_a_lock_stops_its_command_and_discards_the_changes() {
    let server = Server::with_file("", b"old");
    let mut holder = hold(&server, "main:/f --mode wx", REWRITE);
    let (_input, locks) = (holder.stdin.take(), server.json("lock list main"));
    assert_eq!([column(&locks, "path"), column(&locks, "mode")], [json!(["/f"]), json!(["WX"])]);
    let id = locks[0]["id"].as_str().unwrap();
    server.run(&format!("lock break {id}"));
    let message = complaint(finish(holder));
    says(&message, "an administrator broke the lock");
    assert_eq!(fs::read(message.trim_end().rsplit_once("kept in ").unwrap().1).unwrap(), b"new");
    says(server.refuse(&format!("lock break {id}"), ""), "there is no lock");
    assert_eq!(server.cat("f"), b"old");
    assert_eq!(column(&server.audited("lock-broken"), "path"), json!(["/f"]));
}

#[test]
fn a_mount_waits_to_write_under_wo_and_to_read_under_wx() {
    let server = Server::with_file("", b"old");
    let token = server.share("", "rw");
    let (mut nfs, file) = Nfs::with_file(&server, &token);
    let mut ninep = NineP::with_file_open(&server, &token);

    let holder = hold(&server, "main:/f --mode wo", REWRITE);
    assert_eq!(nfs.write(&file, 0, b"x", 0).err(), Some(JUKEBOX));
    ninep.send(5, &write(1, 0, b"flushed"));
    ninep.send(6, &write(1, 0, b"N"));
    assert_eq!([ninep.read(1, 0, 9).unwrap(), nfs.read(&file, 0, 9).unwrap().0], [b"old"; 2]);
    ninep.ask(flush(5)).unwrap();
    succeeded(finish(holder));
    assert_eq!((ninep.next_reply(), server.cat("f")), ((6, WRITE + 1), b"New".into()));

    let holder = hold(&server, "main:/f --mode wx", REWRITE);
    ninep.send(7, &message(READ, 1).long(0).word(9));
    assert_eq!(nfs.read(&file, 0, 9), Err(JUKEBOX));
    succeeded(finish(holder));
    assert_eq!(ninep.receive().unwrap().1.body[4..], *b"new");
}

#[test]
fn mounts_step_aside_for_an_instance_unless_they_hold_byte_locks() {
    let server = Server::with_file("", b"old");
    let mut mount = NineP::with_file_open(&server, &server.share("", "rw"));
    mount.ask(write(1, 0, b"unsynced")).unwrap();
    assert_eq!(succeeded(open(&server, "main:/f --mode wx", SHOW)), b"unsynced");

    assert!(mount.try_lock());
    says(complaint(open(&server, "main:/f --mode ro", "true")), "held in mode WO by mounts");
    succeeded(open(&server, "main:/f --mode rc", "true"));
    let locks = server.json("lock list main");
    assert_eq!(column(&locks, "holder"), json!([{"kind": "mounts"}]));
    server.run(&format!("lock break {}", locks[0]["id"].as_str().unwrap()));
    succeeded(open(&server, "main:/f --mode wx", "true"));
    assert_eq!(mount.ask(write(1, 0, b"unlocked")), Err(EIO));
}

#[test]
fn a_folder_is_not_committed_from_a_copy_that_is_incomplete_or_out_of_date() {
    let server = Server::start();
    server.run("mkdir main:/d");
    server.put("d/f", b"old");
    let refusal = |script: &str| {
        let output =
            server.command(["open", "main:/d", "--mode", "wo", "--", "sh", "-ec", script]).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    let binary = crate::home::BINARY;
    says(
        refusal(&format!("cd $HELIXFS_FILE; cp f g; rm f; echo new | {binary} put - main:/d/f")),
        "has changed `f`",
    );
    says(refusal("chmod 711 $HELIXFS_FILE"), "not its mode");
    let holder = hold(&server, "main:/d/f --mode wx", REWRITE);
    says(refusal("cd $HELIXFS_FILE; cp f g"), "cannot fetch");
    holder.wait_with_output().unwrap();
    assert_eq!(server.run("ls main:/d"), "f\n");
}
