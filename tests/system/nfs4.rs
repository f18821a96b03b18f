//! NFSv4 on the wire: capabilities, sessions and bounds.

use crate::nfs_client::{ACCES, EXIST, NOENT, NOSPC, Nfs, PERM, ROFS, STALE, Xdr};
use crate::nfs4_client::*;
use crate::server::{Server, forged, mistyped};

const EXPORTS: &str = "[[export]]\nname = 'pub'\npath = '/pub'\nfrom = '127.0.0.1'\n\
                       [[export]]\nname = 'lab'\npath = '/lab'\nfrom = '192.0.2.0/24'\n";

#[test]
fn the_root_lists_only_this_clients_exports_and_nothing_leads_out_of_a_share() {
    let server = Server::configured(EXPORTS, &[]);
    server.run("mkdir -p main:/shared/inner");
    let (token, mut session) = (server.share("shared", "r"), Session::new(server.nfs, "a"));
    let (root, top) = (session.find("").unwrap(), session.find(&token).unwrap());
    assert_eq!(session.names(&root).unwrap(), ["pub"]);
    assert_eq!(
        [session.find("pub/.."), session.find(&format!("{token}/inner/.."))],
        [Ok(root), Ok(top.clone())]
    );

    let paths = [format!("{token}/.."), "lab".into(), "shared".into(), forged(&token), mistyped(&token)];
    assert_eq!(paths.map(|path| session.find(&path).unwrap_err()), [NOENT, NOENT, NOENT, PERM, PERM]);
    let bad_name = 10_041;
    for name in ["..", "inner/..", "\0"] {
        assert_eq!(session.status(&[put(&top), op(LOOKUP).opaque(name)]), bad_name);
    }
    assert_eq!(session.status(&[op(PUTROOTFH), op(LOOKUP).opaque(format!("{token}/inner"))]), bad_name);
    assert!(!server.log().contains(&token[..30]));
}

/// Valid operations on a file, or on a folder that holds `f`, with `f` as the saved handle. A rename has the folder there.
fn changes() -> [(bool, Xdr); 14] {
    let state = |number| op(number).words(&ANONYMOUS);
    let copy = |number| state(number).words(&ANONYMOUS).words(&[0, 0, 0, 1, 0, 1]);
    let opening = op(OPEN).words(&[0, BOTH, 0, 0, 0]).opaque("owner");
    [
        (true, write(ANONYMOUS, b"x")),
        (true, state(34).words(&[1, 1 << 4, 8, 0, 0])),
        (true, state(59).words(&[0, 0, 0, 100])),
        (true, state(62).words(&[0, 0, 0, 100])),
        (true, copy(60).words(&[1, 1, 0])),
        (true, copy(71)),
        (true, op(73).words(&[0]).opaque("name").opaque("value")),
        (true, op(75).opaque("name")),
        (true, opening.clone().words(&[0, 4])),
        (false, opening.words(&[1, 1, 0, 0, 0]).opaque("new")),
        (false, make_folder("folder")),
        (false, op(11).opaque("linked")),
        (false, op(REMOVE).opaque("f")),
        (false, op(RENAME).opaque("linked").opaque("f")),
    ]
}

#[test]
fn every_change_takes_the_rights_and_a_true_handle_of_a_live_share() {
    let server = Server::with_file("", b"text");
    let mut session = Session::new(server.nfs, "a");
    let [reader, writer] = ["r", "rwlu"].map(|rights| server.share("", rights));
    let mut statuses = |token: &str, harm: &dyn Fn(&mut [Vec<u8>; 2])| {
        let mut handles = [token.to_owned(), format!("{token}/f")].map(|path| session.find(&path).unwrap());
        harm(&mut handles);
        changes().map(|(is_of_file, change)| {
            let saved = &handles[usize::from(!change.0.starts_with(&op(RENAME).0))];
            session.status(&[put(saved), op(SAVEFH), put(&handles[usize::from(is_of_file)]), change])
        })
    };
    assert_eq!(statuses(&reader, &|_| {}), [ROFS; 14]);
    assert_eq!(
        statuses(&writer, &|handles| handles.iter_mut().for_each(|handle| handle[40] ^= 1)),
        [STALE; 14]
    );
    let doomed = server.share("", "rwlu");
    assert_eq!(statuses(&doomed, &|_| server.revoke(&doomed)), [ACCES; 14]);
    assert_eq!(server.cat("f"), b"text");
    assert_eq!(statuses(&writer, &|_| {}), [0; 14]);
}

#[test]
fn a_retry_gets_the_first_reply_and_a_slot_takes_only_its_next_call() {
    let server = Server::start();
    let mut session = Session::new(server.nfs, "a");
    let (top, mut other) = (session.find(&server.share("", "rwlu")).unwrap(), Nfs::connect(server.nfs));
    let mut send = |slot, number, is_cached, name| {
        call(&mut other, 2, &[session.sequence(slot, number, is_cached), put(&top), make_folder(name)])
            .map(|it| it.0)
    };
    let first = send(1, 1, true, "a").unwrap();
    assert_eq!([send(1, 1, true, "a"), send(1, 2, true, "a")], [Ok(first), Err(EXIST)]);
    let [bad_slot, misordered, uncached, false_retry] = [10_053, 10_063, 10_068, 10_076];
    assert_eq!([send(1, 1, true, "b"), send(1, 4, true, "b")], [Err(misordered), Err(misordered)]);
    assert_eq!(
        [send(1, 2, true, "a longer one"), send(128, 1, true, "b")],
        [Err(false_retry), Err(bad_slot)]
    );
    assert_eq!([send(2, 1, false, "b").err(), send(2, 1, false, "b").err()], [None, Some(uncached)]);
}

#[test]
fn a_change_whose_reply_a_restart_has_lost_takes_effect_once() {
    let mut server = Server::start();
    let mut session = Session::new(server.nfs, "a");
    let change = [put(&session.find(&server.share("", "rwlu")).unwrap()), make_folder("a")];
    session.ask(&change).unwrap();
    server.restart();
    (session.nfs, session.number) = (Nfs::connect(server.nfs), session.number - 1);
    assert_eq!(session.status(&change), BADSESSION);
    let mut session = Session::new(server.nfs, "a");
    assert_eq!([session.status(&change), session.status(&change)], [0, EXIST]);
}

#[test]
fn what_is_not_offered_is_refused_as_the_protocol_provides() {
    let server = Server::start();
    let mut session = Session::new(server.nfs, "a");
    let top = put(&session.find(&server.share("", "rwlu")).unwrap());
    assert_eq!([0, 3].map(|minor| call(&mut session.nfs, minor, &[op(PUTROOTFH)]).err()), [Some(10_021); 2]);
    let [delegation_return, named_attributes, set_client_id, layout_get, read_plus] = [8, 19, 35, 50, 68];
    for number in [delegation_return, named_attributes, set_client_id, layout_get, read_plus] {
        assert_eq!(session.status(&[top.clone(), op(number)]), NOTSUPP);
    }
    let acl = [1, 1 << 12];
    assert_eq!(session.ask(&[top.clone(), op(GETATTR).words(&acl)]).unwrap().rest(), [0, 0]);
    assert_eq!(session.status(&[top, op(34).words(&ANONYMOUS).words(&acl).words(&[4, 0])]), 10_032);
}

#[test]
fn a_compound_is_bounded_in_its_operations_and_its_reply() {
    let server = Server::with_file("", &vec![7; 1 << 20]);
    let mut session = Session::new(server.nfs, "a");
    let file = session.find(&format!("{}/f", server.share("", "r"))).unwrap();
    assert_eq!([63, 64].map(|count| session.status(&vec![op(PUTROOTFH); count])), [0, 10_070]);
    // It was refused before it took its slot.
    session.number -= 1;
    let reads = [vec![put(&file)], vec![read(ANONYMOUS, u32::MAX); 60]].concat();
    assert_eq!([session.status(&reads[..2]), session.status(&reads)], [0, 10_066]);
    for cut in (4..24).step_by(4) {
        assert_eq!(session.status(&[put(&file), Xdr(read(ANONYMOUS, 1).0[..cut].to_vec())]), 10_036);
    }
}

#[test]
fn unauthenticated_clients_push_out_only_each_other_and_keep_little() {
    let server = Server::start();
    let (mut holder, mut anonymous) = (Session::new(server.nfs, "holder"), Session::new(server.nfs, "other"));
    holder.find(&server.share("", "r")).unwrap();
    let cached = |session: &mut Session| {
        let sequences = Vec::from_iter((1..128).map(|slot| session.sequence(slot, 1, true)));
        Vec::from_iter(sequences.into_iter().filter_map(|it| call(&mut session.nfs, 2, &[it]).err()))
    };
    assert_eq!((cached(&mut holder).last(), cached(&mut anonymous).last()), (None, Some(&DELAY)));
    let second_session = create_session(&mut anonymous.nfs, "other", 1, [0, 4096, 4096, 4096, 8, 8, 0]);
    assert_eq!(second_session.err(), Some(NOSPC));

    for number in 0..1024 {
        call(&mut holder.nfs, 2, &[exchange_id(&number.to_string(), 1)]).unwrap();
    }
    assert_eq!([holder.status(&[]), anonymous.status(&[])], [0, BADSESSION]);
}
