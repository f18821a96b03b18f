//! The commands that act on a running server.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Stdio;

use serde_json::json;

use crate::home::{BINARY, says, succeeded};
use crate::local_tree::assert_same;
use crate::server::{Server, eventually, forged, mistyped, noise};

#[test]
fn a_tree_comes_back_as_it_was_put() {
    let server = Server::start();
    let tree = server.path("tree");
    fs::create_dir_all(tree.join("deep/empty")).unwrap();
    fs::write(tree.join("deep/large"), noise(1, (3 << 20) + 5)).unwrap();
    fs::write(tree.join(OsStr::from_bytes(b"odd \xff\n")), "").unwrap();
    fs::write(tree.join("script"), "#!/bin/sh").unwrap();
    fs::set_permissions(tree.join("script"), fs::Permissions::from_mode(0o500)).unwrap();
    symlink("../nowhere", tree.join("link")).unwrap();
    let sparse = fs::File::create(tree.join("sparse")).unwrap();
    sparse.write_all_at(b"middle", 2 << 20).unwrap();
    sparse.set_len(5 << 20).unwrap();

    for _again_over_the_first in 0..2 {
        server.run("put tree main:/");
        server.run("get main:/tree/. copy");
        assert_same(&server.path("copy"), &tree);
    }
    server.run("get main:/tree whole");
    assert_same(&server.path("whole"), &tree);
    let own = |path: &Path| path.metadata().map(|found| (found.mode(), found.modified().unwrap())).unwrap();
    assert_eq!(own(&server.path("whole")), own(&tree));
    assert_eq!(server.json("stat main:/tree/sparse")["used"], 4096);
    assert_eq!(
        server.run("ls -R main:/tree"),
        "deep\ndeep/empty\ndeep/large\nlink\nodd \\xff\\x0a\nscript\nsparse\n"
    );
    assert_eq!(server.json("ls main:/tree")[2]["name_hex"], "6f646420ff0a");
    assert!(server.run("ls -l main:/tree/link").starts_with("lrwxrwxrwx"));
}

#[test]
fn put_takes_its_targets_as_cp_does() {
    let server = Server::start();
    server.write("folder/f", "1");
    server.run("mkdir main:/a");
    server.run("put folder main:/a folder main:/b folder/. main:/ folder/f main:/a/g");
    assert_eq!(server.run("ls -R main:/"), "a\na/folder\na/folder/f\na/g\nb\nb/f\nf\n");
    says(server.refuse("put folder/f main:/absent/", ""), "no such folder");
    says(server.refuse("put folder main:/f", ""), "not a folder");
    says(server.refuse("put absent main:/", ""), "absent");
    says(server.refuse("put - main:/a", ""), "that is a folder");
}

#[test]
fn an_interrupted_put_leaves_the_old_file_whole() {
    let server = Server::with_file("", b"old");
    let mut put = server.command(["put", "-", "main:/f"]).stdin(Stdio::piped()).spawn().unwrap();
    put.stdin.as_ref().unwrap().write_all(&noise(1, 12 << 20)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    assert_eq!((server.cat("f"), server.run("ls main:/")), (b"old".to_vec(), "f\n".into()));

    let inode = || server.json("stat main:/f")["inode"].as_u64().unwrap();
    let before = inode();
    server.put("f", b"new");
    assert_eq!((server.cat("f"), inode()), (b"new".to_vec(), before));
}

#[test]
fn get_never_writes_through_a_link_that_it_finds_in_the_way() {
    let server = Server::start();
    server.run("mkdir -p main:/tree/inner");
    server.put("tree/inner/f", b"planted");
    server.put("tree/file", b"planted");
    fs::create_dir_all(server.path("copy/tree")).unwrap();
    fs::create_dir(server.path("outside")).unwrap();
    symlink("../../outside", server.path("copy/tree/inner")).unwrap();
    symlink("../../outside/f", server.path("copy/tree/file")).unwrap();
    says(server.refuse("get main:/tree copy", ""), "in the way");
    server.run("rm -r main:/tree/inner");
    server.run("get main:/tree copy");
    assert_eq!(fs::read_dir(server.path("outside")).unwrap().count(), 0);
}

#[test]
fn get_harms_nothing_that_it_was_not_aimed_at() {
    let server = Server::start();
    fs::create_dir(server.path("links")).unwrap();
    symlink("precious", server.path("links/latest")).unwrap();
    server.run("put links main:/");
    server.put("f", b"new");
    server.write("precious", "kept");

    server.run("get main:/links/latest latest");
    server.run("get main:/links/latest latest");
    says(server.refuse("get main:/f latest", ""), "that is a link");
    let appended = fs::File::options().append(true).open(server.path("precious")).unwrap();
    assert!(server.command(["get", "main:/f", "/dev/stdout"]).stdout(appended).status().unwrap().success());
    assert_eq!(fs::read(server.path("precious")).unwrap(), b"keptnew");
    for absent in ["absent/", "absent/f"] {
        assert!(server.refuse(&format!("get main:/f {absent}"), "").ends_with("no such folder\n"));
    }
}

#[test]
fn get_never_widens_local_permissions() {
    let server = Server::start();
    server.run("mkdir main:/folder");
    server.put("folder/f", b"");
    let get = format!("umask 027 && exec '{}' get main:/ copy", BINARY);
    let mut command = std::process::Command::new("sh");
    command.args(["-c", &get]).env("HELIXFS_HOME", server.path("")).current_dir(server.path(""));
    let mode = |path| server.path(path).metadata().unwrap().mode() & 0o777;
    succeeded(command.output().unwrap());
    assert_eq!(mode("copy"), 0o750);

    let narrowed = [("copy/folder/f", 0o600), ("copy/folder", 0o500)];
    let chmod = |(path, mode)| fs::set_permissions(server.path(path), fs::Permissions::from_mode(mode));
    narrowed.into_iter().try_for_each(chmod).unwrap();
    succeeded(command.output().unwrap());
    assert_eq!(narrowed.map(|(path, _)| (path, mode(path))), narrowed);
    chmod(("copy/folder", 0o700)).unwrap();
}

#[test]
fn names_are_made_moved_and_removed() {
    let server = Server::start();
    assert_eq!(server.json("ls main:/"), json!([]));
    says(server.refuse("mkdir main:/a/b", ""), "main:/a: no such");
    server.run("mkdir -p main:/a/b main:/a/b main:/c");
    server.put("f", b"data");
    server.run("mv main:/f main:/a/b");
    server.run("mv main:/a main:/renamed");
    assert_eq!(server.cat("renamed/b/f"), b"data");
    says(server.refuse("mv main:/renamed main:/renamed/b", ""), "into itself");
    says(server.refuse("cat main:/c", ""), "it is a folder");
    says(server.refuse("rm main:/renamed", ""), "rm -r");
    for root in ["main:/", "main:/renamed/.."] {
        says(server.refuse(&format!("rm -r {root}"), ""), "name something inside it");
    }
    assert_eq!(server.run("ls -R main:/").lines().count(), 4);
    server.run("rm -rf main:/renamed main:/absent");
    assert_eq!(server.run("ls main:/"), "c\n");
}

#[test]
fn a_folder_of_many_pages_is_listed_and_removed_whole() {
    let server = Server::start();
    fs::create_dir(server.path("many")).unwrap();
    (0..1100).for_each(|number| symlink("x", server.path(&format!("many/{number}"))).unwrap());
    server.run("put many main:/");
    assert_eq!(server.run("ls main:/many").lines().count(), 1100);
    server.run("rm -r main:/many");
    assert_eq!(server.run("ls main:/"), "");
}

#[test]
fn share_prints_the_token_alone_and_grants_shows_its_terms() {
    let server = Server::start();
    server.run("mkdir main:/pub");
    let output =
        server.attempt("share main:/pub --expires 2999-01-01 --from 10.1.2.3/8 --as 5:6 --label a\x1bb", b"");
    let advice = String::from_utf8(output.stderr.clone()).unwrap();
    let token = String::from_utf8(succeeded(output)).unwrap().strip_suffix('\n').unwrap().to_owned();
    assert!(token.parse::<helixfs_wire::Token>().is_ok());
    assert!(advice.contains(&format!("port={0},mountport={0},nolock 127.0.0.1:/{token} /mnt", server.nfs)));
    assert!(advice.contains(&format!("aname={token} 127.0.0.1 /mnt")));
    let lines_of = |flags| {
        String::from_utf8(Server::start().attempt(&format!("share main:/ {flags}"), b"").stderr).unwrap()
    };
    let counts = |lines: String| ["mount -t", "nolock"].map(|text| lines.matches(text).count());
    assert_eq!(["--rights rw", "--rights rw --nfs3"].map(lines_of).map(counts), [[2, 0], [3, 1]]);

    let grants = server.json("grants main:/");
    let expected = json!([{
        "id": "main:2", "parent": "main:1", "path": "/pub", "rights": "r", "created": grants[0]["created"],
        "expires": "2999-01-01T00:00:00Z", "expired": false, "from": ["10.0.0.0/8"], "as": "5:6",
        "label": "a\x1bb", "export": null, "via": [], "depth": 0, "kind": "share", "user": null,
        "last_used": null, "quota": {"bytes": null, "objects": null}, "link_path": null,
        "history": false, "snapshot": null, "suspended": false,
    }]);
    assert_eq!(grants, expected);
    assert!(server.run("grants main:/pub").ends_with("/pub  from 10.0.0.0/8  as 5:6  \"a\\x1bb\"\n"));
    says(server.refuse("share main:/pub main:/absent", ""), "main:/absent");
    says(server.refuse("share main:/ --expires 2001-01-01", ""), "not in the future");
    assert_eq!(server.json("grants main:/"), expected);
}

#[test]
fn revoke_takes_a_grant_or_a_token_and_tells_a_typo_from_a_forgery() {
    let server = Server::start();
    let token = server.share("", "r");
    says(server.refuse("revoke", &mistyped(&token)), "typing error");
    says(server.refuse("revoke", &forged(&token)), "not issued");
    let refusal = server.refuse(&format!("revoke {token}"), "");
    assert!(refusal.contains("must not be an argument") && !refusal.contains(&token));
    says(server.refuse("revoke main:1", ""), "cannot be revoked");
    server.revoke(&format!("\"{}\"\r\n", token.to_uppercase()));
    says(server.refuse("revoke", &token), "already been revoked");
    says(server.refuse("revoke main:2", ""), "no grant main:2");

    server.run("share main:/");
    server.run("revoke 3");
    server.revoke(&server.run("share main:/ --from 10.0.0.0/8"));
    let expiring = server.run("share main:/ --expires 1s");
    eventually(|| server.run("grants main:/").contains("expired"));
    server.revoke(&expiring);
    assert_eq!(server.json("grants main:/"), json!([]));
}

#[test]
fn a_failure_names_the_way_out() {
    let mut server = Server::start();
    says(server.refuse("ls /tmp", ""), "NAME:/path");
    says(server.refuse("ls mian:/", ""), "it has main");
    says(server.refuse("ls main@monday:/", ""), "no snapshot `monday`");
    says(server.refuse("share main:/ --rights rx", ""), "u (remove entries)");
    server.kill();
    says(server.refuse("ls main:/", ""), "is `helixfs serve` running?");

    let entry = server.path("keyring/main.toml");
    fs::write(&entry, fs::read_to_string(&entry).unwrap().replacen('"', "", 1)).unwrap();
    let message = server.refuse("ls main:/", "");
    assert!(message.contains("main.toml") && !message.contains("hx1"), "{message}");
}
