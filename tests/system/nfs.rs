//! NFSv3 and MOUNT, by raw calls.

use std::collections::BTreeSet;
use std::io::Write;

use crate::nfs_client::*;
use crate::server::{Server, eventually, forged, mistyped, noise};

const MIB: u32 = 1 << 20;

/// A server that holds what `every_procedure` needs, and those calls through a share of it.
pub fn furnished(rights: &str) -> (Server, Nfs, Vec<(u32, Xdr)>) {
    let server = Server::start();
    std::fs::create_dir_all(server.path("tree/d")).unwrap();
    server.write("tree/f", "content");
    std::os::unix::fs::symlink("f", server.path("tree/l")).unwrap();
    server.run("put tree main:/");
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("tree", rights));
    let calls = every_procedure(&root, &nfs.lookup(&root, "f").unwrap(), &nfs.lookup(&root, "l").unwrap());
    (server, nfs, calls)
}

#[test]
fn every_procedure_works() {
    let (server, mut nfs, calls) = furnished("rwlu");
    assert!(nfs.exchange(NFS, 3, 0, &Xdr::default()).0.is_empty());
    for (procedure, arguments) in calls {
        assert_eq!(nfs.status(procedure, arguments), 0, "procedure {procedure}");
    }
    assert_eq!(server.run("ls main:/tree"), "created\ndevice\nlinked\nmade\nrenamed\nsymlink\n");
    assert_eq!(server.cat("tree/linked"), b"xontent");
}

#[test]
fn root_cannot_change_a_read_only_share() {
    let (server, mut nfs, calls) = furnished("r");
    let before = server.run("ls -R --json main:/");
    for (procedure, arguments) in calls {
        let changes = procedure == SETATTR || (WRITE..READDIR).contains(&procedure);
        let expected = if changes { ROFS } else { 0 };
        assert_eq!(nfs.status(procedure, arguments.clone()), expected, "procedure {procedure}");
        if procedure == ACCESS {
            assert_eq!(nfs.ask(ACCESS, arguments).unwrap().rest().pop(), Some(1));
        }
    }
    assert_eq!(server.run("ls -R --json main:/"), before);
}

#[test]
fn after_revoking_every_procedure_fails_in_its_own_shape() {
    let (server, mut nfs, calls) = furnished("rwlu");
    server.run("revoke main:2");
    let absent_attributes = [0, 2, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 4, 3, 1, 1, 1, 1, 1, 2];
    for ((procedure, arguments), absent) in calls.into_iter().zip(absent_attributes) {
        let reply = nfs.exchange(NFS, 3, procedure, &arguments).rest();
        assert_eq!(reply, [vec![ACCES], vec![0; absent]].concat());
    }
}

#[test]
fn only_a_genuine_live_token_mounts() {
    let server = Server::start();
    server.run("mkdir -p main:/a/b");
    server.put("file", b"");
    let (token, revoked) = (server.share("", "r"), server.share("", "r"));
    server.revoke(&revoked);
    let elsewhere = server.run("share main:/ --from 10.0.0.0/8");
    let (mut nfs, root) = Nfs::mounted(&server, &token);

    let foreign = Server::start().share("", "r");
    for bad in [&mistyped(&token), &forged(&token), &token[..40], &revoked, elsewhere.trim(), &foreign] {
        assert_eq!(nfs.mount(&format!("/{bad}")), Err(ACCES));
    }
    assert_eq!(["/", "/main", &format!("/{token}/x")].map(|path| nfs.mount(path).unwrap_err()), [NOENT; 3]);
    assert_eq!(nfs.mount(&format!("/{token}/file")), Err(20));
    assert_eq!(nfs.mount(&format!("{}/../", token.to_uppercase())).as_ref(), Ok(&root));
    let a = nfs.lookup(&root, "a").unwrap();
    assert_eq!(nfs.mount(&format!("/{token}/a/b")).unwrap(), nfs.lookup(&a, "b").unwrap());

    let expiring = server.run("share main:/ --expires 1s");
    eventually(|| nfs.mount(expiring.trim()) == Err(ACCES));
    for listing in [2, 5] {
        assert_eq!(nfs.exchange(MOUNT, 3, listing, &Xdr::default()).rest(), [0]);
    }
    assert!(server.log().contains("typing error"));
}

#[test]
fn a_bad_handle_or_name_gets_its_own_status() {
    let (server, mut nfs, root) = new_mount();
    assert!(root.len() <= 56);
    assert_eq!(nfs.status(GETATTR, Xdr::of(&root[1..])), 10001);
    assert!(server.log().contains("refused a capability"));
    for position in [5, 20, 28, root.len() - 1] {
        let mut forged = root.clone();
        forged[position] ^= 1;
        assert_eq!(nfs.status(GETATTR, Xdr::of(&forged)), STALE);
    }
    assert_eq!(nfs.create(&root, &"n".repeat(256)), Err(63));
    assert_eq!([nfs.create(&root, "a/b"), nfs.create(&root, "")], [const { Err(22) }; 2]);
}

#[test]
fn the_limits_that_it_states_are_the_real_ones() {
    let (_server, mut nfs, root) = new_mount();
    let [transfers, names] = [FSINFO, PATHCONF].map(|procedure| {
        let mut results = nfs.ask(procedure, Xdr::of(&root)).unwrap();
        results.optional(21).unwrap();
        results.rest()
    });
    assert_eq!([transfers[0], transfers[3]], [MIB; 2]);
    assert_eq!(transfers[9..], [0, 1, 0x1b], "nanoseconds, both kinds of link, and settable times");
    assert_eq!(names[1..], [255, 1, 1, 0, 1], "names are never cut short, and case matters");
    nfs.create(&root, &"n".repeat(255)).unwrap();
    assert_eq!(nfs.lookup(&root, &"N".repeat(255)), Err(NOENT));
}

#[test]
fn access_to_a_folder_follows_the_rights() {
    let server = Server::start();
    for (rights, expected) in [("r", 0x03), ("rl", 0x0f), ("ru", 0x17), ("rwlu", 0x1f)] {
        let (mut nfs, root) = Nfs::mounted(&server, &server.share("", rights));
        let granted = nfs.ask(ACCESS, Xdr::of(&root).words(&[0x3f])).unwrap().rest().pop();
        assert_eq!(granted, Some(expected), "{rights}");
    }
}

#[test]
fn an_exclusive_create_can_be_repeated_only_with_its_verifier() {
    let (_server, mut nfs, root) = new_mount();
    let [first, repeated, rival] = [7, 7, 8].map(|verifier| {
        let mut results = nfs.ask(CREATE, Xdr::of(&root).opaque("f").words(&[2, 1, verifier]))?;
        assert_eq!(results.word(), 1);
        Ok(results.bytes())
    });
    let file = Ok(nfs.lookup(&root, "f").unwrap());
    assert_eq!([first, repeated, rival], [file.clone(), file, Err(EXIST)]);
}

#[test]
fn a_removal_reports_its_folder_before_and_after() {
    let server = Server::with_file("", b"");
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    let before = nfs.ask(GETATTR, Xdr::of(&root)).unwrap().rest();
    let mut change = nfs.ask(REMOVE, Xdr::of(&root).opaque("f")).unwrap();
    let after = nfs.ask(GETATTR, Xdr::of(&root)).unwrap().rest();
    assert_ne!(before, after);
    let size_and_times = [&before[5..7], &before[17..]].concat();
    assert_eq!([change.optional(6), change.optional(21)], [Some(size_and_times), Some(after)]);
}

#[test]
fn a_megabyte_goes_each_way_in_one_call() {
    let ((server, mut nfs, root), data) = (new_mount(), noise(1, MIB as usize));
    let file = nfs.create(&root, "f").unwrap();
    nfs.write(&file, 3, &data, 0).unwrap();
    assert!(nfs.read(&file, 3, MIB).unwrap() == (data.clone(), true));
    assert!(nfs.read(&file, 0, u32::MAX).unwrap() == ([&[0; 3], &data[..data.len() - 3]].concat(), false));
    assert!(server.cat("f")[3..] == data);
}

#[test]
fn concurrent_writes_report_an_unbroken_chain_of_changes() {
    let (server, mut nfs, root) = new_mount();
    let file = nfs.create(&root, "f").unwrap();
    let mut clients = [nfs, Nfs::connect(server.nfs)];
    for xid in 0..200 {
        let arguments = Xdr::of(&file).words(&[0, xid, 1, xid % 3]).opaque("x");
        clients[xid as usize % 2].send(&call(xid, NFS, 3, WRITE, &arguments));
    }
    let change = |number: usize| {
        let (_, mut results) = clients[number % 2].results();
        assert_eq!(results.word(), 0);
        (results.optional(6).unwrap()[4..].to_vec(), results.optional(21).unwrap()[19..].to_vec())
    };
    let change_times: BTreeSet<_> = (0..200).map(change).collect();
    assert_eq!(change_times.len(), 200);
    assert!(
        change_times.iter().zip(change_times.iter().skip(1)).all(|(earlier, later)| earlier.1 == later.0)
    );
}

#[test]
fn a_retransmission_gets_the_first_reply() {
    let (server, mut nfs, root) = new_mount();
    let make = |xid, name| call(xid, NFS, 3, MKDIR, &Xdr::of(&root).opaque(name).words(&NO_SETTINGS));

    // Both arrive together, so the second finds the first waiting for the disk.
    nfs.stream.write_all(&marked(&make(7, "d"), true).repeat(2)).unwrap();
    let (first, while_running) = (nfs.results().1, nfs.results().1);
    let mut reconnected = Nfs::connect(server.nfs);
    reconnected.send(&make(7, "d"));
    assert_eq!(first.clone().word(), 0);
    assert_eq!([while_running.0, reconnected.results().1.0], [first.0.clone(), first.0]);

    for (xid, name, status) in [(8, "d", EXIST), (7, "e", 0)] {
        nfs.send(&make(xid, name));
        assert_eq!(nfs.results().1.word(), status);
    }
    assert_eq!(server.run("ls main:/"), "d\ne\n");
}

#[test]
fn a_call_finishes_though_its_connection_is_lost() {
    let server = Server::with_file("", b"");
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    let remove = call(9, NFS, 3, REMOVE, &Xdr::of(&root).opaque("f"));
    nfs.send(&remove);
    nfs = Nfs::connect(server.nfs);
    eventually(|| server.run("ls main:/").is_empty());
    nfs.send(&remove);
    assert_eq!(nfs.results().1.word(), 0);
}

#[test]
fn after_a_kill_handles_and_retransmissions_work_and_the_verifier_differs() {
    let (mut server, mut nfs, root) = new_mount();
    let file = nfs.create(&root, "f").unwrap();
    let create_xid = nfs.xid;
    let written = nfs.write(&file, 0, b"committed", 0).unwrap().rest();
    let verifier = nfs.commit(&file).unwrap();
    assert!(written.ends_with(&[&[9, 0], &verifier[..]].concat()));

    server.restart();
    let mut nfs = Nfs { xid: create_xid - 1, ..Nfs::connect(server.nfs) };
    assert_eq!(nfs.create(&root, "f").as_ref(), Ok(&file));
    assert_eq!(nfs.read(&file, 0, 100).unwrap().0, b"committed");
    assert_ne!(nfs.commit(&file).unwrap(), verifier);
}

#[test]
fn a_listing_keeps_to_the_room_given_and_misses_nothing() {
    let (_server, mut nfs, root) = new_mount();
    let mut names = vec![".".to_owned(), "..".to_owned()];
    names.extend((1..=255).step_by(9).map(|length| "n".repeat(length)));
    names[2..].iter().for_each(|name| drop(nfs.create(&root, name).unwrap()));

    for (procedure, room) in [(READDIR, &[600][..]), (READDIRPLUS, &[600, 900])] {
        let (mut seen, mut cookie, mut at_end) = (Vec::new(), [0, 0], false);
        while !at_end {
            let mut results =
                nfs.ask(procedure, Xdr::of(&root).words(&cookie).words(&[0, 0]).words(room)).unwrap();
            assert!(results.0.len() <= room[room.len() - 1] as usize);
            let _attributes_and_verifier = (results.optional(21), results.take(8));
            while results.word() == 1 {
                results.take(8);
                seen.push(String::from_utf8(results.bytes()).unwrap());
                cookie = [results.word(), results.word()];
                if procedure == READDIRPLUS {
                    assert!(results.optional(21).is_some() && results.word() == 1);
                    assert_eq!(Ok(results.bytes()), nfs.lookup(&root, &seen[seen.len() - 1]));
                }
            }
            at_end = results.word() == 1;
        }
        assert_eq!(seen, names);
    }
    assert_eq!(nfs.status(READDIR, Xdr::of(&root).words(&[0, 0, 0, 0, 110])), 10005);
}

#[test]
fn a_guarded_setattr_notices_a_change() {
    let (_server, mut nfs, root) = new_mount();
    let changed = nfs.ask(GETATTR, Xdr::of(&root)).unwrap().rest().split_off(19);
    let guarded = Xdr::of(&root).words(&[1, 0o755, 0, 0, 0, 0, 0, 1]).words(&changed);
    assert_eq!([nfs.status(SETATTR, guarded.clone()), nfs.status(SETATTR, guarded)], [0, 10002]);
}

#[test]
fn an_export_has_a_plain_name_for_its_networks_and_lasts_as_long_as_its_terms() {
    let config = |rights: &str| {
        let export = |name, from| format!("[[export]]\nname = '{name}'\npath = '/{name}'\nfrom = '{from}'\n");
        format!("{}rights = '{rights}'\n{}", export("pub", "127.0.0.0/8"), export("lab", "10.0.0.0/8"))
    };
    let mut server = Server::configured(&config("rwl"), &[]);
    let (mut nfs, root) = Nfs::mounted(&server, "pub");
    nfs.create(&root, "f").unwrap();
    assert_eq!(nfs.mount("/lab"), Err(NOENT));
    let only_pub = Xdr::default().words(&[1]).opaque("/pub").words(&[1]).opaque("127.0.0.0/8").words(&[0, 0]);
    assert_eq!(nfs.exchange(MOUNT, 3, 5, &Xdr::default()).0, only_pub.0);

    std::fs::remove_file(server.path("helixfs.toml")).unwrap();
    server.restart();
    assert_eq!(Nfs::connect(server.nfs).mount("/pub"), Err(NOENT));
    server.restart_with(&config("rwl"));
    assert!(Nfs::connect(server.nfs).create(&root, "g").is_ok());

    server.restart_with(&config("r"));
    let (mut nfs, narrower) = Nfs::mounted(&server, "pub");
    assert_eq!([nfs.create(&root, "h"), nfs.create(&narrower, "h")], [Err(ACCES), Err(ROFS)]);
}
