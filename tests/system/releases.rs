//! What users have stored opens in every later release, and what a later release has stored is left alone.
//!
//! Each file in `tests/releases` is a sample that a release has made. None may ever be changed or removed. For a new
//! format, `HELIXFS_SAMPLE=tests/releases/NAME.tar.zst cargo test --test system releases` adds one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use crate::home::{Home, column, says, succeeded};
use crate::nfs_client::{ACCES, Nfs};
use crate::ninep_client::{CLUNK, LINK, NineP, ROOT, SYMLINK, XATTRCREATE, XATTRWALK, message, walk, write};
use crate::server::{Server, noise};
use crate::transactions::{self, NOWHERE};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");
const PASSWORD: &str = "a sample's password";
const FAR_OFFSET: u32 = 1 << 30;

/// Several leaves of a content tree, with no two blocks alike. It takes little room in a sample.
fn long_text() -> Vec<u8> {
    (0..70).flat_map(|block| format!("{block:07}\n").repeat(512).into_bytes()).collect()
}

/// Returns the tokens and the file handles.
fn fill(server: &Server) -> Value {
    server.run("mkdir -p main:/docs/inner main:/team main:/homes");
    server.put("docs/plan", b"first");
    server.put("docs/long", &long_text());
    server.run("cp main:/docs/long main:/docs/inner/clone");
    server.run("snapshot create main one");
    server.run("backup keygen backup.key");
    server.run("backup main --to backups --key-file backup.key");
    server.put("docs/plan", b"second");
    server.run("link main:/docs main:/team/linked");
    server.run("fork create job main:/docs");
    succeeded(server.attempt("put - job:/plan", b"forked"));
    server.tell("user add main alice --quota 5M", PASSWORD);

    let shares = [
        ("all", "main:/ --rights rwlu"),
        ("reader", "main:/docs --label Größe --expires 100years --from 127.0.0.0/8 --as 7:8"),
        ("team", "main:/team --rights rwlu --quota 10M"),
        ("past", "main@one:/docs"),
        ("fork", "job:/"),
        ("bundle", "main:/docs main:/team"),
        ("revoked", "main:/docs"),
    ];
    let tokens = BTreeMap::from(
        shares.map(|(name, share)| (name, server.run(&format!("share {share}")).trim().to_owned())),
    );
    server.add_cap("reader", &server.address(), &tokens["reader"]);

    let mut ninep = NineP::attached(server, &tokens["all"]);
    ninep.ask(message(SYMLINK, ROOT).text("symlink").text("docs/plan").word(0)).unwrap();
    ninep.ask(walk(ROOT, 1, &["docs", "long"])).unwrap();
    ninep.ask(message(LINK, ROOT).word(1).text("hard-link")).unwrap();
    for step in
        [message(XATTRCREATE, 1).text("user.colour").long(4).word(0), write(1, 0, b"blue"), message(CLUNK, 1)]
    {
        ninep.ask(step).unwrap();
    }
    let (mut nfs, root) = Nfs::mounted(server, &tokens["all"]);
    let sparse = nfs.create(&root, "sparse").unwrap();
    nfs.write(&sparse, FAR_OFFSET, b"end", 2).unwrap();
    let mut handle = |token: &str, path: &str| {
        let root = nfs.mount(&format!("/{}", tokens[token])).unwrap();
        HEXLOWER.encode(&path.split('/').fold(root, |folder, name| nfs.lookup(&folder, name).unwrap()))
    };
    let paths = [
        ("reader", "plan"),
        ("team", "linked/plan"),
        ("past", "plan"),
        ("fork", "plan"),
        ("bundle", "docs/plan"),
        ("revoked", "plan"),
    ];
    let handles = BTreeMap::from(paths.map(|(token, path)| (token, handle(token, path))));
    server.revoke(&tokens["revoked"]);
    server.run("backup main --to backups --key-file backup.key");
    json!({"tokens": tokens, "handles": handles})
}

/// `owner` has the volume that is in doubt, and `other` the one that knows the outcome.
fn make_sample(file: &Path) {
    let banks = transactions::banks(Server::start);
    let facts = banks[1].with(|server| fill(server));
    transactions::strand(&banks);
    let mut sample =
        tar::Builder::new(zstd::Encoder::new(File::create(file).unwrap(), 12).unwrap().auto_finish());
    sample.mode(tar::HeaderMode::Complete);
    sample.sparse(false);
    for (name, bank) in ["other", "owner"].into_iter().zip(&*banks) {
        bank.with(|server| {
            // It is killed before a checkpoint, so this is only in the log.
            server.put("last", b"logged");
            server.kill();
            server.write("facts.json", facts.to_string());
            for file in ["log", "volumes/.reserve"] {
                fs::remove_file(server.path(file)).unwrap();
            }
            fs::remove_dir_all(server.path("volumes/.spare-inodes")).unwrap();
            // Its port may be anyone's by the time that the sample is opened.
            for (file, text) in ["keyring", "servers"].iter().flat_map(|it| files_in(&server.path(it))) {
                let text = String::from_utf8(text).unwrap();
                fs::write(file, text.replace(&server.address(), NOWHERE)).unwrap();
            }
            sample.append_dir_all(name, server.path("")).unwrap();
        });
    }
    sample.finish().unwrap();
}

fn unpack(sample: &Path, part: &str) -> Home {
    let (home, unpacked) = (Home::new(), Home::new());
    let mut archive = tar::Archive::new(zstd::Decoder::new(File::open(sample).unwrap()).unwrap());
    archive.unpack(unpacked.path("")).unwrap();
    fs::rename(unpacked.path(part), home.path("")).unwrap();
    home
}

fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| [(path.clone(), fs::read(path).unwrap())].into();
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { read(path) }).collect()
}

/// Asserts that a volume, or a restored copy of it, has what [`fill`] put there.
fn has_all(server: &Server, facts: &Value) {
    let token = |name: &str| facts["tokens"][name].as_str().unwrap();
    for path in ["docs/long", "docs/inner/clone", "hard-link", "team/linked/long"] {
        assert!(server.cat(path) == long_text(), "{path}");
    }
    let inode = |path| server.json(&format!("stat main:/{path}"))["inode"].as_u64().unwrap();
    assert_eq!(inode("hard-link"), inode("docs/long"));
    says(server.run("ls -l main:/"), "symlink -> docs/plan");
    assert_eq!(server.run("cat main@one:/docs/plan"), "first");
    says(server.run("grants main:/"), "Größe");

    let (mut nfs, root) = Nfs::mounted(server, token("all"));
    let sparse = nfs.lookup(&root, "sparse").unwrap();
    assert_eq!(nfs.read(&sparse, FAR_OFFSET - 1, 9).unwrap().0, b"\0end");
    for (name, text) in [
        ("reader", Ok("second")),
        ("team", Ok("second")),
        ("past", Ok("first")),
        ("fork", Ok("forked")),
        ("bundle", Ok("second")),
        ("revoked", Err(ACCES)),
    ] {
        let handle = HEXLOWER.decode(facts["handles"][name].as_str().unwrap().as_bytes()).unwrap();
        assert_eq!(nfs.read(&handle, 0, 99).map(|(read, _)| read), text.map(Vec::from), "{name}");
        assert_eq!(nfs.mount(&format!("/{}", token(name))).is_ok(), text.is_ok(), "{name}");
    }
    let mut ninep = NineP::attached(server, token("all"));
    ninep.ask(walk(ROOT, 1, &["hard-link"])).unwrap();
    ninep.ask(message(XATTRWALK, 1).word(2).text("user.colour")).unwrap();
    assert_eq!(ninep.read(2, 0, 4).unwrap(), b"blue");

    let alice = Home::new();
    alice.tell(&format!("login alice --server {}", server.address()), PASSWORD);
    assert_eq!(server.json("user list main")[0]["quota"]["bytes"], 5 << 20);
    assert_eq!(alice.run("ls main:/"), "");
    server.run("check main");
}

fn opens_whole(sample: &Path) {
    let home = unpack(sample, "owner");
    let facts: Value = serde_json::from_slice(&fs::read(home.path("facts.json")).unwrap()).unwrap();
    let restored = Home::new();
    let from =
        format!("--from {} --key-file {}", home.path("backups").display(), home.path("backup.key").display());
    restored.run(&format!("backup verify {from}"));
    restored.run(&format!("restore {from} --keep-shares"));
    has_all(&Server::running(restored, &["serve"]), &facts);

    let server = Server::running(home, &["serve"]);
    let is_trouble =
        |line: &&str| (line.contains("WARN") || line.contains("ERROR")) && !line.contains("is a copy");
    for line in server.log().lines().filter(is_trouble) {
        says(line, "cannot finish a transaction");
    }
    assert_eq!(column(&server.json("txn list main"), "state"), json!(["in-doubt"]));
    let other = Server::running(unpack(sample, "other"), &["serve"]);
    server.add_cap("other", &other.address(), &other.token_of("main"));
    server.run("txn recover main other");
    assert_eq!(
        [server.cat("account"), other.cat("account"), server.cat("last")],
        [&b"1"[..], b"-1", b"logged"]
    );
    has_all(&server, &facts);

    server.write("catalog.toml", format!("join = '{}'", server.address()));
    assert_eq!(server.run("cat reader:/plan"), "second");
    server.run("fork commit job");
    assert_eq!(server.cat("docs/plan"), b"forked");
    server.run(&format!("backup main {}", from.replace("--from", "--to")));
}

#[test]
fn the_sample_of_each_release_opens_whole() {
    let samples = files_in(Path::new(SAMPLES));
    assert!(samples.contains_key(&Path::new(SAMPLES).join("format-1.tar.zst")));
    samples.keys().for_each(|sample| opens_whole(sample));
}

#[test]
fn a_sample_that_is_made_now_opens_whole() {
    let folder = Home::new();
    let file = std::env::var_os("HELIXFS_SAMPLE").map_or(folder.path("sample"), PathBuf::from);
    assert!(!file.exists(), "a sample is never made again");
    make_sample(&file);
    opens_whole(&file);
}

/// Raises the version in a file of keys, and corrects its checksum.
fn make_newer(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes.truncate(bytes.len() - 4);
    bytes[8..12].copy_from_slice(&1000_u32.to_le_bytes());
    let sum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &bytes) as u32;
    fs::write(file, [&bytes[..], &sum.to_le_bytes()].concat()).unwrap();
}

#[test]
fn a_volume_of_a_newer_format_is_refused_untouched() {
    for newer in
        [&["main/volume", "main/volume.copy"][..], &["main/volume"], &["main/volume.copy"], &[".server.copy"]]
    {
        let mut server = Server::with_file("", &noise(1, 10_000));
        server.kill();
        newer.iter().for_each(|file| make_newer(&server.path("volumes").join(file)));
        // A later format may have dropped a file, and this release must not make it again.
        fs::remove_file(server.path("volumes/.reserve")).unwrap();
        let before = files_in(&server.path("volumes"));
        let checks = ["check main --data volumes", "check main --data volumes --repair"];
        let checks = checks.iter().filter(|_| newer[0] != ".server.copy");
        for line in ["serve --listen 0 --nfs off --9p off"].iter().chain(checks) {
            says(server.refuse(line, ""), "it has format version 1000, and this helixfs reads version");
            assert!(files_in(&server.path("volumes")) == before, "{line} with {newer:?}");
        }
    }
}

#[test]
fn a_newer_volume_or_mirror_stays_untouched_while_others_are_served() {
    let (server, mut spare) = (Server::start(), crate::mirrors::spare_server(&[]));
    server.administer(&spare);
    server.run(&format!("mirror add main --to {}", spare.address()));
    crate::server::eventually(|| server.json("mirror list main")[0]["serving"] == true);
    spare.run("volume create newer");
    spare.kill();
    // A later format may keep its index under other names.
    spare.remove_both("volumes/main/index");
    let folders = ["volumes/main", "volumes/newer"].map(|folder| spare.path(folder));
    folders.iter().for_each(|folder| make_newer(&folder.join("volume")));
    let before = folders.each_ref().map(|folder| files_in(folder));
    spare.restart();
    crate::server::eventually(|| server.run("mirror list main").contains("format version 1000"));
    says(spare.refuse("check newer --repair", ""), "format version 1000");
    says(spare.refuse("volume remove newer", ""), "format version 1000");
    assert!(folders.each_ref().map(|folder| files_in(folder)) == before);
}
