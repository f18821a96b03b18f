//! 9P2000.L, by raw messages.

use std::io::Write;
use std::os::unix::net::UnixStream;

use crate::ninep_client::*;
use crate::server::{Server, eventually, forged, is_closed, mistyped, noise};

/// A server with the file `f`, and a token for all of it.
fn with_file(rights: &str) -> (Server, String) {
    let server = Server::with_file("", b"content");
    let token = server.share("", rights);
    (server, token)
}

fn lock_whole_file(fid: u32, kind: u8, flags: u32, process: u32) -> Message {
    message(LOCK, fid).raw(&[kind]).word(flags).long(0).long(0).word(process).text("host")
}

/// Every request that has an effect on the tree, each after the walks that it needs, marked `true`.
fn every_change() -> Vec<(Message, bool)> {
    let chmod = message(SETATTR, 1).word(1).word(0o600).raw(&[0; 48]);
    vec![
        (walk(ROOT, 1, &["f"]), false),
        (chmod, true),
        (message(LINK, ROOT).word(1).text("hard"), true),
        (message(MKDIR, ROOT).text("d").word(0o755).word(0), true),
        (message(SYMLINK, ROOT).text("soft").text("f").word(0), true),
        (message(MKNOD, ROOT).text("pipe").word(0o010644).word(0).word(0).word(0), true),
        (walk(ROOT, 2, &[]), false),
        (message(LCREATE, 2).text("new").word(READ_WRITE).word(0o644).word(0), true),
        (walk(1, 3, &[]), false),
        (message(XATTRCREATE, 3).text("user.a").long(0).word(0), false),
        (message(CLUNK, 3), true),
        (walk(1, 3, &[]), false),
        (message(LOPEN, 3).word(0o1000), true),
        (message(RENAMEAT, ROOT).text("f").word(ROOT).text("g"), true),
        (message(RENAME, 1).word(ROOT).text("h"), true),
        (message(UNLINKAT, ROOT).text("pipe").word(0), true),
        (message(REMOVE, 1), true),
    ]
}

#[test]
fn every_message_works() {
    let (server, token) = with_file("rwlu");
    let mut client = NineP::attached(&server, &token);
    for (message, _) in every_change() {
        assert!(client.ask(message.clone()).is_ok(), "message {}", message.kind);
    }
    assert_eq!(server.run("ls main:/"), "d\nhard\nnew\nsoft\n");
    assert_eq!(server.cat("hard"), b"");

    client.ask(write(2, 1, b"abc")).unwrap();
    client.ask(message(FSYNC, 2)).unwrap();
    assert_eq!(client.read(2, 0, 100).unwrap(), b"\0abc");
    assert_eq!(client.ask(message(GETATTR, 2).long(0x7ff)).unwrap().len(), 153);
    client.ask(walk(ROOT, 4, &["soft"])).unwrap();
    assert_eq!(client.ask(message(READLINK, 4)).unwrap(), b"\x01\0f");
    assert_eq!(client.ask(message(AUTH, 9).text("").text("").word(0)), Err(ENOENT));
    assert_eq!(client.ask(message(124, ROOT)), Err(95));
}

#[test]
fn root_cannot_change_a_read_only_share() {
    let (server, token) = with_file("r");
    let (mut client, before) = (NineP::attached(&server, &token), server.run("ls -R --json main:/"));
    for (message, changes) in every_change() {
        assert_eq!(client.ask(message.clone()).err(), changes.then_some(EROFS), "message {}", message.kind);
    }
    assert_eq!(client.open(5, &["f"], READ_WRITE), Err(EROFS));
    client.open(6, &["f"], 0).unwrap();
    assert_eq!(client.ask(write(6, 0, b"x")), Err(EROFS));
    assert_eq!(server.run("ls -R --json main:/"), before);
}

#[test]
fn only_a_genuine_live_token_attaches() {
    let (server, token) = with_file("rw");
    let mut client = NineP::with_file_open(&server, &token);
    for bad in [mistyped(&token), forged(&token)] {
        assert_eq!(client.ask(attach(9, &bad)), Err(EACCES));
    }
    assert_eq!(client.ask(attach(9, "")), Err(ENOENT));
    let (expiring, mut fids) = (server.run("share main:/ --expires 1s"), 10..);
    eventually(|| client.ask(attach(fids.next().unwrap(), expiring.trim())) == Err(EACCES));
    server.revoke(&token);
    assert_eq!(
        [client.ask(attach(9, &token)), client.read(1, 0, 9), client.ask(write(1, 0, b"x"))],
        [const { Err(EACCES) }; 3]
    );
    assert!(client.ask(message(CLUNK, 1)).is_ok());
}

#[test]
fn msize_is_agreed_and_then_kept_to() {
    let (server, token) = with_file("rw");
    let mut client = NineP::connect(&server);
    assert_eq!(client.ask(attach(ROOT, &token)), Err(71));
    assert!(client.ask(message(VERSION, 8192).text("9P2000.u")).unwrap().ends_with(b"unknown"));
    assert_eq!(client.ask(message(VERSION, 4095).text("9P2000.L")), Err(90));
    let agreed = client.ask(message(VERSION, u32::MAX).text("9P2000.L")).unwrap();
    assert_eq!(agreed[..4], ((1_u32 << 20) + 24).to_le_bytes());

    for msize in [1 << 20, 4096] {
        let (mut client, data) =
            (NineP::connect(&server).start(&token, msize), noise(1, msize as usize - 23));
        client.open(1, &["f"], READ_WRITE).unwrap();
        client.ask(write(1, 100, &data)).unwrap();
        assert!(client.read(1, 100, data.len() as u32).unwrap() == data);
        assert_eq!(client.read(1, 0, u32::MAX).unwrap().len(), msize as usize - 11);
        client.0.write_all(&(msize + 1).to_le_bytes()).unwrap();
        assert!(is_closed(&mut client.0));
    }
}

#[test]
fn walks_follow_the_protocols_rules() {
    let server = Server::start();
    server.run("mkdir -p main:/a/b");
    let mut client = NineP::attached(&server, &server.share("", "r"));
    assert_eq!(client.ask(walk(ROOT, 1, &["x", "b"])), Err(ENOENT));
    assert_eq!(client.ask(walk(ROOT, 1, &["a", "x", "y"])).unwrap()[..2], [1, 0]);
    assert_eq!(client.ask(message(CLUNK, 1)), Err(EBADF));
    assert_eq!(client.ask(walk(ROOT, 1, &["a/b"])), Err(EINVAL));

    client.open(1, &["a"], 0).unwrap();
    assert!(client.ask(walk(1, 2, &["b", "..", "..", "..", "a"])).is_ok());
    assert_eq!([client.ask(walk(ROOT, 2, &[])), client.ask(walk(1, 1, &["b"]))], [const { Err(EBADF) }; 2]);
    assert!(client.ask(walk(2, 2, &["b"])).is_ok());
    assert!(client.ask(message(READDIR, 1).long(2).word(4096)).unwrap().ends_with(b"\x04\x01\0b"));
    assert_eq!(client.ask(message(READDIR, 1).long(0).word(10)), Err(EINVAL));
}

#[test]
fn remove_never_takes_a_file_that_has_replaced_the_fids_own() {
    let (server, token) = with_file("rwlu");
    let mut client = NineP::with_file_open(&server, &token);
    server.run("mv main:/f main:/moved");
    server.put("f", b"another");
    assert_eq!([client.ask(message(REMOVE, 1)), client.ask(message(CLUNK, 1))], [Err(ESTALE), Err(EBADF)]);
    assert_eq!(server.run("ls main:/"), "f\nmoved\n");
}

#[test]
fn a_page_written_back_through_an_appending_fid_is_not_repeated() {
    let (server, token) = with_file("rw");
    let mut client = NineP::attached(&server, &token);
    client.open(1, &["f"], 0o2001).unwrap();
    client.ask(write(1, 0, b"content and more")).unwrap();
    assert_eq!(server.cat("f"), b"content and more");
}

#[test]
fn a_script_is_never_locked_out_by_its_own_descriptor() {
    let (server, token) = with_file("rw");
    let mut client = NineP::with_file_open(&server, &token);
    for (process, kind) in [(100, EXCLUSIVE), (101, UNLOCK), (102, EXCLUSIVE)] {
        assert_eq!(client.ask(lock_whole_file(1, kind, 0, process)), Ok(vec![0]));
    }
}

#[test]
fn extended_attributes_are_set_read_listed_and_removed() {
    let (server, token) = with_file("rw");
    let (mut client, value) = (NineP::with_file_open(&server, &token), noise(1, 65_536));
    let set = |client: &mut NineP, size: usize, value: &[u8], flags| {
        client.ask(walk(1, 2, &[])).unwrap();
        client.ask(message(XATTRCREATE, 2).text("user.big").long(size as u64).word(flags))?;
        for (offset, part) in (0..).step_by(40_000).zip(value.chunks(40_000)) {
            client.ask(write(2, offset, part)).unwrap();
        }
        client.ask(message(CLUNK, 2)).map(drop)
    };
    assert_eq!(set(&mut client, 9, b"short", 0), Err(EINVAL));
    assert_eq!(set(&mut client, 1, b"x", 2), Err(ENODATA));
    assert_eq!(set(&mut client, value.len(), &value, 1), Ok(()));
    assert_eq!(set(&mut client, 1, b"x", 1), Err(17));

    assert_eq!(client.ask(message(XATTRWALK, 1).word(3).text("user.big")).unwrap(), 65_536_u64.to_le_bytes());
    assert!(client.read(3, 60_000, 9000).unwrap() == value[60_000..]);
    client.ask(message(XATTRWALK, 1).word(4).text("")).unwrap();
    assert_eq!(client.read(4, 0, 100).unwrap(), b"user.big\0");
    assert_eq!(set(&mut client, 0, b"", 2), Ok(()));
    assert_eq!(client.ask(message(XATTRWALK, 1).word(5).text("user.big")), Err(ENODATA));
    assert_eq!(set(&mut client, usize::MAX, b"", 0), Err(7));
}

#[test]
fn a_lock_holds_against_another_client_until_it_is_released() {
    let (server, token) = with_file("rw");
    let [mut holder, mut other] = [(); 2].map(|()| NineP::with_file_open(&server, &token));
    assert_eq!([holder.ask(lock(1, EXCLUSIVE, 0)), other.ask(lock(1, 0, 0))], [Ok(vec![0]), Ok(vec![1])]);
    let in_the_way = other.ask(message(GETLOCK, 1).raw(&[UNLOCK]).long(0).long(0).word(7).text("")).unwrap();
    assert_eq!(in_the_way, message(0, 0).raw(&[EXCLUSIVE]).long(10).long(5).word(42).text("host").body[4..]);

    other.send(5, &lock(1, EXCLUSIVE, WAIT));
    assert_eq!(other.read(1, 0, 9).unwrap(), b"content");
    holder.ask(lock(1, UNLOCK, 0)).unwrap();
    assert_eq!(other.receive().map(|(tag, reply)| (tag, reply.body)), Some((5, vec![0])));
}

#[test]
fn flush_cancels_a_waiting_lock_and_otherwise_follows_the_reply() {
    let (server, token) = with_file("rw");
    let [mut holder, mut client] = [(); 2].map(|()| NineP::with_file_open(&server, &token));
    assert!(holder.try_lock());
    let mut tags_after = |messages: &[(u16, Message)], replies| {
        let frames = Vec::from_iter(messages.iter().flat_map(|(tag, message)| message.frame(*tag)));
        client.0.write_all(&frames).unwrap();
        (0..replies).map(|_| client.receive().unwrap().0).collect::<Vec<_>>()
    };
    assert_eq!(tags_after(&[(5, lock(1, EXCLUSIVE, WAIT)), (6, flush(5)), (7, flush(6))], 2), [6, 7]);
    assert_eq!(tags_after(&[(5, write(1, 0, b"x")), (6, message(FSYNC, 1)), (7, flush(6))], 3), [5, 6, 7]);
    assert_eq!(tags_after(&[(5, flush(99)), (6, flush(6))], 2), [5, 6]);

    holder.ask(lock(1, UNLOCK, 0)).unwrap();
    assert!(client.read(1, 0, 1).is_ok());
    assert!(holder.try_lock());
}

#[test]
fn a_session_frees_all_that_it_held_however_it_ends() {
    type Ending = fn(NineP) -> Option<NineP>;
    let endings: [Ending; 3] = [
        |mut client| client.ask(message(CLUNK, 1)).map(|_| client).ok(),
        |mut client| client.ask(message(VERSION, 8192).text("9P2000.L")).map(|_| client).ok(),
        |mut client| {
            // Leaves with a request that would wait for ever, as its own other process holds the lock.
            client.ask(walk(1, 2, &[])).and_then(|_| client.ask(message(LOPEN, 2).word(READ_WRITE))).unwrap();
            client.send(5, &lock_whole_file(2, EXCLUSIVE, WAIT, 43));
            None
        },
    ];
    let (server, token) = with_file("rwlu");
    for end in endings {
        let [mut client, mut other] = [(); 2].map(|()| NineP::with_file_open(&server, &token));
        assert!(client.try_lock());
        server.run("rm main:/f");
        assert_eq!((client.read(1, 0, 9).unwrap(), other.objects()), (b"content".to_vec(), 2));

        let _still_connected = end(client);
        assert_eq!(other.ask(lock(1, EXCLUSIVE, WAIT)), Ok(vec![0]));
        other.ask(message(CLUNK, 1)).unwrap();
        eventually(|| other.objects() == 1);
        server.put("f", b"content");
    }
}

#[test]
fn a_unix_socket_serves_too_and_is_taken_over_after_a_kill() {
    let mut server = Server::configured("", &["--9p", "./socket"]);
    server.put("f", b"content");
    server.restart();
    let mut client = NineP(Box::new(UnixStream::connect(server.path("socket")).unwrap()))
        .start(&server.share("", "r"), 8192);
    client.open(1, &["f"], 0).unwrap();
    assert_eq!(client.read(1, 0, 9).unwrap(), b"content");
    assert_eq!(client.ask(attach(9, server.run("share main:/ --from 0.0.0.0/0").trim())), Err(EACCES));
}

#[test]
fn a_malformed_frame_ends_only_its_own_connection() {
    let (server, token) = with_file("rw");
    let mut bystander = NineP::with_file_open(&server, &token);
    let claims_more =
        [message(WRITE, 1).long(0).word(u32::MAX), message(WALK, 0).word(1).raw(&[1, 0, 0xff, 0xff])];
    let frames = [vec![0; 7], vec![0xff; 7], walk(ROOT, 1, &[".."; 17]).frame(1), message(READ, 1).frame(1)];
    for frame in frames.into_iter().chain(claims_more.map(|message| message.frame(1))) {
        let mut client = NineP::attached(&server, &token);
        client.0.write_all(&frame).unwrap();
        assert!(is_closed(&mut client.0));
        assert_eq!(bystander.read(1, 0, 9).unwrap(), b"content");
    }
}

#[test]
fn every_mangled_message_is_answered_or_ends_its_connection() {
    let (server, token) = with_file("rwlu");
    let mut messages: Vec<_> = every_change().into_iter().map(|(message, _)| message).collect();
    messages.extend([write(2, 0, b"abc"), message(READ, 2).long(0).long(9), lock(2, EXCLUSIVE, 0).long(0)]);
    messages.extend([message(READDIR, 3).long(0).word(99), message(XATTRWALK, 1).word(3).text("user.a")]);
    let (mut client, mut random) = (NineP::attached(&server, &token), fastrand::Rng::with_seed(1));
    let mut answered = 0;
    for _ in 0..4000 {
        let mut message = random.choice(&messages).unwrap().clone();
        let at = random.usize(..message.body.len());
        let end = message.body.len().min(at + [0, 1, 8][random.usize(..3)]);
        message.body[at..end].fill([0, 0x7f, 0xff][random.usize(..3)]);
        client.send(1, &message);
        match client.receive() {
            Some(_) => answered += 1,
            None => client = NineP::attached(&server, &token),
        }
    }
    assert!((2000..4000).contains(&answered), "{answered}");
    server.run("ls -lR main:/");
}
